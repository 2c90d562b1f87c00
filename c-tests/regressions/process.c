// Forks, cancellations and exits at the moments that are worst for the collector.
// each: timeout=60
#include "test.h"
#include <link.h>
#include <pinfold.h>
#include <signal.h>

static int stage;

// An alarm turns a child's hang into a failure.
static void check_child(pid_t child, void (*body)(void)) {
    CHECK(child >= 0);
    if (child == 0) {
        alarm(40);
        body();
        _exit(0);
    }
    int status;
    CHECK_EQ(waitpid(child, &status, 0), child);
    CHECK_EQ(status, 0);
}

static pthread_mutex_t programs_lock = PTHREAD_MUTEX_INITIALIZER;

static void lock_for_fork(void) {
    advance(&stage);
    pthread_mutex_lock(&programs_lock);
}

static void unlock_after_fork(void) { pthread_mutex_unlock(&programs_lock); }

static void *allocate_under_the_lock(void *unused) {
    pthread_mutex_lock(&programs_lock);
    advance(&stage);
    await_stage(&stage, 2);
    CHECK(gc_alloc(MIB));
    pthread_mutex_unlock(&programs_lock);
    return unused;
}

static void fork_while_the_lock_is_held(void) {
    pthread_t thread = start_thread(allocate_under_the_lock, NULL);
    await_stage(&stage, 1);
    check_child(fork(), gc_collect);
    join_thread(thread);
}

// run: plain | link=static
TEST(a_fork_handler_waits_for_a_thread_that_allocates) {
    CHECK_EQ(pthread_atfork(lock_for_fork, unlock_after_fork, unlock_after_fork), 0);
    fork_while_the_lock_is_held();
}

// This runs before any library's constructor, so it stands for one that is initialised earlier.
static void register_early(int argc, char **argv) {
    if (argc > 2 && strcmp(argv[2], "early") == 0) {
        CHECK_EQ(pthread_atfork(lock_for_fork, unlock_after_fork, unlock_after_fork), 0);
        CHECK_EQ(pthread_atfork(gc_collect, gc_collect, gc_collect), 0);
    }
}
__attribute__((used, section(".preinit_array")))
static void (*early)(int, char **) = register_early;

// run: args="early" | args="early" link=static
// each: except="static,musl: the order of the handlers cannot be changed"
TEST(fork_handlers_are_older_than_the_library) { fork_while_the_lock_is_held(); }

TEST(fork_handlers_collect) {
    CHECK_EQ(pthread_atfork(gc_collect, gc_collect, gc_collect), 0);
    check_child(fork(), gc_collect);
    check_child(fork(), gc_collect);
}

static int linger(struct dl_phdr_info *module, size_t size, void *data) {
    (void)module, (void)size, (void)data;
    advance(&stage);
    for (int i = 0; i < 200; i++)
        usleep(1000);
    return 1;
}

static void *hold_the_loaders_lock(void *unused) {
    dl_iterate_phdr(linger, NULL);
    return unused;
}

// run: plain | link=static
TEST(fork_while_another_thread_has_the_loaders_lock) {
    for (int round = 1; round <= 2; round++) {
        pthread_t thread = start_thread(hold_the_loaders_lock, NULL);
        await_stage(&stage, round);
        check_child(fork(), gc_collect);
        join_thread(thread);
    }
}

static ssize_t write_slowly(void *cookie, const char *bytes, size_t size) {
    (void)cookie, (void)bytes;
    advance(&stage);
    for (int i = 0; i < 200; i++)
        usleep(1000);
    CHECK(gc_alloc(MIB));
    return size;
}

static void *flush_every_stream(void *unused) {
    CHECK_EQ(fflush(NULL), 0);
    return unused;
}

static void flush_on_another_thread(void) { join_thread(start_thread(flush_every_stream, NULL)); }

TEST(fork_while_a_thread_allocates_with_the_list_of_streams_locked) {
    gc_collect();
    check_child(fork(), flush_on_another_thread);
    FILE *stream = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write_slowly});
    fputc('x', stream);
    pthread_t thread = start_thread(flush_every_stream, NULL);
    await_stage(&stage, 1);
    check_child(fork(), flush_on_another_thread);
    join_thread(thread);
    flush_on_another_thread();
}

