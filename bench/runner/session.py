"""Interleaves runs, compares their checksums, and takes medians.

A figure that could not be measured is NaN. It stays NaN through all arithmetic, so a mean never
quietly leaves out a benchmark that crashed, and the tables show it as "failed".
"""

import math
import statistics
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from .process import BUILT, RELEASE, Command, Run, RunError, execute


@dataclass
class Series:
    """The runs of one command. `series["seconds"]` is their median."""

    runs: list[Run] = field(default_factory=list)
    failed: bool = False

    def __getitem__(self, figure: str) -> float:
        if self.failed:
            return math.nan
        return statistics.median(run.figures[figure] for run in self.runs)


Results = dict[str, Series]
Plan = Mapping[str, Command | Callable[[Results], Command | None]]
"""Commands in order. One may be made from the results before it, or be None if those failed."""


@dataclass
class Session:
    repeats: int = 1
    quick: bool = False
    only: frozenset[str] = frozenset()
    verbose: bool = False
    failures: list[str] = field(default_factory=list)

    def select(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if not self.only or name in self.only]

    def program(self, build: str, name: str, *options: str, **settings: str) -> Command:
        """A C benchmark as built for "pinfold", "boehm" or "bump", or "preloaded"."""
        if build == "preloaded":
            build, settings = "boehm", {"LD_PRELOAD": str(RELEASE / "libpinfold.so"), **settings}
        size = ["quick"] if self.quick else []
        return Command([str(BUILT / build / name), *size, *options], settings)

    def fail(self, message: str) -> None:
        self.failures.append(message)
        print(f"bench: {message}", file=sys.stderr)

    def interleave(self, plan: Plan, repeats: int = 0, *, same_checksum: bool = True) -> Results:
        """Runs each command once, then each again, so that a noisy minute falls on all alike.

        Every run must print the checksum of the first, or with `same_checksum` off, of the first
        run of its own command.
        """
        results = {name: Series() for name in plan}
        expected: dict[str, str] = {}
        for _ in range(repeats or self.repeats):
            for name, step in plan.items():
                series = results[name]
                command = step if isinstance(step, Command) else step(results)
                if command is None or series.failed:
                    series.failed = True
                    continue
                try:
                    run = execute(command)
                    wanted = expected.setdefault("" if same_checksum else name, run.checksum)
                    if run.checksum != wanted:
                        raise RunError(command, f"checksum {run.checksum}, not {wanted}")
                except RunError as error:
                    if not (command.may_run_out and str(error).endswith("out of memory")):
                        self.fail(str(error))
                    series.failed = True
                    continue
                series.runs.append(run)
                if self.verbose:
                    figures = " ".join(f"{key}={value:.4g}" for key, value in run.figures.items())
                    print(f"{command}\n    {figures}", file=sys.stderr)
        return results
