// A thread frees an object after it has unregistered, when a collection may have taken the object.
// run: link=preload | link=preload check
#define GC_THREADS
#include "test.h"
#include <gc/gc.h>

enum { OTHERS = 2000 };

static int stage;
static size_t size;
static uintptr_t hidden, link_to_it;
static void *(*allocate)(size_t) = GC_malloc;
static char *others[OTHERS];

static void *work(struct GC_stack_base *base, void *unused) {
    GC_register_my_thread(base);
    void *object = allocate(size);
    hidden = link_to_it = hide(object);
    CHECK_EQ(GC_general_register_disappearing_link((void **)&link_to_it, object), GC_SUCCESS);
    GC_unregister_my_thread();
    return unused;
}

static void *work_and_free_late(void *unused) {
    GC_call_with_stack_base(work, NULL);
    advance(&stage);
    await_stage(&stage, 2);
    GC_free(reveal(hidden));
    return unused;
}

// Returns whether another object had taken its place.
static int free_late(size_t bytes, size_t count) {
    int is_taken = 0;
    stage = 0, size = bytes;
    pthread_t thread = start_thread(work_and_free_late, NULL);
    await_stage(&stage, 1);
    GC_gcollect();
    CHECK_EQ(!link_to_it, allocate == GC_malloc);
    for (size_t i = 0; i < count; i++) {
        others[i] = memset(GC_malloc(size), 7, size);
        is_taken |= hide(others[i]) == hidden;
    }
    advance(&stage);
    join_thread(thread);
    for (size_t i = 0; i < count; i++)
        keep(GC_malloc(size));
    for (size_t i = 0; i < count; i++)
        CHECK(GC_base(others[i]) == others[i] && others[i][0] == 7 && others[i][size - 1] == 7);
    memset(others, 0, sizeof others);
    return is_taken;
}

static void start(void) {
    GC_INIT();
    GC_allow_register_threads();
}

TEST(a_slot_that_is_free_by_then_is_no_error) {
    start();
    for (size_t bytes = 40; bytes < 200000; bytes *= 3)
        free_late(bytes, 0);
}

// run: link=preload
TEST(an_object_that_has_taken_the_slot_is_not_freed) {
    int taken = 0;
    start();
    for (size_t bytes = 40; bytes < 20000; bytes *= 3)
        taken += free_late(bytes, OTHERS);
    CHECK_GE(taken, 1);
}

TEST(an_uncollectable_object_is_freed) {
    start();
    allocate = GC_malloc_uncollectable;
    free_late(200000, 0);
    CHECK(!GC_base(reveal(hidden)));
}
