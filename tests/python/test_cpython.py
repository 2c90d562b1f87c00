"""Runs CPython's own tests under `pinfold run --malloc`: what passes on glibc must pass here.

Most of these tests never grow enough to need a collection, so PINFOLD_STRESS is on. A module with
failures is run again on glibc, and only the difference counts.
"""

import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

from support import PINFOLD, TestCase, Word, missing, require, run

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


def outcomes(module: str, *prefix: Word, **settings: str) -> dict[str, bool]:
    """Whether each test of the module passed. A crash leaves no results."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.xml"
        command = [*prefix, PYTHON, "-m", "test", f"--junit-xml={report}", f"test_{module}"]
        try:
            run(*command, **settings)
        except subprocess.TimeoutExpired:
            return {}
        if not report.exists():
            return {}
        return {
            case.attrib["name"]: case.find("failure") is None and case.find("error") is None
            for case in ElementTree.parse(report).iter("testcase")
            if "name" in case.attrib and case.find("skipped") is None
        }


def lost_tests(module: str) -> list[str]:
    """Those that pass on glibc only."""
    here = outcomes(module, PINFOLD, "run", "--malloc", "--", PINFOLD_STRESS="1")
    if here and all(here.values()):
        return []
    on_glibc = outcomes(module)
    if not here and not on_glibc:
        return ["no test ran, on glibc either"]
    return [name for name, passed in on_glibc.items() if passed and not here.get(name)]


class Modules(TestCase):
    def assert_nothing_is_lost(self, modules: list[str]) -> None:
        if run(require(PYTHON), "-c", "import test.test_zlib").returncode != 0:
            raise missing("libpython3-testsuite")
        with ThreadPoolExecutor(2) as pool:
            for module, lost in zip(modules, pool.map(lost_tests, modules), strict=True):
                with self.subTest(module):
                    self.assertEqual(lost, [])

    def test_a_sample(self) -> None:
        self.assert_nothing_is_lost(SAMPLE.split())

    def test_broadly(self) -> None:
        self.assert_nothing_is_lost(BROAD.split())
