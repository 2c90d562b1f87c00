"""What the tests of the command, the trace and the packages share."""

import atexit
import functools
import json
import os
import shutil
import subprocess
import tempfile
import unittest
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
BUILT = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release"
PINFOLD = BUILT / "pinfold"
WARNINGS = ["-Wall", "-Wextra", "-Werror"]
# Only a hang reaches it.
TIMEOUT = 900

Word = str | Path
Result = subprocess.CompletedProcess[str]
Event = dict[str, Any]


def environment(**extra: Word) -> dict[str, str]:
    """Ours, without what would choose a library, a setting or a make job for the child."""
    unwanted = ("PINFOLD_", "LD_", "MAKE", "MFLAGS")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(unwanted)}
    return kept | {name: str(value) for name, value in extra.items()}


def run(*words: Word, cwd: Path | None = None, stdin: str = "", **variables: Word) -> Result:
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


def succeed(*words: Word, cwd: Path | None = None, **variables: Word) -> Result:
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
def program(name: str, *flags: Word) -> Path:
    """Builds programs/NAME.c."""
    binary = scratch() / name
    succeed("cc", "-O2", *WARNINGS, HERE / "programs" / f"{name}.c", "-o", binary, *flags)
    return binary


def linked_program(name: str) -> Path:
    """Builds programs/NAME.c against the library in the build tree."""
    return program(name, f"-I{ROOT}/include", f"-L{BUILT}", "-lpinfold", f"-Wl,-rpath,{BUILT}")


def require(tool: str) -> str:
    found = shutil.which(tool)
    if found is None and os.environ.get("CI") == "true":
        raise AssertionError(f"CI needs {tool}")
    if found is None:
        raise unittest.SkipTest(f"{tool} is not installed")
    return found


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
