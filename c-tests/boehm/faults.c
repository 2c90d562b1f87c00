// The ways in which collectors lose live objects or disturb a process, through this interface.
// Boehm scans no thread-locals and has limits of its own, so it runs only some of these.
// run: link=preload | link=preload stress check

#define GC_NO_THREAD_REDIRECTS
#include "boehm.h"

#include <dlfcn.h>
#include <errno.h>
#include <signal.h>

static int stage;

static void *collect_until_told(void *argument) {
    while (!stage_of(&stage)) {
        GC_gcollect();
        usleep(200);
    }
    return argument;
}

static NOINLINE uintptr_t hidden_object(void) { return hide(watched()); }

// run: link=boehm | link=preload | link=preload stress check
TEST(callee_saved_registers_are_roots) {
    uintptr_t hidden[] = {hidden_object(), hidden_object(), hidden_object()};
    scrub_stack();
    register void *a __asm__("rbx") = reveal(hidden[0]);
    register void *b __asm__("r12") = reveal(hidden[1]);
    register void *c __asm__("r15") = reveal(hidden[2]);
    __asm__ volatile("" : "+r"(a), "+r"(b), "+r"(c));
    GC_gcollect();
    __asm__ volatile("" : "+r"(a), "+r"(b), "+r"(c));
    CHECK(watch_links[0] && watch_links[1] && watch_links[2]);
}

static void *hold_in_odd_places(void *argument) {
    uintptr_t first = hidden_object(), second = hidden_object();
    scrub_stack();
    __asm__ volatile("not %0; movq %0, %%xmm9; xor %0, %0\n"
                     "not %1; mov %1, -120(%%rsp); xor %1, %1\n"
                     "lock incl %2\n"
                     "1: pause; cmpl $2, %2; jl 1b"
                     : "+r"(first), "+r"(second), "+m"(stage)
                     :
                     : "xmm9", "memory", "cc");
    return argument;
}

TEST(vector_registers_and_the_red_zone_are_roots) {
    GC_INIT();
    pthread_t thread = start_thread(hold_in_odd_places, NULL);
    await_stage(&stage, 1);
    CHECK_EQ(deaths(), 0);
    advance(&stage);
    join_thread(thread);
}

static __thread void *volatile local;

static void *hold_in_a_thread_local(void *argument) {
    local = watched();
    scrub_stack();
    advance(&stage);
    await_stage(&stage, 2);
    return argument;
}

TEST(thread_locals_are_roots) {
    local = watched();
    pthread_t thread = start_thread(hold_in_a_thread_local, NULL);
    await_stage(&stage, 1);
    CHECK_EQ(deaths(), 0);
    advance(&stage);
    join_thread(thread);
}

// each: library=libs/holder.c
TEST(libraries_open_and_close_during_collections) {
    GC_INIT();
    pthread_t collector = start_thread(collect_until_told, NULL);
    for (int i = 0; i < 200; i++) {
        void *library = dlopen("libholder.so", RTLD_NOW);
        void **slots = dlsym(library, "holder_slots");
        slots[0] = reveal(hide(watched()));
        collect();
        CHECK(watch_links[i]);
        free(malloc(1 + i * 1000));
        dlclose(library);
    }
    advance(&stage);
    join_thread(collector);
}

static void collect_in_handler(int signal) {
    void *volatile own = watched();
    CHECK(signal == SIGUSR1 && deaths() == 0 && own);
}

TEST(both_stacks_are_roots_in_a_handler) {
    void *volatile own = watched();
    stack_t alternate = {.ss_sp = malloc(MIB), .ss_size = MIB};
    struct sigaction action = {.sa_handler = collect_in_handler, .sa_flags = SA_ONSTACK};
    CHECK(sigaltstack(&alternate, NULL) == 0 && sigaction(SIGUSR1, &action, NULL) == 0);
    GC_register_altstack(NULL, 0, alternate.ss_sp, MIB);
    raise(SIGUSR1);
    CHECK(own && watch_count == 2);
}

static pthread_key_t key;
static void late_destructor(void *rounds) {
    void *object = watched();
    churn();
    CHECK(is_filled(object, 0xab, 40));
    pthread_setspecific(key, (char *)rounds - 1);
}

static void *set_key(void *rounds) {
    keep(GC_malloc(8));
    pthread_setspecific(key, rounds);
    return NULL;
}

TEST(a_late_destructor_allocates) {
    GC_INIT();
    pthread_key_create(&key, late_destructor);
    join_thread(start_thread(set_key, (void *)4));
    CHECK_EQ(watch_count, 4);
}

// run: link=boehm | link=preload | link=preload stress check
TEST(a_stack_word_just_past_the_end_counts) {
    char *volatile ends[600];
    for (size_t i = 0; i < COUNT_OF(ends); i++)
        ends[i] = (char *)watch(GC_malloc_atomic(16 * i * (1 + i / 590 * 8))) + 16 * i;
    CHECK_EQ(deaths(), 0);
    keep((void *)ends);
}

