"""The programs of bench/probes, each of which measures one property of the collector."""

import math
import re
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

from .process import BUILT, Command
from .session import Session
from .tables import (
    MB,
    at_least,
    at_most,
    count,
    duration,
    megabytes,
    memory_target,
    milliseconds,
    most,
    number,
    pair,
    percent,
    ratio,
    table,
    targets,
    times,
    verdict,
)

PAUSE_GOAL_MS = 5
STARTS = 51
NOISE = 0.05
CROWD = 64


def full_collection(session: Session) -> str:
    one, two = session.interleave(
        {n: session.program("pinfold", "full_collection", PINFOLD_THREADS=n) for n in "12"}
    ).values()
    alone, together = one["collection_ms"], two["collection_ms"]
    what = f"two threads ({milliseconds(together)}) against one ({milliseconds(alone)})"
    return targets(at_least(what, alone / together, 1.5))


def startup(session: Session) -> str:
    plan = {
        build: Command([str(BUILT / build / "startup")], harnessed=False)
        for build in ("boehm", "pinfold")
    }
    boehm, own = session.interleave(plan, 3 if session.quick else STARTS).values()
    own_ms, boehm_ms = 1000 * own["seconds"], 1000 * boehm["seconds"]
    time = f"time ({pair(own_ms, 1000 * own['processor'], milliseconds)})"
    time += f" over Boehm's ({pair(boehm_ms, 1000 * boehm['processor'], milliseconds)})"
    memory = f"memory ({megabytes(own['resident'])}) over Boehm's ({megabytes(boehm['resident'])})"
    return targets(
        at_most(time, own_ms - boehm_ms, 1, milliseconds),
        at_most(memory, own["resident"] - boehm["resident"], 2 * MB, megabytes),
    )


def images(session: Session) -> str:
    (run,) = session.interleave({"image": session.program("pinfold", "image")}).values()
    figures = {
        "save": "save_ms",
        "load": "load_ms",
        "read into new memory": "read_ms",
        "read through one buffer": "read_through_ms",
    }
    row = [megabytes(run["file_bytes"]), *(milliseconds(run[name]) for name in figures.values())]
    goal = at_most("loading against reading into new memory", run["load_ms"] / run["read_ms"], 3)
    return table(["file", *figures], [row]) + "\n" + targets(goal)


def idle_fibers(session: Session) -> str:
    (run,) = session.interleave({"idle": session.program("pinfold", "idle_fibers")}).values()
    alone, beside = run["alone_ms"], run["with_fibers_ms"]
    what = f"added by the fibers ({milliseconds(beside)} against {milliseconds(alone)})"
    return targets(at_most(what, beside / alone - 1, 0.1, percent))


def _instructions(session: Session, command: Command) -> float:
    with tempfile.TemporaryDirectory() as directory:
        profile = Path(directory) / "profile"
        valgrind = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={profile}"]
        counted = replace(command, arguments=valgrind + command.arguments)
        if session.interleave({"counted": counted}, 1)["counted"].failed:
            return math.nan
        total = re.search(r"^summary: (\d+)", profile.read_text(), re.MULTILINE)
    if not total:
        session.fail(f"{counted}: callgrind wrote no summary")
    return float(total[1]) if total else math.nan


def ephemerons(session: Session) -> str:
    if not shutil.which("valgrind"):
        return "Skipped, because valgrind is not installed.\n"
    short = 1000 if session.quick else 10_000
    empty, fewer, more = (
        _instructions(
            session, session.program("pinfold", "ephemerons", f"length={n}", PINFOLD_THREADS="1")
        )
        for n in (0, short, 10 * short)
    )
    what = f"instructions for {10 * short:,} links ({count(more - empty)})"
    what += f" against {short:,} ({count(fewer - empty)})"
    return targets(at_most(what, ratio(more - empty, fewer - empty), 15))


