"""`make mutants` is slow and seldom run, so this sees that its mutants have not gone stale."""

from mutants import MUTANTS
from support import ROOT, TestCase, succeed


class Mutants(TestCase):
    def test_each_still_applies(self) -> None:
        for name, mutant in MUTANTS.items():
            with self.subTest(name):
                source = (ROOT / mutant.file).read_text()
                self.assertNotEqual(mutant.applied_to(source), source)

    def test_each_names_a_test_that_exists(self) -> None:
        runs = succeed(ROOT / "c-tests/run.py", "--list").stdout
        sources = "".join(path.read_text() for path in ROOT.glob("src/**/*.rs"))
        for name, mutant in MUTANTS.items():
            with self.subTest(name):
                _, is_unit, function = mutant.caught_by.rpartition("::")
                self.assertTrue(f"fn {function}" in sources if is_unit else function in runs)
