// The only pointer to an object is somewhere that collectors have overlooked.
// The holders never call the collector, so Boehm's interface scans them only when it is told to.
// run: plain | stress check | pause check
// run: api=boehm PINFOLD_STOP_ALL=1
// run: api=boehm PINFOLD_STOP_ALL=1 stress check
// each: library=libs/holder.c library=libs/passer_by.c
#include "coroutine.h"
#include "probe.h"
#include <dlfcn.h>
#include <signal.h>

static void **(*find_slot)(void);

static void hold_in_slot(void) {
    store_probe(find_slot());
    hold_until_released();
    *find_slot() = NULL;
}

static void *play_collector(void *unused) {
    await_stage(&probe.stage, HOLDING);
    expect_kept();
    // The slot is about to be empty for a moment, in which another thread may collect.
    store_probe((void *volatile *)&probe.anchor);
    advance(&probe.stage);
    return unused;
}

// The slot of another thread, then of the main thread while it is stopped and while it collects.
static void check_slot(void **(*finder)(void)) {
    find_slot = finder;
    check_holder(hold_in_slot);
    for (int tagged = 0; tagged < 2; tagged++) {
        plant(tagged);
        pthread_t collector = start_thread(play_collector, NULL);
        hold_in_slot();
        join_thread(collector);
        store_probe(finder());
        expect_kept();
        *finder() = NULL;
        expect_freed();
    }
}

static void **own_thread_local(void) {
    static __thread void *slot;
    return &slot;
}

TEST(a_thread_local) { check_slot(own_thread_local); }

static void *open_holder(const char *symbol) {
    void *library = dlopen("libholder.so", RTLD_NOW);
    CHECK(library);
    return dlsym(library, symbol);
}

// each: except="static: it opens a library"
TEST(a_thread_local_of_a_library_loaded_later) {
    collect_every_way();
    check_slot(open_holder("thread_local_slot"));
}

static int finished, openings;

static void *open_and_close(void *unused) {
    while (!stage_of(&finished)) {
        void *library = dlopen("libpasser_by.so", RTLD_NOW);
        CHECK(library);
        *(void **)dlsym(library, "passing_data") = new_node(1);
        *(void **)dlsym(library, "passing_thread_local") = new_node(2);
        CHECK_EQ(dlclose(library), 0);
        advance(&openings);
    }
    return unused;
}

// each: except="static: it opens a library"
TEST(a_global_of_a_library_while_others_come_and_go) {
    collect_every_way();
    pthread_t thread = start_thread(open_and_close, NULL);
    while (stage_of(&openings) < 500)
        check_slot(open_holder("global_slot"));
    advance(&finished);
    join_thread(thread);
}

static void wait_in_handler(int signal) {
    (void)signal;
    hold_until_released();
}

static void hold_in_handler(int signal) {
    void *volatile slot;
    store_probe(&slot);
    wait_in_handler(signal);
}

static int stack_flags;

static void raise_on_alternate_stack(void (*handler)(int)) {
    stack_t stack = {.ss_sp = calloc(1, 256 * KIB), .ss_flags = stack_flags, .ss_size = 256 * KIB};
    struct sigaction action = {.sa_handler = handler, .sa_flags = SA_ONSTACK};
    CHECK(sigaltstack(&stack, NULL) == 0 && sigaction(SIGUSR1, &action, NULL) == 0);
    raise(SIGUSR1);
}

static void hold_below_handler(void) {
    void *volatile slot;
    store_probe(&slot);
    scrub_stack();
    raise_on_alternate_stack(wait_in_handler);
    keep(slot);
}

static void hold_on_alternate_stack(void) { raise_on_alternate_stack(hold_in_handler); }

TEST(the_normal_stack_while_a_handler_runs_on_an_alternate_one) {
    check_holder(hold_below_handler);
}

TEST(an_alternate_stack) { check_holder(hold_on_alternate_stack); }

