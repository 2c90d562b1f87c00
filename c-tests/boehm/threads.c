// Threads: the wrappers, registration, blocking regions, stopping and suspending.
// run: link=boehm | link=preload | link=preload stress check

#include "boehm.h"

#include <errno.h>
#include <gc/javaxfc.h>
#include <poll.h>
#include <signal.h>
#include <sys/syscall.h>

static int stage, ticks;

static void *build_lists(void *seed) {
    void **list = NULL;
    for (uintptr_t i = 0; i < 60000; i++) {
        void **cell = GC_malloc(16 + i % 5 * 8);
        cell[0] = i % 1000 ? list : NULL;
        cell[1] = (char *)seed + i;
        list = cell;
        GC_free(GC_malloc_uncollectable(16));
        for (uintptr_t n = i; i % 1000 == 999 && cell; cell = cell[0], n--)
            CHECK(cell[1] == (char *)seed + n);
    }
    return list;
}

static void *collect_until_told(void *argument) {
    while (!stage_of(&stage)) {
        GC_gcollect();
        usleep(500);
    }
    return argument;
}

// gc.h turns pthread_create and its relatives into the GC_ wrappers.
static pthread_t spawn(void *(*body)(void *), void *argument) {
    pthread_t thread;
    CHECK_EQ(pthread_create(&thread, NULL, body, argument), 0);
    return thread;
}

static void *join(pthread_t thread) {
    void *result;
    CHECK_EQ(pthread_join(thread, &result), 0);
    return result;
}

