#!/usr/bin/env python3
"""Builds the C and C++ tests and runs each in the modes that its directive comments ask for.

docs/testing.md describes the directives.
"""

from __future__ import annotations

import argparse
import hashlib
import os
import re
import resource
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

TESTS = Path(__file__).resolve().parent
ROOT = TESTS.parent
SKIP_STATUS = 77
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
CASE = re.compile(r"TEST\((\w+)\)")
DIRECTIVE = re.compile(r"// (run|each): (.*)")

Verdict = Literal["passed", "failed", "skipped"]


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
        case "cc" if value in ("gcc", "clang"):
            return replace(run, build=replace(build, compiler=value))
        case "flags":
            return replace(run, build=replace(build, flags=(*build.flags, *value.split())))
        case "link" if value in LINKS:
            return replace(run, build=replace(build, link=value))
        case "api" if value == "boehm":
            flags = (*build.flags, *OVER_BOEHM)
            return replace(run, build=replace(build, flags=flags, link="preload"))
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


def tool_output(command: list[str]) -> None:
    """Runs a compiler, and raises with all that it said if it fails."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    except FileNotFoundError as error:
        raise TestError(f"{command[0]} is not installed") from error
    if done.returncode != 0:
        raise TestError(f"{shlex.join(command)}\n{done.stdout}{done.stderr}")


class Builder:
    """Compiles executables, and keeps them while their inputs are unchanged."""

    def __init__(
        self,
        library_dir: Path = ROOT / "target/release",
        include_dir: Path = ROOT / "include",
        output_dir: Path = ROOT / "target/c-tests",
    ) -> None:
        self.library_dir = library_dir
        self.include_dir = include_dir
        self.output_dir = output_dir

    def executable(self, build: Build) -> Path:
        key = repr((build, self.library_dir, self.include_dir)).encode()
        folder = f"{build.source.stem}-{hashlib.sha256(key).hexdigest()[:8]}"
        return self.output_dir / folder / build.source.stem

    def compiler(self, build: Build, source: Path) -> list[str]:
        if source.suffix == ".cpp":
            command = [{"gcc": "g++", "clang": "clang++"}[build.compiler], "-std=c++17"]
        else:
            command = [build.compiler, "-std=gnu11", "-D_GNU_SOURCE"]
        warnings = ["-Wall", "-Wextra", "-Werror"]
        includes = [f"-I{self.include_dir}", f"-I{TESTS / 'support'}"]
        return [*command, "-O2", "-g", "-pthread", *warnings, *includes]

    def link_flags(self, link: str) -> list[str]:
        if link == "shared":
            return [f"-L{self.library_dir}", f"-Wl,-rpath,{self.library_dir}", "-lpinfold"]
        if link == "static":
            return [str(self.library_dir / "libpinfold.a")]
        return [] if link == "none" else ["-lgc"]

    def is_current(self, build: Build) -> bool:
        inputs = [Path(__file__), build.source, *build.libraries, *self.include_dir.glob("*.h*")]
        inputs += [*TESTS.glob("support/*"), *build.source.parent.rglob("*.h*")]
        if build.link == "static":
            inputs.append(self.library_dir / "libpinfold.a")
        output = self.executable(build)
        return output.exists() and all(p.stat().st_mtime < output.stat().st_mtime for p in inputs)

    def compile(self, build: Build) -> str | None:
        """Returns what went wrong, if anything did."""
        output = self.executable(build)
        try:
            if self.is_current(build):
                return None
            output.parent.mkdir(parents=True, exist_ok=True)
            for source in build.libraries:
                library = str(output.parent / f"lib{source.stem}.so")
                shared = ["-shared", "-fPIC", str(source), "-o", library]
                tool_output(self.compiler(build, source) + shared)
            inputs = [*build.flags, str(build.source), "-x", "none", *self.link_flags(build.link)]
            own = ["-Wl,-rpath,$ORIGIN", "-ldl", "-lm", "-o", str(output)]
            tool_output(self.compiler(build, build.source) + inputs + own)
        except (TestError, OSError) as error:
            return str(error)
        return None

    def require(self, source: Path, flags: tuple[str, ...] = ()) -> Path:
        """The executable of a source linked the default way, for the scripts beside this one."""
        build = Build(source, flags=flags)
        if error := self.compile(build):
            sys.exit(error)
        return self.executable(build)

    def settings(self, run: Run) -> dict[str, str]:
        library = str(self.library_dir / "libpinfold.so")
        settings = {"TEST_LIBRARY_DIR": str(self.library_dir), **dict(run.environment)}
        if run.build.link == "preload":
            settings["LD_PRELOAD"] = library
        return settings


def describe_status(status: int) -> str:
    return f"signal {signal.strsignal(-status)}" if status < 0 else f"exit status {status}"


def complaint(run: Run, status: int | None, stdout: str, stderr: str) -> str | None:
    """How a finished process differs from what the run expects."""
    if status is None:
        return f"still running after {run.timeout:g} s"
    if status != run.status:
        return f"{describe_status(status)}, expected {describe_status(run.status)}"
    for patterns, text in ((run.stdout, stdout), (run.stderr, stderr)):
        for pattern in patterns:
            if not re.search(pattern, text, re.MULTILINE):
                return f"printed nothing that matches {pattern}"
    if not run.stderr and re.search("^pinfold:", stderr, re.MULTILINE):
        return "the library printed a message that the test does not expect"
    return None


def execute(
    command: list[str], settings: dict[str, str], timeout: float
) -> tuple[int | None, str, str]:
    """Runs a command in a process group of its own. The status is None after a timeout."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PINFOLD_", "GC_"))}
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        process = subprocess.Popen(
            command,
            env=inherited | settings,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            start_new_session=True,
        )
        status: int | None = None
        try:
            status = process.wait(timeout)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        out.seek(0)
        err.seek(0)
        return status, out.read().decode(errors="replace"), err.read().decode(errors="replace")


