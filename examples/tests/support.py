"""Runs an example as its user would."""

import os
import resource
import subprocess
import unittest
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
BUILT = Path(os.environ.get("TEST_EXAMPLES_DIR", ROOT / "target" / "examples"))

MODES: list[dict[str, str]] = [
    {},
    {"PINFOLD_STRESS": "1", "PINFOLD_CHECK": "1"},
    {"PINFOLD_STRESS": "1", "PINFOLD_PAUSE_MS": "1"},
]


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


class ExampleTest(unittest.TestCase):
    program = ""

    def run_example(
        self, *arguments: str | Path, text: str | bytes = b"", **settings: str
    ) -> tuple[int, str, str]:
        done = subprocess.run(
            [BUILT / self.program, *arguments],
            input=text.encode() if isinstance(text, str) else text,
            env=os.environ | settings,
            preexec_fn=_usual_stack,
            capture_output=True,
            timeout=120,
            check=False,
        )
        return done.returncode, done.stdout.decode(), done.stderr.decode(errors="replace")

    def output(self, *arguments: str | Path, text: str | bytes = b"", **settings: str) -> str:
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
