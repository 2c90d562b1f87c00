"""Many small shapes of program, each against Boehm: the search for pinfold's worst case."""

import math
from dataclasses import dataclass

from .session import Session
from .tables import MB, Row, at_most, duration, mean_ratio, megabytes, table, targets

KB = 1 << 10
TIME_GOAL, MEMORY_GOAL, MEMORY_SLACK = 1.25, 1.5, 4 * MB
# A shape that does nothing but store pays for the barrier, which Boehm does not have.
PURE_STORES, STORES_GOAL = "swaps", 1.5

# On and just past the boundaries of either collector's classes, pages, blocks and huge pages.
BOUNDARIES = [16, 256, 2 * KB, 4 * KB, 8 * KB, 16 * KB, 32 * KB, 128 * KB, 2 * MB]
SIZES = [8, *(size + past for size in BOUNDARIES for past in (0, 8)), 64 * MB]

# Each shape of bench/sweep, with the sizes or counts that it is run at, if it takes one.
SHAPES: dict[str, list[int]] = {
    "bytes": SIZES,
    "pointers": SIZES,
    "mixed": [],
    "sparse": [20_000, 256 * KB],
    "append": [4 * KB, 1 * MB],
    "doubling": [],
    "freeing": [64, 40_000, 4_000_000],
    "holes": [],
    "garbage": [],
    "list": [],
    "queue": [1 * KB, 8 * MB],
    "table": [],
    "array": [],
    "finalizers": [1, 100],
    "weak": [1, 10],
    "deep": [],
    "spike": [],
    "collecting": [],
    "busy": [2, 32],
    "idle": [1000],
    "brief": [8],
    "large": [4],
    "pipeline": [],
    "half-table": [10_000, 1_000_000],
    "half-vectors": [16, 100_000],
    "swaps": [1000, 1_000_000],
    "shifts": [64, 100_000],
}
INTERFACES = {"preloaded": "built for Boehm", "pinfold": "native"}


@dataclass(frozen=True)
class Ratios:
    """pinfold's figures over Boehm's."""

    time: float
    memory: float


def _worst(figures: dict[str, float]) -> str:
    return max(figures, key=lambda name: (math.isnan(figures[name]), figures[name]))


def goals_of(build: str, ratios: dict[str, Ratios]) -> list[Row]:
    time = {name: each.time for name, each in ratios.items()}
    apart = [name for name in time if build == "pinfold" and name.split()[0] == PURE_STORES]
    stores = {name: time.pop(name) for name in apart}
    goals = []
    for what, figures, goal in (
        ("time", time, TIME_GOAL),
        ("time of pure stores", stores, STORES_GOAL),
        ("peak memory less 4 MB", {name: of.memory for name, of in ratios.items()}, MEMORY_GOAL),
    ):
        if figures:
            worst = _worst(figures)
            label = f"{INTERFACES[build]}: {what} against Boehm's, worst ({worst})"
            goals.append(at_most(label, figures[worst], goal))
    return goals


def sweep(session: Session) -> str:
    rows = []
    ratios: dict[str, dict[str, Ratios]] = {build: {} for build in INTERFACES}
    for shape in session.select(SHAPES):
        for options in [[f"size={size}"] for size in SHAPES[shape]] or [[]]:
            name = " ".join([shape, *(option.removeprefix("size=") for option in options)])
            builds = ["boehm", *INTERFACES]
            plan = {build: session.program(build, "sweep", shape, *options) for build in builds}
            results = session.interleave(plan)
            boehm = results["boehm"]
            row = [name, duration(boehm), megabytes(boehm["resident"])]
            for build in INTERFACES:
                time, peak = results[build]["seconds"], results[build]["resident"]
                memory = max(peak - MEMORY_SLACK, 0) / boehm["resident"]
                ratios[build][name] = Ratios(time / boehm["seconds"], memory)
                row += [mean_ratio([(results[build], boehm)]), megabytes(peak)]
            rows.append(row)

    goals = [goal for build in INTERFACES for goal in goals_of(build, ratios[build])]
    heading = ["shape", "Boehm", "peak", "built for Boehm", "peak", "native", "peak"]
    return table(heading, rows) + "\n" + targets(*goals)
