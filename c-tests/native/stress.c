// How often PINFOLD_STRESS collects, by each way to allocate.
// run: stress | stress check | stress pause
#include "heap.h"

int GC_expand_hp(size_t size);
void *GC_malloc(size_t size);
void *GC_malloc_atomic(size_t size);
void *GC_malloc_many(size_t size);

enum { FEW = 300 };

static void *a_struct(void) { return gc_new(node_type()); }
static void *an_array(void) { return gc_new_array(bytes_type(), 5); }
static void *an_untyped(void) { return gc_alloc(24); }
static void *one_of_boehms(void) { return GC_malloc(24); }
static void *an_atomic_of_boehms(void) { return GC_malloc_atomic(24); }

// As Guile and Crystal allocate.
static void *one_from_a_list(void) {
    static void **list;
    void **first = list ? list : GC_malloc_many(24);
    list = *first;
    *first = NULL;
    return first;
}

static uint64_t collections_in(size_t count, void *(*allocate)(void)) {
    uint64_t before = stats().collections;
    for (size_t i = 0; i < count; i++)
        CHECK(allocate());
    return stats().collections - before;
}

TEST(a_few_structs) { CHECK_GE(collections_in(FEW, a_struct), FEW / 3); }
TEST(a_few_arrays) { CHECK_GE(collections_in(FEW, an_array), FEW / 3); }
TEST(a_few_untyped_objects) { CHECK_GE(collections_in(FEW, an_untyped), FEW / 3); }
TEST(a_few_of_boehms_objects) { CHECK_GE(collections_in(FEW, one_of_boehms), FEW / 3); }
TEST(a_few_of_boehms_atomic_objects) { CHECK_GE(collections_in(FEW, an_atomic_of_boehms), FEW / 3); }
TEST(a_few_from_boehms_lists) { CHECK_GE(collections_in(FEW, one_from_a_list), FEW / 3); }

// run: stress
TEST(a_few_objects_move_in_both_kinds_of_collection) {
    struct node **nodes = make_nodes(20);
    for (int round = 0; round < 5; round++) {
        uintptr_t *before = addresses_of(nodes, 20);
        gc_stats start = stats();
        scrub_stack();
        collections_in(16, a_struct);
        CHECK_GE(stats().minor_collections, start.minor_collections + 4);
        CHECK_GE(stats().major_collections, start.major_collections + 2);
        CHECK_GE(count_moved(nodes, before, 20), 20 - STRAGGLERS);
    }
    check_nodes(nodes, 20);
}

// run: stress
TEST(it_backs_off_and_opens_the_inline_path) {
    CHECK_GE(collections_in(200000, a_struct), 500);
    uint64_t later = collections_in(100000, a_struct);
    CHECK(later >= 10 && later <= 300);
    gc_fast_paths paths = {.struct_size = sizeof paths};
    CHECK_EQ(gc_get_fast_paths(&paths), 0);
    CHECK(*(uintptr_t *)((char *)__builtin_thread_pointer() + paths.limit));
}

// run: stress
TEST(no_collection_comes_while_they_are_held_off) {
    gc_disable();
    CHECK_EQ(collections_in(FEW, a_struct), 0);
    CHECK_EQ(gc_enable(), 0);
    CHECK_GE(collections_in(10, a_struct), 5);
}

// run: stress
TEST(a_program_that_asks_for_room_starts_undisturbed) {
    CHECK(GC_expand_hp(16 * MIB));
    CHECK_EQ(collections_in(FEW, one_of_boehms), 0);
    CHECK_GE(collections_in(100 * FEW, one_of_boehms), 10);
}

// run: PINFOLD_STRESS_EVERY=1 | PINFOLD_STRESS_EVERY=7 stress | PINFOLD_STRESS_EVERY=3000
TEST(the_interval_can_be_fixed) {
    size_t every = atoi(getenv("PINFOLD_STRESS_EVERY")), rounds = every > 100 ? 5 : 200;
    CHECK_EQ(collections_in(rounds * every, a_struct), rounds);
    CHECK_EQ(collections_in(rounds * every, an_untyped), rounds);
    CHECK_EQ(collections_in(rounds * every, one_of_boehms), rounds);
}

// run: PINFOLD_STRESS_EVERY=0 | PINFOLD_STRESS_EVERY=-1 | PINFOLD_STRESS_EVERY=often
// each: stderr="^pinfold: ignoring PINFOLD_STRESS_EVERY=.*whole number of allocations"
TEST(a_bad_interval_is_refused) { CHECK_EQ(collections_in(FEW, a_struct), 0); }
