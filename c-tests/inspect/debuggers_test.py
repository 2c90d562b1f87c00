"""A threaded program runs under gdb, Valgrind and AddressSanitizer as docs/debugging.md says."""

import sys
import unittest
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))

from harness import ROOT, build, need, run, succeed

PROGRAM = ROOT / "examples/guide/leaky_cache.c"
FAULTY = Path(__file__).parent / "overrun.c"
SUPPORT = ROOT / "share"
PATH = r"global cache in leaky_cache.*\n(.*-> entry .*\n){3}.*-> session"
CENSUS = r"\d+ +\d+  session\n"


class Debuggers(unittest.TestCase):
    def test_gdb(self) -> None:
        commands = ["break investigate", "run", "pinfold-census", "pinfold-why session"]
        commands += ["pinfold-why &cache", "echo ---\\n", "continue"]
        gdb = [need("gdb"), "-batch", "-nx", "-iex", "set debuginfod enabled off"]
        gdb += ["-x", str(SUPPORT / "pinfold.gdb")]
        gdb += [word for command in commands for word in ("-ex", command)]
        done = succeed([*gdb, str(build(PROGRAM, "-O0"))])
        in_gdb, afterwards = done.stdout.split("---\n")
        self.assertNotIn("received signal", done.stdout)
        self.assertRegex(in_gdb, CENSUS)
        self.assertRegex(in_gdb, PATH)
        self.assertRegex(in_gdb, "gc_why_alive.*not")
        self.assertIn("exited normally", afterwards)

    def valgrind(self, program: Path) -> list[str]:
        flags = ["-q", "--error-exitcode=9", "--fair-sched=yes"]
        return [need("valgrind"), *flags, f"--suppressions={SUPPORT}/pinfold.supp", str(program)]

    def test_valgrind_finds_nothing_in_a_correct_program(self) -> None:
        done = succeed(self.valgrind(build(PROGRAM)))
        self.assertEqual(done.stderr, "")
        self.assertRegex(done.stdout, PATH)

    def test_valgrind_still_finds_the_programs_faults(self) -> None:
        done = run(self.valgrind(build(FAULTY)))
        self.assertEqual(done.returncode, 9)
        self.assertRegex(done.stderr, r"Invalid write of size 1\n.*main")

    def test_address_sanitizer(self) -> None:
        for compiler in ("gcc", "clang"):
            with self.subTest(compiler):
                program = build(PROGRAM, "-fsanitize=address", compiler=need(compiler))
                for moved_frames in (0, 1):
                    options = {"ASAN_OPTIONS": f"detect_stack_use_after_return={moved_frames}"}
                    done = succeed([str(program)], options)
                    self.assertEqual(done.stderr, "")
                    self.assertRegex(done.stdout, PATH)

    def test_address_sanitizer_still_finds_the_programs_faults(self) -> None:
        done = run([str(build(FAULTY, "-fsanitize=address"))])
        self.assertIn("heap-buffer-overflow", done.stderr)


if __name__ == "__main__":
    unittest.main()
