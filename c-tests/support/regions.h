// What the tests of regions share.
#ifndef PINFOLD_TEST_REGIONS_H
#define PINFOLD_TEST_REGIONS_H

#include "heap.h"

static inline gc_region new_region(const char *name, size_t limit) {
    gc_region region = gc_region_new(name, limit);
    if (!region)
        FAIL("gc_region_new: %s", gc_last_error());
    return region;
}

static gc_region visited_region;
static void (*visit_body)(void);

static inline void enter_and_call(void) {
    CHECK_EQ(gc_region_enter(visited_region), 0);
    visit_body();
    CHECK_EQ(gc_region_enter(0), visited_region);
}

// Runs body in the region, on a thread that leaves no stale word behind.
static inline void inside(gc_region region, void (*body)(void)) {
    visited_region = region;
    visit_body = body;
    elsewhere(enter_and_call);
}

// Objects of every sort that has its own way through the allocator. Each begins like a node.
enum sort { SMALL, UNTYPED, ATOMIC, MEDIUM, LARGE, MEDIUM_UNTYPED, LARGE_UNTYPED, SORTS };

static inline size_t size_of_sort(enum sort sort) {
    static const size_t sizes[SORTS] = {40, 32, 32, 10 * KIB, 128 * KIB, 36 * KIB, 128 * KIB};
    return sizes[sort];
}

// Null if there is no room. The sizes are those with headers and rounding.
static NOINLINE struct node *try_sort(enum sort sort, uint64_t value) {
    size_t size = size_of_sort(sort);
    struct node *node = sort == SMALL                      ? gc_new(node_type())
                        : sort == ATOMIC                   ? gc_alloc_atomic(size)
                        : sort == MEDIUM || sort == LARGE ? gc_new_array(bytes_type(), size - 16)
                                                           : gc_alloc(size);
    return node ? sealed(memset(node, 0, sizeof *node), value) : NULL;
}

static inline struct node *new_of_sort(enum sort sort, uint64_t value) {
    struct node *node = try_sort(sort, value);
    if (!node)
        FAIL("allocation failed: %s", gc_last_error());
    return node;
}

#endif
