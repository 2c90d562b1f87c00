#!/usr/bin/env python3
"""Shows that the tests can fail: breaks the collector in a scratch copy, one way at a time."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass

from directives import TESTS
from run import ROOT

SCRATCH = ROOT / "target/mutants"
QUICK_BUILD = os.environ | {"CARGO_INCREMENTAL": "1", "CARGO_PROFILE_RELEASE_CODEGEN_UNITS": "64"}


@dataclass(frozen=True)
class Mutant:
    """Replaces the only occurrence of `old`. Some run that matches `caught_by` must then fail:
    a C test, or a unit test if the filter has `::` in it."""

    file: str
    old: str
    new: str
    caught_by: str

    def applied_to(self, text: str) -> str:
        if text.count(self.old) != 1:
            raise ValueError(f"{self.file} does not have exactly one `{self.old}`")
        return text.replace(self.old, self.new)


MODELS = "models::every_ordering"

MUTANTS = {
    "barrier": Mutant(
        "src/mutator/barrier.rs",
        "        slots.push(Remembered::new(slot, field));",
        "let _ = (slot, field);",
        "native/generations:old_objects_keep_young_children",
    ),
    "cards": Mutant(
        "src/mutator/barrier.rs",
        "return self.remember_cards(written);",
        "return;",
        "native/bulk_stores:shifted_elements",
    ),
    "region-stores": Mutant(
        "src/mutator/barrier.rs",
        "self.stamp_at(slot.addr());",
        "",
        "native/region_closing:whatever_holds",
    ),
    "region-marking": Mutant(
        "src/mutator/barrier.rs",
        "if heap.regions.in_use() {",
        "if heap.regions.is_watching() {",
        "native/region_closing:an_object_that_is_stored",
    ),
    "region-pages": Mutant(
        "src/heap/pages.rs",
        "self.heap.stamp(id);",
        "",
        "native/region_closing:whatever_holds",
    ),
    "region-tables": Mutant(
        "src/heap/regions/stamps.rs",
        "self.regions.in_use() && self.is_watched_at(addr)",
        "false",
        "native/region_closing:whatever_holds",
    ),
    "old-values": Mutant(
        "src/collect/condemn.rs",
        "self.flag_in_hand(snapshot, State::BUMP | State::AGED);",
        "",
        "regressions/stopped_store",
    ),
    "in-place": Mutant(
        "src/collect/ambiguous.rs",
        "self.has_met_young |= state.any(State::YOUNG);",
        "",
        "native/in_place:",
    ),
    "shading": Mutant(
        "src/mutator/barrier.rs",
        "self.shade(target);",
        "",
        "native/concurrent:pointers_move_behind_the_marker",
    ),
    "publishing": Mutant(
        "src/mutator/barrier.rs",
        "word = self.publish_word(word);",
        "",
        "native/private:every_way_of_publishing",
    ),
    "pinning": Mutant(
        "src/collect/evacuate.rs",
        "header.has(Header::PINNED | Header::KEPT) || private",
        "private",
        "native/generations:a_pin_holds_one_object",
    ),
    "end-of-marking": Mutant(
        "src/collect/concurrent.rs",
        "tracer.push_rewritten(look);",
        "",
        "native/concurrent:a_heap_without_types",
    ),
    "fibers": Mutant(
        "src/collect/fibers.rs",
        ".filter(|&(_, word)| holds_young(word))",
        ".take(0)",
        "native/fibers:suspended_stacks_are_roots",
    ),
    "thread-locals": Mutant(
        "src/collect/roots.rs",
        "locals.each(own.stack, sp, |words| self.add(Source::Locals(tid), words));",
        "",
        "faults/hiding_places:a_thread_local ",
    ),
    "registers": Mutant(
        "src/os/cpu/x86_64/mod.rs",
        '"push \\\\register",',
        '"push 0",',
        "faults/registers:a_callee_saved_register",
    ),
    "counts": Mutant(
        "src/heap/sweep.rs",
        "self.usage.add_old(Load::Tagged, marked as isize - used as isize);",
        "let _ = used;",
        "native/sampled:a_correct_program",
    ),
    "free-bits": Mutant(
        "src/heap/bump.rs",
        "self.tables.starts.clear_words(id.words());",
        "",
        "native/sampled:a_correct_program",
    ),
    "new-large-objects": Mutant(
        "src/collect/check/shadow.rs",
        ".any(State::YOUNG | State::FRESH)",
        ".any(State::YOUNG)",
        "native/sampled:large_immutable_objects",
    ),
    "past-the-end": Mutant(
        "src/collect/ambiguous.rs",
        "self.ambiguous_root(addr - 1, true);",
        "",
        "faults/hiding_places:one_past_the_end",
    ),
    "late-black": Mutant("src/collect/words.rs", " && !self.rules.concurrent;", ";", MODELS),
    "new-span": Mutant(
        "src/heap/pages.rs",
        "if self.asked.contains(&id) {",
        "if true {",
        "pages::tests::a_write_to_a_span",
    ),
    "dead-struct": Mutant("src/mutator/private.rs", ".find_live(addr)", ".find(addr)", MODELS),
}


def copy_sources() -> None:
    listed = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True)
    shutil.rmtree(SCRATCH / "tree", ignore_errors=True)
    for name in filter(None, listed.split("\0")):
        (SCRATCH / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, SCRATCH / "tree" / name)


def cargo(verb: str, *words: str) -> subprocess.CompletedProcess[str]:
    command = ["cargo", verb, "--lib", f"--target-dir={SCRATCH}", *words]
    return subprocess.run(
        command, cwd=SCRATCH / "tree", env=QUICK_BUILD, capture_output=True, text=True, check=False
    )


def failures(filters: list[str]) -> list[str]:
    """Builds the scratch copy as it is, and returns the tests that fail on it."""
    units, others = ([text for text in filters if ("::" in text) == it] for it in (True, False))
    return (unit_failures(units) if units else []) + (c_failures(others) if others else [])


def unit_failures(filters: list[str]) -> list[str]:
    done = cargo("test", "--", *filters)
    outcomes = re.findall(r"^test (\S+) \.\.\. (ok|FAILED)$", done.stdout, re.MULTILINE)
    if not outcomes:
        sys.exit(f"no unit test ran for {', '.join(filters)}\n{done.stderr}")
    return [name for name, outcome in outcomes if outcome == "FAILED"]


def c_failures(filters: list[str]) -> list[str]:
    built = cargo("build", "--release")
    if built.returncode != 0:
        sys.exit(built.stderr)
    folders = [f"--library-dir={SCRATCH / 'release'}", f"--output-dir={SCRATCH / 'c-tests'}"]
    command = [str(TESTS / "run.py"), "--timeout=60", *folders, *filters]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode not in (0, 1):
        sys.exit(done.stderr)
    lines = done.stdout.splitlines()
    return [line.split(maxsplit=2)[2] for line in lines if line.startswith("failed ")]


def is_caught(name: str, mutant: Mutant) -> bool:
    path = SCRATCH / "tree" / mutant.file
    original = path.read_text(encoding="utf-8")
    path.write_text(mutant.applied_to(original), encoding="utf-8")
    failed = failures([mutant.caught_by])
    path.write_text(original, encoding="utf-8")
    print(f"{name}: caught by {failed[0]}" if failed else f"{name}: SURVIVED", flush=True)
    return bool(failed)


def main() -> int:
    names = sys.argv[1:] or list(MUTANTS)
    if not set(names) <= set(MUTANTS):
        sys.exit(f"usage: {sys.argv[0]} [MUTANT...], of: {', '.join(MUTANTS)}")
    copy_sources()
    if failed := failures([MUTANTS[name].caught_by for name in names]):
        sys.exit(f"these fail with no mutation, and so prove nothing: {', '.join(failed)}")
    caught = [is_caught(name, MUTANTS[name]) for name in names]
    print(f"{caught.count(True)} caught, {caught.count(False)} survived")
    return int(not all(caught))


if __name__ == "__main__":
    sys.exit(main())
