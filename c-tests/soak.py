#!/usr/bin/env python3
"""Runs fresh random programs, and beside them the real programs under stress, for a given time."""

from __future__ import annotations

import argparse
import itertools
import os
import random
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from directives import TESTS
from run import ROOT, Builder

SEEDS_AT_A_TIME = 20


class Soak:
    """Two loops that stop at the deadline, or when either of them fails."""

    def __init__(self, minutes: float) -> None:
        self.deadline = time.monotonic() + 60 * minutes
        self.failed = False

    def goes_on(self) -> bool:
        return not self.failed and time.monotonic() < self.deadline

    def passes(self, command: list[str]) -> bool:
        if subprocess.run(command, check=False).returncode != 0:
            self.failed = True
            return False
        return True

    def random_programs(self, program: str, first_seed: int) -> int:
        passed = 0
        while self.goes_on():
            if self.passes([program, str(first_seed + passed), str(SEEDS_AT_A_TIME)]):
                passed += SEEDS_AT_A_TIME
        return passed

    def real_programs(self) -> None:
        """Each is compared with what it prints on Boehm."""
        names = [path.stem for path in (ROOT / "bench/clients").glob("*.run")]
        random.shuffle(names)
        compare = [str(TESTS / "boehm/clients.py"), "--mode=stress", "--stress-scale=2"]
        for name in itertools.cycle(names):
            if not self.goes_on():
                return
            if not self.passes([*compare, name]):
                print(f"{name} failed. Replay it with: {shlex.join([*compare, name])}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("minutes", type=float, help="a run in progress is allowed to finish")
    parser.add_argument("--seed", type=int, default=random.randrange(10**12), help="the first one")
    options = parser.parse_args()
    if not options.minutes > 0 or options.seed < 0:
        parser.error("the minutes must be above zero, and the seed not negative")
    program = str(Builder().require(TESTS / "random/programs.c"))
    # More threads than processors, so that any of them may be stopped at any point.
    os.environ.setdefault("TEST_THREADS", str(len(os.sched_getaffinity(0)) + 1))
    soak = Soak(options.minutes)
    with ThreadPoolExecutor() as pool:
        real = pool.submit(soak.real_programs)
        passed = soak.random_programs(program, options.seed)
        real.result()
    print(f"soak {'FAILED' if soak.failed else 'passed'} after {passed} random programs")
    return int(soak.failed)


if __name__ == "__main__":
    sys.exit(main())
