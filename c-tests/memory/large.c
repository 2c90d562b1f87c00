// Large objects: finding room for them, rounding them, growing them and reusing them.
// run: plain | api=boehm
#include "pages.h"

void GC_free(void *);
size_t GC_size(const void *);

static void *volatile buffers[6000];

// The growth of the instructions with the count of holes is measured in c-tests/scaling.
TEST(the_lowest_hole_that_fits_is_taken) {
    enum { HOLES = 2000, SIZE = 45 * KIB };
    gc_disable();
    for (size_t i = 0; i < 2 * HOLES; i++)
        buffers[i] = gc_alloc_atomic(SIZE);
    char *wide = buffers[HOLES], *narrow = buffers[10];
    for (size_t i = 10; i < 2 * HOLES - 1; i += 2)
        GC_free(buffers[i]);
    GC_free(buffers[HOLES + 1]);
    CHECK(gc_alloc_atomic(3 * SIZE) == wide);
    CHECK(gc_alloc_atomic(SIZE) == narrow);
}

TEST(no_size_is_rounded_up_by_more_than_an_eighth) {
    for (size_t size = 144; size < 2 * MIB; size += 1 + size / 100)
        CHECK_LE(GC_size(gc_alloc_atomic(size)), size + size / 8 + 2);
}

static void check_density(void *(*allocate)(size_t), size_t size) {
    size_t count = 8 * MIB / size;
    gc_collect();
    size_t before = stats().used_bytes;
    for (size_t i = 0; i < count; i++)
        buffers[i] = allocate(size);
    gc_collect();
    CHECK_LE((stats().used_bytes - before) * 7 / 8, count * (size + 16) + 256 * KIB);
    for (size_t i = 0; i < count; i++)
        buffers[i] = NULL;
    scrub_stack();
}

static void *new_bytes(size_t size) { return gc_new_array(bytes_type(), size); }
static void *new_pointers(size_t size) { return new_vector(size / sizeof(void *)); }

TEST(sizes_just_past_a_boundary_fill_their_blocks) {
    const size_t boundaries[] = {8, 12, 16, 24, 32, 48, 64, 96, 128};
    for (size_t i = 0; i < COUNT_OF(boundaries); i++) {
        check_density(gc_alloc_atomic, boundaries[i] * KIB + 8);
        check_density(new_bytes, boundaries[i] * KIB + 8);
        check_density(new_pointers, boundaries[i] * KIB + 8);
    }
}

// Old and new arrays share spans, and only the barrier tells a minor collection about the old ones.
// run: plain | check | stress check | pause check | stress pause parallel
TEST(old_and_new_arrays_share_a_span) {
    enum { ARRAYS = 60, LENGTH = 1100 };
    struct node ***arrays = (struct node ***)new_vector(ARRAYS);
    uint64_t random = 1, values[ARRAYS];
    size_t beside_older = 0, born[ARRAYS] = {0}, collections;
    for (size_t step = 0; step < 3000; step++) {
        size_t i = step < ARRAYS ? step : next_random(&random) % ARRAYS;
        if (step < ARRAYS || step % 3 == 0) {
            struct node **array = new_vector(LENGTH);
            CHECK(!array[0] && !array[LENGTH - 1]);
            gc_write(arrays, &arrays[i], array);
            born[i] = collections = stats().collections;
            for (size_t j = 0; j < ARRAYS; j++)
                beside_older += born[j] < collections && (size_t)(array - arrays[j]) < 2 * LENGTH;
        } else {
            CHECK_NODE(arrays[i][LENGTH - 1], values[i]);
        }
        gc_write(arrays[i], &arrays[i][LENGTH - 1], new_node(values[i] = step));
        if (step % 500 == 499)
            gc_collect();
        else if (step % 20 == 19)
            gc_collect_minor(), churn(16 * KIB);
    }
    CHECK_GE(beside_older, 100);
}

