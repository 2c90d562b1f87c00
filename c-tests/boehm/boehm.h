// What the tests of the Boehm interface share. They are compiled against Debian's gc.h, and
// each runs on Boehm too unless it tests a promise that only pinfold makes.
#ifndef PINFOLD_TEST_BOEHM_H
#define PINFOLD_TEST_BOEHM_H

#include "test.h"

// Old programs use the deprecated variables and functions, so the tests do.
#define GC_ATTR_DEPRECATED
#define GC_THREADS
#include <gc/gc.h>
#include <gc/gc_mark.h>

// A conservative collector may keep a few dead objects, so deaths are counted in a crowd.
enum { CROWD = 1000, MOST = 800 };

static inline void collect(void) {
    scrub_stack();
    GC_gcollect();
}

// Takes over whatever was freed in the small size classes, and writes over it.
static NOINLINE void churn(void) {
    for (int round = 0; round < 2; round++) {
        collect();
        for (size_t i = 0; i < 8000; i++) {
            size_t size = 8 + i % 16 * 8;
            memset(GC_malloc(size), 0x11, size);
            memset(GC_malloc_atomic(size), 0x11, size);
        }
    }
}

static inline int is_filled(const void *object, int byte, size_t size) {
    for (size_t i = 0; i < size; i++)
        if (((const unsigned char *)object)[i] != byte)
            return 0;
    return 1;
}

// A watched object has a disappearing link, outside the heap, which tells whether it has died.
static uintptr_t *watch_links;
static size_t watch_count;

static inline void *watch(void *object) {
    enum { CAPACITY = 16 * CROWD };
    if (!watch_links)
        watch_links = (uintptr_t *)calloc(CAPACITY, sizeof *watch_links);
    size_t index = __atomic_fetch_add(&watch_count, 1, __ATOMIC_RELAXED);
    CHECK(object && index < CAPACITY);
    watch_links[index] = hide(object);
    CHECK_EQ(GC_general_register_disappearing_link((void **)&watch_links[index], GC_base(object)),
             GC_SUCCESS);
    return object;
}

static NOINLINE void *watched(void) { return watch(memset(GC_malloc(40), 0xab, 40)); }

// Collects, and counts the watched objects that have died so far.
static inline size_t deaths(void) {
    size_t count = 0;
    collect();
    for (size_t i = 0; i < watch_count; i++)
        count += watch_links[i] == 0;
    return count;
}

static inline void count_finalization(void *object, void *counter) {
    (void)object;
    __atomic_add_fetch((int *)counter, 1, __ATOMIC_RELAXED);
}

// A thread that a callback challenges to take the allocation lock.
static int rival_stage;

static inline void *take_lock_when_challenged(void *argument) {
    await_stage(&rival_stage, 1);
    GC_alloc_lock();
    advance(&rival_stage);
    GC_alloc_unlock();
    return argument;
}

static inline void start_rival(void) {
    pthread_t rival;
    GC_INIT();
    CHECK_EQ(pthread_create(&rival, NULL, take_lock_when_challenged, NULL), 0);
}

// Only the first call checks.
static inline void check_lock_is_held(void) {
    if (stage_of(&rival_stage) == 0) {
        advance(&rival_stage);
        usleep(50000);
        CHECK_EQ(stage_of(&rival_stage), 1);
    }
}

#endif
