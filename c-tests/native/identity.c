// Hashes, pins and handles.
// run: plain | stress check
#include "heap.h"

enum { COUNT = 2000 };
static struct node **nodes;
static void **weaks;
static uintptr_t *addresses;

static int compare_words(const void *a, const void *b) {
    return (*(uintptr_t *)a > *(uintptr_t *)b) - (*(uintptr_t *)a < *(uintptr_t *)b);
}

// run: plain | stress check | pause check parallel
TEST(a_hash_lasts_for_life) {
    static uintptr_t hashes[COUNT];
    nodes = new_vector(COUNT);
    for (size_t i = 0; i < COUNT; i++) {
        void *object = i % 4 == 0   ? gc_alloc(32)
                       : i % 4 == 1 ? gc_new_array(bytes_type(), 32 + i % 100 * (i % 200))
                                    : gc_new(node_type());
        gc_write(nodes, &nodes[i], sealed(object, i));
    }
    // Each fifth is first hashed at another age.
    for (size_t round = 0; round < 5; round++) {
        for (size_t i = round; i < COUNT; i += 5)
            hashes[i] = ~gc_hash(nodes[i]);
        scrub_stack();
        gc_collect_minor();
    }
    for (int round = 0; round < 2; round++) {
        collect_every_way();
        for (size_t i = 0; i < COUNT; i++)
            CHECK_EQ(gc_hash(nodes[i]), ~hashes[i]);
    }
    check_nodes(nodes, COUNT);
}

enum pins { NONE, UNHASHED, HASHED };

// The nursery hands out the same addresses again and again, also around a pin that keeps their
// block from ever being empty.
static void check_spread(enum pins pins) {
    static uintptr_t hashes[COUNT];
    size_t buckets[16] = {0}, repeats = 0, beside_the_pin = 0;
    nodes = new_vector(COUNT);
    gc_collect();
    struct node *pinned = NULL;
    size_t pinned_hash = 0;
    for (size_t i = 0; i < COUNT; i++) {
        // A pin that lasts is promoted with its block, so a new one takes over each time.
        if (pins != NONE && i % 20 == 10) {
            CHECK(pins != HASHED || !pinned || gc_hash(pinned) == pinned_hash);
            pinned = new_node(0);
            pinned_hash = pins == HASHED ? gc_hash(pinned) : 0;
        }
        gc_write(nodes, &nodes[i], new_node(i));
        hashes[i] = gc_hash(nodes[i]);
        buckets[hashes[i] % 16]++;
        beside_the_pin += (uintptr_t)nodes[i] / (16 * KIB) == (uintptr_t)pinned / (16 * KIB);
        if (i % 20 == 0)
            gc_collect_minor();
    }
    keep(pinned);
    CHECK(pins == NONE || beside_the_pin > COUNT / 2);
    for (size_t i = 0; i < COUNT; i++)
        CHECK_EQ(gc_hash(nodes[i]), hashes[i]);
    qsort(hashes, COUNT, sizeof *hashes, compare_words);
    for (size_t i = 1; i < COUNT; i++)
        repeats += hashes[i] == hashes[i - 1];
    CHECK_EQ(repeats, 0);
    for (size_t i = 0; i < 16; i++)
        CHECK_GE(buckets[i], COUNT / 32);
}

// run: plain
TEST(hashes_are_spread) { check_spread(NONE); }

// run: plain
TEST(hashes_are_spread_around_a_pin) {
    check_spread(UNHASHED);
    check_spread(HASHED);
}

// run: plain
TEST(hashes_are_spread_in_a_private_nursery) {
    CHECK_EQ(gc_private_nursery(1), 0);
    check_spread(HASHED);
}

static void *hash_all(void *hashes) {
    for (size_t i = 0; i < COUNT; i++)
        ((uintptr_t *)hashes)[i] = gc_hash(nodes[i]);
    return NULL;
}

TEST(threads_that_race_agree_on_a_hash) {
    uintptr_t *mine = malloc(COUNT * sizeof *mine), *theirs = malloc(COUNT * sizeof *theirs);
    start_collecting();
    while (background_rounds() < 20) {
        nodes = make_nodes(COUNT);
        pthread_t other = start_thread(hash_all, theirs);
        hash_all(mine);
        join_thread(other);
        CHECK_EQ(memcmp(mine, theirs, COUNT * sizeof *mine), 0);
    }
    stop_collecting();
}

