/* The harness on pinfold, with tagged objects. */
#include "collector.h"
#include "stats.h"

static bool in_region;
static gc_region region;

void collector_prepare(void) { in_region = bench_option("region", 0, 0); }

void collector_start(void) {
    if (in_region && !(region = gc_region_new("benchmark", 0)))
        bench_fail(gc_last_error());
    collector_start_thread();
}

void collector_start_thread(void) {
    if (region)
        gc_region_enter(region);
}

double collector_live_bytes(void) {
    gc_collect();
    return current_stats().live_bytes;
}

void collector_report(void) {
    gc_stats stats = current_stats();
    bench_report("allocated_bytes", stats.allocated_bytes);
    bench_report("copied_bytes", stats.copied_bytes);
    bench_report("collections", stats.collections);
    bench_report("major_collections", stats.major_collections);
    bench_report("total_pause_ms", stats.total_pause_ns / 1e6);
    bench_report("minor_pause_ms", (stats.total_pause_ns - stats.old_pause_ns) / 1e6);
    bench_report("workers", stats.workers);
    bench_report("longest_pause_ms", stats.longest_pause_ns / 1e6);
}
