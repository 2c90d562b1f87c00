"""The runner itself, on shell commands whose results are known."""

import contextlib
import io
import math
import sys

from support import TestCase

from bench.runner import document, programs, sweep, tables, throughput
from bench.runner.__main__ import SECTIONS
from bench.runner.process import Command, Run, RunError, execute
from bench.runner.session import Series, Session
from bench.runner.tables import MB


def shell(script: str, **settings: str) -> Command:
    return Command(["sh", "-c", script], settings)


class Runner(TestCase):
    def setUp(self) -> None:
        super().setUp()
        self.enterContext(contextlib.redirect_stderr(io.StringIO()))

    def test_peak_memory_is_the_commands_and_not_the_runners(self) -> None:
        ballast = b"x" * (64 * MB)
        small = execute(Command(["true"], harnessed=False))
        self.assertLess(small.figures["resident"], len(ballast) / 8)
        large = execute(Command([sys.executable, "-c", f"b'x' * {32 * MB}"], harnessed=False))
        self.assertGreater(large.figures["resident"], 32 * MB)

    def test_processor_time_counts_children_and_not_waiting(self) -> None:
        spin = "import time\nwhile time.process_time() < 0.2: pass"
        script = '"$PYTHON" -c "$SPIN"; sleep 0.3'
        command = Command(["sh", "-c", script], {"PYTHON": sys.executable, "SPIN": spin}, False)
        figures = execute(command).figures
        self.assertGreater(figures["processor"], 0.19)
        self.assertLess(figures["processor"], figures["seconds"] - 0.2)

    def test_two_workers_are_judged_against_one(self) -> None:
        def series(seconds: float, processor: float, minor: float) -> Series:
            figures = {"seconds": seconds, "processor": processor, "minor_pause_ms": minor}
            return Series([Run("", figures)])

        done = {"one worker": series(3, 3, 30), "two workers": series(2, 3.6, 20)}
        text = throughput.workers({"a": done})
        self.assertIn("2.00 / 3.60 s", text)
        self.assertRegex(text, r"minor collections.* 1\.50.*≥ 1\.6.*missed")
        self.assertRegex(text, r"whole run.* 1\.50.*≥ 1\.1.* met")
        self.assertRegex(text, r"processor time added.* 20\.0%.*≤ 10%.*missed")

    def test_only_native_swaps_have_the_goal_of_pure_stores(self) -> None:
        ratios = {"swaps 8": sweep.Ratios(1.4, 1), "list": sweep.Ratios(1.2, 1)}
        for build, verdicts in ("pinfold", ["met"] * 3), ("preloaded", ["**missed**", "met"]):
            self.assertEqual([row[3] for row in sweep.goals_of(build, ratios)], verdicts)
        self.assertEqual(len(sweep.goals_of("pinfold", {"swaps 8": ratios["swaps 8"]})), 2)

    def test_runs_are_interleaved_and_give_their_median(self) -> None:
        log = self.directory / "log"
        script = 'echo $NAME >> "$LOG"; echo turn $(wc -l < "$LOG"); echo checksum 1'
        plan = {name: shell(script, NAME=name, LOG=str(log)) for name in "ab"}
        results = Session(repeats=3).interleave(plan)
        self.assertEqual(log.read_text().split(), list("ababab"))
        self.assertEqual((results["a"]["turn"], results["b"]["turn"]), (3, 4))

    def test_a_crash_or_another_checksum_fails_and_spoils_the_mean(self) -> None:
        for script, reason in [
            ("echo checksum 2", "checksum 2, not 1"),
            ("echo checksum 1; echo broken >&2; exit 3", "exit status 3\nbroken"),
            ("echo hello", "printed no figures"),
        ]:
            with self.subTest(script):
                session = Session()
                results = session.interleave({"a": shell("echo checksum 1"), "b": shell(script)})
                self.assertIn(reason, "".join(session.failures))
                mean = tables.geometric_mean(series["seconds"] for series in results.values())
                self.assertEqual(tables.at_least("", mean, 0)[1::2], ["failed", "**missed**"])

    def test_only_running_out_of_memory_can_be_excused(self) -> None:
        for message, failures in [("out of memory", 0), ("broken", 1)]:
            session = Session()
            command = Command(["sh", "-c", f"echo {message} >&2; exit 1"], may_run_out=True)
            self.assertTrue(session.interleave({"a": command})["a"].failed)
            self.assertEqual(len(session.failures), failures)

    def test_a_preload_that_did_not_happen_fails(self) -> None:
        command = Session(quick=True).program("boehm", "trees", LD_PRELOAD="/no/libpinfold.so")
        with self.assertRaisesRegex(RunError, "not preloaded"):
            execute(command)

    def test_programs_are_skipped_if_missing_and_fail_if_their_output_changes(self) -> None:
        for name, body in {"same": "echo 1", "absent": "exit 77", "other": "echo $ON"}.items():
            path = self.directory / f"{name}.run"
            path.write_text(f"#!/bin/sh\n{body}\n")
            path.chmod(0o755)
        session, launcher = Session(), ["env", "ON=1"]
        text = programs.compare(
            session, self.directory, launcher, "x", {}, mean_goal=1, least_goal=1, memory_goal=1
        )
        self.assertIn("not installed: absent.", text)
        self.assertRegex(text, r"\| other +\| +failed")
        self.assertRegex(text, r"\| same +\| +[\d.]+ / [\d.]+ s")
        self.assertEqual(len(session.failures), 1)

    def test_targets(self) -> None:
        self.assertEqual(tables.at_least("", 3.19, 3.2)[3], "**missed**")
        self.assertEqual(
            tables.at_most("", 0.05, 0.1, tables.percent), ["", "5.0%", "≤ 10%", "met"]
        )
        row = tables.memory_target({"a": (24 * MB, 10 * MB), "b": (20 * MB, 10 * MB)}, 2, "x")
        self.assertTrue(row[0].endswith("(a)") and row[3] == "met", row)
        row = tables.memory_target({"a": (MB, MB), "b": (math.nan, MB)}, 2, "x")
        self.assertTrue(row[0].endswith("(b)") and row[1] == "failed", row)

    def test_the_page_has_a_region_for_every_section(self) -> None:
        page = document.PAGE.read_text(encoding="utf-8")
        for name in ["machine", *SECTIONS]:
            page = document.replace_region(page, name, f"first {name}")
            page = document.replace_region(page, name, f"second {name}\n")
            self.assertIn(f"<!-- begin {name} -->\n\nsecond {name}\n\n<!-- end {name} -->", page)
            self.assertNotIn(f"first {name}", page)
        with self.assertRaises(LookupError):
            document.replace_region(page, "no such section", "")
