"""examples/remote: each race forced, deaths, malformed messages, and the demonstration."""

import re
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

from puppets import (
    CALL_BACK,
    GET,
    NULL,
    PATIENCE,
    PUT,
    REMOTE,
    ROOT,
    STRAY_WORD,
    Message,
    Network,
    Puppet,
    with_protocol,
)
from support import MODES, STRICT, TestCase, succeed

# Variables: references to the three roots, and two for boxes.
ALICE, BOB, CAROL, BOX, OTHER = range(2, 7)
DECLARED_DEAD = "was silent for too long, and has been declared dead"
RELEASED = "has released the object, because a process that held it was declared dead"


class ThreeProcesses(TestCase):
    """Each has a reference to the others' roots. Alice has a box."""

    settings: ClassVar[dict[str, str]] = {}

    def setUp(self) -> None:
        self.net = Network(self.settings)
        self.addCleanup(self.net.close)
        self.alice, self.bob, self.carol = everyone = [self.net.start() for _ in range(3)]
        for puppet in everyone:
            for variable, other in zip((ALICE, BOB, CAROL), everyone, strict=True):
                if other is not puppet:
                    self.assertEqual(self.net.connect(puppet, other.port, variable), "done 0")
        self.box = self.alice.new(BOX)

    def give(self, giver: Puppet, root: int, taker: Puppet, into: int = BOX) -> None:
        """Passes BOX by way of the taker's root, which is left empty."""
        self.assertEqual(self.net.call(giver, root, PUT, BOX), f"done {taker.root}")
        self.take_from_root(taker, into)

    def take_from_root(self, taker: Puppet, into: int = BOX) -> None:
        for request, result in ((GET, into), (PUT, NULL)):
            taker.do("call", ROOT, request, NULL)
            taker.do("finish", result)

    def assert_alive_for(self, holder: Puppet) -> None:
        self.net.rounds(4)
        self.assertNotIn(self.box, self.net.freed)
        self.assertEqual(self.net.call(holder, BOX), f"done {self.box}")

    def assert_freed_without(self, holder: Puppet) -> None:
        holder.do("drop", BOX)
        self.net.rounds(4)
        self.assertIn(self.box, self.net.freed)

    def assert_fails(self, answer: str, owner: Puppet, why: str) -> None:
        self.assertEqual(answer, f"the process at port {owner.port} {why}")