// With SS_AUTODISARM, which glibc does not define, the kernel denies the stack while it is in use.
// run: plain
// run: api=boehm PINFOLD_STOP_ALL=1
// each: except="qemu-user: it has no SS_AUTODISARM"
TEST(an_alternate_stack_that_disarms_itself) {
    stack_flags = INT32_MIN;
    check_holder(hold_below_handler);
    check_holder(hold_on_alternate_stack);
}

static void hold_and_yield(struct coroutine *self) {
    void *volatile slot;
    store_probe(&slot);
    yield(self);
    keep(slot);
}

static void hold_on_suspended_stack(void) {
    struct coroutine *coroutine = coroutine_new(hold_and_yield, NULL);
    resume(coroutine);
    hold_until_released();
    coroutine_free(coroutine);
}

TEST(a_suspended_coroutine) { check_holder(hold_on_suspended_stack); }

static void wait_in_coroutine(struct coroutine *self) {
    (void)self;
    hold_until_released();
}

static void hold_below_coroutine(void) {
    void *volatile slot;
    store_probe(&slot);
    struct coroutine *coroutine = coroutine_new(wait_in_coroutine, NULL);
    resume(coroutine);
    coroutine_free(coroutine);
    keep(slot);
}

TEST(the_threads_own_stack_while_a_coroutine_runs) { check_holder(hold_below_coroutine); }

static pthread_t unjoined;

static void *check_argument(void *argument) {
    CHECK_EQ(stage_of(&probe.stage), RELEASED);
    CHECK_EQ(hide(argument), probe.hidden);
    return NULL;
}

// Only the new thread can take the pending signal, and it does so before its function is called.
static void start_into_handler(void) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
#if !defined TARGET_MUSL && !defined TARGET_OLD_GLIBC
    sigset_t none;
    sigemptyset(&none);
    CHECK_EQ(pthread_attr_setsigmask_np(&attributes, &none), 0);
#endif
    CHECK_EQ(kill(getpid(), SIGUSR1), 0);
    CHECK_EQ(pthread_create(&unjoined, &attributes, check_argument, reveal(probe.hidden)), 0);
}

// each: except="musl,old-glibc: a thread cannot be given a mask to start with"
TEST(the_argument_of_a_thread_not_yet_started) {
    sigset_t delaying;
    sigemptyset(&delaying);
    sigaddset(&delaying, SIGUSR1);
    CHECK_EQ(pthread_sigmask(SIG_BLOCK, &delaying, NULL), 0);
    signal(SIGUSR1, wait_in_handler);
    for (int tagged = 0; tagged < 2; tagged++) {
        plant(tagged);
        elsewhere(start_into_handler);
        await_stage(&probe.stage, HOLDING);
        expect_kept();
        advance(&probe.stage);
        join_thread(unjoined);
        expect_freed();
    }
}

static pid_t ending_thread;

static void *end_with_probe(void *by_exit) {
    __atomic_store_n(&ending_thread, gettid(), __ATOMIC_SEQ_CST);
    if (by_exit)
        pthread_exit(reveal(probe.hidden));
    return reveal(probe.hidden);
}

static void join_and_check(void) { CHECK_EQ(hide(join_thread(unjoined)), probe.hidden); }

TEST(the_result_of_a_thread_not_yet_joined) {
    for (size_t i = 0; i < 4; i++) {
        plant(i % 2);
        ending_thread = 0;
        unjoined = start_thread(end_with_probe, (void *)(i / 2));
        EVENTUALLY(stage_of(&ending_thread) && tgkill(getpid(), ending_thread, 0) == -1);
        expect_kept();
        elsewhere(join_and_check);
        expect_freed();
    }
}

static pthread_key_t key;

static void hold_in_key(void) {
    CHECK_EQ(pthread_setspecific(key, reveal(probe.hidden)), 0);
    hold_until_released();
}

