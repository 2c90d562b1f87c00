// A thread that allocates little holds little.
// run: plain | api=boehm
// each: except="old-glibc: the room for a thread's keys counts as used, though it is not touched"
#include "pages.h"

enum { THREADS = 500, SIZES = 20 };
static pthread_barrier_t barrier;
static int allocated;

static void *allocate_and_idle(void *unused) {
    struct node *mine[SIZES];
    for (size_t i = 0; i < SIZES; i++)
        mine[i] = sealed(gc_alloc(32 + i * 24), i);
    advance(&allocated);
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    for (size_t i = 0; i < SIZES; i++)
        CHECK_NODE(mine[i], i);
    return unused;
}

TEST(idle_threads_share_their_spans) {
    pthread_t threads[THREADS];
    keep(gc_alloc(8));
    pthread_barrier_init(&barrier, NULL, THREADS + 1);
    // One at a time: a thread that finds a span in use by another takes a new one.
    for (size_t i = 0; i < THREADS; i++) {
        threads[i] = start_thread(allocate_and_idle, NULL);
        await_stage(&allocated, i + 1);
    }
    pthread_barrier_wait(&barrier);
    // Each has asked for 5 KiB.
    CHECK_LE(stats().used_bytes, THREADS * 8 * KIB);
    CHECK_LE(stats().resident_bytes, THREADS * (8 * KIB + 3 * PAGE) + 3 * MIB);
    collect_every_way();
    pthread_barrier_wait(&barrier);
    for (size_t i = 0; i < THREADS; i++)
        join_thread(threads[i]);
}
