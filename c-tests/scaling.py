#!/usr/bin/env python3
"""Checks that ten times the size costs at most twelve times the instructions and the memory.

Valgrind counts the instructions, so the result does not depend on how busy the machine is. The
cost of the smallest possible run is taken off both counts, or starting up would hide the growth.
"""

from __future__ import annotations

import os
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from directives import OVER_BOEHM, TESTS, TestError
from run import Builder, execute

# The smaller size of each workload, and the growth in instructions that is allowed. Even the
# smaller size is well past the least headroom, or it would get by with fewer collections.
WORKLOADS = {
    "tagged_heap": (200_000, 12),
    "untyped_heap": (800_000, 12),
    "threads": (100, 12),
    "root_ranges": (20_000, 12),
    "handles_pins_and_finalizers": (10_000, 12),
    "types": (30_000, 12),
    # The partitions are made anew each time the types double, and ten is no power of two.
    "types_between_collections": (5_000, 15),
    "fibers": (2_000, 12),
    "ephemerons": (20_000, 15),
    "holes_between_large_objects": (1_000, 12),
    "appending": (100_000, 12),
    "links": (100_000, 12),
    "boehm:appending": (100_000, 12),
    "boehm:threads": (100, 12),
    "boehm:root_ranges": (20_000, 12),
    "boehm:fibers": (2_000, 12),
}
MEMORY_GROWTH = 12
COUNTER = ["valgrind", "--tool=cachegrind", "--cache-sim=no", "--cachegrind-out-file=/dev/null"]
COUNTER.append("--max-threads=1100")


def measure(command: list[str], pattern: str) -> int:
    # Idle helpers spin for a time, and so for a number of instructions that varies.
    status, stdout, stderr = execute(command, {"PINFOLD_THREADS": "1"}, 600)
    found = re.search(pattern, stdout + stderr)
    if status != 0 or not found:
        raise TestError(f"{' '.join(command)} failed:\n{stderr}")
    return int(found[1].replace(",", ""))


def scales(program: Path, name: str) -> bool:
    size, allowed = WORKLOADS[name]
    case = name.removeprefix("boehm:")
    commands = [[str(program), case, str(count)] for count in (1, size, 10 * size)]
    try:
        base, small, large = (measure(COUNTER + c, r"I +refs: +([\d,]+)") for c in commands)
        small_memory, large_memory = (measure(c, r"(\d+) KiB") for c in commands[1:])
    except TestError as error:
        print(error)
        return False
    instructions, memory = (large - base) / (small - base), large_memory / small_memory
    passed = instructions <= allowed and memory <= MEMORY_GROWTH
    print(
        f"{'passed' if passed else 'failed'} {name}, {size} to {10 * size}: "
        f"{instructions:.1f} times the instructions, {memory:.1f} times the memory",
        flush=True,
    )
    return passed


def main() -> int:
    names = sys.argv[1:] or list(WORKLOADS)
    if not set(names) <= set(WORKLOADS):
        sys.exit(f"usage: {sys.argv[0]} [WORKLOAD...], of: {', '.join(WORKLOADS)}")
    if not shutil.which("valgrind"):
        print("skipped: valgrind is not installed")
        return int(os.environ.get("CI") == "true")
    source = TESTS / "scaling/workloads.c"
    programs = [Builder().require(source, OVER_BOEHM if "boehm:" in n else ()) for n in names]
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        results = list(pool.map(scales, programs, names))
    print(f"{results.count(True)} passed, {results.count(False)} failed")
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