// Each object has a neighbour that keeps it from growing in place, or none.
// run: args=alone | args=crowded | check args=crowded | pause args=crowded | stress args=alone
// run: api=boehm args=alone | api=boehm args=crowded
TEST(appending_copies_each_byte_a_few_times) {
    enum { STEP = 64, FULL = 4 * MIB };
    int crowded = strcmp(test_argv[2], "crowded") == 0;
    size_t copied = 0, neighbours = 0, capacity = 0;
    struct node **array = gc_alloc(STEP);
    for (size_t size = STEP; size < FULL; size += STEP) {
        struct node **grown = gc_realloc(array, size + STEP), **last = grown + size / 8;
        copied += grown == array ? 0 : size;
        array = grown;
        CHECK(!last[0] && !last[STEP / 8 - 1]);
        last[0] = size % (64 * KIB) ? array[0] : new_node(size);
        if (crowded && capacity != GC_size(array))
            buffers[neighbours++] = gc_alloc_atomic(capacity = GC_size(array));
    }
    collect_every_way();
    for (size_t size = 64 * KIB; size < FULL; size += 64 * KIB)
        CHECK_NODE(array[size / 8], size);
    CHECK_LE(copied, crowded || stressed() ? 6 * FULL : 2 * FULL);
}

TEST(an_object_grows_in_place_over_free_blocks_and_finds_them_zero) {
    char *object = memset(gc_alloc(300 * KIB), 1, 300 * KIB);
    GC_free(memset(gc_alloc(900 * KIB), 2, 900 * KIB));
    CHECK(gc_realloc(object, 3 * MIB) == object);
    for (size_t at = 0; at < 3 * MIB; at++)
        CHECK_EQ(object[at], at < 300 * KIB);
    // What a smaller size cuts off is zero when it comes back.
    memset(object, 1, 3 * MIB);
    CHECK(gc_realloc(object, 2 * MIB) == object && gc_realloc(object, 3 * MIB) == object);
    CHECK(object[2 * MIB - 1] && !object[2 * MIB] && !object[3 * MIB - 1]);
}

// run: plain | check | PINFOLD_STRESS_EVERY=1000000 check
TEST(a_freed_buffer_is_reused_at_once_beside_tagged_objects) {
    keep(new_node(0));
    char *first = touched(gc_alloc_atomic(3 * MIB), 3 * MIB);
    GC_free(first);
    // As on Boehm, a program may still read it.
    CHECK_EQ(((volatile char *)first)[2 * MIB], 1);
    uint64_t collections = stats().collections;
    for (size_t i = 1; i < 300; i++) {
        char *whole = gc_alloc(3 * MIB - i * KIB);
        CHECK(whole == first && !whole[0] && !whole[2 * MIB]);
        GC_free(touched(whole, 2 * MIB + 1));
        char *front = gc_alloc_atomic(MIB), *back = gc_alloc_atomic(2 * MIB);
        CHECK(front == first && back == first + MIB);
        GC_free(front), GC_free(back);
    }
    CHECK_EQ(stats().collections, collections);
}

// Even one that is larger than the room between two collections.
TEST(replacing_a_freed_buffer_brings_no_collection) {
    GC_free(gc_alloc_atomic(40 * MIB));
    uint64_t collections = stats().collections;
    for (int i = 0; i < 50; i++)
        GC_free(touched(gc_alloc_atomic(40 * MIB), 1));
    CHECK_EQ(stats().collections, collections);
}

// DANGLING: the fields point into memory that is freed, reused in other shapes, and freed again.
// run: plain | check | stress check | pause check | pause parallel
TEST(fields_into_freed_buffers_do_no_harm) {
    enum { FIELDS = 200 };
    struct node **fields = new_vector(FIELDS), *list = make_list(1000);
    uint64_t random = 1;
    for (size_t step = 0; step < 2000; step++) {
        size_t size = 40 * KIB + next_random(&random) % (400 * KIB), i = step % FIELDS;
        char *buffer = step % 2 ? gc_alloc(size) : gc_alloc_atomic(size);
        gc_write(fields, &fields[i], buffer + next_random(&random) % size / 8 * 8);
        GC_free(memset(buffer, 0xff, step % 16 ? 64 : size));
        keep(new_vector(step % 8 ? 100 : 5000));
        if (step % 50 == 0)
            gc_collect_minor();
    }
    gc_collect();
    for (size_t i = 0; i < FIELDS; i++)
        CHECK(!fields[i]);
    CHECK_LE(stats().used_bytes, MIB);
    check_list(list, 1000);
}
