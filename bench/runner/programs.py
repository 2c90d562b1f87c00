"""Unmodified programs: Boehm's clients, and interpreters under `pinfold run --malloc`.

Each is an executable NAME.run that takes no arguments and always prints the same. It exits with 77
if its program is not installed. Its first run may fill a cache, and is not timed.
"""

from pathlib import Path

from .process import RELEASE, ROOT, Command, RunError, execute
from .session import Session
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


def compare(
    session: Session,
    directory: Path,
    launcher: list[str],
    rival: str,
    *,
    mean_goal: float,
    least_goal: float | None,
    memory_goal: float,
) -> str:
    rows, missing, speedups, peaks = [], [], [], {}
    for name in session.select(names(directory)):
        plain = Command([str(directory / f"{name}.run")], harnessed=False)
        if not _is_installed(plain):
            missing.append(name)
            continue
        launched = Command(launcher + plain.arguments, harnessed=False)
        other, own = session.interleave({rival: plain, "pinfold": launched}).values()
        speedups.append(other["seconds"] / own["seconds"])
        peaks[name] = (own["resident"], other["resident"])
        cells = [(seconds(each["seconds"]), megabytes(each["resident"])) for each in (own, other)]
        rows.append([name, *cells[0], *cells[1], times(speedups[-1])])

    note = f"\nSkipped, because not installed: {', '.join(missing)}.\n" if missing else ""
    if not rows:
        return note.lstrip()
    goals = [at_least("speed-up, geometric mean", geometric_mean(speedups), mean_goal)]
    if least_goal is not None:
        goals.append(at_least("the least speed-up", least(speedups), least_goal))
    goals.append(memory_target(peaks, memory_goal, f"{rival}'s"))
    heading = ["program", "pinfold", "peak", rival, "peak", "speed-up"]
    return table(heading, rows) + "\n" + targets(*goals) + note


def clients(session: Session) -> str:
    launcher = [str(RELEASE / "pinfold"), "run", "--"]
    return compare(
        session, CLIENTS, launcher, "Boehm", mean_goal=1.5, least_goal=1, memory_goal=1.25
    )


def malloc(session: Session) -> str:
    launcher = [str(RELEASE / "pinfold"), "run", "--malloc", "--"]
    return compare(
        session, MALLOC, launcher, "glibc", mean_goal=1, least_goal=None, memory_goal=1.3
    )
