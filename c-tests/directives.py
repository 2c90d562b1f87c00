"""Reads a test's directive comments into the runs that they ask for; see docs/testing.md."""

from __future__ import annotations

import re
import shlex
import signal
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from cross import trait

TESTS = Path(__file__).resolve().parent
MODES: dict[str, tuple[tuple[str, str], ...]] = {
    "plain": (),
    "stress": (("PINFOLD_STRESS", "1"),),
    "check": (("PINFOLD_CHECK", "1"),),
    "pause": (("PINFOLD_PAUSE_MS", "1"),),
    "serial": (("PINFOLD_THREADS", "1"),),
    "parallel": (("PINFOLD_THREADS", "4"),),
}
LINKS = ("shared", "static", "none", "boehm", "preload")
OVER_BOEHM = ("-DTHROUGH_BOEHM", "-DPINFOLD_NO_INLINE", str(TESTS / "support/over_boehm.c"))
PUBLIC_WAY = (str(TESTS / "support/unknown_glibc.c"), "-Wl,--export-dynamic-symbol=_thread_db_*")
CASE = re.compile(r"TEST\((\w+)\)")
DIRECTIVE = re.compile(r"// (run|each): (.*)")


class TestError(Exception):
    """A test that cannot be read or built."""


@dataclass(frozen=True)
class Build:
    """One executable."""

    source: Path
    compiler: str = "gcc"
    flags: tuple[str, ...] = ()
    link: str = "shared"
    libraries: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Run:
    """One process, and what is expected of it."""

    name: str
    build: Build
    arguments: tuple[str, ...] = ()
    environment: tuple[tuple[str, str], ...] = ()
    status: int = 0
    stdout: tuple[str, ...] = ()
    stderr: tuple[str, ...] = ()
    timeout: float = 300
    # Traits of the targets that it cannot apply to, each with the reason.
    exceptions: tuple[tuple[str, str], ...] = ()


def parse_status(text: str) -> int:
    """An exit status as subprocess reports it: a signal is negative."""
    return -signal.SIGABRT if text == "abort" else int(text)


def with_word(run: Run, word: str) -> Run:
    """The run as one word of a directive changes it."""
    key, equals, value = word.partition("=")
    build = run.build
    match key:
        case _ if not equals and key in MODES:
            return replace(run, environment=run.environment + MODES[key])
        case _ if equals and key.isupper():
            return replace(run, environment=(*run.environment, (key, value)))
        case "warns" if not equals:
            return replace(run, stderr=(*run.stderr, r"\A(pinfold: check: warning: .*\n)*\Z"))
        case "cc" if value in ("gcc", "clang"):
            return replace(run, build=replace(build, compiler=value))
        case "flags":
            return replace(run, build=replace(build, flags=(*build.flags, *value.split())))
        case "link" if value in LINKS:
            return replace(run, build=replace(build, link=value))
        case "api" if value == "boehm":
            flags = (*build.flags, *OVER_BOEHM)
            clash = (*run.exceptions, ("static", "over_boehm.c defines the archive's own names"))
            return replace(run, build=replace(build, flags=flags, link="preload"), exceptions=clash)
        case "libc" if value == "public":
            return replace(run, build=replace(build, flags=(*build.flags, *PUBLIC_WAY)))
        case "library":
            libraries = (*build.libraries, build.source.parent / value)
            return replace(run, build=replace(build, libraries=libraries))
        case "args":
            return replace(run, arguments=(*run.arguments, *value.split()))
        case "expect":
            return replace(run, status=parse_status(value))
        case "stdout":
            return replace(run, stdout=(*run.stdout, value))
        case "stderr":
            return replace(run, stderr=(*run.stderr, value))
        case "timeout":
            return replace(run, timeout=float(value))
        case "except" if ": " in value:
            names, reason = value.split(": ", 1)
            added = ((trait(name), reason) for name in names.split(","))
            return replace(run, exceptions=(*run.exceptions, *added))
    raise TestError(f"{build.source}: unknown word in a directive: {word}")


def expand(base: Run, blocks: list[list[tuple[str, str]]]) -> Iterator[Run]:
    """A case's runs. Every `each` applies; the last block that has a `run` gives the modes."""
    shared = [text for block in blocks for kind, text in block if kind == "each"]
    lines = ["plain"]
    for block in blocks:
        lines = [text for kind, text in block if kind == "run"] or lines
    for mode in (mode.strip() for line in lines for mode in line.split(" | ")):
        run = replace(base, name=f"{base.name} [{mode}]")
        for word in shlex.split(" ".join([*shared, mode])):
            run = with_word(run, word)
        yield run


def read_runs(source: Path) -> Iterator[Run]:
    """Directives in the comment right above a TEST are its own; all others are the file's."""
    of_file: list[tuple[str, str]] = []
    pending: list[tuple[str, str]] = []
    cases: list[tuple[str, list[tuple[str, str]]]] = []
    for line in [*source.read_text(encoding="utf-8").splitlines(), ""]:
        if directive := DIRECTIVE.match(line):
            pending.append((directive[1], directive[2]))
        elif case := CASE.match(line):
            cases.append((case[1], pending))
            pending = []
        elif not line.startswith("//"):
            of_file += pending
            pending = []
    name = str(source.relative_to(TESTS).with_suffix(""))
    for case_name, own in cases:
        base = Run(f"{name}:{case_name}", Build(source), (case_name,))
        yield from expand(base, [of_file, own])
    if of_file and not cases:
        yield from expand(Run(name, Build(source)), [of_file])
