// Every way of joining a thread lets go of its result.
#include "probe.h"
#include <time.h>

static void *end_with_probe(void *unused) {
    (void)unused;
    return reveal(probe.hidden);
}

static void start_and_join(void) {
    struct timespec until;
    clock_gettime(CLOCK_MONOTONIC, &until);
    until.tv_sec += 60;
    void *result;
    pthread_t thread = start_thread(end_with_probe, NULL);
    CHECK_EQ(pthread_clockjoin_np(thread, &result, CLOCK_MONOTONIC, &until), 0);
    CHECK_EQ(hide(result), probe.hidden);
}

// each: except="musl: it has no such function"
TEST(a_result_is_dropped_after_a_join_with_a_clock) {
    plant(0);
    elsewhere(start_and_join);
    probe.anchor = NULL;
    expect_freed();
}
