"""What worked with release 1.0.0 works today. first_release/ has that release's headers and ABI
records, a trace that it wrote, the figures in its report of that trace, and programs for it."""

import hashlib
import re
from collections import Counter
from pathlib import Path

import abi
from support import (
    BUILT,
    HERE,
    PINFOLD,
    WARNINGS,
    TestCase,
    Word,
    program,
    require,
    run,
    succeed,
)
from test_report import Page

RELEASE = HERE / "first_release"
# The start of each file's SHA-256.
DIGESTS = {
    "include/pinfold.h": "b752a1a9fb5c9e12",
    "include/pinfold.hpp": "37d7fccbd922f74b",
    "abi/symbols.txt": "db16ee5c81fe04e3",
    "abi/layout.txt": "b86f543989b451c3",
    "trace.json": "ab0d6d630c2506b7",
    "figures.txt": "e2de6e5fcb900301",
}
SHARED: list[Word] = [f"-L{BUILT}", "-lpinfold", f"-Wl,-rpath,{BUILT}"]
MODES = ["", "CHECK=1", "STRESS=1 CHECK=1", "STRESS=1 PAUSE_MS=1 THREADS=4", "MAX_HEAP=64M"]


def has_only_grown(line: str, today: str) -> bool:
    """Whether the line is the size of a struct that starts with its size, and is larger now."""
    before = re.fullmatch(r"sizeof (\w+) = (\d+)", line)
    if not before or not re.search(rf"\b{before[1]}\W+struct_size\b", today):
        return False
    now = re.search(rf"^sizeof {before[1]} = (\d+)$", today, re.MULTILINE)
    return now is not None and int(now[1]) > int(before[2])


def figures(markup: str) -> list[list[str]]:
    """The texts of each line of a report that has a number, but for the charts."""
    lines = re.sub(r"<(svg|style)\b.*?</\1>", "", markup, flags=re.DOTALL).splitlines()
    return [texts for line in lines if re.search(r"\d", "".join(texts := Page(line).texts))]


class FirstRelease(TestCase):
    def build(self, compiler: str, source: str, *flags: Word) -> Path:
        binary = self.directory / "program"
        options = [*WARNINGS, "-pthread", f"-I{RELEASE}/include"]
        succeed(require(compiler), *options, RELEASE / source, "-o", binary, *flags)
        return binary

    def assert_runs(self, binary: Path) -> None:
        for mode in MODES:
            with self.subTest(mode):
                result = succeed("env", *(f"PINFOLD_{word}" for word in mode.split()), binary)
                self.assertEqual((result.stdout, result.stderr), ("sound\n", ""))

    def test_its_files_are_as_they_were_released(self) -> None:
        for name, digest in DIGESTS.items():
            self.assertEqual(hashlib.sha256((RELEASE / name).read_bytes()).hexdigest()[:16], digest)

    def test_c_with_the_inline_paths(self) -> None:
        for compiler in ["gcc", "clang"]:
            binary = self.build(compiler, "program.c", "-O2", *SHARED)
            self.assertIn("U pinfold_thread", succeed("nm", binary).stdout)
            self.assert_runs(binary)

    def test_c_calling_every_function(self) -> None:
        binary = self.build("gcc", "program.c", "-O0", "-DPINFOLD_NO_INLINE", *SHARED)
        released = re.findall(r"^gc_\w+", (RELEASE / "abi/symbols.txt").read_text(), re.MULTILINE)
        self.assertCountEqual(re.findall(r"U (gc_\w+)", succeed("nm", binary).stdout), released)
        self.assert_runs(binary)

    def test_c_with_the_static_library(self) -> None:
        self.assert_runs(self.build("gcc", "program.c", "-O2", BUILT / "libpinfold.a", "-lm"))

    def test_cpp(self) -> None:
        self.assert_runs(self.build("g++", "program.cpp", "-std=c++17", "-O2", *SHARED))

    def test_a_library_with_only_its_symbols_is_refused_by_a_new_program(self) -> None:
        """Today's inline barrier would read a word that such a library does not have."""
        released = re.findall(r"^gc_\w+", (RELEASE / "abi/symbols.txt").read_text(), re.MULTILINE)
        source, old = self.directory / "old.c", self.directory / "libpinfold.so.1"
        functions = "".join(f"void {name}(void) {{}}\n" for name in released)
        source.write_text(f"__thread long pinfold_thread[8];\n{functions}")
        succeed("cc", "-shared", "-fPIC", source, "-o", old)
        binary, today = self.directory / "new", f"-I{abi.HEADER.parent}"
        for flags in [["-pie", "-fPIE"], ["-no-pie", "-ffunction-sections", "-Wl,--gc-sections"]]:
            options = ["-O2", "-pthread", today, *flags]
            succeed("cc", *options, RELEASE / "program.c", "-o", binary, *SHARED)
            self.assertEqual(succeed(binary).stdout, "sound\n")
            result = run("env", f"LD_LIBRARY_PATH={self.directory}", binary)
            self.assertEqual(result.returncode, 127)
            self.assertIn("undefined symbol: pinfold_states_since_1_1", result.stderr)

    def test_every_line_of_its_abi_records_holds(self) -> None:
        for name, today in [("symbols.txt", abi.symbols()), ("layout.txt", abi.layout())]:
            released = Counter((RELEASE / "abi" / name).read_text().splitlines())
            gone = released - Counter(today.splitlines())
            self.assertEqual([line for line in gone if not has_only_grown(line, today)], [], name)

    def test_its_flags_are_taken(self) -> None:
        flags = "--threads 2 --max-heap 1G --pause-ms 5 --check --stress --log --stats --exec"
        trace, page = self.directory / "trace.json", self.directory / "page.html"
        result = run(PINFOLD, "run", *flags.split(), "--trace", trace, program("boehm", "-lgc"))
        self.assert_says(result, 0, "major", "collections")
        succeed(PINFOLD, "report", trace, "--output", page)
        self.assertIn("major", page.read_text())
        for flag, phrase in [("--malloc", "collections"), ("--leaks", "lost")]:
            self.assert_says(run(PINFOLD, "run", "--stats", flag, program("leaks")), 0, phrase)

    def test_its_trace_gives_the_same_figures(self) -> None:
        """In the same order. A report may gain others."""
        markup = succeed(PINFOLD, "report", RELEASE / "trace.json", "-o", "-").stdout
        today = iter(figures(markup))
        for line in (RELEASE / "figures.txt").read_text().splitlines():
            wanted = Counter(line.split(" | "))
            self.assertTrue(any(wanted <= Counter(texts) for texts in today), line)
