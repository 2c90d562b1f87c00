// Finalizable objects bring collections closer, and a program that outruns them is slowed.
// run: plain | pause | check | api=boehm | pause api=boehm
#include "heap.h"
#include <fcntl.h>
#include <sys/resource.h>

static int finalized;

static void with_finalizer(uint64_t value, gc_finalizer_fn finalizer) {
    struct node *node = value % 2 ? new_node(value) : new_untyped_node(value);
    CHECK_EQ(gc_set_finalizer(node, finalizer, NULL, 0), 0);
}

static void close_file(void *object, void *unused) {
    (void)unused;
    CHECK_EQ(close((int)((struct node *)object)->value), 0);
    advance(&finalized);
}

TEST(descriptors_do_not_run_out) {
    CHECK_EQ(setrlimit(RLIMIT_NOFILE, &(struct rlimit){1024, 1024}), 0);
    for (int i = 0; i < 20000; i++) {
        int file = open("/dev/null", O_RDONLY);
        CHECK(file >= 0);
        with_finalizer(file, close_file);
    }
    CHECK_GE(stage_of(&finalized), 20000 - 1024);
}

static void free_buffer(void *object, void *unused) {
    (void)unused;
    free((void *)(uintptr_t)((struct node *)object)->value);
    advance(&finalized);
}

TEST(memory_from_malloc_stays_level) {
    for (int i = 0; i < 20000; i++)
        with_finalizer((uintptr_t)memset(malloc(16 * KIB), 1, 16 * KIB), free_buffer);
    CHECK_GE(stage_of(&finalized), 18000);
    CHECK_LE(peak_resident(), 40 * MIB);
}

static void dawdle(void *object, void *unused) {
    (void)object, (void)unused;
    for (volatile int i = 0; i < 3000; i++)
        continue;
    advance(&finalized);
}

// run: plain | pause | PINFOLD_MAX_HEAP=16M
TEST(slow_finalizers_slow_the_program) {
    enum { OBJECTS = 100000 };
    for (int i = 0; i < OBJECTS; i++) {
        void *object = gc_new_array(bytes_type(), 1000);
        CHECK(object && gc_set_finalizer(object, dawdle, NULL, 0) == 0);
    }
    CHECK_GE(stage_of(&finalized), OBJECTS / 2);
    CHECK_LE(peak_resident(), 48 * MIB);
}

// A few large ones fill the heap before their number counts for anything.
// run: PINFOLD_MAX_HEAP=32M | PINFOLD_MAX_HEAP=32M pause | PINFOLD_MAX_HEAP=32M api=boehm
TEST(an_allocation_waits_for_finalizers_that_hold_its_room) {
    for (int i = 0; i < 100; i++) {
        void *object = gc_alloc_atomic(6 * MIB);
        CHECK(object && gc_set_finalizer(object, dawdle, NULL, 0) == 0);
    }
    CHECK_GE(stage_of(&finalized), 95);
}

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void take_lock(void *object, void *unused) {
    (void)object, (void)unused;
    pthread_mutex_lock(&lock);
    advance(&finalized);
    pthread_mutex_unlock(&lock);
}

// run: plain | pause
TEST(a_thread_that_holds_the_finalizers_lock_is_not_kept_waiting) {
    enum { OBJECTS = 200000 };
    pthread_mutex_lock(&lock);
    for (int i = 0; i < OBJECTS; i++)
        with_finalizer(i, take_lock);
    CHECK_EQ(stage_of(&finalized), 0);
    pthread_mutex_unlock(&lock);
    EVENTUALLY(stage_of(&finalized) > OBJECTS / 2);
}
