// The collector shares a process with code that forks, signals, locks and exits.
// run: parallel | stress check | pause parallel | api=boehm parallel | api=boehm pause parallel
#include "heap.h"
#include <errno.h>
#include <link.h>
#include <signal.h>
#include <sys/syscall.h>

static int finished;
static struct node *table[64];

// Old data that keeps changing, so that with a pause goal a cycle is usually running.
static void *keep_allocating(void *first_slot) {
    for (size_t i = 0; !stage_of(&finished); i++) {
        struct node *list = i % 2 ? make_list(2000) : make_untyped_list(2000);
        __atomic_store_n(&table[(size_t)first_slot + i % 32], list, __ATOMIC_RELEASE);
        // Under stress these threads would do little but collect, and the others little but wait.
        if (stressed())
            usleep(2000);
    }
    return NULL;
}

static void check_table(void) {
    for (size_t i = 0; i < COUNT_OF(table); i++)
        if (table[i])
            check_list(table[i], 2000);
}

static void start_allocating(void) {
    start_thread(keep_allocating, (void *)0);
    start_thread(keep_allocating, (void *)32);
    EVENTUALLY(stats().collections >= 3);
}

TEST(fork_while_other_threads_allocate) {
    struct node *mine = make_tree(8);
    start_allocating();
    for (int i = 0; i < 10; i++) {
        pid_t child = fork();
        if (child == 0) {
            table[0] = make_list(2000);
            collect_every_way();
            CHECK_EQ(stats().threads, 1);
            elsewhere(check_table);
            check_tree(mine, 8);
            _exit(0);
        }
        check_exits_cleanly(child);
        check_table();
    }
}

static void fork_and_collect(void) {
    struct node *mine = make_list(100);
    pid_t child = fork();
    if (child == 0) {
        elsewhere(collect_every_way);
        check_list(mine, 100);
        _exit(0);
    }
    check_exits_cleanly(child);
}

TEST(fork_from_a_thread_that_is_not_the_first) {
    collect_every_way();
    elsewhere(fork_and_collect);
}

static struct node **holders;

// Enough untyped memory that the collector tracks its written pages.
static void make_old_holders(void) {
    holders = gc_alloc(2000 * sizeof *holders);
    for (size_t i = 0; i < 2000; i++)
        holders[i] = memset(gc_alloc(8000), 0, 8000);
    collect_every_way();
}

static void write_holders(size_t length) {
    for (size_t i = 0; i < 2000; i += 7)
        holders[i]->left = make_list(length);
}

static void age_and_check_holders(size_t length) {
    age();
    for (size_t i = 0; i < 2000; i += 7)
        check_list(holders[i]->left, length);
}

// run: plain | pause | api=boehm | api=boehm pause
TEST(a_child_does_not_take_its_parents_written_pages) {
    make_old_holders();
    write_holders(3);
    pid_t child = fork();
    if (child == 0) {
        age_and_check_holders(3);
        write_holders(4);
        age_and_check_holders(4);
        _exit(0);
    }
    check_exits_cleanly(child);
    age_and_check_holders(3);
}

// run: plain | pause | api=boehm | api=boehm pause
TEST(the_program_closes_every_descriptor) {
    int channels[8][2];
    make_old_holders();
    write_holders(3);
    for (int descriptor = 3; descriptor < 4096; descriptor++)
        close(descriptor);
    // The numbers now mean other files, which the collector must leave alone.
    for (size_t i = 0; i < 8; i++)
        CHECK(pipe(channels[i]) == 0 && write(channels[i][1], "x", 1) == 1);
    age_and_check_holders(3);
    write_holders(4);
    age_and_check_holders(4);
    collect_every_way();
    for (size_t i = 0; i < 8; i++) {
        char text[4];
        CHECK(write(channels[i][1], "y", 1) == 1 && read(channels[i][0], text, 4) == 2);
    }
}

