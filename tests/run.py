#!/usr/bin/env python3
"""Runs the tests in tests/python. With CI=true a skipped test is a failure."""

import argparse
import os
import sys
import unittest
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TESTS = ROOT / "tests/python"
# The tests, and the Python code that they test. mypy.ini has the same list.
SEARCH = [TESTS, ROOT, ROOT / "c-tests", ROOT / "examples/ffi"]


def main() -> int:
    known = sorted(path.stem.removeprefix("test_") for path in TESTS.glob("test_*.py"))
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="+", metavar="NAME[.CLASS[.TEST]]", help=f"of: {', '.join(known)}")
    add("-k", metavar="TEXT", help="run only the tests whose name contains this")
    add("-v", "--verbose", action="store_true", help="name each test")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name.split(".")[0] not in known]:
        parser.error(f"{TESTS} has no test_{unknown[0].split('.')[0]}.py")

    sys.dont_write_bytecode = True
    sys.path[:1] = map(str, SEARCH)
    loader = unittest.TestLoader()
    loader.testNamePatterns = [f"*{options.k or ''}*"]
    tests = loader.loadTestsFromNames([f"test_{name}" for name in options.names])
    if tests.countTestCases() == 0:
        parser.error("no test matches")
    result = unittest.TextTestRunner(verbosity=1 + options.verbose).run(tests)
    for test, reason in result.skipped:
        print(f"skipped {test}: {reason}", file=sys.stderr)
    must_run = os.environ.get("CI") == "true"
    return int(not result.wasSuccessful() or (must_run and bool(result.skipped)))


if __name__ == "__main__":
    sys.exit(main())
