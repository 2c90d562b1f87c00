"""Every build of the bytecode interpreter gives the same, right results."""

from pathlib import Path

from support import STRICT, Result, TestCase, run

from bench.runner.interpreter import (
    BUILDS,
    SCRIPTS,
    SOURCES,
    STAGES,
    command,
    script_path,
)

LOGGED = STRICT | {"PINFOLD_LOG": "1"}


def interpret(build: str, script: Path, *size: str, **settings: str) -> Result:
    return run(*command(build, script, *size).arguments, **settings)


class Interpreter(TestCase):
    def output(self, build: str, script: Path, *size: str, **settings: str) -> str:
        done = interpret(build, script, *size, **settings)
        self.assertEqual(done.returncode, 0, done.stderr[-2000:])
        return done.stdout

    def test_the_small_scripts_pass(self) -> None:
        scripts = sorted((SOURCES / "tests").glob("*.script"))
        self.assertTrue(scripts)
        for script in scripts:
            for build in BUILDS:
                with self.subTest(script=script.name, build=build):
                    self.assertEqual(self.output(build, script), "ok\n")
                    if build in STAGES:
                        self.assertEqual(self.output(build, script, **LOGGED), "ok\n")

    def test_the_benchmarks_agree_through_collections(self) -> None:
        self.assertEqual({path.stem for path in SOURCES.glob("scripts/*")}, set(SCRIPTS))
        for name, quick in SCRIPTS.items():
            with self.subTest(name):
                size = str(10 * quick)
                outputs = {self.output(build, script_path(name), size) for build in BUILDS}
                self.assertEqual(len(outputs), 1, outputs)

    def test_the_benchmarks_agree_under_stress_and_check(self) -> None:
        for name, quick in SCRIPTS.items():
            expected = self.output("malloc", script_path(name), str(quick))
            for build in STAGES:
                with self.subTest(script=name, build=build):
                    done = interpret(build, script_path(name), str(quick), **LOGGED)
                    self.assertEqual((done.returncode, done.stdout), (0, expected), done.stderr)
                    self.assertRegex(done.stderr, "minor|major")

    def test_a_full_heap_is_explained(self) -> None:
        done = interpret("tagged", script_path("trees"), "1000000", PINFOLD_MAX_HEAP="8M")
        self.assertEqual(done.returncode, 1)
        self.assertRegex(done.stderr, r"holds \d{5,6} instances\nerror: .*out of memory")

    def test_a_wrong_script_is_told_why(self) -> None:
        script = self.directory / "wrong.script"
        for source, message in [
            ("\nexpect(1, 2);", "line 2: got 1, expected 2"),
            ("let a = [1 2];", "line 1, at '2': expected ','"),
            ('print("open);', "a string must end on its line"),
            ("[1][1];", "expected an index below 1"),
            ('1 + "a";', "expected a number"),
            ("class A {} A().b;", "this A has no 'b'"),
            ("nil();", "cannot be called"),
            ("fn f(a) {} f();", "expected 1 arguments, not 0"),
            ("fn f() { f(); } f();", "the calls are nested too deeply"),
            ("(" * 1000, "nested too deeply"),
        ]:
            with self.subTest(source[:30]):
                script.write_text(source)
                done = interpret("tagged", script)
                self.assertEqual(done.returncode, 1)
                self.assertIn(message, done.stderr)
