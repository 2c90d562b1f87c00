// Tagged strings and buffers of a few kilobytes, which are not copied while most of them live long.
// each: PINFOLD_MAX_HEAP=4G
// run: plain | check | PINFOLD_PAUSE_MS=500 check | parallel
#include "../image/files.h"
#include "regions.h"

enum { COUNT = 3000, LEAST = 1500, MOST = 7000 };

static unsigned char **volatile table;
static uint64_t seed = 1;

// Each byte is the lowest of the length.
static unsigned char *new_buffer(void) {
    size_t length = LEAST + next_random(&seed) % (MOST - LEAST);
    unsigned char *buffer = gc_new_array(bytes_type(), length);
    CHECK(buffer && buffer[0] == 0 && memcmp(buffer, buffer + 1, length - 1) == 0);
    return memset(buffer, (unsigned char)length, length);
}

static void check_buffers(unsigned char **buffers) {
    for (size_t i = 0; i < COUNT; i++) {
        size_t length = gc_array_length(buffers[i]);
        CHECK(length >= LEAST && length < MOST && gc_size(buffers[i]) == length);
        CHECK_EQ(buffers[i][0], length & 0xff);
        CHECK(memcmp(buffers[i], buffers[i] + 1, length - 1) == 0);
    }
}

// Small objects come in between. Returns the percentage of the new bytes that were copied.
static size_t replace(size_t times) {
    gc_stats before = stats();
    for (size_t i = times * COUNT; i > 0; i--) {
        struct node *node = new_node(i);
        unsigned char *buffer = new_buffer();
        gc_write(table, &table[next_random(&seed) % COUNT], buffer);
        CHECK_NODE(node, i);
    }
    check_buffers(table);
    return (stats().copied_bytes - before.copied_bytes) * 100 / (times * COUNT * (LEAST + MOST) / 2);
}

static void fill_and_settle(void) {
    table = (unsigned char **)new_vector(COUNT);
    for (size_t i = 0; i < COUNT; i++) {
        unsigned char *buffer = new_buffer();
        gc_write(table, &table[i], buffer);
    }
    replace(5);
}

// The percentage of new buffers that a collection moves.
static NOINLINE size_t chance_of_moving(void) {
    enum { SAMPLE = 25 };
    gc_collect_minor();
    struct node **sample = new_vector(SAMPLE);
    for (size_t i = 0; i < SAMPLE; i++) {
        unsigned char *buffer = new_buffer();
        gc_write(sample, &sample[i], buffer);
    }
    uintptr_t *addresses = addresses_of(sample, SAMPLE);
    scrub_stack();
    gc_collect_minor();
    return count_moved(sample, addresses, SAMPLE) * 100 / SAMPLE;
}

TEST(those_that_live_long_are_seldom_copied) {
    fill_and_settle();
    CHECK_LE(replace(10), 20);
}

TEST(when_they_die_young_they_return_to_the_nursery) {
    fill_and_settle();
    for (size_t i = 0; i < 100 * COUNT; i++)
        keep(gc_new_array(bytes_type(), MOST));
    CHECK_GE(chance_of_moving(), 50);
    check_buffers(table);
}

// run: plain
TEST(near_a_limit_they_stay_movable) {
    CHECK_EQ(gc_set_heap_limit(40 * MIB), 0);
    fill_and_settle();
    CHECK_GE(replace(5), 40);
}

// run: plain
TEST(a_region_with_a_limit_is_not_charged_for_slots) {
    gc_region_enter(new_region("script", 100 * MIB));
    fill_and_settle();
    CHECK_GE(replace(5), 40);
}

TEST(they_are_counted_in_their_region_and_lifted_from_it) {
    gc_region region = new_region("script", 0);
    gc_region_enter(region);
    fill_and_settle();
    CHECK_LE(replace(10), 20);
    gc_region_enter(0);
    size_t live = 0;
    for (size_t i = 0; i < COUNT; i++)
        live += gc_size(table[i]);
    size_t lifted = gc_region_close(region);
    CHECK_GE(lifted, live);
    CHECK_LE(lifted, live + live / 5);
    replace(1);
}

TEST(an_image_keeps_their_bytes_sharing_and_hashes) {
    static size_t hashes[COUNT];
    enter_directory();
    fill_and_settle();
    CHECK_LE(replace(10), 20);
    for (size_t i = 0; i < COUNT; i += 2) {
        if (i % 10 == 0)
            gc_write(table, &table[i + 1], table[i]);
        hashes[i] = gc_hash(table[i]);
    }
    SAVE(IMAGE, table);
    unsigned char **loaded = load(IMAGE);
    gc_collect();
    check_buffers(loaded);
    for (size_t i = 0; i < COUNT; i += 2) {
        CHECK(loaded[i] != table[i] && gc_size(loaded[i]) == gc_size(table[i]));
        CHECK_EQ(gc_hash(loaded[i]), hashes[i]);
        CHECK_EQ(loaded[i] == loaded[i + 1], i % 10 == 0);
    }
}

TEST(an_image_does_not_show_which_neighbours_were_hashed) {
    enter_directory();
    fill_and_settle();
    CHECK_LE(replace(10), 20);
    struct node **some = new_vector(COUNT / 10);
    for (size_t i = 0; i < COUNT; i += 10)
        gc_write(some, &some[i / 10], table[i]);
    SAVE("before", some);
    for (size_t i = 0; i < COUNT; i++)
        if (i % 10)
            gc_hash(table[i]);
    SAVE("after", some);
    CHECK(same_files("before", "after"));
}