class Races(ThreeProcesses):
    def test_a_use_crosses_the_first_reference(self) -> None:
        self.alice.do("call", BOB, PUT, BOX)
        reference = self.net.take("call", self.bob)
        self.alice.do("drop", BOX)
        self.bob.round()
        self.net.flush()
        self.assertEqual(self.alice.counts.spared, 1)
        self.net.deliver(reference)
        self.net.flush()
        self.alice.do("finish", NULL)
        self.take_from_root(self.bob)
        self.assert_alive_for(self.bob)
        self.assert_freed_without(self.bob)

    def hold_back_a_reply_with_the_box(self) -> Message:
        """Bob asks for the box, and afterwards Alice's program has no pointer to it."""
        self.net.call(self.alice, ROOT, PUT, BOX)
        self.alice.do("drop", BOX)
        self.bob.do("call", ALICE, GET, NULL)
        self.net.deliver(self.net.take("call", self.alice))
        self.take_from_root(self.alice, NULL)
        return self.net.take("reply", self.bob)

    def test_a_use_crosses_a_reference_that_is_sent_again(self) -> None:
        self.give(self.alice, BOB, self.bob)
        self.bob.do("drop", BOX)
        reference = self.hold_back_a_reply_with_the_box()
        self.bob.round()
        use = self.net.take("use", self.alice)
        self.net.take("call", self.alice)
        self.assertNotIn(reference.names[0], use.names)
        self.net.deliver(use)
        self.assertEqual(self.alice.counts.spared, 1)
        self.net.deliver(reference)
        self.bob.do("finish", BOX)
        self.assert_alive_for(self.bob)
        self.assert_freed_without(self.bob)

    def test_an_old_use_arrives_after_the_reference_was_sent_again(self) -> None:
        self.give(self.alice, BOB, self.bob)
        self.bob.do("drop", BOX)
        self.bob.round()
        old = self.net.take("use", self.alice)
        self.give(self.alice, BOB, self.bob)
        self.alice.do("drop", BOX)
        self.net.deliver(old)
        self.assertEqual(self.alice.counts.ignored, 1)
        self.assert_alive_for(self.bob)

    def test_a_reference_arrives_after_its_entry_has_gone(self) -> None:
        late = self.hold_back_a_reply_with_the_box()
        methods_run, entries = self.alice.counts.methods_run, self.alice.counts.entries
        self.alice.round()
        self.net.flush()
        self.bob.round()
        self.net.deliver(self.net.take("use", self.alice))
        self.assertEqual(self.alice.counts.entries, entries - 1)
        before = self.bob.counts
        self.net.deliver(late)
        self.assertEqual(self.bob.counts, before._replace(ignored=before.ignored + 1))
        # Bob has asked again. He gets the result that was kept, and the method does not run again.
        self.alice.do("collect")
        self.net.flush()
        self.assertEqual(self.bob.do("finish", BOX), f"done {self.alice.root}")
        self.assertEqual(self.alice.counts.methods_run, methods_run)
        self.assert_alive_for(self.bob)
        self.assert_freed_without(self.bob)

    def test_lost_uses_only_delay_the_release(self) -> None:
        self.give(self.alice, BOB, self.bob)
        self.alice.do("drop", BOX)
        self.bob.do("drop", BOX)
        self.net.rounds(PATIENCE - 1, cut=(self.alice, self.bob))
        self.assertNotIn(self.box, self.net.freed)
        self.net.rounds(2)
        self.assertIn(self.box, self.net.freed)
        self.assertEqual(self.net.call(self.bob, ALICE), f"done {self.alice.root}")

    def test_a_repeated_use_does_not_release_another_holder(self) -> None:
        self.give(self.alice, BOB, self.bob)
        self.give(self.alice, CAROL, self.carol)
        self.alice.do("drop", BOX)
        self.bob.do("drop", BOX)
        self.bob.round()
        use = self.net.take("use", self.alice)
        for _ in range(3):
            self.net.deliver(use)
        self.assertEqual(self.alice.counts.ignored, 2)
        self.assert_alive_for(self.carol)
        self.assert_freed_without(self.carol)

    def test_a_repeated_reference_does_not_bring_back_a_freed_object(self) -> None:
        self.alice.do("call", BOB, PUT, BOX)
        (reference,) = self.net.in_flight
        self.net.flush()
        self.alice.do("finish", NULL)
        self.take_from_root(self.bob, NULL)
        self.assert_freed_without(self.alice)
        before = self.bob.counts
        self.net.deliver(reference)
        self.assertEqual(self.bob.counts, before._replace(ignored=before.ignored + 1))

    def test_a_reference_is_passed_on_and_dropped_before_the_owner_knows(self) -> None:
        self.give(self.alice, BOB, self.bob)
        self.give(self.bob, CAROL, self.carol)
        self.alice.do("drop", BOX)
        self.bob.do("drop", BOX)
        self.net.rounds(5, cut=(self.alice, self.carol))
        self.assertEqual(self.bob.counts[:2], (3, 3), "Bob holds it for Carol")
        self.assert_alive_for(self.carol)
        self.assertEqual(self.bob.counts[:2], (2, 2), "Alice holds it for Carol")
        self.bob.kill()
        self.net.rounds(PATIENCE + 1)
        self.assert_alive_for(self.carol)
        self.assert_freed_without(self.carol)

    def test_an_object_has_one_reference_by_any_route_and_comes_home_as_itself(self) -> None:
        self.give(self.alice, BOB, self.bob)
        self.give(self.bob, CAROL, self.carol)
        self.give(self.alice, CAROL, self.carol, OTHER)
        self.give(self.carol, ALICE, self.alice, OTHER)
        for puppet in (self.alice, self.carol):
            self.assertEqual(puppet.do("same", BOX, OTHER), "yes")
            self.assertEqual(puppet.do("same", BOX, ROOT), "no")

    def test_a_cycle_stays_until_it_is_broken(self) -> None:
        other = self.bob.new(OTHER)
        self.give(self.alice, BOB, self.bob)
        self.net.call(self.bob, OTHER, PUT, BOX)
        self.net.call(self.bob, BOX, PUT, OTHER)
        for puppet, variable in ((self.alice, BOX), (self.bob, BOX), (self.bob, OTHER)):
            puppet.do("drop", variable)
        self.net.rounds(10)
        self.assertFalse({self.box, other} & self.net.freed)
        self.bob.kill()
        self.net.rounds(PATIENCE + 2)
        self.assertIn(self.box, self.net.freed)


