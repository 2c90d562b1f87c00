// A private collection skips the unchanged parts of a deep stack, and loses nothing by it.
// run: plain
#include "test.h"
#include <pinfold.h>

enum { DEPTH = 4000, FRAME_WORDS = 16, MARK = 0x600d, BOX_BYTES = 32 };

static gc_type box_type;
static void *shared;
// A word in a frame halfway down the stack.
static uint64_t *volatile *middle;

static uint64_t private_collections(void) {
    gc_stats stats = {.struct_size = sizeof stats};
    CHECK_EQ(gc_get_stats(&stats), 0);
    return stats.private_collections;
}

// Allocates until the nursery has been collected, and so overwritten, this many times.
__attribute__((noinline)) static void churn(uint64_t collections) {
    uint64_t wanted = private_collections() + collections;
    for (int round = 0; private_collections() < wanted; round++) {
        CHECK_LE(round, 100000);
        for (int i = 0; i < 256; i++)
            gc_keep_alive(gc_new(box_type));
    }
}

__attribute__((noinline)) static void descend(int depth, void (*at_bottom)(void)) {
    uint64_t *volatile frame[FRAME_WORDS];
    for (int i = 0; i < FRAME_WORDS; i++)
        frame[i] = shared;
    if (depth == DEPTH / 2)
        middle = &frame[1];
    depth > 0 ? descend(depth - 1, at_bottom) : at_bottom();
    if (depth == DEPTH / 2)
        middle = NULL;
    CHECK(frame[0] == shared);
}

static void below_a_deep_stack(void (*at_bottom)(void)) {
    box_type = gc_define_struct("box", BOX_BYTES - 8, NULL, 0);
    shared = gc_alloc(16);
    CHECK_EQ(gc_private_nursery(1), 0);
    descend(DEPTH, at_bottom);
}

__attribute__((noinline)) static void store_in_middle(void) {
    *middle = gc_new(box_type);
    **middle = MARK;
}

static void check_middle_survives(void) {
    scrub_stack();
    churn(8);
    CHECK_EQ(**middle, MARK);
}

static void store_into_a_skipped_frame(void) {
    churn(8);
    store_in_middle();
    check_middle_survives();
}

TEST(an_old_frame_takes_a_private_object_and_keeps_it) {
    below_a_deep_stack(store_into_a_skipped_frame);
}

// The nursery begins smaller than this, and grows past it because the stack is deep.
__attribute__((noinline)) static void point_beyond_the_nursery(void) {
    *middle = (uint64_t *)((uintptr_t)gc_new(box_type) + (768 << 10));
}

__attribute__((noinline)) static void allocate_where_middle_points(void) {
    for (int i = 0; gc_new(box_type) != *middle; i++)
        CHECK_LE(i, 1 << 20);
    **middle = MARK;
}

static void grow_under_a_stale_word(void) {
    point_beyond_the_nursery();
    churn(1);
    allocate_where_middle_points();
    check_middle_survives();
}

TEST(an_unchanged_word_comes_to_point_at_a_new_object) {
    below_a_deep_stack(grow_under_a_stale_word);
}
