/* A producer and a consumer that share every object: the worst case for private nurseries. The
 * messages go through a ring in the heap, and the two threads meet once for each batch. */
#include "tree.h"

#include <errno.h>
#include <semaphore.h>

enum { BATCH = 512, BATCHES_IN_RING = 8 };

static long batches;
static bool private;
static struct tree **ring;
static sem_t empty, full;

static void take(sem_t *semaphore) {
    while (sem_wait(semaphore) != 0)
        if (errno != EINTR)
            bench_fail("cannot wait for the other thread");
}

static uint64_t work(long index) {
    if (private && gc_private_nursery(1) != 0)
        bench_fail(gc_last_error());
    bool producer = index == 0;
    uint64_t seed = 1, sum = 0;
    for (long batch = 0; batch < batches; batch++) {
        struct tree **slots = &ring[batch % BATCHES_IN_RING * BATCH];
        take(producer ? &empty : &full);
        for (int i = 0; i < BATCH; i++) {
            if (producer) {
                gc_write(ring, &slots[i], new_tree(1 + random_below(&seed, 3)));
            } else {
                sum = mix(sum, count_nodes(slots[i]));
                gc_write(ring, &slots[i], NULL);
            }
        }
        sem_post(producer ? &full : &empty);
    }
    return sum;
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    batches = bench_option("batches", 10000, 60);
    private = bench_option("private", 0, 0);
    bench_start();
    define_tree();
    ring = bench_new_table(BATCH * BATCHES_IN_RING);
    sem_init(&empty, 0, BATCHES_IN_RING);
    sem_init(&full, 0, 0);
    return bench_finish(bench_on_threads(2, work));
}