def nurseries(session: Session) -> str:
    def scaling(build: str, threads: int, *options: str) -> Command:
        return session.program(build, "scaling", f"threads={threads}", *options)

    def both_ways(name: str) -> dict[str, Command]:
        return {f"{name} {n}": session.program("pinfold", name, f"private={n}") for n in (0, 1)}

    share_of_work = ["rounds=200" if session.quick else "rounds=50000"]
    done = session.interleave(
        {
            "private 1": scaling("pinfold", 1, "private=1"),
            "private 2": scaling("pinfold", 2, "private=1"),
            "shared 1": scaling("pinfold", 1),
            "shared 2": scaling("pinfold", 2),
            "boehm 1": scaling("boehm", 1),
            "boehm 2": scaling("boehm", 2),
            "bystander 1": scaling("pinfold", 1, "bystander=1"),
            "crowd": scaling("pinfold", CROWD, "private=1", *share_of_work),
        },
        same_checksum=False,
    )
    for threads in "12":
        alike = [series for key, series in done.items() if key.endswith(threads)]
        if len({run.checksum for series in alike for run in series.runs}) > 1:
            session.fail(f"scaling: the checksums differ with threads={threads}")
    done |= session.interleave(both_ways("sleeper")) | session.interleave(both_ways("handoff"))
    time = {key: series["seconds"] for key, series in done.items()}

    labels = {"private": "private nurseries", "shared": "one shared nursery", "boehm": "Boehm"}
    gain = {key: 2 * time[f"{key} 1"] / time[f"{key} 2"] for key in labels}
    rows = [
        [label, duration(done[f"{key} 1"]), duration(done[f"{key} 2"]), times(gain[key])]
        for key, label in labels.items()
    ]
    without, with_private = (done[f"sleeper {n}"]["interruptions"] for n in (0, 1))
    sleeper = f"a sleeper's interruptions: {count(with_private)}, against {count(without)} without"
    handoff = "producer and consumer, time added: "
    handoff += f"{duration(done['handoff 1'])}, against {duration(done['handoff 0'])} without"
    bystander = "time added to a thread that does not opt in when another does"
    stopped = done["crowd"]["total_pause_ms"] / 1000
    serial = f"serial share of {CROWD} threads: {number(stopped, ' s')} of pauses"
    serial += f" in {duration(done['crowd'])}"
    goals = targets(
        at_least("throughput of two threads against one", gain["private"], 1.8),
        at_least("against Boehm's on two threads", time["boehm 2"] / time["private 2"], 4),
        at_most(serial, stopped / done["crowd"]["processor"], 0.015, percent),
        at_most(sleeper, with_private / max(without, 1), 0.1, percent),
        at_most(handoff, time["handoff 1"] / time["handoff 0"] - 1, 0.15, percent),
        at_most(bystander, time["bystander 1"] / time["shared 1"] - 1, NOISE, percent),
    )
    return table(["", "one thread", "two threads", "throughput"], rows) + "\n" + goals


def byte_cache(session: Session) -> str:
    ways = {"tagged": "pinfold", "untyped": "preloaded", "Boehm": "boehm"}
    done = {
        f"{size:,} bytes": session.interleave(
            {name: session.program(way, "byte_cache", f"bytes={size}") for name, way in ways.items()}
        )
        for size in (200, 2000, 50000)
    }
    rows = [
        [size]
        + [
            cell
            for name in ways
            for cell in (duration(results[name]), megabytes(results[name]["resident"]))
        ]
        for size, results in done.items()
    ]
    goals = [
        memory_target(
            {
                f"{name}, {size}": (results[name]["resident"], results["Boehm"]["resident"])
                for size, results in done.items()
            },
            bound,
            "Boehm's",
        )
        for name, bound in (("tagged", 1.5), ("untyped", 1.25))
    ]
    heading = ["mean value", *(cell for name in ways for cell in (name, "peak"))]
    return table(heading, rows) + "\n" + targets(*goals)


