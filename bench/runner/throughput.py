"""The workloads of bench/workloads, on each collector and at each heap size."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

from .process import ROOT, Command
from .session import Plan, Results, Series, Session
from .tables import (
    MB,
    SLACK,
    at_least,
    at_most,
    count,
    geometric_mean,
    least,
    megabytes,
    memory_target,
    milliseconds,
    most,
    seconds,
    table,
    targets,
    times,
)

WORKLOADS = sorted(path.stem for path in (ROOT / "bench" / "workloads").glob("*.c"))
Measured = dict[str, Results]

CURVES = {
    "pinfold": ["near live", "at boehm's peak", "tagged"],
    "Boehm": ["boehm small", "boehm", "boehm large"],
}
# The configurations that each section reads. Sections share their runs.
NEEDS = {
    "tagged": {"boehm", "tagged", "boehm matched"},
    "limit": {"boehm", "tagged", "bump"},
    "untyped": {"boehm", "preloaded"},
    "tight": {"boehm", "at boehm's peak", "live", "near live"},
    "plot": {"live", *CURVES["pinfold"], *CURVES["Boehm"]},
}
TIGHTEST = 1.2


def _tightest_limit(results: Results, quick: bool) -> float:
    # The quick sizes have less live data than the smallest heap that there can be.
    return TIGHTEST * results["live"]["live_bytes"] + (SLACK if quick else 0)


def plan(session: Session, name: str) -> Plan:
    def sized(
        size: Callable[[Results], float], make: Callable[[str], Command]
    ) -> Callable[[Results], Command | None]:
        def step(results: Results) -> Command | None:
            figure = size(results)
            return None if math.isnan(figure) else make(str(int(figure)))

        return step

    def heap_of(series: Series) -> float:
        """Its peak, less what the process held before it allocated, such as the fibers' stacks."""
        return max(series["resident"] - series["resident_at_start"], MB)

    def limited(size: str) -> Command:
        return session.program("pinfold", name, PINFOLD_MAX_HEAP=size)

    def boehm_given(*options: str) -> Callable[[str], Command]:
        return lambda size: session.program("boehm", name, *options, GC_INITIAL_HEAP_SIZE=size)

    return {
        "boehm": session.program("boehm", name),
        "tagged": session.program("pinfold", name),
        "preloaded": session.program("preloaded", name),
        "boehm matched": sized(lambda done: heap_of(done["tagged"]), boehm_given("parallel=1")),
        "boehm small": session.program("boehm", name, GC_FREE_SPACE_DIVISOR="6"),
        "boehm large": sized(lambda done: 2 * heap_of(done["boehm"]), boehm_given()),
        # pinfold's count includes its headers, so it is more than the bump allocator needs.
        "bump": sized(
            lambda done: done["tagged"]["allocated_bytes"] + SLACK,
            lambda size: session.program("bump", name, f"touch={size}"),
        ),
        "at boehm's peak": sized(
            lambda done: done["boehm"]["resident"] + (SLACK if session.quick else 0), limited
        ),
        "live": session.program("pinfold", name, "live=1"),
        "near live": sized(
            lambda done: _tightest_limit(done, session.quick),
            lambda size: replace(limited(size), may_run_out=not session.quick),
        ),
    }


def measure(session: Session, sections: Iterable[str]) -> Measured:
    needed = {configuration for section in sections for configuration in NEEDS.get(section, ())}
    return {
        name: session.interleave(
            {key: step for key, step in plan(session, name).items() if key in needed}
        )
        for name in session.select(WORKLOADS)
    }


def _speedups(measured: Measured, own: str, rival: str = "boehm") -> dict[str, float]:
    return {name: done[rival]["seconds"] / done[own]["seconds"] for name, done in measured.items()}


def _peaks(measured: Measured, own: str) -> dict[str, tuple[float, float]]:
    return {
        name: (done[own]["resident"], done["boehm"]["resident"]) for name, done in measured.items()
    }


