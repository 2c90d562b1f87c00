"""The allocation profile, as `go tool pprof` reads it."""

import gzip
import json
import re
import shlex
from collections import Counter
from pathlib import Path

from support import (
    BUILT,
    PINFOLD,
    ROOT,
    TestCase,
    Word,
    linked_program,
    require,
    run,
    succeed,
)

MIB = 1 << 20


def pprof(*words: Word) -> str:
    return succeed(require("go"), "tool", "pprof", *words).stdout


def flat(profile: Path, index: str) -> Counter[str]:
    """By innermost function."""
    unit = ["-unit=B"] if index.endswith("space") else []
    table = pprof("-top", "-nodefraction=0", f"-sample_index={index}", *unit, profile)
    rows = re.findall(r"^ *(\d+)B? +\S+% +\S+% +\S+ +\S+% +(.*)$", table, re.MULTILINE)
    return Counter({name: int(amount) for amount, name in rows})


class Profile(TestCase):
    def setUp(self) -> None:
        super().setUp()
        self.allocates = linked_program("allocates")
        self.file = self.directory / "heap.pb.gz"

    def profile(self, way: str, *steps: str, **variables: Word) -> str:
        flags = ["--profile", str(self.file), *(["--malloc"] if way == "malloc" else [])]
        command: list[Word] = [self.allocates, way, *steps]
        return succeed(PINFOLD, "run", *flags, "--", *command, **variables).stderr

    def assert_near(self, found: float, expected: float) -> None:
        self.assertAlmostEqual(found / expected, 1, delta=0.15, msg=f"{found} for {expected}")

    def test_a_tenth_of_a_gigabyte_on_every_interface(self) -> None:
        for way in ["tagged", "untyped", "freed", "boehm", "lists", "malloc", "large"]:
            with self.subTest(way):
                self.profile(way, f"shares={1 << 20}")
                space = flat(self.file, "alloc_space")
                self.assert_near(space["tenth"], 102.4 * MIB)
                self.assert_near(space["rest"], 921.6 * MIB)

    def test_objects_and_types(self) -> None:
        self.profile("tagged", "shares=64000", PINFOLD_PROFILE_EVERY="4K")
        self.assert_near(flat(self.file, "alloc_objects")["tenth"], 102_400)
        self.assertRegex(pprof("-tags", "-sample_index=alloc_space", self.file), r"100%\): cell")
        self.assertIn(b"inuse_objects", gzip.decompress(self.file.read_bytes()))

    def test_only_what_lives_is_in_use(self) -> None:
        cases: list[tuple[str, int, dict[str, str], str]] = [
            ("tagged", 16, {}, "minor"),
            ("tagged", 16, {"PRIVATE": "1"}, "private"),
            ("tagged", 32, {"PINFOLD_PAUSE_MS": "1"}, "mark"),
            ("tagged", 1, {"PINFOLD_STRESS": "1", "PINFOLD_CHECK": "1"}, "major"),
            ("untyped", 16, {}, "major"),
            ("lists", 16, {}, "major"),
            ("freed", 16, {}, "major"),
            ("malloc", 16, {}, ""),
        ]
        for way, size, variables, logged in cases:
            with self.subTest(way=way, **variables):
                steps = [f"lives={size << 10}", *(["collect"] if logged else [])]
                every = {"PINFOLD_PROFILE_EVERY": f"{size // 2 or 0.5}K", "PINFOLD_LOG": "1"}
                self.assertIn(logged, self.profile(way, *steps, **every, **variables))
                space = flat(self.file, "inuse_space")
                self.assert_near(space["kept"], size * MIB)
                self.assertLess(space["dropped"] + space["rest"], size * MIB / 8)

    def test_each_process_has_a_file(self) -> None:
        earlier = self.directory / "heap.pb.gz.1"
        earlier.write_text("from another run")
        said = self.profile("tagged", "shares=64000", "fork", PINFOLD_PROFILE_EVERY="4K")
        (child,) = set(self.directory.iterdir()) - {self.file, earlier}
        self.assertIn(child.name, said)
        self.assertEqual(earlier.read_text(), "from another run")
        self.assertNotIn("in_child", flat(self.file, "alloc_space"))
        self.assert_near(flat(child, "alloc_space").total(), 4 * MIB)

    def test_a_killed_process_leaves_one(self) -> None:
        steps = ["shares=64000", f"killed={self.file}"]
        result = run(PINFOLD, "run", "--profile", self.file, self.allocates, *steps)
        self.assertEqual(result.returncode, -9)
        self.assertIn("rest", flat(self.file, "alloc_space"))

    def test_a_call_writes_one_without_the_command(self) -> None:
        steps = ["shares=64000", f"write={self.file}", "shares=64000"]
        self.assertIn("PINFOLD_PROFILE_EVERY", succeed(self.allocates, *steps).stdout)
        self.assertEqual(succeed(self.allocates, *steps, PINFOLD_PROFILE_EVERY="8K").stdout, "")
        self.assert_near(flat(self.file, "alloc_space").total(), 64000 << 10)

    def test_regions_are_told_apart(self) -> None:
        for way in ("tagged", "untyped"):
            steps = ["shares=32000", "region=one", "shares=32000", "region=two\n", "shares=64000"]
            self.profile(way, *steps, PINFOLD_PROFILE_EVERY="4K")
            tags = pprof("-tags", "-sample_index=alloc_space", "-unit=B", self.file)
            for name, kilobytes in {"one": 32000, r"two\x0a": 64000}.items():
                found = re.findall(rf"([\d.]+)B \(.*\): {re.escape(name)}$", tags, re.MULTILINE)
                self.assert_near(float(found[0]), kilobytes << 10)

    def test_odd_names_stay_text(self) -> None:
        self.profile("malloc", "names", "tagged", "shares=8000")
        self.assertIn(r'say "hi"\x0a\xff<b>', flat(self.file, "alloc_space"))
        self.assertIn(r"odd\x09file:7", pprof("-raw", self.file))

    def test_a_failed_write_leaves_the_old_file(self) -> None:
        self.file.write_text("old")
        steps = ["shares=8000", f"write={self.directory}", "full", f"write={self.file}"]
        result = run(PINFOLD, "run", "--profile", self.file, self.allocates, *steps)
        self.assert_says(result, 125, "cannot write the profile", "no process wrote")
        self.assertIn("file too large", result.stdout)
        self.assertIn("not a regular file", result.stdout)
        self.assertEqual(list(self.directory.iterdir()), [self.file])
        self.assertEqual(self.file.read_text(), "old")

    def test_a_bad_path_stops_the_run(self) -> None:
        for path in [self.directory, self.directory / "missing" / "file"]:
            result = run(PINFOLD, "run", "--profile", path, "echo", "ran")
            self.assert_says(result, 125, "cannot write the profile")
            self.assertEqual(result.stdout, "")

    def test_cpp_names(self) -> None:
        source, binary = self.directory / "shop.cpp", self.directory / "shop"
        source.write_text(
            "#include <stdlib.h>\nvoid *volatile last;\nnamespace shop { template <class T> "
            "static void fill(T size) { last = malloc(size); } }\n"
            "int main() { shop::fill(1 << 24); }\n"
        )
        succeed(require("c++"), source, "-o", binary)
        succeed(PINFOLD, "run", "--malloc", "--profile", self.file, binary)
        self.assertEqual(flat(self.file, "inuse_space")["shop::fill<int>"], 1 << 24)

    def test_the_manual_finds_the_planted_leaks(self) -> None:
        require("go")
        require("guile")
        lisp = self.directory / "lisp"
        sources = [*ROOT.glob("examples/lisp/*.c"), *ROOT.glob("examples/common/*.c")]
        linking = [f"-I{ROOT}/include", f"-L{BUILT}", "-lpinfold", f"-Wl,-rpath,{BUILT}"]
        succeed("cc", "-O1", "-pthread", *sources, *linking, "-o", lisp)
        (self.directory / "examples").symlink_to(ROOT / "examples")
        manual = (ROOT / "docs/debugging.md").read_text()
        pattern = r"```sh\n(pinfold run --profile [^`]*)```\n\n```text\n.*\n(.*)\n"
        recipes = re.findall(pattern, manual)
        self.assertEqual(len(recipes), 2)
        programs: dict[str, Word] = {"pinfold": PINFOLD, "target/examples/lisp": lisp}
        for commands, first_row in recipes:
            for line in commands.splitlines():
                words = [programs.get(word, word) for word in shlex.split(line)]
                shown = succeed(*words, cwd=self.directory).stdout
            top = shown.split("cum%\n")[1].splitlines()[0].split()
            self.assertEqual(top[-1], first_row.split()[-1], shown)
            self.assertGreater(float(top[1].rstrip("%")), 60, shown)


