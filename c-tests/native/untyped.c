// Untyped allocation and conservative root ranges.
// run: plain | stress check
#include "heap.h"

static void check_filled(const unsigned char *bytes, size_t size, int value) {
    for (size_t i = 0; i < size; i++)
        CHECK_EQ(bytes[i], value);
}

static size_t next_size(size_t size) { return size < 300 ? size + 1 : size + size / 7; }

TEST(zeroed_and_aligned_also_when_reused) {
    for (int round = 0; round < 3; round++) {
        for (size_t size = 0; size < 2 * MIB; size = next_size(size)) {
            unsigned char *object = gc_alloc(size);
            CHECK(object);
            CHECK_EQ((uintptr_t)object % 16, 0);
            CHECK_GE(gc_size(object), size);
            CHECK_EQ(gc_type_of(object), 0);
            check_filled(object, gc_size(object), 0);
            memset(object, 0xa5, gc_size(object));
        }
        gc_collect();
    }
}

TEST(live_objects_never_overlap) {
    enum { SLOTS = 500 };
    static unsigned char *objects[SLOTS];
    uint64_t random = 1;
    for (size_t i = 0; i < scaled(60000); i++) {
        size_t slot = next_random(&random) % SLOTS;
        size_t size = next_random(&random) % (i % 64 ? 400 : 70000);
        if (objects[slot])
            check_filled(objects[slot], gc_size(objects[slot]), slot % 256);
        objects[slot] = i % 2 ? gc_alloc(size) : gc_alloc_atomic(size);
        memset(objects[slot], slot % 256, gc_size(objects[slot]));
    }
}

TEST(empty_objects_are_distinct) {
    void *first = gc_alloc(0), *second = gc_alloc(0), *third = gc_alloc_atomic(0);
    CHECK(first && second && third && first != second && second != third);
}

TEST(aligned) {
    static const size_t sizes[] = {1, 48, 1000, 5000, 100000};
    for (size_t alignment = 8; alignment <= 4 * MIB; alignment *= 2) {
        for (size_t i = 0; i < COUNT_OF(sizes); i++) {
            struct node **scanned = gc_alloc_aligned(alignment, sizes[i]);
            unsigned char *atomic = gc_alloc_atomic_aligned(alignment, sizes[i]);
            CHECK(scanned && atomic);
            CHECK_EQ(((uintptr_t)scanned | (uintptr_t)atomic) % alignment, 0);
            CHECK_GE(gc_size(scanned), sizes[i]);
            check_filled((unsigned char *)scanned, sizes[i], 0);
            memset(atomic, 7, sizes[i]);
            scanned[0] = make_list(10);
            gc_collect();
            check_list(scanned[0], 10);
            check_filled(atomic, sizes[i], 7);
        }
    }
}

TEST(bad_alignment) {
    CHECK_REFUSED(!gc_alloc_aligned(24, 10), "alignment");
    CHECK_REFUSED(!gc_alloc_atomic_aligned(100, 10), "alignment");
    CHECK(!gc_alloc_aligned((size_t)1 << 63, 10));
}

TEST(realloc_keeps_contents_and_zeroes_the_rest) {
    unsigned char *object = gc_realloc(NULL, 10);
    size_t size = 10;
    for (; size < MIB; size *= 3) {
        memset(object, 9, size);
        object = gc_realloc(object, size * 3);
        check_filled(object, size, 9);
        check_filled(object + size, size * 2, 0);
    }
    check_filled(gc_realloc(object, 5), 5, 9);
}

TEST(realloc_frees_nothing) {
    struct node *old = new_untyped_node(1);
    old->left = make_list(100);
    struct node *larger = gc_realloc(old, 100000);
    collect_every_way();
    CHECK_NODE(old, 1);
    old->left = NULL;
    collect_every_way();
    check_list(larger->left, 100);
}

TEST(realloc_refuses_what_it_cannot_resize) {
    int local;
    CHECK_REFUSED(!gc_realloc(new_node(1), 100), "tagged");
    CHECK_REFUSED(!gc_realloc(&local, 100), "object");
    CHECK_EQ(gc_size(&local), 0);
    CHECK_EQ(gc_size(NULL), 0);
}

enum { BATCH = 200 };
static struct node **holder;
static void **weaks;

static void fill_holder(void) {
    struct node **nodes = make_nodes(BATCH);
    memcpy(holder, nodes, BATCH * sizeof *nodes);
    weaks = watch(nodes, BATCH);
}

TEST(atomic_objects_are_not_scanned_even_after_realloc) {
    holder = gc_realloc(gc_alloc_atomic(8), BATCH * sizeof *holder);
    elsewhere(fill_holder);
    gc_collect();
    CHECK_GE(count_cleared(weaks, BATCH), BATCH - STRAGGLERS);
}

static void point_inside(void) {
    for (size_t i = 0; i < BATCH; i++) {
        size_t size = 16 + i * i * 5;
        char *object = i % 2 ? gc_alloc(size) : gc_new_array(bytes_type(), size);
        gc_write(weaks, &weaks[i], gc_weak_new(object));
        holder[i] = (struct node *)(object + size - 1);
    }
}

TEST(interior_pointers_keep_objects_in_place) {
    holder = gc_alloc(BATCH * sizeof *holder);
    weaks = (void **)new_vector(BATCH);
    elsewhere(point_inside);
    collect_every_way();
    for (size_t i = 0; i < BATCH; i++)
        CHECK((char *)gc_weak_get(weaks[i]) + 15 + i * i * 5 == (char *)holder[i]);
}

static void check_holder(void) { check_nodes(holder, BATCH); }

static void register_and_fill(void) {
    CHECK_EQ(gc_register_roots(holder, BATCH * sizeof *holder), 0);
    fill_holder();
}

TEST(registered_range) {
    holder = calloc(BATCH, sizeof *holder);
    elsewhere(register_and_fill);
    collect_every_way();
    elsewhere(check_holder);
    CHECK_EQ(count_cleared(weaks, 1), 0);
    CHECK_EQ(gc_unregister_roots(holder, BATCH * sizeof *holder), 0);
    gc_collect();
    CHECK_GE(count_cleared(weaks, BATCH), BATCH - STRAGGLERS);
}

TEST(overlapping_and_unaligned_ranges) {
    char *memory = calloc(BATCH + 2, sizeof *holder);
    size_t size = (BATCH + 1) * sizeof *holder;
    holder = (struct node **)memory + 1;
    CHECK_EQ(gc_register_roots(memory, 64), 0);
    CHECK_EQ(gc_register_roots(memory + 3, size), 0);
    elsewhere(fill_holder);
    CHECK_EQ(gc_unregister_roots(memory, 64), 0);
    collect_every_way();
    check_holder();
}

TEST(bad_ranges) {
    static char range[64];
    CHECK_REFUSED(gc_register_roots(NULL, 64) == -1, "0x0");
    CHECK_REFUSED(gc_register_roots(range, SIZE_MAX) == -1, "memory");
    CHECK_REFUSED(gc_unregister_roots(range, sizeof range) == -1, "registered");
    collect_every_way();
}

// A program that defines no type takes a shorter way through each collection.
// run: plain | stress check | pause check
TEST(without_any_type) {
    struct node *list = make_untyped_list(scaled(200000));
    for (size_t i = 0; i < scaled(100); i++) {
        list->right = make_untyped_list(10000);
        if (i % 16 == 0)
            gc_collect_minor();
        check_list(list->right, 10000);
    }
    check_list(list, scaled(200000));
    CHECK_GE(stats().collections, 1);
}