class Deaths(ThreeProcesses):
    def setUp(self) -> None:
        super().setUp()
        self.give(self.alice, BOB, self.bob)
        self.alice.do("drop", BOX)

    def rounds_without_wants(self, count: int) -> None:
        for _ in range(count):
            for puppet in self.net.puppets.values():
                puppet.round()
            self.net.take("want", self.alice)
            self.net.flush()

    def test_a_killed_peer_loses_its_references_and_calls_to_it_fail(self) -> None:
        self.bob.kill()
        self.alice.do("call", BOB, GET, NULL)
        self.net.rounds(PATIENCE)
        self.assertNotIn(self.box, self.net.freed)
        self.assertEqual(self.alice.do("finish", NULL), "waiting")
        self.net.rounds(2)
        self.assertIn(self.box, self.net.freed)
        self.assert_fails(self.alice.do("finish", NULL), self.bob, DECLARED_DEAD)
        self.alice.do("connect", self.bob.port)
        self.net.rounds(PATIENCE + 1)
        self.assert_fails(self.alice.do("finish", NULL), self.bob, "did not answer")

    def test_a_peer_that_was_only_slow_is_told_so(self) -> None:
        for _ in range(PATIENCE + 2):
            self.alice.round()
            self.carol.round()
            self.net.flush()
        self.assertIn(self.box, self.net.freed)
        self.alice.new(BOX)
        self.give(self.alice, CAROL, self.carol)
        told = "has declared this process dead"
        self.assert_fails(self.net.call(self.bob, BOX), self.alice, told)
        self.assert_fails(self.net.connect(self.bob, self.alice.port, OTHER), self.alice, told)
        self.assert_fails(self.net.call(self.alice, BOB), self.bob, DECLARED_DEAD)

    def test_after_a_partition_a_released_object_is_an_error_everywhere(self) -> None:
        self.net.rounds(PATIENCE + 2, cut=(self.alice, self.bob))
        self.assertIn(self.box, self.net.freed)
        self.assert_fails(self.net.call(self.bob, BOX), self.alice, DECLARED_DEAD)
        self.give(self.bob, CAROL, self.carol)
        self.assert_fails(self.net.call(self.carol, BOX), self.alice, RELEASED)
        self.give(self.carol, ALICE, self.alice)
        self.assert_fails(self.net.call(self.alice, BOX), self.alice, RELEASED)

    def test_a_reference_outlives_its_giver_only_if_the_object_is_still_held(self) -> None:
        lost = self.box
        self.give(self.bob, CAROL, self.carol, OTHER)
        self.box = self.alice.new(BOX)
        self.give(self.alice, BOB, self.bob)
        self.give(self.bob, CAROL, self.carol)
        self.alice.do("drop", BOX)
        self.bob.kill()
        # Carol's first WANT gets through for one of the two.
        self.carol.round()
        want = self.net.take("want", self.alice)
        self.assertEqual(len(want.names), 2)
        self.net.flush()
        self.net.deliver(Message(want.text.replace(f" {want.names[1]} end", " end")))
        self.net.flush()
        self.rounds_without_wants(PATIENCE + 2)
        self.assertIn(lost, self.net.freed)
        self.assert_alive_for(self.carol)
        self.assert_fails(self.net.call(self.carol, OTHER), self.alice, RELEASED)

    def test_a_second_giver_takes_over_from_a_dead_one(self) -> None:
        dave = self.net.start()
        self.net.connect(dave, self.carol.port, CAROL)
        self.net.connect(self.bob, dave.port, OTHER)
        self.give(self.bob, OTHER, dave)
        self.net.rounds(1)
        self.give(self.bob, CAROL, self.carol)
        self.bob.kill()
        self.rounds_without_wants(PATIENCE + 2)
        self.give(dave, CAROL, self.carol)
        dave.do("drop", BOX)
        self.rounds_without_wants(4)
        self.assert_alive_for(self.carol)

    def test_a_restarted_owner_is_not_taken_for_the_old_one(self) -> None:
        self.alice.kill()
        reborn = self.net.start(self.alice.port)
        # It gives out the same ids as in its first life.
        self.assertEqual(self.net.connect(reborn, self.carol.port, CAROL), "done 0")
        for variable in (BOX, OTHER):
            reborn.new(variable)
            self.net.call(reborn, CAROL, PUT, variable)
        methods_run = reborn.counts.methods_run
        self.assert_fails(self.net.call(self.bob, BOX), reborn, "has restarted")
        self.assertEqual(reborn.counts.methods_run, methods_run)
        self.assertEqual(self.net.connect(self.bob, reborn.port, ALICE), "done 0")
        self.assertEqual(self.net.call(self.bob, ALICE), f"done {reborn.root}")

    def test_a_restarted_holder_loses_its_references_at_once(self) -> None:
        self.bob.round()
        late = self.net.take("use", self.alice)
        self.bob.kill()
        reborn = self.net.start(self.bob.port)
        self.net.rounds(2)
        self.assertIn(self.box, self.net.freed)
        self.assertEqual(self.net.connect(reborn, self.alice.port, ALICE), "done 0")
        self.net.deliver(late)
        self.assertEqual(self.net.call(reborn, ALICE), f"done {self.alice.root}")


