// The C library starts a timer's threads itself. musl keeps one, and clears its thread-locals after
// each call.
// run: plain | check parallel
// each: timeout=60
#include "heap.h"
#include <signal.h>
#include <time.h>

#ifdef TARGET_OLD_GLIBC // Its librt starts a helper with pthread_create, so that is known too.
enum { LASTING_THREADS = 2 };
#else
enum { LASTING_THREADS = 1 };
#endif

static int calls;

static void on_time(union sigval unused) {
    (void)unused;
    struct node *list = make_list(1000);
    if (stage_of(&calls) % 4 == 3)
        collect_every_way();
    check_list(list, 1000);
    advance(&calls);
}

TEST(collections_come_during_and_between_the_calls_of_a_timer) {
    struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_notify_function = on_time};
    timer_t timer;
    gc_collect();
    CHECK_EQ(timer_create(CLOCK_MONOTONIC, &event, &timer), 0);
    for (int call = 1; call <= 12; call++) {
        CHECK_EQ(timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 1}, NULL), 0);
        await_stage(&calls, call);
        if (call % 3 == 0)
            EVENTUALLY((gc_collect(), stats().threads == LASTING_THREADS));
    }
    CHECK_EQ(timer_delete(timer), 0);
}
