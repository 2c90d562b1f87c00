"""`pinfold report`, and its page as a browser shows it."""

import itertools
import json
import os
from html.parser import HTMLParser

from support import PINFOLD, Event, TestCase, linked_program, require, run, succeed

HEADER: Event = {"name": "pinfold_trace", "ph": "M", "pid": 1, "args": {"version": 1}}
HOSTILE = '<script>document.title="taken"</script><img src=x>&amp;'


def collection(start: float, pause: float, kind: str = "minor", pid: int = 1) -> Event:
    size = int(start) % 9973 * 1000
    heap = {"heap_before": size, "heap_after": size // 2, "resident": 1 << 24}
    work = {"copied": 1024, "pins": int(start) % 71, "work": [3, 1]}
    timing = {"ph": "X", "pid": pid, "tid": 1, "ts": start, "dur": pause}
    return {"name": kind, "cat": "collection", **timing, "args": heap | work}


class Page(HTMLParser):
    def __init__(self, markup: str) -> None:
        super().__init__()
        self.tags: set[str] = set()
        self.attributes: set[str] = set()
        self.texts: list[str] = []
        self.feed(markup)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attrs)

    def handle_data(self, data: str) -> None:
        if data.strip():
            self.texts.append(data)

    def after(self, label: str, count: int = 1) -> list[str]:
        """The texts that follow the last one that is `label`."""
        start = len(self.texts) - self.texts[::-1].index(label)
        return self.texts[start : start + count]


class Report(TestCase):
    def setUp(self) -> None:
        super().setUp()
        self.trace = self.directory / "trace.json"
        self.page = self.directory / "report.html"

    def write(self, events: list[Event]) -> None:
        self.trace.write_text("[" + ",\n".join(map(json.dumps, [HEADER, *events])) + "\n]\n")

    def report(self) -> str:
        succeed(PINFOLD, "report", self.trace, cwd=self.directory)
        return self.page.read_text()

    def in_browser(self) -> Page:
        self.report()
        quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
        flags = ["--headless", "--no-first-run", *(f"--disable-{name}" for name in quiet)]
        flags.append(f"--user-data-dir={self.directory}/profile")
        if os.geteuid() == 0:
            flags.append("--no-sandbox")
        return Page(succeed(require("chromium"), *flags, "--dump-dom", self.page.as_uri()).stdout)

    def test_a_real_run_in_a_browser(self) -> None:
        collects = linked_program("collects")
        disguised = self.directory / "<b>&x"
        disguised.symlink_to(collects)
        result = succeed(PINFOLD, "run", "--trace", self.trace, disguised, f"type={HOSTILE}")
        page = self.in_browser()
        for title in [
            "Heap size",
            "Pauses",
            "Distribution of pauses",
            "Time left to the program",
            "Work balance",
            "Pins",
            "Largest types",
            "Phases",
        ]:
            self.assertIn(title, page.texts)
        self.assertEqual(page.after("collections"), result.stdout.split()[:1])
        # The type is named among the allocation sites too.
        self.assertIn((HOSTILE, "20,000"), list(itertools.pairwise(page.texts)))
        self.assertEqual(page.texts[0], "pinfold report: <b>&x")
        self.assertIn("svg", page.tags)
        self.assertEqual(page.tags & {"script", "img", "b", "link"}, set())
        self.assertEqual(page.attributes & {"src", "href"}, set())

    def test_the_figures_are_those_of_the_trace(self) -> None:
        minors = [collection(10_000 * n, 1000) for n in range(9)]
        self.write([*minors, collection(94_000, 6000, "major")])
        page = Page(self.report())
        self.assertEqual(page.after("traced"), ["100 ms"])
        self.assertEqual(page.after("left to the program"), ["85%"])
        self.assertEqual(page.after("median pause"), ["1 ms"])
        self.assertEqual(page.after("longest pause"), ["6 ms"])
        self.assertEqual(page.after("copied"), ["10 KiB"])
        self.assertEqual(page.after("minor", 2), ["9", "9 ms"])
        self.assertEqual(page.after("share of the parallel work", 4), ["0", "75%", "1", "25%"])
        self.assertRegex(page.after("The worst stretch")[0], ": 40% of 10 ms")

    def test_every_name_stays_text(self) -> None:
        phase = collection(0, 1, HOSTILE) | {"cat": "phase"}
        name = {"name": "process_name", "ph": "M", "pid": 1, "args": {"name": HOSTILE}}
        self.write([name, phase, *(collection(0, 5, HOSTILE, pid) for pid in range(9))])
        page = Page(self.report())
        self.assertIn(HOSTILE, page.texts)
        self.assertEqual(page.tags & {"script", "img"}, set())

    def test_a_byte_order_mark_crlf_or_a_pipe_gives_the_same_page(self) -> None:
        self.write([collection(0, 5), collection(100, 7)])
        text, expected = self.trace.read_text(), self.report()
        piped = run(PINFOLD, "report", "/dev/stdin", "-o", "-", stdin=text)
        self.assertEqual(piped.stdout, expected)
        for encoding in ["utf-8-sig", "utf-16"]:
            self.trace.write_text(text, encoding=encoding, newline="\r\n")
            self.assertEqual(self.report(), expected)
        self.trace.write_text(json.dumps({"traceEvents": json.loads(text)}, indent=2))
        self.assertEqual(self.report(), expected)

    def test_what_is_not_a_trace_is_refused_and_writes_nothing(self) -> None:
        self.trace.write_text("")
        for path, phrase in [
            (self.trace, "is not a pinfold trace: it is empty"),
            (PINFOLD, "is not a pinfold trace"),
            (self.directory, "Is a directory"),
            (self.directory / "absent", "No such file"),
        ]:
            self.assert_says(run(PINFOLD, "report", path, "-o", self.page), 1, str(path), phrase)
        self.assertFalse(self.page.exists())

    def test_the_trace_is_never_overwritten(self) -> None:
        self.write([])
        self.assert_says(run(PINFOLD, "report", self.trace, "-o", self.trace), 1, "trace itself")
        self.assertIn("no process", self.report())

    def test_a_million_events_give_a_small_page(self) -> None:
        templates = [
            json.dumps(collection(n * 977, 10 + n * n % 900, f"kind {n % 5}") | {"ts": "TS"})
            for n in range(97)
        ]
        with self.trace.open("w") as trace:
            trace.write("[" + json.dumps(HEADER))
            for n in range(1_000_000):
                trace.write(",\n" + templates[n % 97].replace('"TS"', str(n * 1000)))
        markup = self.report()
        self.trace.unlink()
        self.assertEqual(Page(markup).after("collections"), ["1,000,000"])
        self.assertLess(len(markup), 150_000)
