"""The command line: `make bench BENCH='…'`, or `python3 -m bench.runner …`."""

import argparse
import signal
import sys
from collections.abc import Callable

from . import document, interpreter, plot, probes, programs, regions, sweep, throughput
from .process import BUILT
from .session import Session

FROM_WORKLOADS: dict[str, Callable[[throughput.Measured], str]] = {
    "tagged": throughput.tagged,
    "workers": throughput.workers,
    "limit": throughput.limit,
    "untyped": throughput.untyped,
    "tight": throughput.tight,
}
STANDALONE: dict[str, Callable[[Session], str]] = {
    "interpreter": interpreter.interpreter,
    "clients": programs.clients,
    "malloc": programs.malloc,
    "byte-cache": probes.byte_cache,
    "sweep": sweep.sweep,
    "pauses": probes.pauses,
    "fragmentation": probes.fragmentation,
    "nurseries": probes.nurseries,
    "full-collection": probes.full_collection,
    "holes": probes.holes,
    "locality": probes.locality,
    "partitions": probes.partitions,
    "regions": regions.regions,
    "idle-fibers": probes.idle_fibers,
    "ephemerons": probes.ephemerons,
    "images": probes.images,
    "startup": probes.startup,
}
SECTIONS = [*FROM_WORKLOADS, "plot", *STANDALONE]
PLOT = "time-memory.svg"


def parse_arguments() -> argparse.Namespace:
    selectable = {section: throughput.WORKLOADS for section in throughput.NEEDS}
    selectable["interpreter"] = list(interpreter.SCRIPTS)
    selectable["clients"] = programs.names(programs.CLIENTS)
    selectable["malloc"] = programs.names(programs.MALLOC)
    selectable["sweep"] = list(sweep.SHAPES)
    known = sorted({name for names in selectable.values() for name in names})

    parser = argparse.ArgumentParser(
        prog="bench",
        description="Measures pinfold against Boehm, and prints Markdown. The exit status is 1 if "
        "a program fails or a checksum differs; a missed target does not change it.",
        epilog=f"Sections: {', '.join(SECTIONS)}. Workloads and programs: {', '.join(known)}.",
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help="what to measure (everything)")
    add("--only", default="", metavar="A,B", help="only these workloads and programs")
    add("--repeats", type=int, default=1, metavar="N", help="take the median of N runs (1)")
    add("--quick", action="store_true", help="small sizes, which only check the C programs")
    add("--verbose", action="store_true", help="show each command and all of its figures")
    add("--update-docs", action="store_true", help="rewrite those sections of docs/benchmarks.md")
    options = parser.parse_args()

    options.only = frozenset(filter(None, options.only.split(",")))
    for name in options.sections:
        if name not in SECTIONS:
            parser.error(f"no section is called '{name}'; there are {', '.join(SECTIONS)}")
    for name in options.only - set(known):
        parser.error(f"no workload or program is called '{name}'; there are {', '.join(known)}")
    if options.only and not options.sections:
        options.sections = [key for key, names in selectable.items() if options.only & set(names)]
    for name in options.sections:
        if options.only and name in selectable and not options.only & set(selectable[name]):
            parser.error(f"--only leaves nothing in section '{name}'")
    if options.repeats < 1:
        parser.error("--repeats takes a count of 1 or more")
    if options.update_docs and (options.quick or options.only):
        parser.error("--update-docs takes whole sections at full size: drop --quick and --only")
    if not (BUILT / "measure").exists():
        parser.error("the benchmarks are not built; run `make bench`")
    return options


def main() -> int:
    options = parse_arguments()
    session = Session(options.repeats, options.quick, options.only, options.verbose)
    sections = [name for name in SECTIONS if name in (options.sections or SECTIONS)]

    def publish(name: str, content: str) -> None:
        print(f"## {name}\n\n{content}", flush=True)
        if options.update_docs:
            document.update(name, content)

    publish("machine", document.machine(session))
    measured = throughput.measure(session, sections)
    for name in sections:
        if name in FROM_WORKLOADS:
            publish(name, FROM_WORKLOADS[name](measured))
        elif name in STANDALONE:
            publish(name, STANDALONE[name](session))
        else:
            path = (document.PAGE.parent if options.update_docs else BUILT) / PLOT
            path.write_text(plot.draw(measured), encoding="utf-8")
            publish(name, f"![Time against memory]({PLOT if options.update_docs else path})\n")
    if session.failures:
        print(f"bench: failed runs: {len(session.failures)}", file=sys.stderr)
    return 1 if session.failures else 0


if __name__ == "__main__":
    # Unwinding ends the benchmark that is running, which has a session of its own.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