def pauses(session: Session) -> str:
    def serve(size: int) -> dict[str, Command]:
        option, goal = f"megabytes={size}", str(PAUSE_GOAL_MS)
        return {
            "Boehm": session.program("boehm", "server", option),
            "tagged, no goal": session.program("pinfold", "server", option),
            "tagged": session.program("pinfold", "server", option, PINFOLD_PAUSE_MS=goal),
            "untyped": session.program("preloaded", "server", option, PINFOLD_PAUSE_MS=goal),
        }

    few, many = (1, 4) if session.quick else (40, 400)
    done = {size: session.interleave(serve(size)) for size in (few, many)}
    rows = [
        [
            f"{name}, {size} MB",
            milliseconds(series["longest_stall_ms"]),
            number(1000 * series["percentile_ms"], " µs"),
            percent(series["least_share"]),
            duration(series),
            megabytes(series["resident"]),
        ]
        for size, results in done.items()
        for name, series in results.items()
    ]
    stall = {name: series["longest_stall_ms"] for name, series in done[many].items()}
    flat = 2 * done[few]["tagged"]["longest_stall_ms"] + PAUSE_GOAL_MS
    cost, lead = (
        most(each["tagged"]["seconds"] / each[rival]["seconds"] for each in done.values())
        for rival in ("tagged, no goal", "Boehm")
    )
    peaks = {
        f"{name}, {size} MB": (results[name]["resident"], results["Boehm"]["resident"])
        for size, results in done.items()
        for name in ("tagged", "untyped")
    }

    def share(name: str) -> float:
        return done[many][name]["least_share"]

    shorter = f"longest stall at {many} MB, times shorter than Boehm's"
    growth = f"tagged, that stall against twice the one at {few} MB plus the goal"
    goals = targets(
        at_least(f"tagged, {shorter}", stall["Boehm"] / stall["tagged"], 20),
        at_most(growth, stall["tagged"], flat, milliseconds),
        at_most("tagged, time added by the goal, at the worse size", cost - 1, 0.2, percent),
        at_least("tagged, speed-up over Boehm, at the worse size", 1 / lead, 1),
        at_least(f"untyped, {shorter}", stall["Boehm"] / stall["untyped"], 5),
        at_most("untyped, that stall", stall["untyped"], 6, milliseconds),
        *(
            at_least(f"{name}, least share at {many} MB", share(name), least, percent)
            for name, least in (("tagged", 0.4), ("untyped", 0.25))
        ),
        memory_target(peaks, 2, "Boehm's"),
    )
    heading = ["", "longest stall", "99.9th percentile", "least share of 10 ms", "time", "peak"]
    return table(heading, rows) + "\n" + goals


def fragmentation(session: Session) -> str:
    command = session.program("pinfold", "fragmentation", PINFOLD_PAUSE_MS=str(PAUSE_GOAL_MS))
    (run,) = session.interleave({"goal": command}).values()
    before, after = run["lost_before"], run["lost_after"]
    what = f"fall in the space lost, from {megabytes(before)} to {megabytes(after)}"
    stops = f"full stops meanwhile (the longest stall is {milliseconds(run['longest_stall_ms'])})"
    return targets(
        at_least(what, 1 - ratio(after, before), 0.9, percent),
        at_most(stops, run["full_stops"], 0, count),
    )


def partitions(session: Session) -> str:
    done = session.interleave(
        {
            name: session.program("pinfold", "partitions", f"declared={declared}")
            for declared, name in enumerate(["undeclared", "declared"])
        }
    )
    rows = [
        [
            name,
            milliseconds(series["old_pause_ms"]),
            count(series["partition_collections"]),
            megabytes(series["resident"]),
            duration(series),
        ]
        for name, series in done.items()
    ]
    time, memory = (
        ratio(done["declared"][figure], done["undeclared"][figure])
        for figure in ("old_pause_ms", "resident")
    )
    goal = [
        "declared against undeclared: time in old collections, or peak memory",
        f"{percent(time)}, {percent(memory)}",
        "≤ 33%, or ≤ 67%",
        verdict(time <= 1 / 3 or memory <= 2 / 3),
    ]
    heading = ["fields", "in old collections", "partition collections", "peak", "time"]
    return table(heading, rows) + "\n" + targets(goal)


def holes(session: Session) -> str:
    done = session.interleave(
        {n: session.program("pinfold", "holes", PINFOLD_THREADS=n) for n in ("2", "32")}
    )
    rows = []
    for workers, series in done.items():
        lost, copied = series["hole_bytes"], series["moved_bytes"]
        what = f"{workers} workers: {megabytes(lost)} of holes in {megabytes(copied)} copied"
        rows.append(at_most(what, ratio(lost, lost + copied), 0.01, percent))
    return targets(*rows)


def locality(session: Session) -> str:
    (run,) = session.interleave({"search": session.program("pinfold", "locality")}).values()
    before, after = run["before_ns"], run["after_ns"]
    what = f"a search after ({number(after, ' ns')}) against before ({number(before, ' ns')})"
    return targets(at_least(what, before / after, 1.3))
