// Each kind of thread-local is a root in each state of its thread: stopped, blocked, collecting
// privately, and running its destructors.
// run: plain | libc=public
// each: library=libs/holder.c library=libs/fixed_holder.c
#include "probe.h"
#include <dlfcn.h>

static void (*put)(void *value);
static void *(*get)(void);

static NOINLINE void take_probe(void) { put(reveal(probe.hidden)); }

static void hold_stopped(void) {
    take_probe();
    hold_until_released();
    put(NULL);
}

static void *wait_for_release(void *unused) {
    hold_until_released();
    return unused;
}

static void hold_blocked(void) {
    take_probe();
    scrub_stack();
    gc_blocking(wait_for_release, NULL);
    put(NULL);
}

static pthread_key_t ending;

// The probe is taken in the second round, when the collector's own destructor has run.
static void hold_in_second_round(void *round) {
    if (round == &ending)
        CHECK_EQ(pthread_setspecific(ending, &probe), 0);
    else
        hold_stopped();
}

static void hold_while_ending(void) { CHECK_EQ(pthread_setspecific(ending, &ending), 0); }

static NOINLINE void put_list(void) { put(make_list(20)); }

static void hold_private_objects(void) {
    CHECK_GE(gc_private_nursery(1), 0);
    put_list();
    scrub_stack();
    for (uint64_t before = stats().private_collections; stats().private_collections < before + 3;)
        keep(make_list(100));
    check_list(get(), 20);
    put(NULL);
}

static void check_states(void) {
    CHECK_EQ(pthread_key_create(&ending, hold_in_second_round), 0);
    // First, so that no pause has seen the library that was opened last.
    elsewhere(hold_private_objects);
    check_holder(hold_stopped);
    check_holder(hold_blocked);
    check_holder(hold_while_ending);
    // The first thread's fixed thread-locals do not lie on its stack.
    plant(1);
    take_probe();
    scrub_stack();
    expect_kept();
    put(NULL);
    expect_freed();
}

static pthread_key_t key;

static void put_in_key(void *value) { CHECK_EQ(pthread_setspecific(key, value), 0); }
static void *get_from_key(void) { return pthread_getspecific(key); }

TEST(an_early_key_and_the_last_but_one) {
    keep(new_node(0));
    put = put_in_key, get = get_from_key;
    CHECK_EQ(pthread_key_create(&key, NULL), 0);
    check_states();
    pthread_key_t last = key;
    for (pthread_key_t next; pthread_key_create(&next, NULL) == 0; last = next)
        key = last;
    CHECK_EQ(pthread_key_delete(last), 0);
    check_states();
}

static void **(*find_slot)(void);

static void put_in_slot(void *value) { *find_slot() = value; }
static void *get_from_slot(void) { return *find_slot(); }

static void check_slot(void **(*finder)(void)) {
    find_slot = finder, put = put_in_slot, get = get_from_slot;
    check_states();
}

static void **own_slot(void) {
    static __thread void *slot __attribute__((aligned(256)));
    return &slot;
}

TEST(the_executables) { check_slot(own_slot); }

static void check_library(const char *name, const char *finder) {
    collect_every_way();
    void *library = dlopen(name, RTLD_NOW);
    if (!library)
        FAIL("%s", dlerror());
    check_slot(dlsym(library, finder));
}

// each: except="static: it opens a library"
TEST(that_of_a_library_loaded_later) { check_library("libholder.so", "thread_local_slot"); }

// each: except="static: it opens a library" except="musl: it refuses to open such a library"
TEST(that_of_a_library_that_is_given_a_fixed_place_later) {
    check_library("libfixed_holder.so", "first_slot");
    check_library("libfixed_holder.so", "last_slot");
}
