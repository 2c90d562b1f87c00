"""Time against memory, as an SVG with a panel for each workload."""

import math
from html import escape

from .tables import MB
from .throughput import CURVES, Measured

COLOURS = {"pinfold": "#0b6bcb", "Boehm": "#c2571a"}
DEFAULTS = {"tagged", "boehm"}
COLUMNS = 3
PANEL_WIDTH, PANEL_HEIGHT, HEADER = 300, 220, 40
LEFT, RIGHT, TOP, BOTTOM = 52, 22, 28, 44


def _ticks(largest: float) -> list[float]:
    """Round steps from zero to past `largest`."""
    power = 10.0 ** math.floor(math.log10(largest / 4))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor * 5 >= largest)
    return [step * index for index in range(math.ceil(largest / step) + 1)]


def _text(x: float, y: float, words: str, attributes: str = 'text-anchor="middle"') -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {attributes}>{escape(words)}</text>'


def _dot(x: float, y: float, colour: str, *, filled: bool) -> str:
    fill = colour if filled else "white"
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="4" fill="{fill}" stroke="{colour}"/>'


def _panel(name: str, curves: dict[str, list[tuple[float, float, bool]]]) -> list[str]:
    parts = [_text(LEFT, TOP - 10, name, 'font-weight="bold" font-size="14"')]
    points = [point for curve in curves.values() for point in curve]
    if not points:
        return [*parts, _text(PANEL_WIDTH / 2, PANEL_HEIGHT / 2, "failed")]
    sizes, durations = (_ticks(max(point[axis] for point in points)) for axis in (0, 1))
    right, base = PANEL_WIDTH - RIGHT, PANEL_HEIGHT - BOTTOM

    def x(size: float) -> float:
        return LEFT + (right - LEFT) * size / sizes[-1]

    def y(duration: float) -> float:
        return base - (base - TOP) * duration / durations[-1]

    for tick in durations:
        parts.append(f'<path d="M{LEFT} {y(tick):.1f}H{right}" stroke="#ddd"/>')
        parts.append(_text(LEFT - 6, y(tick) + 4, f"{tick:g} s", 'text-anchor="end"'))
    parts += [_text(x(tick), base + 16, f"{tick:g}") for tick in sizes]
    parts.append(_text((LEFT + right) / 2, base + 32, "peak resident memory, MB"))
    for collector, curve in curves.items():
        colour = COLOURS[collector]
        line = " ".join(f"{x(size):.1f},{y(duration):.1f}" for size, duration, _ in curve)
        parts.append(f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>')
        parts += [_dot(x(size), y(time), colour, filled=usual) for size, time, usual in curve]
    return parts


def draw(measured: Measured) -> str:
    width = COLUMNS * PANEL_WIDTH
    height = HEADER + PANEL_HEIGHT * math.ceil(len(measured) / COLUMNS)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}"',
        ' font-family="sans-serif" font-size="12" fill="#222">',
        "<title>Time against memory</title>",
        '<rect width="100%" height="100%" fill="white"/>',
    ]
    for index, (collector, colour) in enumerate(COLOURS.items()):
        parts.append(_dot(LEFT + 90 * index, 20, colour, filled=True))
        parts.append(_text(LEFT + 90 * index + 10, 24, collector, f'fill="{colour}"'))
    note = "A filled point has default settings. Lower and further left is better."
    parts.append(_text(width - RIGHT, 24, note, 'text-anchor="end"'))

    for index, (name, done) in enumerate(measured.items()):
        curves = {
            collector: sorted(
                (done[key]["resident"] / MB, done[key]["seconds"], key in DEFAULTS)
                for key in keys
                if not done[key].failed
            )
            for collector, keys in CURVES.items()
        }
        row, column = divmod(index, COLUMNS)
        corner = f"{column * PANEL_WIDTH} {HEADER + row * PANEL_HEIGHT}"
        parts += [f'<g transform="translate({corner})">', *_panel(name, curves), "</g>"]
    return "\n".join([*parts, "</svg>\n"])
