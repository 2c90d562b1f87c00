// How much a thread publishes decides whether it keeps its private nursery.
// run: plain
#include "test.h"
#include <pinfold.h>

enum { OBJECTS = 4 << 20, OBJECT_BYTES = 32, SLOTS = 1024 };

// Returns the percentage of the stored objects that were published, and so had been private.
static uint64_t store_one_in(uint64_t every) {
    gc_type box = gc_define_struct("box", OBJECT_BYTES - 8, NULL, 0);
    uint64_t **table = gc_new_array(gc_define_array("table", 8, (size_t[]){0}, 1), SLOTS);
    CHECK_EQ(gc_private_nursery(1), 0);
    for (uint64_t i = 0; i < OBJECTS; i++) {
        uint64_t *object = gc_new(box), **slot = &table[i / every % SLOTS];
        *object = i;
        if (i % every != 0)
            continue;
        if (*slot)
            CHECK_EQ(**slot, i - every * SLOTS);
        gc_write(table, slot, object);
    }
    CHECK_EQ(gc_private_nursery(0), 0);
    gc_stats stats = {.struct_size = sizeof stats};
    CHECK_EQ(gc_get_stats(&stats), 0);
    return stats.published_bytes * 100 / (OBJECTS / every * OBJECT_BYTES);
}

TEST(a_thread_that_publishes_often_allocates_in_the_shared_nursery) {
    CHECK_LE(store_one_in(16), 10);
}

TEST(a_thread_that_publishes_seldom_keeps_its_own) { CHECK_GE(store_one_in(1024), 90); }