class Findings(TestCase):
    HEADLINES = ("only grows", "Pins defeat", "fixed cost", "fall behind")

    def report(self, trace: Path) -> str:
        return succeed(PINFOLD, "report", trace, "-o", "-").stdout

    def test_a_real_run(self) -> None:
        trace, allocates = self.directory / "trace.json", linked_program("allocates")
        succeed(PINFOLD, "run", "--trace", trace, allocates, "untyped", "lives=64000")
        self.assertRegex(self.report(trace), "only grows.*most in use, [^<]* is kept ← lives")
        succeed(PINFOLD, "run", "--trace", trace, allocates, "names", "shares=64000")
        page = self.report(trace)
        self.assertIn("&lt;b&gt; ← (anonymous) ← rest", page)
        self.assertNotIn("only grows", page)

    def test_each_has_its_own_cause(self) -> None:
        calm = {"heap_before": 32 * MIB, "heap_after": 16 * MIB, "resident": 64 * MIB}
        calm |= {"copied": MIB, "pins": 20, "kept": 640, "fixed": 30, "finalizers_waiting": 0}
        causes: dict[str, dict[str, int]] = {
            "": {},
            "only grows": {},
            "Pins defeat": {"pins": 90_000, "kept": 3 * MIB},
            "fixed cost": {"fixed": 900},
            "fall behind": {"finalizers_waiting": 5000},
        }
        for headline, cause in causes.items():
            events: list[object] = [{"name": "pinfold_trace", "args": {"version": 1}}]
            for index in range(20):
                growth = {"heap_after": index * MIB} if headline == "only grows" else {}
                when = {"ph": "X", "pid": 1, "ts": index * 10_000, "dur": 1000}
                args = {**calm, **cause, **growth, "work": [1]}
                events.append({"name": "minor", "cat": "collection", **when, "args": args})
            trace = self.directory / "trace.json"
            trace.write_text(json.dumps(events))
            page = self.report(trace)
            self.assertEqual("".join(it for it in self.HEADLINES if it in page), headline)
