"""Figures and targets as Markdown."""

import math
import statistics
from collections.abc import Callable, Iterable, Sequence

from .session import Series

MB = 1 << 20
SLACK = 8 * MB
# What a peak may exceed its share of the rival's by.
ALLOWANCE = 4 * MB
"""What every target for memory allows on top of its ratio."""

Row = Sequence[str]
Format = Callable[[float], str]


def number(value: float, unit: str = "") -> str:
    """Three significant digits, or all those before the point."""
    if math.isnan(value):
        return "failed"
    if math.isinf(value):
        return f"∞{unit}"
    decimals = 2 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value:,.{min(max(decimals, 0), 5)}f}{unit}"


def count(value: float) -> str:
    return f"{value:,.0f}" if math.isfinite(value) else number(value)


def seconds(value: float) -> str:
    return number(value, " s")


def pair(wall: float, processor: float, show: Format = seconds) -> str:
    """Wall time and processor time in one cell, with their unit once."""
    return number(wall) if math.isnan(wall) else f"{number(wall)} / {show(processor)}"


def duration(series: Series) -> str:
    return pair(series["seconds"], series["processor"])


def milliseconds(value: float) -> str:
    return number(value, " ms")


def megabytes(value: float) -> str:
    return number(value / MB, " MB")


def times(value: float) -> str:
    return number(value, "\N{MULTIPLICATION SIGN}")


def percent(value: float) -> str:
    return f"{100 * value:.1f}%" if math.isfinite(value) else number(value)


def ratio(top: float, bottom: float) -> float:
    if bottom == 0:
        return math.inf if top > 0 else math.nan
    return top / bottom


def mean_ratio(pairs: Iterable[tuple[Series, Series]]) -> str:
    """The first of each pair over the second, in wall and processor time: the geometric means."""
    listed = list(pairs)
    wall, processor = (
        geometric_mean(ratio(top[figure], bottom[figure]) for top, bottom in listed)
        for figure in ("seconds", "processor")
    )
    return pair(wall, processor, times)


def _unless_failed(summary: Callable[[list[float]], float], values: Iterable[float]) -> float:
    listed = list(values)
    return math.nan if not listed or any(map(math.isnan, listed)) else summary(listed)


def geometric_mean(values: Iterable[float]) -> float:
    def mean(listed: list[float]) -> float:
        return statistics.geometric_mean(listed) if min(listed) > 0 else 0

    return _unless_failed(mean, values)


def least(values: Iterable[float]) -> float:
    return _unless_failed(min, values)


def most(values: Iterable[float]) -> float:
    return _unless_failed(max, values)


def table(heading: Row, rows: Iterable[Row]) -> str:
    """Padded, so that it reads in a terminal too."""
    cells = [[cell.replace("|", "\\|") for cell in row] for row in [heading, *rows]]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * widths[0]] + ["-" * (width - 1) + ":" for width in widths[1:]])
    lines = []
    for first, *others in cells:
        padded = [first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]
        lines.append(f"| {' | '.join(padded)} |\n")
    return "".join(lines)


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def _bound(value: float, show: Format) -> str:
    """A target is a round number, and is shown without its trailing zeros."""
    text = show(value)
    digits = text[: len(text) - len(text.lstrip("0123456789.,-"))]
    return (digits.rstrip("0").rstrip(".") if "." in digits else digits) + text[len(digits) :]


def at_least(what: str, value: float, bound: float, show: Format = times) -> Row:
    return [what, show(value), f"≥ {_bound(bound, show)}", verdict(value >= bound)]


def at_most(what: str, value: float, bound: float, show: Format = times) -> Row:
    return [what, show(value), f"≤ {_bound(bound, show)}", verdict(value <= bound)]


def targets(*rows: Row) -> str:
    return table(["what", "measured", "target", "result"], rows)


def memory_target(peaks: dict[str, tuple[float, float]], bound: float, rival: str) -> Row:
    """The worst of the peaks, each given as (pinfold's, the rival's)."""
    ratios = {name: max(own - ALLOWANCE, 0) / other for name, (own, other) in peaks.items()}
    worst = max(ratios, key=lambda name: (math.isnan(ratios[name]), ratios[name]))
    return at_most(f"peak memory less 4 MB against {rival}, worst ({worst})", ratios[worst], bound)