def judge(run: Run, builder: Builder) -> tuple[Verdict, str]:
    command = [str(builder.executable(run.build)), *run.arguments]
    settings = builder.settings(run)
    status, stdout, stderr = execute(command, settings, run.timeout)
    if status == SKIP_STATUS and os.environ.get("CI") != "true":
        return "skipped", stderr.strip()
    reason = complaint(run, status, stdout, stderr)
    if reason is None:
        return "passed", ""
    replay = shlex.join(["env", *(f"{k}={v}" for k, v in settings.items()), *command])
    return "failed", "\n".join([reason, replay, *(stdout + stderr).splitlines()[-20:]])


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("filters", nargs="*", help="run only tests whose name contains one of these")
    add("--exclude", action="append", default=[], help="leave out names that contain this")
    add("--list", action="store_true", help="print the names and run nothing")
    add("-v", "--verbose", action="store_true", help="print passing runs too, with their times")
    add("-j", "--jobs", type=int, default=len(os.sched_getaffinity(0)))
    add("--timeout", type=float, help="seconds for each run, in place of the test's own limit")
    for name, default in vars(Builder()).items():
        add(f"--{name.replace('_', '-')}", type=Path, default=default)
    return parser.parse_args()


def select_runs(options: argparse.Namespace) -> list[Run]:
    sources = sorted(p for p in TESTS.rglob("*") if p.suffix in (".c", ".cpp"))
    return [
        replace(run, timeout=options.timeout or run.timeout)
        for source in sources
        for run in read_runs(source)
        if any(text in run.name for text in options.filters or [""])
        and not any(text in run.name for text in options.exclude)
    ]


def run_all(runs: list[Run], builder: Builder, jobs: int, verbose: bool) -> list[Verdict]:
    builds = list(dict.fromkeys(run.build for run in runs))
    with ThreadPoolExecutor(jobs) as pool:
        errors = dict(zip(builds, pool.map(builder.compile, builds), strict=True))
        for error in filter(None, errors.values()):
            print(error, flush=True)

        def report(run: Run) -> Verdict:
            started = time.monotonic()
            verdict: Verdict = "failed"
            detail = "it did not build"
            if errors[run.build] is None:
                verdict, detail = judge(run, builder)
            if verbose or verdict != "passed":
                lines = [f"{verdict} {time.monotonic() - started:5.2f}s {run.name}"]
                lines += [f"    {line}" for line in detail.splitlines()]
                print("\n".join(lines) + "\n", end="", flush=True)
            return verdict

        return list(pool.map(report, runs))


def main() -> int:
    options = parse_options()
    try:
        runs = select_runs(options)
    except (TestError, ValueError) as error:
        print(error, file=sys.stderr)
        return 2
    if not runs:
        print("no test matches", file=sys.stderr)
        return 2
    if options.list:
        print("\n".join(run.name for run in runs))
        return 0
    # Many tests abort on purpose, and a core file of a reserved heap is slow to write.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    folders = (options.library_dir, options.include_dir, options.output_dir)
    builder = Builder(*(folder.resolve() for folder in folders))
    verdicts = run_all(runs, builder, options.jobs, options.verbose)
    skipped = verdicts.count("skipped")
    summary = f"{verdicts.count('passed')} passed, {verdicts.count('failed')} failed"
    print(summary + (f", {skipped} skipped" if skipped else ""))
    return 1 if "failed" in verdicts else 0


if __name__ == "__main__":
    sys.exit(main())
