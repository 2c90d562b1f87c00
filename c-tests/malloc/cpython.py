#!/usr/bin/env python3
"""Runs CPython's own tests under `pinfold run --malloc`: what passes on glibc must pass here.

Most of these tests never grow enough to need a collection, so PINFOLD_STRESS is on unless --plain
is given. A module with failures is run again on glibc, and only the difference counts.
"""

import argparse
import subprocess
import sys
import tempfile
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))

from harness import RELEASE, missing, run, succeed

PYTHON = "/usr/bin/python3"
SAMPLE = "bytes ctypes deque fork1 struct thread threading_local zlib"
# None of these uses the network.
BROAD = """
abc argparse array ast atexit base64 binascii bisect bool buffer bufio bytes bz2 call class cmath
cmd_line codeccallbacks codecencodings_cn codecencodings_jp collections compile complex
configparser context contextlib copy coroutines cprofile csv ctypes dataclasses datetime dbm_dumb
decimal defaultdict deque descr dict dictviews difflib dis enum exception_group exceptions
faulthandler file fileio finalization float fork1 format fractions frame fstring functools gc
generators glob grammar grp gzip hash heapq hmac imp int io ipaddress iter itertools json list
locale long lzma marshal math memoryio memoryview minidom module operator ordered_dict patma
pickletools plistlib popen posix pprint pwd pyexpat queue random range re readline resource scope
set shelve sort string strptime struct subprocess super sys tarfile tempfile textwrap thread
threadedtempfile threading threading_local threadsignals time trace traceback tracemalloc tuple
types typing unicode unittest wait4 warnings weakref weakset xml_etree_c yield_from zipfile
zipimport zlib zoneinfo
"""


def outcomes(module: str, prefix: list[str], settings: dict[str, str]) -> dict[str, bool]:
    """Whether each test of the module passed. A crash leaves no results."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.xml"
        command = [*prefix, PYTHON, "-m", "test", f"--junit-xml={report}", f"test_{module}"]
        try:
            run(command, settings, timeout=900)
        except subprocess.TimeoutExpired:
            return {}
        if not report.exists():
            return {}
        return {
            case.attrib["name"]: case.find("failure") is None and case.find("error") is None
            for case in ElementTree.parse(report).iter("testcase")
            if "name" in case.attrib and case.find("skipped") is None
        }


def compare(module: str, settings: dict[str, str]) -> tuple[int, list[str]]:
    """How many tests passed, and which pass on glibc only."""
    here = outcomes(module, [str(RELEASE / "pinfold"), "run", "--malloc", "--"], settings)
    lost: list[str] = []
    if not here or not all(here.values()):
        on_glibc = outcomes(module, [], {})
        lost = [name for name, passed in on_glibc.items() if passed and not here.get(name)]
        if not here and not on_glibc:
            lost = ["no test ran, on glibc either"]
    passed = sum(here.values())
    if lost:
        print(f"test_{module}: {len(lost)} lost:", *lost[:10], sep="\n    ", flush=True)
    return passed, lost


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modules", nargs="*", help="such as `dict`; by default a short sample")
    parser.add_argument("--broad", action="store_true", help=f"{len(BROAD.split())} modules")
    parser.add_argument("--plain", action="store_true", help="leave PINFOLD_STRESS off")
    parser.add_argument("-j", "--jobs", type=int, default=2)
    options = parser.parse_args()
    if not Path(PYTHON).exists() or run([PYTHON, "-c", "import test.test_zlib"]).returncode != 0:
        reason = missing("libpython3-testsuite")
        print(f"skipped: {reason}")
        return 0 if isinstance(reason, unittest.SkipTest) else 1
    succeed([str(RELEASE / "pinfold"), "--version"])
    modules = options.modules or (BROAD if options.broad else SAMPLE).split()
    settings = {} if options.plain else {"PINFOLD_STRESS": "1"}
    with ThreadPoolExecutor(options.jobs) as pool:
        results = list(pool.map(lambda module: compare(module, settings), modules))
    passed, lost = sum(count for count, _ in results), sum(len(names) for _, names in results)
    print(f"{len(modules)} modules: {passed} tests passed, {lost} pass on glibc only")
    return 1 if lost else 0


if __name__ == "__main__":
    sys.exit(main())
