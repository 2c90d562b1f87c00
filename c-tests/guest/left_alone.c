// A program that links pinfold has every thread scanned, but can spare some the signal.
// run: plain | stress check | pause parallel | link=static
#include "guest.h"
#include "probe.h"
#include <sys/epoll.h>
#include <sys/select.h>

static struct sleeper *grandchild;

static void *start_another_and_sleep(void *self) {
    grandchild = start_sleeper();
    return sleep_until_woken(self);
}

TEST(new_threads_and_theirs_are_left_alone) {
    CHECK_EQ(gc_leave_new_threads_alone(1), 0);
    struct sleeper *child = start_sleeper_with(pthread_create, start_another_and_sleep);
    CHECK_EQ(gc_leave_new_threads_alone(0), 1);
    struct sleeper *usual = start_sleeper();
    collect_every_way();
    CHECK_EQ(stats().threads, 2);
    CHECK_EQ(wake_sleeper(child) + wake_sleeper(grandchild), 0);
    CHECK_GE(wake_sleeper(usual), 1);
}

static void *allocate_and_sleep(void *self) {
    struct node *list = make_list(100);
    sleep_until_woken(self);
    check_list(list, 100);
    return NULL;
}

TEST(one_that_calls_the_collector_is_scanned_after_all) {
    gc_leave_new_threads_alone(1);
    struct sleeper *sleeper = start_sleeper_with(pthread_create, allocate_and_sleep);
    collect_every_way();
    CHECK_GE(wake_sleeper(sleeper), 1);
}

static void *wait_undisturbed(void *argument) {
    scrub_stack();
    advance(&probe.stage);
    while (stage_of(&probe.stage) < RELEASED)
        CHECK_EQ(poll(NULL, 0, 2), 0);
    return argument;
}

static void hold_above_a_region(void) {
    void *volatile held;
    store_probe(&held);
    CHECK(gc_blocking(wait_undisturbed, &probe) == &probe);
    keep(held);
}

static void hold_as_the_argument(void) { gc_blocking(wait_undisturbed, reveal(probe.hidden)); }

TEST(a_blocking_region_is_not_interrupted_and_keeps_its_callers_objects) {
    check_holder(hold_above_a_region);
    check_holder(hold_as_the_argument);
    CHECK_REFUSED(!gc_blocking(NULL, NULL), "null");
}

static void *break_the_promise(void *way) {
    CHECK_EQ(poll(NULL, 0, 1), 0);
    struct node *list = way ? make_list(3000) : make_untyped_list(3000);
    int rounds = background_rounds();
    EVENTUALLY(background_rounds() > rounds + 2);
    check_list(list, 3000);
    return list;
}

static void *nest(void *way) { return gc_blocking(break_the_promise, way); }

TEST(a_call_inside_a_region_ends_it) {
    start_collecting();
    for (uintptr_t i = 0; i < 8; i++) {
        keep(make_list(10)), keep(make_untyped_list(10));
        check_list(gc_blocking(i & 2 ? nest : break_the_promise, (void *)(i & 1)), 3000);
    }
    stop_collecting();
}

static void *return_a_list(void *unused) { return unused ? NULL : make_list(100); }

static void *join_and_linger(void *thread) {
    struct node *list = join_thread((pthread_t)thread);
    int rounds = background_rounds();
    EVENTUALLY(background_rounds() > rounds + 4);
    return list;
}

TEST(a_result_that_is_joined_in_a_region_is_kept) {
    start_collecting();
    check_list(gc_blocking(join_and_linger, (void *)start_thread(return_a_list, NULL)), 100);
    stop_collecting();
}

static int waiting, finished;

static void *wait_with_all_masked(void *way) {
    sigset_t all;
    struct epoll_event event;
    struct timespec long_time = {.tv_sec = 1000};
    struct node *list = make_list(100);
    int poller = epoll_create1(0);
    sigfillset(&all);
    advance(&waiting);
    while (!stage_of(&finished)) {
        if (way == (void *)0)
            ppoll(NULL, 0, &long_time, &all);
        else if (way == (void *)1)
            pselect(0, NULL, NULL, NULL, &long_time, &all);
        else
            epoll_pwait(poller, &event, 1, -1, &all);
    }
    check_list(list, 100);
    advance(&finished);
    return NULL;
}

// each: timeout=60
TEST(a_wait_that_masks_every_signal_is_stopped) {
    for (uintptr_t way = 0; way < 3; way++)
        start_thread(wait_with_all_masked, (void *)way);
    await_stage(&waiting, 3);
    collect_every_way();
    for (advance(&finished); stage_of(&finished) < 4; usleep(1000))
        gc_collect_minor();
}