def _cells(series: Series) -> list[str]:
    return [
        seconds(series["seconds"]),
        megabytes(series["resident"]),
        milliseconds(series["longest_pause_ms"]),
    ]


def tagged(measured: Measured) -> str:
    plain, matched = _speedups(measured, "tagged"), _speedups(measured, "tagged", "boehm matched")
    heading = ["workload", "pinfold", "peak", "pause", "Boehm", "peak", "pause"]
    heading += ["Boehm matched", "peak", "pause", "speed-up", "over matched"]
    rows = [
        [
            name,
            *_cells(done["tagged"]),
            *_cells(done["boehm"]),
            *_cells(done["boehm matched"]),
            times(plain[name]),
            times(matched[name]),
        ]
        for name, done in measured.items()
    ]
    mean = geometric_mean(plain.values())
    rows.append(["geometric mean", *[""] * 9, times(mean), times(geometric_mean(matched.values()))])
    goals = [
        at_least("speed-up over Boehm, geometric mean", mean, 3.2),
        at_least("the least speed-up", least(plain.values()), 1.5),
        *(at_least(f"speed-up of {n}", plain[n], 2.5) for n in ("nanbox", "fibers") if n in plain),
        memory_target(_peaks(measured, "tagged"), 1.5, "Boehm's"),
    ]
    return table(heading, rows) + "\n" + targets(*goals)


def limit(measured: Measured) -> str:
    reached, possible = _speedups(measured, "tagged"), _speedups(measured, "bump")
    rows = [
        [
            name,
            megabytes(done["bump"]["allocated_bytes"]),
            *(seconds(done[key]["seconds"]) for key in ("bump", "tagged", "boehm")),
            times(possible[name]),
            times(reached[name]),
        ]
        for name, done in measured.items()
    ]
    means = [times(geometric_mean(column.values())) for column in (possible, reached)]
    heading = ["workload", "allocates", "bump", "pinfold", "Boehm", "bump's speed-up", "pinfold's"]
    return table(heading, [*rows, ["geometric mean", *[""] * 4, *means]])


def untyped(measured: Measured) -> str:
    speedups = _speedups(measured, "preloaded")
    rows = [
        [name, *_cells(done["preloaded"]), *_cells(done["boehm"]), times(speedups[name])]
        for name, done in measured.items()
    ]
    heading = ["workload", "pinfold", "peak", "pause", "Boehm", "peak", "pause", "speed-up"]
    goals = targets(
        at_least("speed-up over Boehm, geometric mean", geometric_mean(speedups.values()), 2),
        memory_target(_peaks(measured, "preloaded"), 1.25, "Boehm's"),
    )
    return table(heading, rows) + "\n" + goals


def tight(measured: Measured) -> str:
    speedups = _speedups(measured, "at boehm's peak")
    rows = [
        [
            name,
            seconds(done["boehm"]["seconds"]),
            megabytes(done["boehm"]["resident"]),
            seconds(done["at boehm's peak"]["seconds"]),
            megabytes(done["at boehm's peak"]["resident"]),
            times(speedups[name]),
            megabytes(done["live"]["live_bytes"]),
            seconds(done["near live"]["seconds"]),
            megabytes(done["near live"]["resident"]),
        ]
        for name, done in measured.items()
    ]
    heading = ["workload", "Boehm", "peak", "pinfold at that limit", "peak", "speed-up"]
    heading += ["live data", f"pinfold at {TIGHTEST} times that", "peak"]
    excess = most(own - other for own, other in _peaks(measured, "at boehm's peak").values())
    finished = sum(not done["near live"].failed for done in measured.values())
    goals = targets(
        at_least("speed-up at Boehm's peak, geometric mean", geometric_mean(speedups.values()), 2),
        at_least("the least speed-up", least(speedups.values()), 1),
        at_most("peak memory over the limit, worst", excess, SLACK, megabytes),
        at_least(f"finish at {TIGHTEST} times the live data", finished, len(measured), count),
    )
    return table(heading, rows) + "\n" + goals
