/* What idle fibers add to a minor collection: the same collections are timed before the fibers
 * exist and after. Each fiber holds an object on its stack, and each collection copies one tree. */
#include "tasks.h"
#include "tree.h"

enum { SURVIVOR_DEPTH = 13, MOST_SAMPLES = 300 };

static uint64_t sum;

static void idle(long index) {
    struct tree *held = new_tree(index % 2);
    for (;;) {
        task_wait();
        sum = mix(sum, count_nodes(held));
    }
}

static double time_minor_collections(long count) {
    double times[MOST_SAMPLES];
    gc_collect();
    for (long i = 0; i < count; i++) {
        struct tree *survivor = new_tree(SURVIVOR_DEPTH);
        uint64_t started = bench_now_ns();
        gc_collect_minor();
        times[i] = (bench_now_ns() - started) / 1e6;
        sum = mix(sum, count_nodes(survivor));
    }
    return bench_median(times, count);
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long fibers = bench_option("fibers", 100000, 1000);
    long samples = bench_option("samples", MOST_SAMPLES, 5);
    if (samples > MOST_SAMPLES)
        bench_fail("too many samples");
    tasks_reserve(fibers);
    bench_start();
    define_tree();

    bench_report("alone_ms", time_minor_collections(samples));
    for (long i = 0; i < fibers; i++)
        task_spawn(i, idle);
    bench_report("with_fibers_ms", time_minor_collections(samples));
    for (long i = 0; i < fibers; i++)
        task_resume(i);
    return bench_finish(sum);
}
