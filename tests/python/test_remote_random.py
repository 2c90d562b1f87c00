"""examples/remote on a network that loses, repeats, reorders and delays messages, from a seed."""

import random
from collections import Counter

from puppets import GET, NULL, PUT, ROOT, Message, Network, Puppet
from support import MODES, TestCase

# The variables for boxes. Those before them hold the roots.
SPARE = range(5, 10)


class RandomRun:
    """Four processes make, store, fetch and drop boxes, beside a model of who can reach which."""

    def __init__(self, net: Network, seed: int) -> None:
        self.net, self.random = net, random.Random(seed)
        self.puppets = [net.start() for _ in range(4)]
        self.owner = {puppet.root: puppet for puppet in self.puppets}
        self.content: dict[int, int] = {}
        # A variable's box, by its label. 0 is null.
        self.variables = {puppet: [0] * SPARE.stop for puppet in self.puppets}
        for puppet in self.puppets:
            self.variables[puppet][ROOT] = puppet.root
            others = (other for other in self.puppets if other is not puppet)
            for variable, other in enumerate(others, ROOT + 1):
                assert net.connect(puppet, other.port, variable) == "done 0"
                self.variables[puppet][variable] = other.root
        self.calls: dict[Puppet, tuple[int, int, int]] = {}
        self.results: dict[Puppet, int] = {}
        self.stragglers: list[Message] = []
        self.seen: Counter[str] = Counter()

    def reachable(self) -> set[int]:
        work = [label for labels in self.variables.values() for label in labels]
        for caller, (target, _, argument) in self.calls.items():
            # A call on the caller's own box has run already.
            if self.owner[target] is not caller:
                work += [target, argument]
        work += self.results.values()
        found: set[int] = set()
        while work:
            if (label := work.pop()) not in found:
                found.add(label)
                work.append(self.content.get(label, 0))
        return found - {0}

    def method_ran(self, caller: Puppet) -> None:
        assert caller not in self.results, "a call ran twice"
        target, request, argument = self.calls[caller]
        self.results[caller] = self.content.get(target, 0) if request == GET else 0
        if request == PUT:
            self.content[target] = argument
        carried = argument if request == PUT else self.results[caller]
        if carried and len({caller, self.owner[target], self.owner[carried]}) == 3:
            self.seen["passed on"] += 1

    def deliver(self, message: Message) -> None:
        receiver = self.net.puppets[message.field("to")]
        before = receiver.counts.methods_run
        self.net.deliver(message)
        self.seen[message.kind] += 1
        if receiver.counts.methods_run > before:
            self.method_ran(self.net.puppets[message.field("from")])

    def move_network(self) -> None:
        flight = self.net.in_flight
        at = self.random.randrange(min(len(flight), 6))
        message = flight.pop(at)
        fates = ["lost", "repeated", "late", "reordered" if at else "in order"]
        (fate,) = self.random.choices(fates, [2, 1, 1, 6])
        self.seen[fate] += 1
        if fate in ("repeated", "late"):
            self.stragglers.append(message)
        if fate not in ("lost", "late"):
            self.deliver(message)
        if self.stragglers and self.random.random() < 0.15:
            self.deliver(self.stragglers.pop(self.random.randrange(len(self.stragglers))))

    def finish(self, puppet: Puppet, variable: int) -> None:
        answer = puppet.do("finish", variable)
        if answer != "waiting":
            assert answer == f"done {self.calls.pop(puppet)[0]}", answer
            self.variables[puppet][variable] = self.results.pop(puppet)

    def move_process(self) -> None:
        puppet = self.random.choice(self.puppets)
        variables, spare = self.variables[puppet], self.random.choice(SPARE)
        (move,) = self.random.choices(["round", "new", "drop", "call"], [3, 1, 1, 16])
        if move == "round":
            puppet.round()
        elif move == "new":
            variables[spare] = puppet.new(spare)
            self.owner[variables[spare]] = puppet
        elif move == "drop":
            puppet.do("drop", spare)
            variables[spare] = 0
        elif puppet in self.calls:
            self.finish(puppet, spare)
        else:
            self.begin_call(puppet)

    def begin_call(self, puppet: Puppet) -> None:
        variables = self.variables[puppet]
        boxes = [at for at in SPARE if variables[at]]
        foreign = [at for at in boxes if self.owner[variables[at]] is not puppet]
        target = self.random.choice([*range(ROOT, SPARE.start), *foreign])
        request = self.random.choice([GET, PUT])
        argument = self.random.choice(foreign * 4 + boxes or [NULL])
        # A root may hold any box, and any other box only an older one, so there are no cycles.
        if target in SPARE and variables[argument] >= variables[target]:
            argument = NULL
        self.calls[puppet] = (variables[target], request, variables[argument])
        assert not puppet.do("call", target, request, argument)
        if self.owner[variables[target]] is puppet:
            self.method_ran(puppet)

    def step(self) -> None:
        if self.random.randrange(8) < len(self.net.in_flight):
            self.move_network()
        else:
            self.move_process()
        assert not self.net.freed & self.reachable(), "a live box was freed"

    def calm_down(self) -> None:
        """Ends the calls, drops all but the own roots, and lets the garbage go."""
        while self.calls:
            for puppet in list(self.calls):
                puppet.round()
                while self.net.in_flight:
                    self.deliver(self.net.in_flight.pop(0))
                self.finish(puppet, SPARE.start)
        for puppet in self.puppets:
            self.net.call(puppet, ROOT, PUT, NULL)
            for variable in range(ROOT + 1, SPARE.stop):
                puppet.do("drop", variable)
        # Each round releases at least one link of a chain.
        for _ in range(self.net.labels):
            if any(puppet.counts.entries or puppet.counts.exits for puppet in self.puppets):
                self.net.rounds(1)
        self.net.in_flight += self.stragglers
        self.net.rounds(1)


class BadNetwork(TestCase):
    def test_nothing_live_is_freed_and_all_garbage_is(self) -> None:
        for seed, settings in enumerate(MODES):
            with self.subTest(seed=seed, **settings):
                net = Network(settings)
                self.addCleanup(net.close)
                run = RandomRun(net, seed)
                for _ in range(5000):
                    run.step()
                run.seen["freed"] = len(net.freed)
                run.seen["ignored"] = sum(puppet.counts.ignored for puppet in run.puppets)
                run.seen["spared"] = sum(puppet.counts.spared for puppet in run.puppets)
                for event in ("lost", "repeated", "late", "reordered", "ignored", "freed"):
                    self.assertGreater(run.seen[event], 20, event)
                for event in ("passed on", "grant", "spared"):
                    self.assertGreater(run.seen[event], 0, event)
                run.calm_down()
                roots = {puppet.root for puppet in run.puppets}
                self.assertEqual(net.freed, set(run.owner) - roots)
                self.assertEqual([puppet.counts[:2] for puppet in run.puppets], [(0, 0)] * 4)
