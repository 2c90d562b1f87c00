"""A threaded program runs under gdb, Valgrind and AddressSanitizer as docs/debugging.md says."""

from pathlib import Path

from support import (
    DEBUGGABLE,
    HERE,
    LINKED,
    ROOT,
    TestCase,
    build,
    require,
    run,
    succeed,
)

PROGRAM = ROOT / "examples/guide/leaky_cache.c"
FAULTY = HERE / "programs/overrun.c"
SUPPORT = ROOT / "share"
PATH = r"global cache in leaky_cache.*\n(.*-> entry .*\n){3}.*-> session"
CENSUS = r"\d+ +\d+  session\n"


def debuggable(source: Path, *flags: str, compiler: str = "gcc") -> Path:
    return build(source, DEBUGGABLE, *flags, *LINKED, compiler=compiler)


class Debuggers(TestCase):
    def test_gdb(self) -> None:
        commands = ["break investigate", "run", "pinfold-census", "pinfold-why session"]
        commands += ["pinfold-why &cache", "echo ---\\n", "continue"]
        gdb = [require("gdb"), "-batch", "-nx", "-iex", "set debuginfod enabled off"]
        gdb += ["-x", str(SUPPORT / "pinfold.gdb")]
        gdb += [word for command in commands for word in ("-ex", command)]
        done = succeed(*gdb, debuggable(PROGRAM, "-O0"))
        in_gdb, afterwards = done.stdout.split("---\n")
        self.assertNotIn("received signal", done.stdout)
        self.assertRegex(in_gdb, CENSUS)
        self.assertRegex(in_gdb, PATH)
        self.assertRegex(in_gdb, "gc_why_alive.*not")
        self.assertIn("exited normally", afterwards)

    def valgrind(self, program: Path) -> list[str]:
        flags = ["-q", "--error-exitcode=9", "--fair-sched=yes"]
        return [require("valgrind"), *flags, f"--suppressions={SUPPORT}/pinfold.supp", str(program)]

    def test_valgrind_finds_nothing_in_a_correct_program(self) -> None:
        done = succeed(*self.valgrind(debuggable(PROGRAM)))
        self.assertEqual(done.stderr, "")
        self.assertRegex(done.stdout, PATH)

    def test_valgrind_still_finds_the_programs_faults(self) -> None:
        done = run(*self.valgrind(debuggable(FAULTY)))
        self.assertEqual(done.returncode, 9)
        self.assertRegex(done.stderr, r"Invalid write of size 1\n.*main")

    def test_address_sanitizer(self) -> None:
        for compiler in ("gcc", "clang"):
            with self.subTest(compiler):
                program = debuggable(PROGRAM, "-fsanitize=address", compiler=compiler)
                for moved_frames in (0, 1):
                    options = {"ASAN_OPTIONS": f"detect_stack_use_after_return={moved_frames}"}
                    done = succeed(program, **options)
                    self.assertEqual(done.stderr, "")
                    self.assertRegex(done.stdout, PATH)

    def test_address_sanitizer_still_finds_the_programs_faults(self) -> None:
        done = run(debuggable(FAULTY, "-fsanitize=address"))
        self.assertIn("heap-buffer-overflow", done.stderr)
