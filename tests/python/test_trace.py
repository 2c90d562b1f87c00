"""The trace that the library writes."""

import json
import signal
from collections import Counter

from support import PINFOLD, TestCase, linked_program, read_events, run, succeed


class Trace(TestCase):
    def setUp(self) -> None:
        super().setUp()
        self.trace = self.directory / "trace.json"
        self.collects = linked_program("collects")

    def record(self, *steps: str) -> list[int]:
        """Gives the collections, the pause and the bytes copied, as the program counted them."""
        result = succeed(self.collects, *steps, cwd=self.directory, PINFOLD_TRACE=self.trace.name)
        self.assertEqual(result.stderr, "")
        return [int(word) for word in result.stdout.split()]

    def majors_by_process(self) -> list[int]:
        events = read_events(self.trace, "collection")
        return sorted(Counter(e["pid"] for e in events if e["name"] == "major").values())

    def test_it_is_versioned_json_that_agrees_with_the_statistics(self) -> None:
        count, pause_ns, copied = self.record("again", "again")
        first = read_events(self.trace)[0]
        self.assertEqual((first["name"], first["args"]), ("pinfold_trace", {"version": 1}))
        collections = read_events(self.trace, "collection")
        self.assertEqual(len(collections), count)
        self.assertEqual(sum(round(event["dur"] * 1000) for event in collections), pause_ns)
        self.assertEqual(sum(event["args"]["copied"] for event in collections), copied)

    def test_phases_lie_within_their_collection(self) -> None:
        self.record("again")

        def spans(category: str) -> list[tuple[int, int]]:
            times = [(e["ts"], e["dur"]) for e in read_events(self.trace, category)]
            return [(round(ts * 1000), round(ts * 1000) + round(dur * 1000)) for ts, dur in times]

        collections, phases = spans("collection"), spans("phase")
        self.assertGreater(len(phases), len(collections))
        for start, end in phases:
            self.assertTrue(any(first <= start and end <= last for first, last in collections))

    def test_the_census_keeps_awkward_names(self) -> None:
        name = 'a "quoted\\ \n\t<é>'
        self.record(f"type={name}")
        types = read_events(self.trace, "census")[-1]["args"]["types"]
        objects = {entry["name"]: entry["objects"] for entry in types}
        self.assertEqual((objects["cell"], objects[name]), (20000, 20000))

    def test_a_new_run_replaces_it(self) -> None:
        self.record("again", "again")
        self.record()
        self.assertEqual(self.majors_by_process(), [1])

    def test_children_add_to_it(self) -> None:
        self.record("fork", f"run={self.collects} again")
        self.assertEqual(self.majors_by_process(), [1, 2, 3])

    def test_under_the_command_programs_that_follow_each_other_add_to_it(self) -> None:
        self.trace.write_text("an older trace")
        script = 'cd /; "$0"; "$0" again & "$0" again again & wait'
        command = ["--trace", self.trace.name, "sh", "-c", script]
        succeed(PINFOLD, "run", *command, self.collects, cwd=self.directory)
        self.assertEqual(self.majors_by_process(), [1, 2, 3])

    def test_closed_and_reused_descriptors_lose_nothing_and_harm_nothing(self) -> None:
        self.record("reuse", "chdir", "close")
        self.assertEqual(self.majors_by_process(), [4])
        self.assertEqual((self.directory / "mine").read_text(), "")

    def test_a_crash_leaves_whole_events(self) -> None:
        result = run(self.collects, "again", "die", PINFOLD_TRACE=self.trace)
        self.assertEqual(result.returncode, -signal.SIGKILL)
        # The format makes the closing bracket optional.
        events = json.loads(self.trace.read_text() + "]")
        self.assertEqual(sum(event["name"] == "major" for event in events), 2)
        self.assertIn("cut short", succeed(PINFOLD, "report", self.trace, "-o", "-").stdout)

    def test_a_file_that_cannot_be_written_is_named_once(self) -> None:
        for path in [self.directory / "missing" / "trace.json", self.directory, "/dev/null"]:
            result = run(self.collects, "again", PINFOLD_TRACE=str(path))
            self.assert_says(result, 0, "PINFOLD_TRACE", str(path))
            self.assertEqual(len(result.stderr.splitlines()), 1)
            self.assert_says(run(PINFOLD, "run", "--trace", str(path), "true"), 125, str(path))

    def test_a_full_disk_ends_the_trace_and_not_the_program(self) -> None:
        script = 'ulimit -f 1; exec env --ignore-signal=XFSZ "$0" again again'
        result = run("sh", "-c", script, self.collects, PINFOLD_TRACE=self.trace)
        self.assert_says(result, 0, "PINFOLD_TRACE")
        self.assertEqual(len(result.stderr.splitlines()), 1)