static void pin_twice(void) {
    struct node **pinned = make_nodes(COUNT);
    for (size_t i = 0; i < COUNT; i++) {
        if (i % 4 == 0)
            gc_write(pinned, &pinned[i], new_untyped_node(i));
        WRITE(pinned[i], left, new_node(i + 1));
        CHECK(gc_pin(pinned[i]) == 0 && gc_pin(pinned[i]) == 0);
    }
    addresses = addresses_of(pinned, COUNT);
    weaks = watch(pinned, COUNT);
}

static void check_and_unpin(void) {
    for (size_t i = 0; i < COUNT; i++) {
        struct node *node = reveal(addresses[i]);
        CHECK(gc_weak_get(weaks[i]) == node);
        CHECK_NODE(node, i);
        CHECK_NODE(node->left, i + 1);
        CHECK_EQ(gc_unpin(node), 0);
    }
}

TEST(pins_are_counted) {
    elsewhere(pin_twice);
    for (int pins = 2; pins > 0; pins--) {
        collect_every_way();
        elsewhere(check_and_unpin);
    }
    gc_collect();
    CHECK_GE(count_cleared(weaks, COUNT), COUNT - STRAGGLERS);
}

TEST(bad_pins) {
    struct node *node = new_node(1);
    char *foreign = calloc(1, 64);
    CHECK_REFUSED(gc_unpin(node) == -1, "not pinned");
    CHECK(gc_pin(node) == 0 && gc_unpin(node) == 0);
    CHECK_REFUSED(gc_pin(foreign) == -1, "object");
    CHECK_REFUSED(gc_unpin(node) == -1, "not pinned");
    CHECK_REFUSED(gc_pin(NULL) == -1, "gc_pin");
    CHECK_REFUSED(gc_unpin(foreign) == -1, "gc_unpin");
    CHECK_REFUSED(gc_hash(foreign + 16) == 0, "object");
    collect_every_way();
    CHECK_NODE(node, 1);
    for (size_t i = 0; i < 64; i++)
        CHECK_EQ(foreign[i], 0);
}

// A word inside an object must never be taken for a header.
TEST(a_pointer_into_the_middle_harms_nothing) {
    struct node *node = new_node(5);
    WRITE(node, right, new_node(6));
    for (int round = 0; round < 2; round++) {
        CHECK_REFUSED(gc_pin(&node->seal) == -1, "gc_pin");
        CHECK_REFUSED(gc_hash(&node->seal) == 0, "gc_hash");
        CHECK_REFUSED(!gc_handle_new(&node->value), "gc_handle_new");
        CHECK_REFUSED(!gc_weak_new(&node->value), "gc_weak_new");
        collect_every_way();
        CHECK_NODE(node, 5);
        CHECK_NODE(node->right, 6);
    }
}

static gc_handle handles[COUNT];

static void make_handles(void) {
    addresses = malloc(COUNT * sizeof *addresses);
    weaks = (void **)new_vector(COUNT);
    for (size_t i = 0; i < COUNT; i++) {
        struct node *node = new_node(i);
        handles[i] = gc_handle_new(node);
        CHECK(handles[i]);
        addresses[i] = hide(node);
        gc_write(weaks, &weaks[i], gc_weak_new(node));
    }
}

static void check_and_free_handles(void) {
    size_t moved = 0;
    for (size_t i = 0; i < COUNT; i++) {
        CHECK_NODE(gc_handle_get(handles[i]), i);
        moved += hide(gc_handle_get(handles[i])) != addresses[i];
        gc_handle_free(handles[i]);
    }
    CHECK_GE(moved, COUNT / 2);
}

TEST(handles_follow_their_objects) {
    elsewhere(make_handles);
    collect_every_way();
    elsewhere(check_and_free_handles);
    gc_collect();
    CHECK_GE(count_cleared(weaks, COUNT), COUNT - STRAGGLERS);
}

TEST(bad_handles) {
    gc_handle freed = gc_handle_new(new_node(1));
    gc_handle_free(freed);
    // This one probably takes the same slot.
    gc_handle next = gc_handle_new(new_node(2));
    gc_handle_free(freed);
    CHECK(strstr(gc_last_error(), "freed"));
    CHECK_REFUSED(!gc_handle_new(&freed), "object");
    CHECK_REFUSED(!gc_handle_get(freed), "freed");
    CHECK_REFUSED(!gc_handle_get(0), "handle");
    CHECK_REFUSED(!gc_handle_get(0xdeadbeefcafe), "handle");
    gc_handle_free(0xdeadbeefcafe);
    collect_every_way();
    CHECK_NODE(gc_handle_get(next), 2);
}
