"""Rewrites the marked regions of the benchmarks page, and describes the machine."""

import os
import platform
import re
from pathlib import Path

from .process import ROOT
from .session import Session

PAGE = ROOT / "docs" / "benchmarks.md"


def replace_region(page: str, name: str, content: str) -> str:
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    before, _, rest = page.partition(begin)
    _, found, after = rest.partition(end)
    if not found:
        raise LookupError(f"the page has no region from {begin} to {end}")
    return f"{before}{begin}\n\n{content.strip()}\n\n{end}{after}"


def update(name: str, content: str) -> None:
    page = replace_region(PAGE.read_text(encoding="utf-8"), name, content)
    PAGE.write_text(page, encoding="utf-8")


def machine(session: Session) -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    kernel = ".".join(platform.release().split(".")[:2])
    runs = "a single run" if session.repeats == 1 else f"the median of {session.repeats} runs"
    text = (
        f"{model[1] if model else platform.machine()}, {len(os.sched_getaffinity(0))} CPUs, "
        f"{memory:.0f} GB, Linux {kernel}, {' '.join(platform.libc_ver())}. Each figure is {runs}."
    )
    if session.quick:
        text += " The sizes are the quick ones, so the figures mean nothing."
    inherited = [
        f"`{name}={value}`"
        for name, value in sorted(os.environ.items())
        if name.startswith(("PINFOLD_", "GC_")) or name == "LD_PRELOAD"
    ]
    return text + (f" Every run inherited {', '.join(inherited)}.\n" if inherited else "\n")
