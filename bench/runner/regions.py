"""What regions cost in memory, to close, and to run in."""

from .session import Session
from .tables import at_most, geometric_mean, milliseconds, percent, ratio, targets
from .throughput import WORKLOADS

KB = 1 << 10
MANY = 1000
GROWTH = 2


def _kilobytes(size: float) -> str:
    return f"{size / KB:.1f} KB"


def regions(session: Session) -> str:
    plan = {"many": session.program("pinfold", "regions", f"count={MANY}")}
    each = session.interleave(plan)["many"]["bytes_each"]
    rows = [at_most(f"resident memory for each of {MANY:,}", each, 64 * KB, _kilobytes)]

    sizes = (8, 16) if session.quick else (16, 512)
    for sort, option in {"tagged": "untyped=0", "untyped": "untyped=1"}.items():
        plan = {
            str(n): session.program("pinfold", "regions", f"megabytes={n}", option) for n in sizes
        }
        done = session.interleave(plan, same_checksum=False)
        small, large = (series["close_ms"] for series in done.values())
        what = f"closing beside {sizes[1]} MiB, {sort} ({milliseconds(large)})"
        what += f" against {sizes[0]} MiB ({milliseconds(small)})"
        rows.append(at_most(what, ratio(large, small), GROWTH))

    slower = {}
    for name in WORKLOADS:
        plan = {str(n): session.program("pinfold", name, f"region={n}") for n in (0, 1)}
        outside, inside = session.interleave(plan).values()
        slower[name] = ratio(inside["seconds"], outside["seconds"])
    worst = max(slower, key=lambda name: slower[name])
    mean = geometric_mean(slower.values())
    rows.append(at_most("time added to the nine benchmarks: mean", mean - 1, 0.05, percent))
    rows.append(at_most(f"the same at worst ({worst})", slower[worst] - 1, 0.05, percent))
    return targets(*rows)
