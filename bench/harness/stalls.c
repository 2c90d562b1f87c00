#include "stalls.h"

#include "bench.h"

#include <stdlib.h>

/* A request takes about a microsecond. Times are in nanoseconds. */
enum { STALL = 50000, BUCKET = 50, WINDOW = 10000000, MOST_STALLS = 1 << 22 };

struct stall {
    uint64_t start, end;
};

/* These are in malloc's memory, where no collector scans them. */
static uint64_t *short_intervals; /* a histogram of those under STALL */
static struct stall *stalls;
static size_t stall_count;
static uint64_t ticks, last_tick;

void stalls_start(void) {
    short_intervals = bench_checked(calloc(STALL / BUCKET, sizeof *short_intervals));
    stalls = bench_checked(calloc(MOST_STALLS, sizeof *stalls));
    last_tick = bench_now_ns();
}

void stalls_tick(void) {
    uint64_t now = bench_now_ns();
    if (now - last_tick < STALL)
        short_intervals[(now - last_tick) / BUCKET]++;
    else if (stall_count < MOST_STALLS)
        stalls[stall_count++] = (struct stall){last_tick, now};
    else
        bench_fail("too many stalls to record");
    last_tick = now;
    ticks++;
}

/* Some worst window opens with a stall, so only those need trying. */
static double least_share(void) {
    uint64_t most_lost = 0;
    for (size_t first = 0; first < stall_count; first++) {
        uint64_t close = stalls[first].start + WINDOW, lost = 0;
        for (size_t i = first; i < stall_count && stalls[i].start < close; i++)
            lost += (stalls[i].end < close ? stalls[i].end : close) - stalls[i].start;
        if (lost > most_lost)
            most_lost = lost;
    }
    return 1 - (double)most_lost / WINDOW;
}

static int shorter_first(const void *a, const void *b) {
    const struct stall *x = a, *y = b;
    return (x->end - x->start > y->end - y->start) - (x->end - x->start < y->end - y->start);
}

/* The interval that has `rank` others below it, once the stalls are sorted. */
static double interval_ms(uint64_t rank) {
    for (size_t bucket = 0; bucket < STALL / BUCKET; bucket++) {
        if (rank < short_intervals[bucket])
            return (bucket + 1) * BUCKET / 1e6;
        rank -= short_intervals[bucket];
    }
    return (stalls[rank].end - stalls[rank].start) / 1e6;
}

void stalls_report(void) {
    bench_report("least_share", least_share());
    qsort(stalls, stall_count, sizeof *stalls, shorter_first);
    bench_report("longest_stall_ms", interval_ms(ticks - 1));
    bench_report("percentile_ms", interval_ms(ticks - 1 - ticks / 1000));
}
