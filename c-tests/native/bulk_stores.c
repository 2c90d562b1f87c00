// Stores of old values, and of many values at once, cost the barrier next to nothing.
// run: plain | stress check | pause | stress pause check | flags=-DPINFOLD_NO_INLINE stress
#include "heap.h"

static size_t random_below(size_t bound) { return (size_t)random() % bound; }

// Inserts at random places, and does the same to plain numbers.
static void insert_into(size_t length, size_t rounds) {
    struct node **vector = new_vector(length);
    uint64_t *model = calloc(length, sizeof *model);
    age();
    for (size_t step = 1; step <= rounds; step++) {
        size_t at = random_below(length), moved = random_below(length - at);
        int up = step % 3 != 0;
        size_t to = up ? at + 1 : at, from = up ? at : at + 1, hole = up ? at : at + moved;
        CHECK_EQ(gc_write_range(vector, vector + to, vector + from, moved * sizeof *vector), 0);
        memmove(model + to, model + from, moved * sizeof *model);
        gc_write(vector, vector + hole, new_node(model[hole] = step));
        churn(2 * KIB);
    }
    collect_every_way();
    for (size_t i = 0; i < length; i++)
        if (model[i])
            CHECK_NODE(vector[i], model[i]);
        else
            CHECK(!vector[i]);
    free(model);
}

TEST(shifted_elements_are_found_at_every_size) {
    const size_t lengths[] = {10, 40, 900, 1500, 20000};
    for (size_t i = 0; i < COUNT_OF(lengths); i++)
        insert_into(lengths[i], 3000);
}

// Remembering each young element at each shift would call for one collection after another.
// run: plain
TEST(shifting_young_elements_brings_no_collection) {
    enum { LENGTH = 4000 };
    struct node **vector = new_vector(LENGTH + 1);
    age();
    for (size_t i = 0; i < LENGTH; i++)
        gc_write(vector, &vector[i], new_node(i));
    uint64_t before = stats().collections;
    for (int i = 0; i < 20000; i++)
        gc_write_range(vector, vector + 1 - i % 2, vector + i % 2, LENGTH * sizeof *vector);
    CHECK_EQ(stats().collections, before);
    age();
    check_nodes(vector, LENGTH);
}

// The only pointers to old objects move behind the marker, in bulk.
// run: pause | stress pause check
TEST(copies_are_seen_by_a_concurrent_marking) {
    enum { LENGTH = 20000 };
    struct node **from = make_nodes(LENGTH), **to = new_vector(LENGTH);
    struct node **nothing = calloc(LENGTH, sizeof *nothing), *ballast = NULL;
    while (stats().concurrent_cycles < 6) {
        gc_write_range(to, to, from, LENGTH * sizeof *to);
        gc_write_range(from, from, nothing, LENGTH * sizeof *to);
        struct node **emptied = from;
        from = to, to = emptied;
        keep(ballast);
        ballast = make_list(scaled(20000));
    }
    collect_every_way();
    check_nodes(from, LENGTH);
}

// The table of the inline barrier, read as a JIT reads it.
// run: plain
TEST(only_new_values_need_the_library) {
    gc_fast_paths paths = {.struct_size = sizeof paths};
    CHECK_EQ(gc_get_fast_paths(&paths), 0);
    struct node **old = make_nodes(1000);
    collect_every_way();
    const uint8_t *table = *(uint8_t **)((char *)__builtin_thread_pointer() + paths.states);
    CHECK(table);
    uint32_t first = ((const uint32_t *)table)[-2], count = ((const uint32_t *)table)[-1];
    void *values[] = {old[500], new_node(1), new_untyped_node(2)};
    for (size_t i = 0; i < COUNT_OF(values); i++) {
        uint32_t block = (uint32_t)((uintptr_t)values[i] >> 14) - first;
        CHECK(block < count);
        CHECK_EQ((table[block] & 0x4c) != 0, i > 0);
    }
}
