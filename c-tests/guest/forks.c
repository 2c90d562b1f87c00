// A fork wakes no other thread, and cannot deadlock with a lock that the C library takes for it.
// run: plain | stress check | pause parallel | link=static
// each: timeout=120
#include "guest.h"
#include "heap.h"
#include "sandbox.h"
#include <dlfcn.h>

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
    if (size == 0) // musl ends each flush so.
        return 0;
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

static void allocate_much(void) { check_list(make_list(scaled(50000)), scaled(50000)); }

TEST(the_holder_of_a_lock_of_the_c_library_needs_the_collector) {
    gc_collect();
    CHECK_EQ(pthread_atfork(note_fork, NULL, NULL), 0);
    for (int known = 0; known < 2; known++) {
        fork_beside(allocate_much, known);
        fork_beside(gc_collect, known);
    }
}

TEST(the_forking_thread_has_blocked_every_signal) {
    gc_collect();
    CHECK_EQ(pthread_atfork(note_fork, NULL, NULL), 0);
    really_block_all();
    gc_disable();
    fork_beside(allocate_much, 1);
    CHECK(really_blocks(SIGPWR));
}

static void **(*library_slots[2])(void);

static void collect_twice(void) {
    gc_stats before = stats();
    gc_collect_minor();
    gc_collect();
    CHECK_GE(stats().major_collections, before.major_collections + 1);
}

static void *fill(void *slot) {
    *(void **)slot = make_list(100);
    return NULL;
}

// musl's fork has the loader's lock by the time that it waits.
// run: plain | check parallel
// each: library=../faults/libs/holder.c except="static: it opens a library"
TEST(a_collection_during_a_fork_scans_a_library_that_none_has_seen) {
    gc_collect();
    CHECK_EQ(pthread_atfork(note_fork, NULL, NULL), 0);
    gc_disable();
    void *library = dlopen("libholder.so", RTLD_NOW);
    CHECK(library);
    library_slots[0] = dlsym(library, "global_slot");
    library_slots[1] = dlsym(library, "thread_local_slot");
    for (int i = 0; i < 2; i++)
        join_thread(start_thread(fill, library_slots[i]()));
    gc_enable();
    fork_beside(collect_twice, 0);
    churn(MIB);
    check_list(*library_slots[0](), 100);
    check_list(*library_slots[1](), 100);
}

static int finalized;

static void count_finalized(void *object, void *data) {
    (void)object, (void)data;
    advance(&finalized);
}

static void drop_finalizable_objects(void) {
    for (int i = 0; i < 100; i++)
        CHECK_EQ(gc_set_finalizer(gc_alloc(64), count_finalized, NULL, 0), 0);
    gc_collect();
}

// It also has the lock for starting threads.
TEST(the_finalizer_thread_is_first_needed_during_a_fork) {
    gc_collect();
    CHECK_EQ(pthread_atfork(note_fork, NULL, NULL), 0);
    fork_beside(drop_finalizable_objects, 1);
    EVENTUALLY(stage_of(&finalized) >= 100 - STRAGGLERS);
}

static void *sleep_for_good(void *unused) {
    for (;;)
        pause();
    return unused;
}

static void allocate_a_buffer(void) { CHECK(gc_alloc(100 * KIB)); }

// With musl the forking thread is reached by the signal for cancellation.
// run: plain | link=static
TEST(threads_are_cancelled_before_and_after_a_fork_has_waited) {
    gc_collect();
    CHECK_EQ(pthread_atfork(note_fork, NULL, NULL), 0);
    for (int round = 0; round < 3; round++) {
        pthread_t sleeper = start_thread(sleep_for_good, NULL);
        fork_beside(allocate_a_buffer, 1);
        usleep(10 * 1000);
        CHECK_EQ(pthread_cancel(sleeper), 0);
        CHECK(join_thread(sleeper) == PTHREAD_CANCELED);
    }
}

static int is_leaving;

// musl keeps a fork waiting for good once the destructors have begun.
__attribute__((destructor)) static void collect_while_leaving(void) {
    if (is_leaving != getpid())
        return;
    advance(&stage);
    await_stage(&forker, 1);
    usleep(30 * 1000);
    collect_twice();
    puts("collected");
}

static void *fork_when_leaving(void *unused) {
    await_stage(&stage, 1);
    if (fork() == 0)
        _exit(0);
    return sleep_for_good(unused);
}

// run: plain | link=static
// each: stdout=collected
TEST(a_destructor_collects_while_another_thread_forks) {
    CHECK_EQ(pthread_atfork(note_fork, NULL, NULL), 0);
    start_thread(fork_when_leaving, NULL);
    gc_collect();
    is_leaving = getpid();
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

static void forbid_membarrier(void) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_membarrier, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)};
    needs_a_real_kernel("the emulator has no seccomp");
    CHECK_EQ(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
    struct sock_fprog program = {COUNT_OF(code), code};
    CHECK_EQ(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program), 0);
}

static void *fork_and_do_nothing(void *unused) {
    pid_t child = fork();
    if (child == 0)
        _exit(0);
    check_exits_cleanly(child);
    return unused;
}

// run: plain | link=static
TEST(without_membarrier_one_fork_stops_the_other_threads) {
    gc_disable();
    struct sleeper *sleeper = start_sleeper();
    fork_and_collect();
    forbid_membarrier();
    gc_leave_new_threads_alone(1);
    join_thread(start_thread(fork_and_do_nothing, NULL));
    gc_leave_new_threads_alone(0);
    for (int i = 0; i < 3; i++)
        fork_and_collect();
    CHECK_EQ(wake_sleeper(sleeper), 1);
}

// run: plain | stress check
TEST(without_membarrier_a_fork_still_waits_for_those_inside_the_library) {
    forbid_membarrier();
    test_several_threads_fork_while_others_are_inside_the_library();
}
