"""The bytecode interpreter of bench/interpreter: on its peers, and at each stage of a port."""

from itertools import pairwise
from pathlib import Path

from .process import BUILT, ROOT, Command
from .session import Results, Session
from .tables import (
    at_least,
    duration,
    geometric_mean,
    least,
    mean_ratio,
    megabytes,
    memory_target,
    table,
    targets,
    times,
)

SOURCES = ROOT / "bench" / "interpreter"
BUILDS = {
    "malloc": "mark and sweep",
    "boehm": "Boehm",
    "untyped": "untyped",
    "half": "half tagged",
    "tagged": "fully tagged",
}
# What a port passes through, from either peer.
STAGES = ["untyped", "half", "tagged"]
STEPS = [("malloc", "untyped"), ("boehm", "untyped"), *pairwise(STAGES)]
NOISE = 0.05

# Each script, and a size at which it takes milliseconds.
SCRIPTS = {
    "cache": 500,
    "closures": 2000,
    "events": 3000,
    "graph": 30,
    "lists": 200,
    "strings": 500,
    "trees": 200,
    "vectors": 10,
}


def command(build: str, script: Path, *size: str, **settings: str) -> Command:
    arguments = [str(BUILT / "interpreter" / build), str(script), *size]
    return Command(arguments, settings, harnessed=False)


def script_path(name: str) -> Path:
    return SOURCES / "scripts" / f"{name}.script"


def _speedups(measured: dict[str, Results], before: str, after: str) -> dict[str, float]:
    return {name: of[before]["seconds"] / of[after]["seconds"] for name, of in measured.items()}


def _times(measured: dict[str, Results]) -> str:
    rows = [[name, *(duration(of[build]) for build in BUILDS)] for name, of in measured.items()]
    means = (mean_ratio((of["boehm"], of[build]) for of in measured.values()) for build in BUILDS)
    return table(["time", *BUILDS.values()], [*rows, ["speed-up over Boehm", *means]])


def _peaks(measured: dict[str, Results]) -> str:
    rows = [
        [name, *(megabytes(of[build]["resident"]) for build in BUILDS)]
        for name, of in measured.items()
    ]
    means = (
        geometric_mean(of[build]["resident"] / of["boehm"]["resident"] for of in measured.values())
        for build in BUILDS
    )
    return table(["peak", *BUILDS.values()], [*rows, ["against Boehm's", *map(times, means)]])


def _steps(measured: dict[str, Results]) -> str:
    columns = [_speedups(measured, *step) for step in STEPS]
    rows = [[name, *(times(column[name]) for column in columns)] for name in measured]
    rows.append(["geometric mean", *(times(geometric_mean(each.values())) for each in columns)])
    heading = ["speed-up", *(f"{BUILDS[after]} over {BUILDS[before]}" for before, after in STEPS)]
    return table(heading, rows)


def _targets(measured: dict[str, Results]) -> str:
    goals = []
    for before, goal in (("boehm", 1.8), ("untyped", 1.25)):
        mean = geometric_mean(_speedups(measured, before, "tagged").values())
        goals.append(at_least(f"fully tagged over {BUILDS[before]}, geometric mean", mean, goal))
    for before, after in STEPS:
        worst = least(_speedups(measured, before, after).values())
        goals.append(at_least(f"{BUILDS[after]} over {BUILDS[before]}, worst", worst, 1 - NOISE))
    peaks = {
        f"{name}, {BUILDS[stage]}": (results[stage]["resident"], results["boehm"]["resident"])
        for name, results in measured.items()
        for stage in STAGES
    }
    return targets(*goals, memory_target(peaks, 1.5, "Boehm's"))


def interpreter(session: Session) -> str:
    measured = {}
    for name in session.select(SCRIPTS):
        size = [str(SCRIPTS[name])] if session.quick else []
        plan = {build: command(build, script_path(name), *size) for build in BUILDS}
        measured[name] = session.interleave(plan)
    return "\n".join(part(measured) for part in (_times, _peaks, _steps, _targets))
