// Correct programs that PINFOLD_CHECK must not accuse.
// run: check
#include "pinfold.h"
#include "test.h"

void GC_free(void *object);

static const size_t first_word[] = {0};
static void **volatile table;
static void *volatile values[2];

static gc_type pointers(void) { return gc_define_array("pointers", sizeof(void *), first_word, 1); }

enum { SLOTS = 4, ROUNDS = 2000, STORES = 50 };
static int arrivals;

static void meet(int meeting) {
    advance(&arrivals);
    for (int spins = 0; stage_of(&arrivals) < 2 * meeting; spins++)
        if (spins > 10000)
            sched_yield();
}

static void *store_in_step(void *which) {
    void **slots = table, *value = values[which != NULL];
    for (int round = 0; round < ROUNDS; round++) {
        meet(2 * round + 1);
        for (int store = 0; store < STORES; store++)
            gc_write(slots, &slots[store % SLOTS], value);
        meet(2 * round + 2);
        if (!which)
            gc_collect_minor();
    }
    return NULL;
}

TEST(two_threads_store_into_one_field) {
    table = gc_new_array(pointers(), SLOTS);
    values[0] = gc_alloc(16);
    values[1] = gc_alloc(16);
    pthread_t other = start_thread(store_in_step, &arrivals);
    store_in_step(NULL);
    join_thread(other);
    CHECK(table[0] == values[0] || table[0] == values[1]);
}

static NOINLINE void store_untyped(void) { gc_write(table, &table[0], gc_alloc(48)); }

static NOINLINE int slot_is_handed_out_again(void) {
    int again = 0;
    for (int i = 0; i < 1000; i++)
        again |= gc_alloc(48) == table[0];
    return again;
}

TEST(a_field_dangles_at_a_slot_that_is_used_again) {
    table = gc_new_array(pointers(), 1);
    store_untyped();
    gc_collect();
    gc_collect();
    GC_free(table[0]);
    gc_collect_minor();
    CHECK(slot_is_handed_out_again());
    scrub_stack();
    gc_collect_minor();
}

static char *volatile text_start, *volatile text_end;

TEST(a_global_holds_the_end_of_a_shared_array) {
    gc_type bytes = gc_define_array("bytes", 1, NULL, 0);
    CHECK_EQ(gc_private_nursery(1), 0);
    text_start = gc_share(gc_new_array(bytes, 64));
    text_end = text_start + 64;
    char *next = gc_new_array(bytes, 64);
    CHECK(next == text_end + sizeof(void *));
    gc_collect_minor();
    keep(next);
}