class Mistakes(ThreeProcesses):
    def test_a_malformed_message_is_named_and_changes_nothing(self) -> None:
        self.give(self.alice, BOB, self.bob)
        self.alice.do("drop", BOX)
        self.bob.round()
        message = self.net.take("use", self.alice)
        use, bob, alice = message.text, *(word.split("=")[1] for word in message.text.split()[1:3])
        bare = use.split(f" {message.names[0]}")[0].removeprefix("use")
        cases = {use[:length]: "expected" for length in range(len(use))} | {
            "\xff\0\n%n": "expected a kind of message at byte 0",
            use + "\0": f"expected nothing more at byte {len(use)}",
            use.removesuffix(" end"): 'expected " end"',
            use.replace(" seen=", " seen=-"): "expected a number",
            use.replace(" seen=", " seen=" + "9" * 20): "at most 64 bits",
            use.replace(" seen=", " seen=99"): "has seen a stamp that was never sent",
            use.replace(" stamp=", " stump="): 'expected " stamp="',
            use.replace("#", "/"): 'expected "#"',
            use.replace(f"from={self.bob.port}", "from=0"): "a port from 1 to 65535",
            use.replace(f"from={self.bob.port}", "from=65536"): "a port from 1 to 65535",
            use.replace(f"from={bob}", f"from={alice}"): "claims to come from its receiver",
            use.replace(f"to={alice}", f"to={bob}"): "addressed to another port",
            f"call{bare} end": "too many or too few",
            f"reply{bare} {bob}#1 {bob}#2 end": "too many or too few",
            f"call{bare} {bob}#1 end": "its receiver does not own",
            f"want{bare} {alice}#1 {bob}#1 end": "its receiver does not own",
            f"grant{bare} {alice}#1 end": "its sender does not own",
            f"gone{bare} {alice}#1 end": "its sender does not own",
        }
        before = self.alice.counts
        for text, complaint in cases.items():
            answer = self.alice.receive(text.encode("latin-1"))
            self.assertRegex(answer, "^refused a malformed message: ", text)
            self.assertIn(complaint, answer, text)
            self.assertEqual(self.alice.counts, before, text)
        self.assert_alive_for(self.bob)

    def test_calls_that_cannot_begin(self) -> None:
        alice = self.alice
        self.assertEqual(alice.do("finish", NULL), "no call is under way")
        self.assertEqual(alice.do("call", NULL, GET, NULL), "the target of a call is null")
        for port in (0, 65536, alice.port):
            self.assertIn("must be another process's", alice.do("connect", port))
        alice.do("call", BOB, CALL_BACK, BOX)
        self.assertEqual(alice.do("call", BOB, GET, NULL), "another call is under way")
        call = self.net.take("call", self.bob)
        self.assertEqual(self.bob.receive(call.text.encode()), "a method cannot make a call")


class RacesUnderStress(Races):
    settings = STRICT


class DeathsUnderStress(Deaths):
    settings = STRICT


class MistakesUnderStress(Mistakes):
    settings = STRICT


class Demo(TestCase):
    def test_it_tells_the_story_in_the_readme(self) -> None:
        demo = with_protocol(REMOTE / "demo.c")
        story = (REMOTE / "README.md").read_text().split("```text\n")[1].split("```")[0]
        port = re.compile(r"\d{4,}")
        # It mostly sleeps, so the modes run side by side.
        with ThreadPoolExecutor(len(MODES)) as pool:
            for done in pool.map(lambda settings: succeed(demo, **settings), MODES):
                self.assertEqual(STRAY_WORD.sub("", done.stderr), "")
                self.assertEqual(port.sub("N", done.stdout), port.sub("N", story))