TEST(threads_allocate_side_by_side) {
    pthread_t threads[6];
    GC_INIT();
    for (uintptr_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = spawn(build_lists, (void *)(i << 20));
    for (uintptr_t i = 0; i < COUNT_OF(threads); i++)
        CHECK_EQ(((void **)join(threads[i]))[1], (i << 20) + 59999);
}

static void *leave_with_argument(void *argument) {
    advance(&stage);
    pthread_exit(argument);
}

static void *return_argument(void *argument) {
    advance(&stage);
    return argument;
}

static void check_results(void *(*body)(void *)) {
    pthread_t threads[20];
    GC_INIT();
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = spawn(body, watched());
    await_stage(&stage, COUNT_OF(threads));
    churn();
    CHECK_EQ(deaths(), 0);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        CHECK(is_filled(join(threads[i]), 0xab, 40));
}

TEST(an_argument_and_a_result_are_roots) { check_results(return_argument); }

// Boehm loses this one.
// run: link=preload | link=preload stress check
TEST(what_pthread_exit_returns_is_a_root) { check_results(leave_with_argument); }

static void *sleep_for_ever(void *argument) {
    for (advance(&stage);;)
        pause();
    return argument;
}

// Boehm sometimes loses the result of a thread that is cancelled just after a collection.
// run: link=preload | link=preload stress check
TEST(cancelled_and_detached_threads_are_forgotten) {
    GC_INIT();
    pthread_t sleeper = spawn(sleep_for_ever, NULL);
    CHECK_EQ(pthread_detach(spawn(leave_with_argument, NULL)), 0);
    await_stage(&stage, 2);
    collect();
    CHECK_EQ(pthread_cancel(sleeper), 0);
    CHECK(join(sleeper) == PTHREAD_CANCELED);
    churn();
}

static void *register_by_hand(struct GC_stack_base *base, void *argument) {
    struct GC_stack_base whole;
    CHECK(GC_get_stack_base(&whole) == GC_SUCCESS && whole.mem_base >= base->mem_base);
    for (int round = 0; round < 2; round++) {
        CHECK(!GC_thread_is_registered());
        CHECK_EQ(GC_register_my_thread(base), GC_SUCCESS);
        CHECK_EQ(GC_register_my_thread(base), GC_DUPLICATE);
        CHECK(GC_thread_is_registered());
        build_lists(NULL);
        CHECK_EQ(GC_unregister_my_thread(), GC_SUCCESS);
    }
    return argument;
}

static void *foreign_thread(void *argument) {
    return GC_call_with_stack_base(register_by_hand, argument);
}

TEST(a_foreign_thread_registers_itself) {
    GC_INIT();
    GC_allow_register_threads();
    CHECK(GC_thread_is_registered());
    pthread_t collector = spawn(collect_until_told, NULL);
    CHECK(join_thread(start_thread(foreign_thread, &stage)) == &stage);
    advance(&stage);
    join(collector);
}

static void *allocate_while_active(void *argument) {
    void *object = watched();
    churn();
    CHECK(is_filled(object, 0xab, 40) && is_filled(argument, 0xab, 40));
    return NULL;
}

static void *wait_undisturbed(void *hidden) {
    // A signal would end poll early, whatever the handler's flags.
    for (int i = 0; i < 20; i++)
        CHECK_EQ(poll(NULL, 0, 2), 0);
    GC_call_with_gc_active(allocate_while_active, reveal((uintptr_t)hidden));
    CHECK_EQ(poll(NULL, 0, 10), 0);
    return &stage;
}

TEST(a_blocking_region_is_not_interrupted_and_keeps_its_callers_roots) {
    GC_INIT();
    pthread_t collector = spawn(collect_until_told, NULL);
    void *object = watched();
    CHECK(GC_do_blocking(wait_undisturbed, (void *)hide(object)) == &stage);
    CHECK(is_filled(object, 0xab, 40));
    advance(&stage);
    join(collector);
}

static void *wait_for_collections(void *argument) {
    uintptr_t hidden = hide(argument);
    advance(&ticks);
    await_stage(&stage, 1);
    return reveal(hidden);
}

static void *block_with_new_object(void *argument) {
    GC_do_blocking(wait_for_collections, watched());
    return argument;
}

TEST(the_argument_of_a_blocking_region_is_a_root) {
    GC_INIT();
    pthread_t thread = spawn(block_with_new_object, NULL);
    await_stage(&ticks, 1);
    CHECK_EQ(deaths(), 0);
    advance(&stage);
    join(thread);
}

static void *tick(void *argument) {
    sigset_t all;
    sigfillset(&all);
    sigdelset(&all, GC_get_thr_restart_signal());
    CHECK_EQ(pthread_sigmask(SIG_BLOCK, &all, NULL), 0);
    void *object = watched();
    errno = EDOM;
    while (!stage_of(&stage))
        advance(&ticks);
    CHECK_EQ(*(volatile int *)&errno, EDOM);
    keep(object);
    return argument;
}

static void check_standing_still(void) {
    int before = stage_of(&ticks);
    usleep(20000);
    CHECK_EQ(stage_of(&ticks), before);
}

TEST(the_world_stops_though_a_thread_blocks_signals) {
    GC_INIT();
    CHECK_EQ(GC_get_suspend_signal(), SIGPWR);
    pthread_t ticker = spawn(tick, NULL);
    await_stage(&ticks, 1);
    GC_stop_world_external();
    check_standing_still();
    GC_start_world_external();
    await_stage(&ticks, stage_of(&ticks) + 1);
    CHECK_EQ(deaths(), 0);
    advance(&stage);
    join(ticker);
}

TEST(one_thread_is_suspended_through_a_collection) {
    GC_INIT();
    pthread_t ticker = spawn(tick, NULL);
    for (int round = 0; round < 3; round++) {
        await_stage(&ticks, stage_of(&ticks) + 1);
        GC_suspend_thread(ticker);
        CHECK(GC_is_thread_suspended(ticker));
        CHECK_EQ(deaths(), 0);
        check_standing_still();
        GC_resume_thread(ticker);
        CHECK(!GC_is_thread_suspended(ticker));
    }
    advance(&stage);
    join(ticker);
}

static void *suspend_itself(void *argument) {
    void *object = watched();
    GC_suspend_thread(pthread_self());
    advance(&ticks);
    keep(object);
    return argument;
}

TEST(a_thread_suspends_itself_and_collections_go_on) {
    GC_INIT();
    pthread_t thread = spawn(suspend_itself, NULL);
    while (!GC_is_thread_suspended(thread))
        usleep(100);
    GC_suspend_thread(thread);
    CHECK_EQ(deaths(), 0);
    CHECK_EQ(stage_of(&ticks), 0);
    GC_resume_thread(thread);
    join(thread);
    CHECK_EQ(ticks, 1);
}

static void *note_id(void *id) {
    __atomic_store_n((int *)id, syscall(SYS_gettid), __ATOMIC_SEQ_CST);
    return NULL;
}

TEST(a_thread_that_has_ended_can_be_suspended) {
    int id = 0;
    GC_INIT();
    pthread_t thread = spawn(note_id, &id);
    await_stage(&id, 1);
    while (syscall(SYS_tgkill, getpid(), id, 0) == 0)
        usleep(100);
    GC_suspend_thread(thread);
    CHECK(GC_is_thread_suspended(thread));
    collect();
    GC_resume_thread(thread);
    CHECK(!GC_is_thread_suspended(thread));
    join(thread);
}

TEST(threads_are_suspended_as_they_exit) {
    GC_INIT();
    for (int i = 0; i < 2000; i++) {
        pthread_t thread = spawn(return_argument, NULL);
        while (stage_of(&stage) <= i)
            sched_yield();
        GC_suspend_thread(thread);
        CHECK(GC_is_thread_suspended(thread));
        GC_resume_thread(thread);
        join(thread);
    }
}

static void hold_an_object_while_exiting(void *argument) {
    void *volatile own[CROWD];
    for (int i = 0; i < CROWD; i++)
        own[i] = watched();
    advance(&stage);
    await_stage(&stage, 3);
    keep((void *)own), keep(argument);
}

static void *block_with_destructor(void *argument) {
    pthread_key_t key;
    CHECK_EQ(pthread_key_create(&key, hold_an_object_while_exiting), 0);
    pthread_setspecific(key, &stage);
    return GC_do_blocking(sleep_for_ever, argument);
}

// Boehm has forgotten the thread by then.
// run: link=preload | link=preload stress check
TEST(a_thread_that_is_cancelled_while_blocking_is_scanned_again) {
    GC_INIT();
    pthread_t thread = spawn(block_with_destructor, NULL);
    await_stage(&stage, 1);
    CHECK_EQ(pthread_cancel(thread), 0);
    await_stage(&stage, 2);
    CHECK_EQ(deaths(), 0);
    advance(&stage);
    join(thread);
}

TEST(the_lock_holds_off_collections) {
    GC_INIT();
    pthread_t collector = spawn(collect_until_told, NULL);
    for (int round = 0; round < 5; round++) {
        GC_alloc_lock();
        GC_word before = GC_gc_no;
        usleep(5000);
        CHECK_EQ(GC_get_gc_no(), before);
        GC_alloc_unlock();
    }
    advance(&stage);
    join(collector);
}

static void *allocate_until_told(void *argument) {
    while (!stage_of(&stage))
        GC_free(GC_realloc(GC_malloc_uncollectable(100), 3000)), keep(GC_malloc(100));
    return argument;
}

static void fork_while_allocating(int mode) {
    GC_set_handle_fork(mode);
    GC_INIT();
    pthread_t other = spawn(allocate_until_told, NULL);
    void *object = watched();
    for (int round = 0; round < 8; round++) {
        int status;
        GC_atfork_prepare();
        pid_t child = fork();
        if (child == 0) {
            GC_atfork_child();
            GC_start_mark_threads();
            churn();
            _exit(!is_filled(object, 0xab, 40));
        }
        GC_atfork_parent();
        while (waitpid(child, &status, 0) < 0)
            CHECK_EQ(errno, EINTR);
        CHECK_EQ(status, 0);
    }
    advance(&stage);
    join(other);
}

TEST(a_forked_child_collects) { fork_while_allocating(1); }

TEST(a_fork_is_handled_by_hand) { fork_while_allocating(-1); }

static int half_done, stops_half_way;

static void note_stop(GC_EventType event) {
    stops_half_way += event == GC_EVENT_POST_STOP_WORLD && stage_of(&half_done);
}

static void *begin_under_lock(void *argument) {
    usleep(1000); // for the other thread to wait for the lock
    advance(&half_done);
    return argument;
}

// Guile relies on this by accident. On one processor, the thread that is woken runs first.
// run: link=preload
TEST(a_thread_is_seldom_stopped_as_it_leaves_the_lock) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    CHECK_EQ(sched_setaffinity(0, sizeof one, &one), 0);
    GC_INIT();
    GC_set_on_collection_event(note_stop);
    pthread_t thread = spawn(collect_until_told, NULL);
    for (int i = 0; i < 200; i++) {
        GC_call_with_alloc_lock(begin_under_lock, NULL);
        __atomic_store_n(&half_done, 0, __ATOMIC_SEQ_CST);
        usleep(200);
    }
    advance(&stage);
    join(thread);
    CHECK_LE(stops_half_way, 2);
}
