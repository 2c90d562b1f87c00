// A fork wakes no other thread, and cannot deadlock with a lock that the C library takes for it.
// run: plain | stress check | pause parallel | link=static
// each: timeout=120
#include "guest.h"
#include "heap.h"

static int stage, finished;

static void fork_and_collect(void) {
    struct node *mine = make_list(100);
    pid_t child = fork();
    if (child == 0) {
        collect_every_way();
        check_list(mine, 100);
        _exit(0);
    }
    int status;
    while (waitpid(child, &status, 0) < 0)
        CHECK_EQ(errno, EINTR);
    CHECK_EQ(status, 0);
}

TEST(no_sleep_is_cut_short) {
    struct sleeper *sleepers[8];
    gc_disable();
    for (size_t i = 0; i < COUNT_OF(sleepers); i++)
        sleepers[i] = start_sleeper();
    for (int i = 0; i < 10; i++)
        fork_and_collect();
    CHECK_EQ(stats().threads, 1 + COUNT_OF(sleepers));
    for (size_t i = 0; i < COUNT_OF(sleepers); i++)
        CHECK_EQ(wake_sleeper(sleepers[i]), 0);
}

static int forker;
static void (*errand)(void);

static void note_fork(void) { __atomic_store_n(&forker, gettid(), __ATOMIC_SEQ_CST); }

// fflush(NULL) holds the lock on the list of streams, which fork takes after every handler.
static ssize_t write_during_fork(void *cookie, const char *bytes, size_t size) {
    (void)cookie, (void)bytes;
    advance(&stage);
    await_stage(&forker, 1);
    usleep(30 * 1000);
    errand();
    advance(&finished);
    return size;
}

static void *flush_every_stream(void *unused) {
    CHECK_EQ(fflush(NULL), 0);
    return unused;
}

static void fork_beside(void (*work)(void), int holder_is_known) {
    FILE *stream = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write_during_fork});
    fputc('x', stream);
    stage = finished = forker = 0;
    errand = work;
    gc_leave_new_threads_alone(!holder_is_known);
    pthread_t holder = start_thread(flush_every_stream, NULL);
    await_stage(&stage, 1);
    fork_and_collect();
    CHECK_EQ(stage_of(&finished), 1);
    join_thread(holder);
    fclose(stream);
}

static void allocate_much(void) { check_list(make_list(scaled(200000)), scaled(200000)); }

// each: except="musl: its fork blocks the signal that would open the gate"
TEST(the_holder_of_a_lock_of_the_c_library_needs_the_collector) {
    gc_collect();
    CHECK_EQ(pthread_atfork(note_fork, NULL, NULL), 0);
    for (int known = 0; known < 2; known++) {
        fork_beside(allocate_much, known);
        fork_beside(gc_collect, known);
    }
}

// each: except="musl: its fork blocks the signal that would open the gate"
TEST(the_forking_thread_has_blocked_every_signal) {
    gc_collect();
    CHECK_EQ(pthread_atfork(note_fork, NULL, NULL), 0);
    really_block_all();
    gc_disable();
    fork_beside(allocate_much, 1);
    CHECK(really_blocks(SIGPWR));
}

static void *allocate_until_finished(void *unused) {
    for (size_t i = 0; !stage_of(&finished); i++) {
        gc_handle handle = gc_handle_new(gc_alloc(16 + i % 300 * 160));
        keep(make_list(50));
        gc_handle_free(handle);
    }
    return unused;
}

static void *fork_often(void *unused) {
    for (int i = 0; i < 12; i++)
        fork_and_collect();
    return unused;
}

TEST(several_threads_fork_while_others_are_inside_the_library) {
    pthread_t busy[] = {start_thread(allocate_until_finished, NULL),
                        start_thread(allocate_until_finished, NULL)};
    pthread_t rival = start_thread(fork_often, NULL);
    fork_often(NULL);
    join_thread(rival);
    advance(&finished);
    join_thread(busy[0]), join_thread(busy[1]);
}
