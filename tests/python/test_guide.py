"""Runs the programs that the manual quotes, and checks that each quotation is exact."""

import re
import textwrap

from support import EXAMPLES, LINKED, MODES, ROOT, TestCase, build, succeed

PAGES = ("guide.md", "languages.md", "debugging.md", "regions.md")
CODE = re.compile(r"(?:<!-- from (\S+) -->\n)?```(?:c|cpp|rust|python|lua)\n(.*?)```", re.DOTALL)


def quotes(source: str, code: str) -> bool:
    """Whether each paragraph of the code is in the source, at any one depth of indentation."""
    return all(
        any(textwrap.indent(part.rstrip("\n") + "\n", " " * depth) in source for depth in (0, 4, 8))
        for part in code.split("\n\n")
    )


class Guide(TestCase):
    def test_programs_run(self) -> None:
        sources = sorted(EXAMPLES.glob("guide/*.c*"))
        self.assertTrue(sources)
        for source in sources:
            with self.subTest(source.name):
                compiler = "g++" if source.suffix == ".cpp" else "gcc"
                program = build(source, "-pthread", *LINKED, compiler=compiler)
                for settings in MODES:
                    self.assertEqual(succeed(program, **settings).stderr, "")

    def test_pages_quote_the_programs(self) -> None:
        for page in PAGES:
            blocks = CODE.findall((ROOT / "docs" / page).read_text())
            self.assertTrue(blocks, f"{page} has no examples")
            for path, code in blocks:
                with self.subTest(page=page, code=code.splitlines()[0]):
                    self.assertTrue(path, "the example has no <!-- from FILE --> line above it")
                    self.assertTrue(quotes((ROOT / path).read_text(), code), f"not in {path}")

    def test_a_changed_quotation_is_noticed(self) -> None:
        source = "int f() {\n    a();\n    b();\n}\n"
        self.assertTrue(quotes(source, "a();\nb();\n"))
        self.assertFalse(quotes(source, "a();\nc();\n"))
