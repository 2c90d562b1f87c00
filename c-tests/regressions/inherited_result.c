// glibc gives a new thread the stack of a joined one, with that thread's result still in it.
// run: plain
#include "pinfold.h"
#include "test.h"

static int stage;

static void *make_result(void *unused) {
    (void)unused;
    void *result = gc_alloc_atomic(64 * MIB);
    // Or the next object would begin just past the result's end, and its address would hold both.
    keep(gc_alloc_atomic(64 * KIB));
    return result;
}

static void *linger(void *unused) {
    keep(gc_alloc(16));
    advance(&stage);
    await_stage(&stage, 2);
    return unused;
}

static NOINLINE void join_and_drop(void) { CHECK(join_thread(start_thread(make_result, NULL))); }

TEST(a_new_thread_does_not_keep_the_result_of_an_old_one) {
    join_and_drop();
    pthread_t thread = start_thread(linger, NULL);
    await_stage(&stage, 1);
    scrub_stack();
    gc_collect();
    gc_stats stats = {.struct_size = sizeof stats};
    CHECK_EQ(gc_get_stats(&stats), 0);
    CHECK_LE(stats.live_bytes, MIB);
    advance(&stage);
    join_thread(thread);
}
