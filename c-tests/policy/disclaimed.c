// Objects whose deaths the program is asked about have no entry in any table.
// run: plain | pause parallel | stress check
#include "heap.h"
#include <gc/gc.h>
#include <gc/gc_disclaim.h>

enum { THREADS = 3, RING = 1000, OPEN = 77 };

struct resource {
    uintptr_t state;
    struct node *part;
};

static int closed;

// A slot that a thread has claimed and not used, or one that has been closed, is not open.
static void close_resource(void *object, void *data) {
    struct resource *resource = object;
    (void)data;
    CHECK_EQ(resource->state, OPEN);
    CHECK_NODE(resource->part, hide(resource) >> 1);
    resource->state = 0;
    advance(&closed);
}

static const struct GC_finalizer_closure closure = {close_resource, NULL};

static struct resource *open_resource(size_t size, int tagged) {
    struct resource *resource = GC_finalized_malloc(size, &closure);
    CHECK(resource && !resource->state);
    resource->part = (tagged ? new_node : new_untyped_node)(hide(resource) >> 1);
    resource->state = OPEN;
    return resource;
}

static size_t each_makes(void) { return scaled(200000); }

static void *use_resources(void *tagged) {
    struct resource *ring[RING] = {0};
    for (size_t i = 0; i < each_makes(); i++) {
        CHECK(!ring[i % RING] || ring[i % RING]->state == OPEN);
        ring[i % RING] = open_resource(i % 5000 ? 16 + i % 3 * 100 : 50000, tagged != NULL);
    }
    return NULL;
}

static void check_each_is_closed_once(void *tagged) {
    pthread_t threads[THREADS];
    GC_init_finalized_malloc();
    for (int i = 0; i < THREADS; i++)
        threads[i] = start_thread(use_resources, tagged);
    for (int i = 0; i < THREADS; i++)
        join_thread(threads[i]);
    CHECK_GE(stage_of(&closed), each_makes());
    GC_gcollect();
    CHECK_GE(stage_of(&closed), THREADS * each_makes() - STRAGGLERS);
    CHECK_LE(stage_of(&closed), THREADS * each_makes());
}

TEST(each_is_closed_once) { check_each_is_closed_once(NULL); }
TEST(each_is_closed_once_beside_tagged_objects) { check_each_is_closed_once("tagged"); }

// run: plain
TEST(they_take_no_memory_but_their_own) {
    enum { COUNT = 500000, FOOTPRINT = 32 };
    GC_init_finalized_malloc();
    gc_disable();
    size_t before = stats().resident_bytes;
    for (size_t i = 0; i < COUNT; i++)
        CHECK(GC_finalized_malloc(16, &closure));
    CHECK_LE(stats().resident_bytes - before, COUNT * FOOTPRINT / 4 * 5);
}

static void **links;

static void link_from_resources(void) {
    for (size_t i = 0; i < RING; i++) {
        struct resource *resource = open_resource(32, 0);
        links[i] = (void *)hide(resource);
        CHECK_EQ(GC_register_long_link(&links[i], GC_base(resource)), GC_SUCCESS);
    }
}

// Its memory is free before the next collection.
TEST(a_long_link_is_cleared_before_the_object_is_freed) {
    GC_init_finalized_malloc();
    links = calloc(RING, sizeof *links);
    elsewhere(link_from_resources);
    GC_gcollect();
    int cleared = 0;
    for (size_t i = 0; i < RING; i++)
        cleared += !links[i];
    CHECK_EQ(cleared, stage_of(&closed));
    CHECK_GE(cleared, RING - STRAGGLERS);
}