// run: link=preload | link=preload pause check
TEST(the_kernel_writes_a_pointer_into_an_object) {
    int ends[2];
    void **holder = GC_malloc(8 * CROWD);
    CHECK_EQ(pipe(ends), 0);
    churn();
    for (int i = 0; i < CROWD; i++) {
        void *object = watched();
        CHECK(write(ends[1], &object, 8) == 8 && read(ends[0], &holder[i], 8) == 8);
        for (int n = 0; n < 40; n++)
            keep(GC_malloc(1000));
    }
    CHECK_EQ(deaths(), 0);
    keep(holder);
}

static void *read_a_byte(void *descriptor) {
    char byte;
    errno = EDOM;
    CHECK(read(*(int *)descriptor, &byte, 1) == 1 && errno == EDOM);
    return NULL;
}

TEST(a_system_call_restarts_after_a_stop) {
    int ends[2];
    GC_INIT();
    CHECK_EQ(pipe(ends), 0);
    pthread_t reader = start_thread(read_a_byte, ends);
    for (int i = 0; i < 20; i++, usleep(500))
        GC_gcollect();
    CHECK_EQ(write(ends[1], "x", 1), 1);
    join_thread(reader);
}

// run: link=boehm | link=preload parallel
TEST(no_collector_thread_takes_the_programs_signals) {
    sigset_t wanted;
    int taken;
    GC_INIT();
    GC_start_mark_threads();
    void **list = NULL;
    for (int i = 0; i < 500000; i++) {
        void **cell = GC_malloc(16);
        *cell = list;
        list = cell;
    }
    collect();
    sigemptyset(&wanted);
    sigaddset(&wanted, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &wanted, NULL);
    kill(getpid(), SIGTERM);
    usleep(10000);
    CHECK(sigwait(&wanted, &taken) == 0 && taken == SIGTERM);
    keep(list);
}

// run: link=preload | link=preload pause
TEST(descriptors_close_and_the_program_exits_during_a_collection) {
    void *object = watched();
    start_thread(collect_until_told, NULL);
    for (int descriptor = 3; descriptor < 1024; descriptor++)
        close(descriptor);
    churn();
    CHECK(is_filled(object, 0xab, 40));
    exit(0);
}

static void *build_and_collect_a_long_list(void *argument) {
    void **list = NULL;
    size_t length = 0;
    for (int i = 0; i < 10000000; i++) {
        void **cell = GC_malloc(8);
        *cell = list;
        list = cell;
    }
    GC_gcollect();
    for (; list; list = *list)
        length++;
    CHECK_EQ(length, 10000000);
    return argument;
}

// run: link=preload
TEST(ten_million_nodes_are_marked_from_a_small_stack) {
    pthread_attr_t small;
    pthread_t thread;
    GC_INIT();
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 64 * KIB);
    CHECK_EQ(pthread_create(&thread, &small, build_and_collect_a_long_list, NULL), 0);
    join_thread(thread);
}

// run: link=preload
TEST(a_hundred_thousand_root_ranges_come_and_go) {
    enum { RANGES = 100000 };
    void **slots = calloc(RANGES, 16);
    for (size_t i = 0; i < RANGES; i++) {
        GC_add_roots(&slots[2 * i], &slots[2 * i + 1]);
        slots[2 * i] = i % 100 ? NULL : watched();
    }
    CHECK_EQ(deaths(), 0);
    for (size_t i = 0; i < RANGES; i++)
        GC_remove_roots(&slots[2 * i], &slots[2 * i + 1]);
    CHECK_GE(deaths(), MOST);
}

// run: link=preload
TEST(a_dropped_spike_goes_back_to_the_system) {
    static void *volatile spike[200];
    for (size_t i = 0; i < COUNT_OF(spike); i++)
        spike[i] = memset(GC_malloc_atomic(MIB), 1, MIB);
    CHECK_GE(process_status("VmRSS"), 200 * KIB);
    for (size_t i = 0; i < COUNT_OF(spike); i++)
        spike[i] = NULL;
    scrub_stack();
    GC_gcollect_and_unmap();
    CHECK_LE(process_status("VmRSS"), 40 * KIB);
}

static void *allocate_a_little(void *argument) {
    for (size_t size = 8; size < 2000; size += 100)
        keep(GC_malloc(size));
    return argument;
}

// run: link=preload
TEST(short_threads_and_large_buffers_leave_the_heap_flat) {
    for (int i = 0; i < 2000; i++) {
        join_thread(start_thread(allocate_a_little, NULL));
        keep(GC_malloc_atomic(MIB + i));
    }
    CHECK_LE(GC_get_heap_size(), 48 * MIB);
}
