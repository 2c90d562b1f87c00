"""Processes of examples/remote, and the network between them, both moved a step at a time.

Every process gives out a port of the test's as its own. So each message crosses ZeroMQ to the test,
which may lose it, or send it on over ZeroMQ when and as often as it likes. Nothing reads a clock.
"""

import ctypes
import functools
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from support import EXAMPLES, HERE, LINKED, TIMEOUT, build, environment, missing, run

REMOTE = EXAMPLES / "remote"
GET, PUT, CALL_BACK = range(3)
# A puppet's variables are numbered from 1, which holds its root at first. 0 is always null.
NULL, ROOT = 0, 1
PATIENCE = 40
# ZeroMQ copies uninitialised bytes of the stack into its queues, where PINFOLD_CHECK may see them.
STRAY_WORD = re.compile(r"pinfold: check: warning: .* is in memory that is no root.*\n")
# From zmq.h.
PULL, PUSH, LINGER, RCVTIMEO, LAST_ENDPOINT = 7, 8, 17, 27, 32


@functools.cache
def with_protocol(main: Path) -> Path:
    if run("cc", "-E", "-include", "zmq.h", "-x", "c", "/dev/null").returncode != 0:
        raise missing("ZeroMQ (libzmq3-dev)")
    rest = [source for source in sorted(REMOTE.glob("*.c")) if source.name != "demo.c"]
    return build(main, *rest, f"-I{REMOTE}", *LINKED, "-lzmq")


@functools.cache
def zeromq() -> tuple[ctypes.CDLL, ctypes.c_void_p]:
    library = ctypes.CDLL("libzmq.so.5")
    library.zmq_ctx_new.restype = library.zmq_socket.restype = ctypes.c_void_p
    return library, ctypes.c_void_p(library.zmq_ctx_new())


class Socket:
    def __init__(self, kind: int) -> None:
        self.zmq, context = zeromq()
        self.socket = ctypes.c_void_p(self.zmq.zmq_socket(context, kind))
        self.buffer = ctypes.create_string_buffer(1 << 20)
        for option, value in ((LINGER, 0), (RCVTIMEO, TIMEOUT * 1000)):
            self.call("setsockopt", option, ctypes.byref(ctypes.c_int(value)), ctypes.c_size_t(4))

    def call(self, name: str, *arguments: object) -> int:
        result: int = getattr(self.zmq, f"zmq_{name}")(self.socket, *arguments)
        assert result >= 0, f"zmq_{name} failed with errno {self.zmq.zmq_errno()}"
        return result

    def bind(self) -> int:
        self.call("bind", b"tcp://127.0.0.1:*")
        self.call("getsockopt", LAST_ENDPOINT, self.buffer, ctypes.byref(ctypes.c_size_t(64)))
        return int(self.buffer.value.split(b":")[-1])

    def receive(self) -> str:
        length = self.call("recv", self.buffer, ctypes.c_size_t(len(self.buffer)), 0)
        return ctypes.string_at(self.buffer, length).decode()


@dataclass(frozen=True)
class Message:
    text: str

    @property
    def kind(self) -> str:
        return self.text.split()[0]

    @property
    def names(self) -> list[str]:
        return self.text.split()[7:-1]

    def field(self, name: str) -> int:
        """A number, or the port of a process."""
        return int(self.text.split(f" {name}=")[1].split()[0].split(".")[0])


class Counts(NamedTuple):
    entries: int
    exits: int
    sent: int
    ignored: int
    spared: int
    methods_run: int


class Puppet:
    def __init__(self, network: "Network", port: int) -> None:
        self.network, self.port = network, port
        self.counts = Counts(0, 0, 0, 0, 0, 0)
        self.process = subprocess.Popen(
            [with_protocol(HERE / "programs/remote_puppet.c")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment(**network.settings),
            text=True,
        )
        self.socket = Socket(PUSH)
        self.socket.call("connect", f"tcp://127.0.0.1:{int(self.read())}".encode())
        self.root = network.new_label()
        self.do("start", port, self.root)

    def read(self) -> str:
        assert self.process.stdout
        while STRAY_WORD.match(line := self.process.stdout.readline()):
            pass
        return line.rstrip("\n")

    def do(self, *words: object) -> str:
        """Runs a command, and puts the messages that it sends in flight."""
        print(*words, file=self.process.stdin, flush=True)
        line = self.read()
        assert line.count("|") == 2, f"{words} gave {line!r}"
        freed, counts, text = line.split("|")
        self.network.freed |= {int(label) for label in freed.split()}
        before, self.counts = self.counts, Counts(*map(int, counts.split()))
        sent = [Message(self.network.inbox.receive()) for _ in range(before.sent, self.counts.sent)]
        self.network.in_flight += sorted(sent, key=lambda message: message.field("stamp"))
        return text

    def new(self, variable: int) -> int:
        label = self.network.new_label()
        self.do("new", variable, label)
        return label

    def receive(self, data: bytes) -> str:
        self.socket.call("send", data, ctypes.c_size_t(len(data)), 0)
        return self.do("receive")

    def round(self) -> None:
        self.do("collect")
        self.do("round")

    def kill(self) -> None:
        self.socket.call("close")
        with self.process:
            self.process.kill()
        del self.network.puppets[self.port]


class Network:
    def __init__(self, settings: dict[str, str]) -> None:
        with_protocol(HERE / "programs/remote_puppet.c")
        self.settings = settings
        self.inbox = Socket(PULL)
        self.puppets: dict[int, Puppet] = {}
        self.in_flight: list[Message] = []
        self.labels = 0
        self.freed: set[int] = set()

    def close(self) -> None:
        for puppet in list(self.puppets.values()):
            puppet.kill()
        self.inbox.call("close")

    def new_label(self) -> int:
        self.labels += 1
        return self.labels

    def start(self, port: int | None = None) -> Puppet:
        port = port or self.inbox.bind()
        self.puppets[port] = Puppet(self, port)
        return self.puppets[port]

    def take(self, kind: str, to: Puppet) -> Message:
        """Holds back the one such message that is in flight."""
        (message,) = (m for m in self.in_flight if (m.kind, m.field("to")) == (kind, to.port))
        self.in_flight.remove(message)
        return message

    def deliver(self, message: Message) -> None:
        if puppet := self.puppets.get(message.field("to")):
            refusal = puppet.receive(message.text.encode())
            assert not refusal, f"{message}: {refusal}"

    def flush(self, cut: tuple[Puppet, ...] = ()) -> None:
        """Delivers all in order, with the answers. What goes between two that are cut is lost."""
        apart = {puppet.port for puppet in cut}
        while self.in_flight:
            message = self.in_flight.pop(0)
            if not {message.field("from"), message.field("to")} <= apart:
                self.deliver(message)

    def rounds(self, count: int, cut: tuple[Puppet, ...] = ()) -> None:
        for _ in range(count):
            for puppet in self.puppets.values():
                puppet.round()
            self.flush(cut)

    def connect(self, puppet: Puppet, port: int, into: int) -> str:
        assert not puppet.do("connect", port)
        self.flush()
        return puppet.do("finish", into)

    def call(self, puppet: Puppet, target: int, request: int = GET, argument: int = NULL) -> str:
        """Gives "done" and the label of the box that answered, or the error."""
        assert not puppet.do("call", target, request, argument)
        self.flush()
        return puppet.do("finish", NULL)
