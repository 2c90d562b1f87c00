"""The JSON reader, with Python's json module as the reference."""

import json
from pathlib import Path

from support import EXAMPLES, MODES, ExampleTest, missing, resaved

SAMPLE = EXAMPLES / "json" / "sample.json"


def indented(text: str) -> str:
    return json.dumps(json.loads(text), indent=2, ensure_ascii=False) + "\n"


class Json(ExampleTest):
    program = "json"

    def iso_codes(self) -> list[Path]:
        paths = sorted(Path("/usr/share/iso-codes/json").glob("*.json"))
        if not paths:
            raise missing("iso-codes")
        return paths

    def test_iso_codes_print_as_python_prints_them(self) -> None:
        paths = self.iso_codes()
        expected = "".join(indented(path.read_text(encoding="utf-8")) for path in paths)
        for mode in MODES:
            with self.subTest(mode):
                self.assertTrue(self.output(*paths, **mode) == expected)

    def test_iso_codes_round_trip_on_several_threads(self) -> None:
        paths = self.iso_codes()
        for mode in MODES:
            with self.subTest(mode):
                self.assertEqual(
                    self.output("--round-trip", "--threads", "3", *paths, **mode),
                    f"round trips: {3 * len(paths)}, threads: 3, all unchanged\n",
                )

    def test_the_sample_comes_back_however_it_was_saved(self) -> None:
        text = SAMPLE.read_text(encoding="utf-8")
        forms = resaved(text) | {"escaped, on one line": json.dumps(json.loads(text)).encode()}
        for name, form in forms.items():
            with self.subTest(name):
                self.assertEqual(self.output("-", text=form), text)

    def test_numbers_and_repeated_keys_are_kept_as_written(self) -> None:
        printed = self.output("-", text='{"a":1.10,"a":-0E+999,"\\/":0}')
        self.assertEqual(printed, '{\n  "a": 1.10,\n  "a": -0E+999,\n  "/": 0\n}\n')

    def test_the_deepest_nesting_round_trips(self) -> None:
        self.assertIn("unchanged", self.output("--round-trip", "-", text="[" * 1000 + "]" * 1000))

    def test_syntax_errors(self) -> None:
        self.assert_refused(
            {
                "": "-:1:1: unexpected end of input",
                '{"é": 1,\r\n "b" 2}': "-:2:6: expected : after the key",
                '["é" 2]': "-:1:6: expected , or ]",
                '{"a": 1': "unexpected end of input",
                "[1,]": "no comma may follow",
                "{'a': 1}": "a key in double quotes",
                "[1, // one\n 2]": "JSON has no comments",
                "[NaN]": "no NaN or Infinity",
                "[True]": "expected a value",
                "01": "leading zero",
                "[1.]": "a digit after the point",
                "[1e+]": "a digit in the exponent",
                "[-]": "expected a digit",
                '"abc\\': "not closed",
                '"a\tb"': "must be escaped",
                '"\\x"': "invalid escape",
                '"\\u12"': "invalid escape",
                '"\\ud83d"': "half a surrogate pair",
                "{} {}": "more text after",
                "[" * 1_000_000: "-:1:1001: nested more than 1000 deep",
            }
        )

    def test_other_encodings_are_named(self) -> None:
        self.assert_refused(
            {
                '[\n"café"]'.encode("cp1252"): "-:2:5: byte 0xe9 is not valid UTF-8",
                "[1]".encode("utf-16-le"): "UTF-16 with no byte-order mark",
                "[1]".encode("utf-16")[:-1]: "not valid UTF-16",
            }
        )

    def test_usage(self) -> None:
        self.assertIn("usage:", self.output("--help"))
        self.assertEqual(self.run_example()[0], 2)
        self.assertIn("from 1 to 256, not '0'", self.run_example("--threads", "0", SAMPLE)[2])
        self.assertEqual(self.run_example("/"), (1, "", "json: /: Is a directory\n"))
