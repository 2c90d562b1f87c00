"""The bytecode interpreter of bench/interpreter: on its peers, and at each stage of a port."""

from itertools import pairwise
from pathlib import Path

from .process import BUILT, ROOT, Command
from .session import Results, Session
from .tables import (
    at_least,
    geometric_mean,
    least,
    megabytes,
    memory_target,
    seconds,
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


def _figures(measured: dict[str, Results]) -> str:
    rows = []
    for name, results in measured.items():
        cells = [(seconds(of["seconds"]), megabytes(of["resident"])) for of in results.values()]
        rows.append([name, *(cell for pair in cells for cell in pair)])
    means = ["against Boehm, geometric mean"]
    for build in BUILDS:
        peaks = (of[build]["resident"] / of["boehm"]["resident"] for of in measured.values())
        speed = geometric_mean(_speedups(measured, "boehm", build).values())
        means += [f"{times(speed)} as fast", times(geometric_mean(peaks))]
    heading = ["script", *(cell for label in BUILDS.values() for cell in (label, "peak"))]
    return table(heading, [*rows, means])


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
    return "\n".join(part(measured) for part in (_figures, _steps, _targets))