static void *use_malloc_and_stdio(void *unused) {
    FILE *sink = fopen("/dev/null", "w");
    while (!stage_of(&finished)) {
        void *volatile block = malloc(50000);
        fprintf(sink, "%p", block);
        free(block);
    }
    return unused;
}

static int allocate_under_loader_lock(struct dl_phdr_info *info, size_t size, void *data) {
    (void)info, (void)size, (void)data;
    check_list(make_list(scaled(2000)), scaled(2000));
    return 0;
}

static void *use_the_loader(void *unused) {
    while (!stage_of(&finished)) {
        dl_iterate_phdr(allocate_under_loader_lock, NULL);
        usleep(100);
    }
    return unused;
}

// With one arena, a collector that called malloc would meet the stopped thread's lock.
// each: MALLOC_ARENA_MAX=1
// run: parallel args=100 | stress check args=100 | pause parallel args=100
// run: api=boehm parallel args=20
TEST(stopped_threads_hold_the_locks_of_malloc_and_the_loader) {
    struct node *tree = make_tree(12);
    pthread_t threads[] = {start_thread(use_malloc_and_stdio, NULL),
                           start_thread(use_the_loader, NULL)};
    for (int i = atoi(test_argv[2]); i > 0; i--)
        i % 2 ? gc_collect() : gc_collect_minor();
    advance(&finished);
    join_thread(threads[0]);
    join_thread(threads[1]);
    check_tree(tree, 12);
}

static int stage;

static void *block_and_hold(void *way) {
    sigset_t all;
    sigfillset(&all);
    struct node *list = make_list(100);
    if (way == (void *)0)
        CHECK_EQ(pthread_sigmask(SIG_BLOCK, &all, NULL), 0);
    else if (way == (void *)1)
        CHECK_EQ(sigprocmask(SIG_SETMASK, &all, NULL), 0);
    advance(&stage);
    await_stage(&finished, 1);
    check_list(list, 100);
    return NULL;
}

// The last one inherits a full mask, as the threads of a pool often do.
TEST(threads_block_all_signals) {
    pthread_t threads[3];
    for (size_t way = 0; way < 3; way++) {
        uint64_t all = way == 2 ? UINT64_MAX : 0, old;
        await_stage(&stage, way);
        syscall(SYS_rt_sigprocmask, SIG_BLOCK, &all, &old, sizeof all);
        threads[way] = start_thread(block_and_hold, (void *)way);
        syscall(SYS_rt_sigprocmask, SIG_SETMASK, &old, NULL, sizeof old);
    }
    await_stage(&stage, 3);
    collect_every_way();
    advance(&finished);
    for (size_t way = 0; way < 3; way++)
        join_thread(threads[way]);
}

// The thread reads the library's message from a pipe, and only then lets itself be stopped.
static void *block_behind_the_librarys_back(void *unused) {
    uint64_t all = UINT64_MAX;
    char message[512] = "", id[32];
    int channel[2], saved = dup(2);
    CHECK(pipe(channel) == 0 && dup2(channel[1], 2) == 2);
    snprintf(id, sizeof id, "%d", gettid());
    syscall(SYS_rt_sigprocmask, SIG_BLOCK, &all, NULL, sizeof all);
    advance(&stage);
    ssize_t length = read(channel[0], message, sizeof message - 1);
    dup2(saved, 2);
    CHECK(length > 0 && strstr(message, "pinfold:") && strstr(message, id));
    syscall(SYS_rt_sigprocmask, SIG_UNBLOCK, &all, NULL, sizeof all);
    return unused;
}

// run: plain | api=boehm PINFOLD_STOP_ALL=1
TEST(a_thread_that_cannot_be_stopped_is_named) {
    keep(new_node(0));
    pthread_t thread = start_thread(block_behind_the_librarys_back, NULL);
    await_stage(&stage, 1);
    gc_collect();
    join_thread(thread);
}

static int channel[2];

static void *read_one_byte(void *unused) {
    char byte;
    advance(&stage);
    CHECK_EQ(read(channel[0], &byte, 1), 1);
    return unused;
}

