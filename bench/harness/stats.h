/* pinfold's statistics, for the programs that are built for it alone. */
#ifndef STATS_H
#define STATS_H

#include "bench.h"

static inline gc_stats current_stats(void) {
    gc_stats stats = {.struct_size = sizeof stats};
    if (gc_get_stats(&stats) != 0)
        bench_fail(gc_last_error());
    return stats;
}

#endif
