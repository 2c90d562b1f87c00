"""Runs one command, and gathers what it and the kernel say about it."""

import hashlib
import os
import shlex
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILT = ROOT / "target" / "bench"
RELEASE = ROOT / "target" / "release"
TIMEOUT_SECONDS = 120
PEER = "peer: "


@dataclass(frozen=True)
class Command:
    arguments: list[str]
    settings: dict[str, str] = field(default_factory=dict)
    harnessed: bool = True
    """It prints figures and a checksum. Otherwise all that it prints is the checksum."""
    may_run_out: bool = False
    """Running out of memory is a result that misses a target, and no fault."""
    proof: str = ""
    """What a library of bench/peers must report, at least once and with no dissent."""

    def words(self) -> list[str]:
        return [f"{name}={value}" for name, value in self.settings.items()] + self.arguments

    def __str__(self) -> str:
        return shlex.join(self.words())


@dataclass(frozen=True)
class Run:
    checksum: str
    figures: dict[str, float]


class RunError(Exception):
    def __init__(self, command: Command, reason: str, status: int | None = None) -> None:
        super().__init__(f"{command}: {reason}")
        self.status = status


def execute(command: Command) -> Run:
    with tempfile.NamedTemporaryFile("r") as report:
        output, errors = _finish(command, [str(BUILT / "measure"), report.name, *command.words()])
        seconds, processor, resident = map(float, report.read().split())
    for line in errors.splitlines():
        if line.startswith("pinfold:"):
            print(line, file=sys.stderr)

    reported = {line[len(PEER) :] for line in errors.splitlines() if line.startswith(PEER)}
    if command.proof and reported != {command.proof}:
        found = ", ".join(sorted(reported)) or "nothing"
        raise RunError(command, f"the preload did not take: {found} reported, not {command.proof}")

    figures = {"seconds": seconds, "processor": processor, "resident": resident}
    if not command.harnessed:
        return Run(hashlib.sha256(output).hexdigest()[:16], figures)
    try:
        printed = dict(line.split(" ") for line in output.decode().splitlines())
        checksum = printed.pop("checksum")
        figures.update((name, float(text)) for name, text in printed.items())
    except (KeyError, ValueError):
        raise RunError(command, f"printed no figures and checksum: {output[:200]!r}") from None
    # A library that cannot be preloaded is only a warning, and Boehm would be measured twice.
    if "LD_PRELOAD" in command.settings and not (command.proof or figures.get("preloaded")):
        raise RunError(command, "pinfold was not preloaded")
    return Run(checksum, figures)


def _finish(command: Command, arguments: list[str]) -> tuple[bytes, str]:
    with subprocess.Popen(
        arguments,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as process:
        try:
            output, raw_errors = process.communicate(timeout=TIMEOUT_SECONDS)
        except subprocess.TimeoutExpired:
            raise RunError(command, f"still running after {TIMEOUT_SECONDS} s") from None
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)
    errors = raw_errors.decode(errors="replace")
    if process.returncode != 0:
        reason = f"exit status {process.returncode}\n{errors[-2000:]}".rstrip()
        raise RunError(command, reason, process.returncode)
    return output, errors
