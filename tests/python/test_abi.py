"""The library still offers what programs were compiled against, and nothing more."""

import re

import abi
from support import TestCase, succeed

ADVICE = "a changed or removed line breaks programs; if it is meant, run `make update-abi`"


class Abi(TestCase):
    maxDiff = None

    def test_the_exported_symbols_are_those_on_record(self) -> None:
        self.assertEqual((abi.RECORDS / "symbols.txt").read_text(), abi.symbols(), ADVICE)

    def test_the_layout_is_that_on_record(self) -> None:
        self.assertEqual((abi.RECORDS / "layout.txt").read_text(), abi.layout(), ADVICE)

    def test_every_export_is_public(self) -> None:
        """It is in the header, or Boehm's, or the C library's, or for the other libraries."""
        declared = set(re.findall(r"\b(gc_\w+)\(", abi.HEADER.read_text()))
        libc = succeed("cc", "-print-file-name=libc.so.6").stdout.strip()
        wrapped = set(re.findall(r" (\w+)@", succeed("nm", "-D", "--defined-only", libc).stdout))
        exported = {line.split()[0] for line in abi.symbols().splitlines() if line[0] != "["}
        self.assertEqual(declared - exported, set())
        own = re.compile(r"GC_\w+|pinfold_(thread|states_since_1_1|malloc_\w+)|__gmon_start_[_?]")
        self.assertEqual(
            {name for name in exported - declared - wrapped if not own.match(name)}, set()
        )