// glibc keeps the first 32 values in the thread's descriptor, and the rest in malloc's memory.
TEST(a_value_of_pthread_setspecific) {
    for (int i = 0; i <= 40; i++) {
        CHECK_EQ(pthread_key_create(&key, NULL), 0);
        if (i % 40 == 0)
            check_holder(hold_in_key);
    }
}

static __thread struct node *late_list;
static int destructions;

// It sets its value again, so that it runs after every other destructor, the collector's too.
static void destroy_late(void *value) {
    struct node *fresh = make_list(100);
    collect_every_way();
    elsewhere(collect_every_way);
    check_list(late_list, 50);
    check_list(fresh, 100);
    check_list(value, 10);
    advance(&destructions);
    pthread_setspecific(key, make_list(10));
}

static void end_with_late_destructor(void) {
    late_list = make_list(50);
    pthread_setspecific(key, make_list(10));
}

TEST(a_destructor_that_runs_late_and_allocates) {
    keep(new_node(0));
    CHECK_EQ(pthread_key_create(&key, destroy_late), 0);
    elsewhere(end_with_late_destructor);
    CHECK_EQ(destructions, 4);
    collect_every_way();
    CHECK_EQ(stats().threads, 1);
}

enum { MOST = 1100 };
static size_t end_size;
static void **end_weaks;

// One after another, so that some end at the edge of a block. Every other one is held.
static NOINLINE void allocate_ends(char *volatile *ends, size_t count, int tagged) {
    end_weaks = (void **)new_vector(count);
    for (size_t i = 0; i < count; i++) {
        char *object = tagged ? gc_new_array(bytes_type(), end_size) : gc_alloc(end_size);
        ends[i] = (char *)memset(object, 0x5a, end_size) + end_size;
        if (i % 3)
            keep(tagged ? gc_new_array(bytes_type(), end_size) : gc_alloc(end_size));
    }
    for (size_t i = 0; i < count; i++)
        gc_write(end_weaks, &end_weaks[i], gc_weak_new(ends[i] - end_size));
}

static NOINLINE void check_ends(char *volatile *ends, size_t count) {
    for (size_t i = 0; i < count; i++) {
        if (gc_weak_get(end_weaks[i]) != ends[i] - end_size)
            FAIL("object %zu of %zu bytes was lost", i, end_size);
        CHECK(ends[i][-1] == 0x5a && ends[i][-end_size] == 0x5a);
    }
}

// run: plain | check
// run: api=boehm PINFOLD_STOP_ALL=1
TEST(one_past_the_end_at_every_size) {
    char *volatile ends[MOST];
    // Sixteen sizes to each doubling, which takes in every size class and whole blocks.
    for (size_t step = 8, size = 8; size <= 256 * KIB; size += step) {
        step = size >= 16 * step ? 2 * step : step;
        end_size = size;
        size_t count = 128 * KIB / size + 3 < MOST ? 128 * KIB / size + 3 : MOST;
        for (int tagged = 0; tagged < 2; tagged++) {
            allocate_ends(ends, count, tagged);
            scrub_stack();
            gc_collect_minor();
            gc_collect();
            check_ends(ends, count);
        }
    }
}

static int channel[2];

static void send_list(void) {
    struct node *list = make_list(30);
    probe.anchor = list;
    CHECK_EQ(write(channel[1], &list, sizeof list), sizeof list);
}

// run: plain | stress check | pause check
// run: api=boehm PINFOLD_STOP_ALL=1
// run: api=boehm PINFOLD_STOP_ALL=1 pause check
TEST(written_into_an_untyped_object_by_the_kernel) {
    enum { WORDS = 200000 };
    struct node **buffer = gc_alloc(WORDS * sizeof *buffer);
    CHECK_EQ(pipe(channel), 0);
    collect_every_way();
    for (size_t i = 0; i < WORDS; i += WORDS / 8) {
        elsewhere(send_list);
        CHECK_EQ(read(channel[0], &buffer[i], sizeof *buffer), sizeof *buffer);
        probe.anchor = NULL;
        age();
        check_list(buffer[i], 30);
    }
}
