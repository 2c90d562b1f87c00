"""Heap snapshots: as DevTools reads them, as `pinfold heap` does, and asking a program for one."""

import contextlib
import errno
import json
import os
import re
import shlex
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from support import (
    HERE,
    PINFOLD,
    ROOT,
    TIMEOUT,
    TestCase,
    Word,
    environment,
    linked_program,
    missing,
    require,
    run,
    succeed,
)

READER = ROOT / "target" / "devtools"
LISP = ROOT / "target" / "examples" / "lisp"
# A header and two pointers.
LINK = 24
ODD_NAME = 'a"b\nc\\\\xff\u00e9'


def devtools(*files: Path) -> Any:
    if not (READER / "node_modules" / "heap-snapshot-toolkit").is_dir():
        raise missing("DevTools' parser (`make devtools`)")
    result = succeed(require("node"), HERE / "devtools.mjs", READER, *files)
    # The parser reports there what it finds wrong with a graph.
    assert result.stderr == "", result.stderr
    return json.loads(result.stdout)


@contextlib.contextmanager
def started(*words: Word, cwd: Path | None = None) -> Iterator["subprocess.Popen[str]"]:
    pipe = subprocess.PIPE
    with subprocess.Popen(
        words, cwd=cwd, env=environment(), stdin=pipe, stdout=pipe, stderr=pipe, text=True
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


class SnapshotCase(TestCase):
    def setUp(self) -> None:
        super().setUp()
        self.file = self.directory / "a.heapsnapshot"
        self.second = self.directory / "b.heapsnapshot"

    def scene(self, *words: Word, **settings: Word) -> str:
        return succeed(linked_program("snapshots"), *words, **settings).stdout


class Contents(SnapshotCase):
    def test_devtools_sees_sizes_roots_and_sorts_of_edges(self) -> None:
        self.scene("shapes", self.file)
        names = devtools(self.file)["names"]
        counts = {"kept": 1000, "leaf": 40000, "handled": 2, "value": 1, ODD_NAME: 1}
        self.assertEqual({name: len(names[name]["ids"]) for name in counts}, counts)
        ids = [one for entry in names.values() for one in entry["ids"]]
        self.assertEqual(len(ids), len(set(ids)))
        # The weak reference to the second link takes nothing from the first.
        self.assertEqual(names["kept"]["retained"], 1000 * LINK)
        for name, retainer in [
            ("kept", r"global kept in snapshots \| property \| \+0 \(ambiguous\)"),
            ("kept", r"kept \| property \| \+0"),
            ("kept", r".* \| weak \| \+0 \(weak\)"),
            ("value", r".* \| \+8 \(while the key lives\)"),
            ("handled", r"handles \| property \| \(precise\)"),
            ("leaf", r"wide \| element \| 19999"),
            ("(atomic)", r"\(untyped\) \| property \| \+16 \(ambiguous\)"),
            ("(atomic)", r'\(atomic\) \| internal \| "some "text""'),
            ("in a thread", r"stack of thread \d+: wait_in_frame\S* in snapshots \| .*"),
            ("in main", r"stack of thread \d+: take_from_frame\S* in snapshots \| .*"),
        ]:
            found = list(names[name]["retainers"])
            self.assertTrue(any(re.fullmatch(retainer, it) for it in found), (name, found[:9]))

    def test_ids_stay_with_objects_that_move_and_die_with_them(self) -> None:
        stress = {"PINFOLD_STRESS_EVERY": "200", "PINFOLD_CHECK": "1"}
        modes = [{}, stress, {"PINFOLD_PAUSE_MS": "1"}]
        for extra, settings in [*(([], mode) for mode in modes), (["private"], {})]:
            with self.subTest((extra, settings)):
                self.scene("twice", self.file, self.second, *extra, **settings)
                changes = devtools(self.file, self.second)["changes"]
                self.assertNotIn("kept", changes)
                self.assertNotIn("held", changes)
                self.assertEqual(changes["later"], [500, 0])
                # They take the places of the dead ones, of which a stale word may keep a few.
                self.assertGreater(min(changes["(atomic)"]), 90)

    def test_a_sampled_object_has_its_site(self) -> None:
        profile = self.directory / "profile"
        self.scene("shapes", self.file, PINFOLD_PROFILE=profile, PINFOLD_PROFILE_EVERY="4K")
        self.assertRegex(succeed(PINFOLD, "heap", self.file).stdout, r"make_list\S* < build")
        self.assertRegex(" ".join(devtools(self.file)["names"]["leaf"]["functions"]), "make_list")

    def test_it_takes_less_than_half_the_memory_of_the_heap(self) -> None:
        self.assertLess(int(self.scene("many", self.file, "1000000", "0")), LINK // 2)

    def test_a_failure_leaves_the_old_file_and_no_other(self) -> None:
        self.scene("many", self.file, "50000", "0")
        whole = self.file.read_bytes()
        # The first is met in the pause, and the second while the parts are joined.
        for limit in [1000, len(whole) * 9 // 10]:
            self.assertIn("too large", self.scene("many", self.file, "50000", str(limit)))
            self.assertEqual(list(self.directory.iterdir()), [self.file])
            self.assertEqual(self.file.read_bytes(), whole)
        os.mkfifo(self.second)
        for path, reason in [
            (self.second, "not a regular file"),
            (self.directory, "not a regular file"),
            (self.directory / "no\nsuch" / "a", 'no\\nsuch/a": No such file'),
        ]:
            self.assertIn(reason, self.scene("many", path, "1", "0"))


class Reading(SnapshotCase):
    def test_retainers_and_paths(self) -> None:
        self.scene("shapes", self.file)
        text = succeed(PINFOLD, "heap", self.file).stdout
        self.assertRegex(text, r"40,001 +wide @")
        self.assertRegex(text, r"23.4 KiB +1,000 +23.4 KiB  kept\n")
        self.assertIn(ODD_NAME.replace("\n", "\\n") + "\n", text)
        path = succeed(PINFOLD, "heap", self.file, "--type", "leaf").stdout
        self.assertRegex(path, r"in 40,000 objects.*\n  global orphaned in snapshots\n.*-> wide @")
        self.assert_says(run(PINFOLD, "heap", self.file, "--type", "none"), 1, 'type "none"')

    def test_other_files_are_refused(self) -> None:
        self.scene("many", self.file, "10", "0")
        whole = self.file.read_bytes()
        for contents, reason in [
            (b"", "it is empty"),
            (b"\x7fELF\xff", "gc_snapshot"),
            (b'[{"name":"pinfold_trace"}]', "gc_snapshot"),
            (b"[" * 100000, "gc_snapshot"),
            (whole[: len(whole) // 2], "cut short"),
            (whole.replace(b'"edges":[1,1,6', b'"edges":[1,1,600000'), "edges are damaged"),
            (whole.replace(b'"nodes":[9,0,1,0,1', b'"nodes":[9,0,1,0,2'), "edges are damaged"),
            (whole.replace(b'"nodes":[9,0', b'"nodes":[9,-1'), "nodes are damaged"),
        ]:
            with self.subTest(reason):
                self.second.write_bytes(contents)
                result = run(PINFOLD, "heap", self.second)
                self.assert_says(result, 1, "is not a heap snapshot", reason)


class Asking(SnapshotCase):
    def test_a_program_answers_after_a_collection_and_has_no_thread_for_it(self) -> None:
        with started(PINFOLD, "run", "--threads=1", linked_program("snapshots"), "serve") as server:
            assert server.stdin and server.stdout
            server.stdout.readline()
            with started(PINFOLD, "snapshot", str(server.pid), self.file) as asker:
                assert asker.stderr
                message = asker.stderr.readline()
                process = re.findall(r"next collection of process (\d+)", message)[0]
                self.assertEqual(os.listdir(f"/proc/{process}/task"), [process])
                self.assertFalse(self.file.exists())
                print(file=server.stdin, flush=True)
                self.assertEqual(asker.wait(TIMEOUT), 0)
        self.assertRegex(succeed(PINFOLD, "heap", self.file).stdout, r"1,000 .* kept\n")

    def test_mistakes_are_named(self) -> None:
        self.assert_says(run(PINFOLD, "snapshot", "x", self.file), 2, "not the id of a process")
        self.assert_says(run(PINFOLD, "snapshot", str(os.getpid()), self.file), 1, "is not using")
        for flags in [["--snapshots"], ["--snapshots", "--malloc"]]:
            with started(PINFOLD, "run", *flags, linked_program("snapshots"), "serve") as server:
                assert server.stdout
                server.stdout.readline()
                result = run(PINFOLD, "snapshot", str(server.pid), self.directory / "no" / "a")
                self.assert_says(result, 1, "cannot write", "No such file")
                succeed(PINFOLD, "snapshot", str(server.pid), self.file)


class FollowingTheDocs(TestCase):
    """Each program loads its definitions, and then two pipes: the work, and nothing."""

    def wait_until_read(self, pipe: Path, program: "subprocess.Popen[str]") -> int:
        while program.poll() is None:
            try:
                return os.open(pipe, os.O_WRONLY | os.O_NONBLOCK)
            except OSError as error:
                self.assertEqual(error.errno, errno.ENXIO)
                time.sleep(0.02)
        raise AssertionError(program.communicate())

    def follow(self, command: list[Word], work: str) -> tuple[str, str]:
        """Gives the summary, and the paths to the type that it shows first."""
        docs = (ROOT / "docs" / "debugging.md").read_text()
        block = re.findall(r"## Finding a leak\n.*?```sh\n(.*?)```", docs, re.DOTALL)[0]
        start, *steps = block.splitlines()
        pipes = [self.directory / "work", self.directory / "end"]
        for pipe in pipes:
            os.mkfifo(pipe)
        words = shlex.split(start.removesuffix(" COMMAND &"))[1:]
        printed: list[str] = []
        with started(PINFOLD, *words, *command, cwd=self.directory) as program:
            waiting = self.wait_until_read(pipes[0], program)
            for step in steps:
                if step.startswith("#"):
                    os.write(waiting, work.encode())
                    os.close(waiting)
                    waiting = self.wait_until_read(pipes[1], program)
                    continue
                words = shlex.split(step.replace("$!", str(program.pid)))[1:]
                if words[-1] == "TYPE":
                    words[-1] = re.findall(r"  type\n.*  (.*)\n", printed[-1])[0]
                printed.append(succeed(PINFOLD, *words, cwd=self.directory).stdout)
            os.close(waiting)
        return printed[-2], printed[-1].split("\n\n")[0]

    def test_a_leak_in_guile(self) -> None:
        script = """
            (define answered '())
            (define (answer n)
              (let ((reply (make-vector 20 n)))
                (set! answered (cons (cons (string-append "request " (number->string n)) reply)
                                     answered))
                (vector-length reply)))
            (define (serve n) (unless (= n 0) (answer n) (serve (- n 1))))
            (primitive-eval (call-with-input-file "work" read))
            (call-with-input-file "end" read)"""
        summary, path = self.follow([require("guile"), "-c", script], "(serve 5000)")
        self.assertIn('"request ', summary)
        self.assertRegex(path, r'near "answered"(.|\n)*near "request ')

    def test_a_leak_in_the_lisp_example(self) -> None:
        (self.directory / "server.lisp").write_text("""
            (define answered '())
            (define (answer n) (set! answered (cons (list n n n) answered)) n)
            (define (serve n) (if (= n 0) 0 (serve (- (answer n) 1))))""")
        summary, path = self.follow([LISP, "server.lisp", "work", "end"], "(serve 5000)")
        self.assertRegex(summary, r'symbol @\d+ near "answered"')
        self.assertRegex(path, r'20,000 objects(.|\n)*symbol @\d+ near "answered"')
