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
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Literal

from cross import Target
from directives import TESTS, Build, Run, TestError, read_runs

ROOT = TESTS.parent
SKIP_STATUS = 77
EMULATED_STATUS = 78
OF_STRESS_ITSELF = ("native/stress", "native/traps")
# Tests leave dead pointers in malloc's memory, which the check finds or not as collections fall.
MESSAGE = re.compile("^pinfold:(?! check: warning: the word at .* malloc)", re.MULTILINE)

Verdict = Literal["passed", "failed", "skipped", "does not apply"]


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
        target: Target | None = None,
    ) -> None:
        self.target = target or Target()
        self.library_dir = library_dir
        self.include_dir = include_dir
        self.output_dir = output_dir

    def executable(self, build: Build) -> Path:
        key = repr((build, self.library_dir, self.include_dir, self.target.built())).encode()
        folder = f"{build.source.stem}-{hashlib.sha256(key).hexdigest()[:8]}"
        return self.output_dir / folder / build.source.stem

    def compiler(self, build: Build, source: Path) -> list[str]:
        if source.suffix == ".cpp":
            name = {"gcc": "g++", "clang": "clang++"}[build.compiler]
            command = [*self.target.compiler(name), "-std=c++17"]
        else:
            command = [*self.target.compiler(build.compiler), "-std=gnu11", "-D_GNU_SOURCE"]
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
            # A static program that moves itself does not start if it has a search path.
            search = [] if "static" in self.target.traits else ["-Wl,-rpath,$ORIGIN"]
            own = [*search, "-ldl", "-lm", *self.target.link_flags, "-o", str(output)]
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
        every = os.environ.get("TEST_STRESS_EVERY")
        if every and "PINFOLD_STRESS" in settings and not run.name.startswith(OF_STRESS_ITSELF):
            settings.setdefault("PINFOLD_STRESS_EVERY", every)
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
    if not run.stderr and MESSAGE.search(stderr):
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
    settings = builder.settings(run)
    command = builder.target.start([str(builder.executable(run.build)), *run.arguments], settings)
    status, stdout, stderr = execute(command, settings, run.timeout)
    if status == EMULATED_STATUS and builder.target.emulator:
        return "does not apply", stderr.strip()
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
    add("--every", type=int, default=1, metavar="N", help="take only every Nth of those runs")
    add("--first", type=int, default=0, help="the one to begin with, counted from 0")
    add("--build-only", action="store_true", help="compile them and run nothing")
    add("-v", "--verbose", action="store_true", help="print passing runs too, with their times")
    add("-j", "--jobs", type=int, default=len(os.sched_getaffinity(0)))
    add("--timeout", type=float, help="seconds for each run, in place of the test's own limit")
    for name, default in vars(Builder()).items():
        if isinstance(default, Path):
            add(f"--{name.replace('_', '-')}", type=Path, default=default)
    Target.add_options(parser)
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


def applicable(runs: list[Run], target: Target, verbose: bool) -> list[Run]:
    kept = []
    for run in runs:
        reasons = [reason for name, reason in run.exceptions if name in target.traits]
        link = target.link(run.build.link)
        if link is None:
            reasons.append(f"link={run.build.link} cannot be had")
        if link and not reasons:
            kept.append(replace(run, build=replace(run.build, link=link)))
        elif verbose:
            print(f"does not apply {run.name}\n    {reasons[0]}")
    return kept


def build_all(runs: list[Run], builder: Builder, jobs: int) -> dict[Build, str | None]:
    builds = list(dict.fromkeys(run.build for run in runs))
    with ThreadPoolExecutor(jobs) as pool:
        errors = dict(zip(builds, pool.map(builder.compile, builds), strict=True))
        for error in filter(None, errors.values()):
            print(error, flush=True)
        return errors


def run_all(runs: list[Run], builder: Builder, jobs: int, verbose: bool) -> list[Verdict]:
    errors = build_all(runs, builder, jobs)
    with ThreadPoolExecutor(jobs) as pool:

        def report(run: Run) -> Verdict:
            started = time.monotonic()
            verdict: Verdict = "failed"
            detail = "it did not build"
            if errors[run.build] is None:
                verdict, detail = judge(run, builder)
            if verbose or verdict in ("failed", "skipped"):
                lines = [f"{verdict} {time.monotonic() - started:5.2f}s {run.name}"]
                lines += [f"    {line}" for line in detail.splitlines()]
                print("\n".join(lines) + "\n", end="", flush=True)
            return verdict

        return list(pool.map(report, runs))


def main() -> int:
    options = parse_options()
    try:
        runs = select_runs(options)[options.first :: options.every]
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
    target = Target.from_options(options)
    builder = Builder(
        options.library_dir.resolve(),
        options.include_dir.resolve(),
        options.output_dir.resolve(),
        target,
    )
    chosen = applicable(runs, target, options.verbose)
    if options.build_only:
        return int(any(build_all(chosen, builder, options.jobs).values()))
    verdicts = run_all(chosen, builder, options.jobs, options.verbose)
    summary = f"{verdicts.count('passed')} passed, {verdicts.count('failed')} failed"
    inapplicable = len(runs) - len(chosen) + verdicts.count("does not apply")
    others = {"skipped": verdicts.count("skipped"), "do not apply": inapplicable}
    print(summary + "".join(f", {count} {what}" for what, count in others.items() if count))
    return 1 if "failed" in verdicts else 0


if __name__ == "__main__":
    sys.exit(main())
