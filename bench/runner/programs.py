"""Unmodified programs: Boehm's clients, and interpreters under `pinfold run --malloc`.

Each is an executable NAME.run that takes no arguments and always prints the same. It exits with 77
if its program is not installed. Its first run may fill a cache, and is not timed.
"""

from collections.abc import Mapping
from pathlib import Path

from . import peers
from .process import RELEASE, ROOT, Command, RunError, execute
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

CLIENTS = ROOT / "bench" / "clients"
MALLOC = ROOT / "bench" / "malloc"
NOT_INSTALLED = 77


def names(directory: Path) -> list[str]:
    return sorted(path.stem for path in directory.glob("*.run"))


def _is_installed(command: Command) -> bool:
    try:
        execute(command)
    except RunError as error:
        return error.status != NOT_INSTALLED  # Any other failure recurs, and is reported then.
    return True


def _figures(measured: dict[str, Results], rivals: list[str]) -> str:
    ways = ["pinfold", *rivals]
    everything = measured.values()
    timed = [
        [name, *(duration(done[way]) for way in ways)]
        + [times(done[rival]["seconds"] / done["pinfold"]["seconds"]) for rival in rivals]
        for name, done in measured.items()
    ]
    means = [mean_ratio((done[way], done["pinfold"]) for done in everything) for way in rivals]
    timed.append(["geometric mean", "", *means, *[""] * len(rivals)])
    peaks = [
        [name, *(megabytes(done[way]["resident"]) for way in ways)]
        for name, done in measured.items()
    ]
    shares = (
        geometric_mean(done[way]["resident"] / done["pinfold"]["resident"] for done in everything)
        for way in rivals
    )
    peaks.append(["geometric mean", "", *map(times, shares)])
    heading = ["time", *ways, *(f"over {rival}" for rival in rivals)]
    return table(heading, timed) + "\n" + table(["peak", *ways], peaks)


def compare(
    session: Session,
    directory: Path,
    launcher: list[str],
    rival: str,
    others: Mapping[str, peers.Peer],
    *,
    mean_goal: float,
    least_goal: float | None,
    memory_goal: float,
) -> str:
    """The targets are against `rival`, which is the program as it comes."""
    measured, missing, speedups, peaks = {}, [], [], {}
    for name in session.select(names(directory)):
        plain = Command([str(directory / f"{name}.run")], harnessed=False)
        if not _is_installed(plain):
            missing.append(name)
            continue
        launched = Command(launcher + plain.arguments, harnessed=False)
        plan: dict[str, peers.Step] = {rival: plain, "pinfold": launched}
        plan |= {label: peer(session, plain) for label, peer in others.items()}
        measured[name] = session.interleave(plan)
        other, own = measured[name][rival], measured[name]["pinfold"]
        speedups.append(other["seconds"] / own["seconds"])
        peaks[name] = (own["resident"], other["resident"])

    note = f"\nSkipped, because not installed: {', '.join(missing)}.\n" if missing else ""
    if not measured:
        return note.lstrip()
    goals = [at_least("speed-up, geometric mean", geometric_mean(speedups), mean_goal)]
    if least_goal is not None:
        goals.append(at_least("the least speed-up", least(speedups), least_goal))
    goals.append(memory_target(peaks, memory_goal, f"{rival}'s"))
    return _figures(measured, [rival, *others]) + "\n" + targets(*goals) + note


def clients(session: Session) -> str:
    launcher = [str(RELEASE / "pinfold"), "run", "--"]
    others = {"matched": peers.matched_boehm}
    return compare(
        session, CLIENTS, launcher, "Boehm", others, mean_goal=1.45, least_goal=1, memory_goal=1.25
    )


def malloc(session: Session) -> str:
    launcher = [str(RELEASE / "pinfold"), "run", "--malloc", "--"]
    others = peers.installed_allocators()
    text = compare(
        session, MALLOC, launcher, "glibc", others, mean_goal=1, least_goal=None, memory_goal=1.3
    )
    missing = ", ".join(name for name in peers.ALLOCATORS if name not in others)
    return text + (f"\nAllocators skipped, because not installed: {missing}.\n" if missing else "")