enum { HOLDERS = 500 };
static uint64_t ***holders;

static NOINLINE void fill_holders(void) {
    for (size_t i = 0; i < HOLDERS; i++) {
        *holders[i] = gc_alloc(64);
        **holders[i] = i;
    }
}

static NOINLINE void age(void) {
    for (int round = 0; round < 4; round++) {
        scrub_stack();
        gc_collect_minor();
        for (int i = 0; i < 2 * HOLDERS; i++)
            memset(gc_alloc(64), 0xee, 64);
    }
}

static void write_and_check_holders(void) {
    fill_holders();
    age();
    for (size_t i = 0; i < HOLDERS; i++)
        CHECK_EQ(**holders[i], i);
}

// run: stress serial
// each: except="old-glibc: it has no _Fork"
TEST(a_child_that_ran_no_fork_handlers_watches_its_own_pages) {
    holders = gc_alloc(HOLDERS * sizeof *holders);
    for (size_t i = 0; i < HOLDERS; i++)
        holders[i] = gc_alloc(8000);
    gc_collect();
    write_and_check_holders();
#ifndef TARGET_OLD_GLIBC
    check_child(_Fork(), write_and_check_holders);
#endif
}

static pthread_t victim;
static int cleanups, cleanups_during_the_stop;

static void clean_up(void *unused) {
    (void)unused;
    advance(&cleanups);
}

static void *wait_to_be_cancelled(void *unused) {
    pthread_cleanup_push(clean_up, NULL);
    advance(&stage);
    for (;;)
        pause();
    pthread_cleanup_pop(0);
    return unused;
}

static void start_victim(void) {
    stage = cleanups = 0;
    victim = start_thread(wait_to_be_cancelled, NULL);
    await_stage(&stage, 1);
    usleep(100 * 1000);
}

// It stands for a request that was on its way when the world stopped.
static void cancel_victim(void *data, gc_visitor *visitor) {
    (void)data, (void)visitor;
    if (stage_of(&stage) == 1) {
        advance(&stage);
        pthread_cancel(victim);
        usleep(200 * 1000);
        cleanups_during_the_stop = stage_of(&cleanups);
    }
}

TEST(a_stopped_thread_is_cancelled_only_afterwards) {
    // The first cancellation loads the unwinder, which a callback may not do.
    start_victim();
    pthread_cancel(victim);
    join_thread(victim);

    start_victim();
    CHECK_EQ(gc_register_root_callback(cancel_victim, NULL), 0);
    gc_collect_minor();
    CHECK_EQ(cleanups_during_the_stop, 0);
    CHECK(join_thread(victim) == PTHREAD_CANCELED);
    CHECK_EQ(cleanups, 1);
}

static void pass_a_cancellation_point(void *data, gc_visitor *visitor) {
    (void)data, (void)visitor;
    pthread_testcancel();
}

static void *collect_with_a_request_pending(void *unused) {
    pthread_cancel(pthread_self());
    gc_collect();
    advance(&stage);
    pthread_testcancel();
    return unused;
}

TEST(a_collection_is_no_cancellation_point) {
    CHECK_EQ(gc_register_root_callback(pass_a_cancellation_point, NULL), 0);
    CHECK(join_thread(start_thread(collect_with_a_request_pending, NULL)) == PTHREAD_CANCELED);
    CHECK_EQ(stage, 1);
}

static void note_finalized(void *object, void *data) {
    (void)object, (void)data;
    advance(&stage);
}

static void say_goodbye(void) { puts("the process ended"); }

static void *outlive_main(void *main_thread) {
    join_thread((pthread_t)main_thread);
    gc_collect();
    puts("the last thread ended");
    return NULL;
}

// run: parallel | parallel libc=public
// each: stdout="the last thread ended\nthe process ended"
TEST(the_collectors_threads_do_not_keep_the_process_alive) {
    for (int i = 0; i < 100; i++)
        CHECK_EQ(gc_set_finalizer(gc_alloc(16), note_finalized, NULL, 0), 0);
    gc_collect();
    await_stage(&stage, 1);
    atexit(say_goodbye);
    start_thread(outlive_main, (void *)pthread_self());
    pthread_exit(NULL);
}
