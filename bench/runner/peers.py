"""Rivals that a program does not come with: a Boehm that matches pinfold, and other mallocs."""

import math
import os
from collections.abc import Callable
from ctypes.util import find_library
from dataclasses import replace

from .process import BUILT, Command
from .session import Results, Session
from .tables import MB

Step = Command | Callable[[Results], Command | None]
Peer = Callable[[Session, Command], Step]
"""Makes the rival's run from the program's plain one."""

ALLOCATORS = ["mimalloc", "jemalloc"]
MOST_MARKERS = 16
"""Boehm's own limit."""


def boehm_given(plain: Command, heap: float) -> Command:
    markers = min(len(os.sched_getaffinity(0)), MOST_MARKERS)
    settings = {
        "LD_PRELOAD": str(BUILT / "peers" / "markers.so"),
        "GC_MARKERS": str(markers),
        "GC_INITIAL_HEAP_SIZE": str(int(max(heap, MB))),
    }
    return replace(plain, settings=plain.settings | settings, proof=f"markers={markers}")


def matched_boehm(session: Session, plain: Command) -> Step:
    """Boehm on every core, with the first heap that brings its peak to that of "pinfold".

    A process is more than its heap, so one trial with all of that peak finds what to take off.
    """
    command: Command | None = None
    tried = False

    def step(results: Results) -> Command | None:
        nonlocal command, tried
        peak = results["pinfold"]["resident"]
        if not tried and not math.isnan(peak):
            tried = True
            (trial,) = session.interleave({"trial": boehm_given(plain, peak)}, 1).values()
            if not trial.failed:
                command = boehm_given(plain, peak - max(trial["resident"] - peak, 0))
        return command

    return step


def allocator(library: str) -> Peer:
    """`library` is a file name, which the loader looks for."""
    settings = {"LD_PRELOAD": f"{BUILT / 'peers' / 'whose_malloc.so'}:{library}"}
    return lambda _, plain: replace(
        plain, settings=plain.settings | settings, proof=f"malloc={library}"
    )


def installed_allocators() -> dict[str, Peer]:
    return {name: allocator(library) for name in ALLOCATORS if (library := find_library(name))}
