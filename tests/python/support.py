"""What the Python tests share. docs/testing.md says how to write one."""

import atexit
import functools
import json
import os
import resource
import shutil
import subprocess
import tempfile
import unittest
from collections import Counter
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
BUILT = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release"
PINFOLD = BUILT / "pinfold"
EXAMPLES = ROOT / "examples"
BUILT_EXAMPLES = Path(os.environ.get("TEST_EXAMPLES_DIR", ROOT / "target/examples"))
LINKED = [f"-I{ROOT}/include", f"-L{BUILT}", "-lpinfold", f"-Wl,-rpath,{BUILT}"]
# Valgrind 3.19 cannot read the DWARF 5 that clang writes.
DEBUGGABLE = "-gdwarf-4"
WARNINGS = ["-Wall", "-Wextra", "-Werror"]
# Only a hang reaches it.
TIMEOUT = 900
STRICT = {"PINFOLD_STRESS": "1", "PINFOLD_CHECK": "1"}
MODES: list[dict[str, str]] = [{}, STRICT, {"PINFOLD_STRESS": "1", "PINFOLD_PAUSE_MS": "1"}]

Word = str | Path
Result = subprocess.CompletedProcess[str]
Event = dict[str, Any]


def environment(**extra: Word) -> dict[str, str]:
    """Ours, without what would choose a library, a setting or a make job for the child."""
    unwanted = ("PINFOLD_", "GC_", "LD_", "MAKE", "MFLAGS")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(unwanted)}
    return kept | {name: str(value) for name, value in extra.items()}


def run(*words: Word, cwd: Word | None = None, stdin: str = "", **variables: Word) -> Result:
    return subprocess.run(
        words,
        cwd=cwd,
        input=stdin,
        env=environment(**variables),
        capture_output=True,
        text=True,
        errors="replace",
        timeout=TIMEOUT,
        check=False,
    )


def succeed(*words: Word, cwd: Word | None = None, **variables: Word) -> Result:
    result = run(*words, cwd=cwd, stdin="", **variables)
    if result.returncode != 0:
        raise AssertionError(f"{words} gave {result.returncode}\n{result.stdout}{result.stderr}")
    return result


def scratch() -> Path:
    """A directory outside the checkout that lasts until the tests end."""
    directory = Path(tempfile.mkdtemp(prefix="pinfold-test-"))
    atexit.register(shutil.rmtree, directory)
    return directory


@functools.cache
def build(source: Path, *flags: Word, compiler: str = "cc") -> Path:
    binary = scratch() / source.stem
    standard = ["-std=c++17"] if source.suffix == ".cpp" else []
    succeed(require(compiler), *standard, "-O2", *WARNINGS, source, "-o", binary, *flags)
    return binary


def program(name: str, *flags: Word) -> Path:
    """Builds programs/NAME.c."""
    return build(HERE / "programs" / f"{name}.c", *flags)


def linked_program(name: str) -> Path:
    """Builds programs/NAME.c against the library in the build tree."""
    return program(name, *LINKED)


def missing(what: str) -> Exception:
    """To raise where a test lacks something that CI installs."""
    return unittest.SkipTest(f"{what} is not installed")


def require(tool: str) -> str:
    found = shutil.which(tool)
    if found is None:
        raise missing(tool)
    return found


def instructions_by_function(*words: Word, **variables: Word) -> Counter[str]:
    """The instructions that each function ran, without those of the functions that it called."""
    profile = scratch() / "counts"
    tool = ["--tool=cachegrind", "--cache-sim=no", f"--cachegrind-out-file={profile}"]
    succeed(require("valgrind"), *tool, *words, **variables)
    counts: Counter[str] = Counter()
    function = ""
    for line in profile.read_text().splitlines():
        if line.startswith("fn="):
            function = line[3:]
        elif line[:1].isdigit():
            counts[function] += int(line.split()[1])
    return counts


def read_events(trace: Path, category: str | None = None) -> list[Event]:
    """Reads a finished trace with a parser that is not ours."""
    events: list[Event] = json.loads(trace.read_text())
    return [event for event in events if category in (None, event.get("cat"))]


class TestCase(unittest.TestCase):
    def setUp(self) -> None:
        self.directory = scratch()

    def assert_says(self, result: Result, status: int, *phrases: str) -> None:
        """The status is as given, and standard error holds only our lines, with these phrases."""
        self.assertEqual(result.returncode, status, result.stderr)
        for line in result.stderr.splitlines():
            self.assertRegex(line, "^pinfold: ")
        for phrase in phrases:
            self.assertIn(phrase, result.stderr)


def resaved(text: str) -> dict[str, bytes]:
    """The same text as other editors and systems save it."""
    marked = "\ufeff" + text
    forms = {name: marked.encode(name) for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le")}
    forms["CRLF"] = text.replace("\n", "\r\n").encode()
    forms["CR"] = text.replace("\n", "\r").encode()
    forms["no final newline"] = text.rstrip("\n").encode()
    return forms


def _usual_stack() -> None:
    """How deep the interpreter may recurse follows the stack's limit, so the tests fix that."""
    resource.setrlimit(resource.RLIMIT_STACK, (8 << 20, 8 << 20))


class ExampleTest(TestCase):
    """Runs an example as its user would."""

    program = ""

    def run_example(
        self, *arguments: Word, text: str | bytes = b"", **settings: str
    ) -> tuple[int, str, str]:
        done = subprocess.run(
            [BUILT_EXAMPLES / self.program, *arguments],
            input=text.encode() if isinstance(text, str) else text,
            env=environment(**settings),
            preexec_fn=_usual_stack,
            capture_output=True,
            timeout=TIMEOUT,
            check=False,
        )
        return done.returncode, done.stdout.decode(), done.stderr.decode(errors="replace")

    def output(self, *arguments: Word, text: str | bytes = b"", **settings: str) -> str:
        status, output, errors = self.run_example(*arguments, text=text, **settings)
        self.assertEqual(status, 0, errors)
        return output

    def assert_refused(self, cases: dict[str, str] | dict[bytes, str]) -> None:
        """Each input ends the program with one line that holds the message."""
        for text, message in cases.items():
            with self.subTest(text[:40]):
                status, _, errors = self.run_example("-", text=text)
                self.assertEqual((status, errors.count("\n")), (1, 1), errors)
                self.assertIn(message, errors)
