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
    duration,
    geometric_mean,
    least,
    mean_ratio,
    megabytes,
    memory_target,
    milliseconds,
    most,
    percent,
    ratio,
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
    "workers": {"one worker", "two workers"},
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
        "one worker": session.program("pinfold", name, PINFOLD_THREADS="1"),
        "two workers": session.program("pinfold", name, PINFOLD_THREADS="2"),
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


def _default_is_two_workers(session: Session) -> bool:
    command = replace(session, quick=True).program("pinfold", WORKLOADS[0])
    return session.interleave({"default": command}, 1)["default"]["workers"] == 2


def measure(session: Session, sections: Iterable[str]) -> Measured:
    needed = {configuration for section in sections for configuration in NEEDS.get(section, ())}
    shared = {"tagged", "two workers"} <= needed and _default_is_two_workers(session)
    if shared:
        needed.remove("two workers")
    measured = {}
    for name in session.select(WORKLOADS):
        steps = {key: step for key, step in plan(session, name).items() if key in needed}
        measured[name] = session.interleave(steps)
        if shared:
            measured[name]["two workers"] = measured[name]["tagged"]
    return measured


def _speedups(measured: Measured, own: str, rival: str = "boehm") -> dict[str, float]:
    return {name: done[rival]["seconds"] / done[own]["seconds"] for name, done in measured.items()}


def _peaks(measured: Measured, own: str) -> dict[str, tuple[float, float]]:
    return {
        name: (done[own]["resident"], done["boehm"]["resident"]) for name, done in measured.items()
    }


def _room(series: Series) -> list[str]:
    return [megabytes(series["resident"]), milliseconds(series["longest_pause_ms"])]


def _cells(series: Series) -> list[str]:
    return [duration(series), *_room(series)]


def tagged(measured: Measured) -> str:
    plain, matched = _speedups(measured, "tagged"), _speedups(measured, "tagged", "boehm matched")
    ways = {"tagged": "pinfold", "boehm": "Boehm", "boehm matched": "Boehm matched"}
    rows = [
        [name, *(duration(done[way]) for way in ways), times(plain[name]), times(matched[name])]
        for name, done in measured.items()
    ]
    mean = geometric_mean(plain.values())
    rows.append(["geometric mean", *[""] * 3, times(mean), times(geometric_mean(matched.values()))])
    room = table(
        ["peak", *(cell for label in ways.values() for cell in (label, "pause"))],
        ([name, *(c for way in ways for c in _room(done[way]))] for name, done in measured.items()),
    )
    heading = ["time", *ways.values(), "speed-up", "over matched"]
    goals = [
        at_least("speed-up over Boehm, geometric mean", mean, 4.2),
        at_least("the least speed-up", least(plain.values()), 1.5),
        *(at_least(f"speed-up of {n}", plain[n], 2.5) for n in ("nanbox", "fibers") if n in plain),
        memory_target(_peaks(measured, "tagged"), 1.5, "Boehm's"),
    ]
    return "\n".join([table(heading, rows), room, targets(*goals)])


def workers(measured: Measured) -> str:
    pairs = {name: (done["one worker"], done["two workers"]) for name, done in measured.items()}

    def gain(figure: str) -> float:
        return geometric_mean(ratio(one[figure], two[figure]) for one, two in pairs.values())

    added = ratio(1, gain("processor")) - 1
    rows = [
        [
            name,
            duration(one),
            duration(two),
            mean_ratio([(one, two)]),
            *(milliseconds(each["minor_pause_ms"]) for each in (one, two)),
            times(ratio(one["minor_pause_ms"], two["minor_pause_ms"])),
        ]
        for name, (one, two) in pairs.items()
    ]
    heading = ["workload", "one worker", "two", "speed-up", "minor, one", "two", "speed-up"]
    goals = targets(
        at_least("speed-up of minor collections, geometric mean", gain("minor_pause_ms"), 1.6),
        at_least("speed-up of the whole run, geometric mean", gain("seconds"), 1.1),
        at_most("processor time added, geometric mean", added, 0.1, percent),
    )
    return table(heading, rows) + "\n" + goals


def limit(measured: Measured) -> str:
    reached, possible = _speedups(measured, "tagged"), _speedups(measured, "bump")
    rows = [
        [
            name,
            megabytes(done["bump"]["allocated_bytes"]),
            *(duration(done[key]) for key in ("bump", "tagged", "boehm")),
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
            duration(done["boehm"]),
            megabytes(done["boehm"]["resident"]),
            duration(done["at boehm's peak"]),
            megabytes(done["at boehm's peak"]["resident"]),
            times(speedups[name]),
            megabytes(done["live"]["live_bytes"]),
            duration(done["near live"]),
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
