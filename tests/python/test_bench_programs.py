"""Runs the benchmarks at their quick sizes. Each must print one checksum on every collector."""

import sys
from xml.etree import ElementTree

from support import ROOT, TestCase, require, succeed

from bench.runner import probes
from bench.runner.__main__ import PLOT, SECTIONS
from bench.runner.process import BUILT, RunError, execute
from bench.runner.session import Session
from bench.runner.throughput import WORKLOADS


class Programs(TestCase):
    def test_every_section_of_c_programs_runs(self) -> None:
        sections = [name for name in SECTIONS if name not in ("clients", "malloc", "ephemerons")]
        (BUILT / PLOT).unlink(missing_ok=True)
        command = [sys.executable, "-B", "-m", "bench.runner", "--quick", *sections]
        done = succeed(*command, cwd=ROOT)
        for name in sections:
            self.assertIn(f"## {name}\n", done.stdout)
        labels = set(ElementTree.parse(BUILT / PLOT).getroot().itertext())
        self.assertLessEqual(set(WORKLOADS), labels)

    def test_a_chain_of_ephemerons_takes_linear_work(self) -> None:
        require("valgrind")
        self.assertRegex(probes.ephemerons(Session(quick=True)), r" met \|")

    def test_workloads_agree_with_no_collector_under_stress_and_check(self) -> None:
        session = Session(quick=True)
        for name in WORKLOADS:
            with self.subTest(name):
                expected = execute(session.program("bump", name)).checksum
                command = session.program("pinfold", name, PINFOLD_STRESS="1", PINFOLD_CHECK="1")
                done = execute(command)
                self.assertEqual(done.checksum, expected)
                self.assertGreater(done.figures["collections"], 0)

    def test_porting_shapes_agree_with_boehm_under_stress_and_check(self) -> None:
        session = Session(quick=True)
        for shape in ("half-table", "half-vectors", "swaps", "shifts"):
            with self.subTest(shape):
                options = ["sweep", shape, "size=3000", "divisor=1000"]
                expected = execute(session.program("boehm", *options)).checksum
                strict = {"PINFOLD_STRESS_EVERY": "100", "PINFOLD_CHECK": "1"}
                done = execute(session.program("pinfold", *options, **strict))
                self.assertEqual(done.checksum, expected)
                self.assertGreater(done.figures["collections"], 0)

    def test_a_bad_option_is_named(self) -> None:
        for option in ("dpeth=3", "depth=", "depth=-1", "depth=3x"):
            with self.subTest(option), self.assertRaisesRegex(RunError, f"'{option}' is not"):
                execute(Session().program("bump", "trees", option))
