"""The rivals of peers.py: each must be what its column says."""

import contextlib
import io
from dataclasses import replace
from unittest import mock

from support import TestCase, missing

from bench.runner import peers, programs
from bench.runner.process import Command, Run, RunError, execute
from bench.runner.session import Series, Session
from bench.runner.tables import MB

PLAIN = Command(["sh", "-c", "echo 1 | cat"], harnessed=False)


def run_on(peer: peers.Peer, plain: Command = PLAIN) -> Run:
    command = peer(Session(), plain)
    assert isinstance(command, Command)
    return execute(command)


class Peers(TestCase):
    def setUp(self) -> None:
        super().setUp()
        self.enterContext(contextlib.redirect_stderr(io.StringIO()))

    def test_each_allocator_serves_malloc(self) -> None:
        installed = peers.installed_allocators()
        for name in peers.ALLOCATORS:
            with self.subTest(name):
                if name not in installed:
                    raise missing(name)
                self.assertEqual(run_on(installed[name]).checksum, execute(PLAIN).checksum)

    def test_a_library_that_is_absent_or_has_no_malloc_fails(self) -> None:
        for library in ("libabsent.so.1", "libm.so.6"):
            with self.subTest(library), self.assertRaisesRegex(RunError, "malloc=libc.so"):
                run_on(peers.allocator(library))

    def test_a_missing_allocator_is_named(self) -> None:
        with mock.patch.object(peers, "ALLOCATORS", ["absent"]):
            text = programs.malloc(Session(only=frozenset(["no program"])))
        self.assertIn("not installed: absent.", text)

    def test_boehm_without_its_markers_fails(self) -> None:
        with self.assertRaisesRegex(RunError, "nothing reported"):
            execute(peers.boehm_given(PLAIN, MB))
        command = peers.boehm_given(Session(quick=True).program("boehm", "trees"), MB)
        alone = command.settings | {"GC_MARKERS": "1"}
        with self.assertRaisesRegex(RunError, "markers=1 reported"):
            execute(replace(command, settings=alone, proof="markers=2"))

    def test_boehm_on_one_thread_gets_every_core_and_the_peak(self) -> None:
        session = Session()
        plain = session.program("boehm", "sweep", "garbage", "divisor=5")
        step = peers.matched_boehm(session, plain)
        assert callable(step)
        results = {"pinfold": Series([Run("", {"resident": 40 * MB})])}
        command = step(results)
        assert command is not None, session.failures
        self.assertIs(step(results), command)
        self.assertLess(int(command.settings["GC_INITIAL_HEAP_SIZE"]), 40 * MB)
        self.assertAlmostEqual(execute(command).figures["resident"], 40 * MB, delta=6 * MB)
