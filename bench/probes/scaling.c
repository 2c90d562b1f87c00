/* Threads that each do the same work and share nothing. With private=1 each has a private nursery;
 * with bystander=1 only the main thread has one, and it just waits. */
#include "tree.h"

enum { RECENT = 16, KEPT_DEPTH = 15 };

static long rounds;
static bool private;

static uint64_t work(__attribute__((unused)) long index) {
    if (private && gc_private_nursery(1) != 0)
        bench_fail(gc_last_error());
    struct tree *kept = new_tree(KEPT_DEPTH), *recent[RECENT] = {NULL};
    uint64_t seed = 1, sum = 0;
    for (long i = 0; i < rounds; i++) {
        struct tree **slot = &recent[i % RECENT];
        sum = mix(sum, *slot ? count_nodes(*slot) : 0);
        *slot = new_tree(4 + random_below(&seed, 5));
    }
    return mix(sum, count_nodes(kept));
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long threads = bench_option("threads", 2, 2);
    rounds = bench_option("rounds", 200000, 2000);
    private = bench_option("private", 0, 0);
    bool bystander = bench_option("bystander", 0, 0);
    bench_start();
    define_tree();
    if (bystander && gc_private_nursery(1) != 0)
        bench_fail(gc_last_error());
    return bench_finish(bench_on_threads(threads, work));
}
