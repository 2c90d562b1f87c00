#!/usr/bin/env python3
"""Runs Debian's programs on Boehm and on pinfold, and checks that they print the same."""

from __future__ import annotations

import argparse
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
WORKLOADS = ROOT / "bench/clients"
LIBRARY = ROOT / "target/release/libpinfold.so"
SKIP_STATUS = 77
MODES = ("preloaded", "symlink", "check", "stress", "concurrent")
COLLECTION = re.compile(r"^pinfold:", re.MULTILINE)


class Mismatch(Exception):
    """A workload did not do on pinfold what it does on Boehm."""


def settings_for(mode: str, links: str) -> dict[str, str]:
    # The log is the evidence that pinfold, and not Boehm, did the collecting.
    preloaded = {"LD_PRELOAD": str(LIBRARY), "PINFOLD_LOG": "1"}
    return {
        "preloaded": preloaded,
        "symlink": {"LD_LIBRARY_PATH": links, "PINFOLD_LOG": "1"},
        "check": preloaded | {"PINFOLD_CHECK": "1"},
        "stress": preloaded | {"PINFOLD_STRESS": "1"},
        "concurrent": preloaded | {"PINFOLD_STRESS": "1", "PINFOLD_PAUSE_MS": "2"},
    }[mode]


def run(workload: Path, scale: int, settings: dict[str, str]) -> subprocess.CompletedProcess[str]:
    ours = ("PINFOLD_", "GC_", "LD_PRELOAD")
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(ours)}
    return subprocess.run(
        ["timeout", "300", str(workload)],
        env=inherited | settings | {"CLIENT_SCALE": str(scale)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )


def require(holds: bool, what: str, done: subprocess.CompletedProcess[str]) -> None:
    if not holds:
        lines = done.stdout.splitlines()[-5:] + done.stderr.splitlines()[-10:]
        raise Mismatch("\n    ".join([f"{what} (exit status {done.returncode})", *lines]))


def compare(workload: Path, options: argparse.Namespace, links: str) -> str:
    """Returns a line for the report, or raises Mismatch."""
    expected: dict[int, str] = {}
    for mode in options.mode or MODES:
        scale = options.stress_scale if mode in ("stress", "concurrent") else options.scale
        if scale not in expected:
            done = run(workload, scale, {})
            if done.returncode == SKIP_STATUS and os.environ.get("CI") != "true":
                return done.stderr.strip()
            require(done.returncode == 0 and bool(done.stdout), "fails on Boehm", done)
            expected[scale] = done.stdout
        done = run(workload, scale, settings_for(mode, links))
        same = done.returncode == 0 and done.stdout == expected[scale]
        require(same, f"{mode}, CLIENT_SCALE={scale}: expected {expected[scale]!r}", done)
        require(bool(COLLECTION.search(done.stderr)), f"{mode}: pinfold never collected", done)
        require("pinfold: check:" not in done.stderr, f"{mode}: the checker warns", done)
    return "same as on Boehm"


def main() -> int:
    known = sorted(path.stem for path in WORKLOADS.glob("*.run"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of: {', '.join(known)} (default: all)")
    parser.add_argument("--mode", action="append", choices=MODES, help="default: all")
    parser.add_argument("--scale", type=int, default=100, help="percent of the full workload")
    parser.add_argument("--stress-scale", type=int, default=10, help="the same, under stress")
    parser.add_argument("-j", "--jobs", type=int, default=len(os.sched_getaffinity(0)))
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no such workload: {', '.join(sorted(unknown))}")
    if not LIBRARY.exists():
        parser.error(f"{LIBRARY} is missing: run make build")

    with tempfile.TemporaryDirectory() as links, ThreadPoolExecutor(options.jobs) as pool:
        Path(links, "libgc.so.1").symlink_to(LIBRARY)

        def passes(name: str) -> bool:
            try:
                print(f"{name}: {compare(WORKLOADS / f'{name}.run', options, links)}", flush=True)
            except Mismatch as error:
                print(f"{name}: FAILED: {error}", flush=True)
                return False
            return True

        return 0 if all(list(pool.map(passes, options.names or known))) else 1


if __name__ == "__main__":
    sys.exit(main())
