/* What `--stats` prints in both examples. */
#ifndef REPORT_H
#define REPORT_H

#include <inttypes.h>
#include <pinfold.h>
#include <stdio.h>

static inline void report_collector(void) {
    gc_stats stats = {.struct_size = sizeof stats};
    fflush(stdout);
    if (gc_get_stats(&stats) != 0) {
        fprintf(stderr, "no statistics: %s\n", gc_last_error());
        return;
    }
    const double megabyte = 1 << 20, millisecond = 1e6;
    fprintf(stderr,
            "what the collector did:\n"
            "  allocated    %.1f MB, in a heap of at most %.1f MB\n"
            "  collections  %" PRIu64 " minor, %" PRIu64 " major\n"
            "  moved        %.2f MB; left %" PRIu64 " pinned objects in place\n"
            "  paused       %.1f ms in all, %.2f ms at most\n",
            stats.allocated_bytes / megabyte, stats.peak_resident_bytes / megabyte,
            stats.minor_collections, stats.major_collections, stats.copied_bytes / megabyte,
            stats.pinned_objects, stats.total_pause_ns / millisecond,
            stats.longest_pause_ns / millisecond);
}

#endif