static void *watch_errno(void *unused) {
    volatile int *error = &errno;
    *error = EDOM;
    advance(&stage);
    while (!stage_of(&finished))
        CHECK_EQ(*error, EDOM);
    return unused;
}

TEST(a_stop_restarts_system_calls_and_keeps_errno) {
    CHECK_EQ(pipe(channel), 0);
    pthread_t reader = start_thread(read_one_byte, NULL), watcher = start_thread(watch_errno, NULL);
    await_stage(&stage, 2);
    for (int i = 0; i < 5; i++)
        collect_every_way();
    CHECK_EQ(write(channel[1], "x", 1), 1);
    advance(&finished);
    join_thread(reader);
    join_thread(watcher);
}

TEST(an_allocation_that_succeeds_keeps_errno) {
    keep(malloc(1)); // The first one sets errno where brk is refused.
    errno = EDOM;
    struct node *tree = make_tree(stressed() ? 11 : 17);
    churn(16 * MIB);
    CHECK_EQ(errno, EDOM);
    keep(tree);
}

static void do_nothing(void *object, void *data) { (void)object, (void)data; }

// The library's threads start while the signals are open. One that took a signal would die of it.
TEST(the_program_waits_for_its_own_signals) {
    struct node *tree = make_tree(stressed() ? 11 : 17);
    CHECK_EQ(gc_set_finalizer(new_node(0), do_nothing, NULL, 0), 0);
    collect_every_way();
    CHECK_GE(process_status("Threads"), 2);
    const int signals[] = {SIGTERM, SIGINT, SIGUSR1, SIGALRM, SIGRTMIN};
    for (size_t i = 0; i < COUNT_OF(signals); i++) {
        sigset_t set;
        int received;
        sigemptyset(&set);
        sigaddset(&set, signals[i]);
        CHECK(pthread_sigmask(SIG_BLOCK, &set, NULL) == 0 && kill(getpid(), signals[i]) == 0);
        gc_collect();
        CHECK(sigwait(&set, &received) == 0 && received == signals[i]);
    }
    keep(tree);
}

static void *wait_for_any_signal(void *unused) {
    sigset_t all;
    int received;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, NULL);
    advance(&stage);
    CHECK_EQ(sigwait(&all, &received), 0);
    CHECK_EQ(received, SIGUSR1);
    return unused;
}

TEST(a_thread_waits_for_every_signal) {
    pthread_t thread = start_thread(wait_for_any_signal, NULL);
    await_stage(&stage, 1);
    collect_every_way();
    pthread_kill(thread, SIGUSR1);
    join_thread(thread);
}

static void *allocate_until_cancelled(void *unused) {
    for (;;) {
        keep(make_list(1000));
        pthread_testcancel();
    }
    return unused;
}

TEST(threads_are_cancelled) {
    start_collecting();
    while (background_rounds() < 30) {
        pthread_t thread = start_thread(allocate_until_cancelled, NULL);
        usleep(500);
        pthread_cancel(thread);
        CHECK(join_thread(thread) == PTHREAD_CANCELED);
    }
    stop_collecting();
}

static void *outlive_main(void *main_thread) {
    join_thread((pthread_t)main_thread);
    struct node *list = make_list(1000);
    collect_every_way();
    check_list(list, 1000);
    exit(0);
}

TEST(the_main_thread_ends_first) {
    keep(make_list(10));
    start_thread(outlive_main, (void *)pthread_self());
    pthread_exit(NULL);
}

static void allocate_at_exit(void) {
    check_list(make_list(scaled(50000)), scaled(50000));
    check_table();
}

TEST(exit_while_a_cycle_runs) {
    for (int i = 0; i < 6; i++) {
        pid_t child = fork();
        if (child == 0) {
            if (i % 2)
                atexit(allocate_at_exit);
            start_allocating();
            usleep(i * 3000);
            exit(0);
        }
        check_exits_cleanly(child);
    }
}
