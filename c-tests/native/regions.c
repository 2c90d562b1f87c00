// Regions: whose each object is, their counts and their limits.
// run: plain | stress check | pause check parallel
#include "regions.h"

enum { REGIONS = 5, EACH = 210 };
static gc_region regions[REGIONS];
static struct node **held;

// The last is the default region.
static void open_regions(void) {
    for (size_t i = 0; i < REGIONS - 1; i++)
        regions[i] = new_region("tenant", 0);
}

static enum sort sort_at(size_t i) { return i / REGIONS < 2 * SORTS ? i / REGIONS % SORTS : i % 3; }

// Each object is in another region than the one before, and points at that one if it can.
static void fill_in_turn(void) {
    held = new_vector(REGIONS * EACH);
    for (size_t i = 0; i < REGIONS * EACH; i++) {
        gc_region_enter(regions[i % REGIONS]);
        struct node *node = new_of_sort(sort_at(i), i);
        if (i > 0 && sort_at(i) == SMALL)
            node->left = held[i - 1];
        gc_write(held, &held[i], node);
    }
    gc_region_enter(0);
}

static NOINLINE void check_owners(void) {
    size_t bytes[REGIONS] = {0};
    for (size_t i = 0; i < REGIONS * EACH; i++) {
        CHECK_NODE(held[i], i);
        CHECK_EQ(gc_region_of(held[i]), regions[i % REGIONS]);
        CHECK(i == 0 || sort_at(i) != SMALL || held[i]->left == held[i - 1]);
        bytes[i % REGIONS] += size_of_sort(sort_at(i));
    }
    for (size_t i = 0; i < REGIONS - 1; i++)
        CHECK_EQ(gc_region_bytes(regions[i]), bytes[i]);
}

TEST(objects_keep_their_region_and_are_counted_exactly) {
    open_regions();
    // They are still young afterwards, and so will move.
    gc_disable();
    elsewhere(fill_in_turn);
    check_owners();
    uintptr_t *addresses = addresses_of(held, REGIONS * EACH);
    gc_enable();
    collect_every_way();
    CHECK_GE(count_moved(held, addresses, REGIONS * EACH), EACH);
    check_owners();
    clear_vector(held, REGIONS * EACH);
    collect_every_way();
    for (size_t i = 0; i < REGIONS - 1; i++)
        CHECK_LE(gc_region_bytes(regions[i]), STRAGGLERS * 40);
}

TEST(a_private_nursery_follows_the_thread_from_region_to_region) {
    open_regions();
    gc_private_nursery(1);
    struct node *lists[REGIONS] = {0};
    for (size_t i = 0; i < REGIONS; i++) {
        gc_region_enter(regions[i]);
        uint64_t before = stats().private_collections;
        while (stats().private_collections == before)
            churn(256 * KIB);
        lists[i] = make_list(1000);
        for (before = stats().private_collections; stats().private_collections < before + 2;)
            make_list(1000);
    }
    collect_every_way();
    for (size_t i = 0; i < REGIONS; i++) {
        check_list(lists[i], 1000);
        for (struct node *node = lists[i]; node; node = node->left)
            CHECK_EQ(gc_region_of(node), regions[i]);
    }
}

TEST(a_freed_object_is_not_handed_to_another_region) {
    open_regions();
    for (size_t size = 16; size <= 256 * KIB; size *= 4) {
        gc_region_enter(regions[0]);
        void *first = gc_alloc(size), *second = gc_alloc(size);
        gc_free(first);
        gc_region_enter(regions[1]);
        gc_free(second);
        CHECK_EQ(gc_region_bytes(regions[0]), 0);
        for (int i = 0; i < 4; i++) {
            void *object = gc_alloc(size);
            CHECK_EQ(gc_region_of(object), regions[1]);
            gc_free(object);
        }
        CHECK_EQ(gc_region_bytes(regions[1]), 0);
    }
}

enum { LIMIT = 1 << 20 };
static enum sort filling;
static size_t filled;

static void fill_to_the_limit(void) {
    struct node *node;
    for (filled = 0; (node = try_sort(filling, filled)); filled++) {
        CHECK_LE(gc_region_bytes(visited_region), LIMIT);
        gc_write(held, &held[filled], node);
    }
    CHECK(strstr(gc_last_error(), "the region \"small\\n\" has no room"));
}

static void check_and_drop(void) {
    check_nodes(held, filled);
    clear_vector(held, filled);
}

static int asked_for_memory;
static int count_asking(void *data, size_t size) {
    (void)data, (void)size;
    return asked_for_memory++, 0;
}

TEST(a_limit_refuses_its_own_region_and_no_other) {
    gc_region small = new_region("small\n", LIMIT), other = new_region("other", 0);
    gc_on_out_of_memory(count_asking, NULL);
    held = new_vector(LIMIT / 32 + 1);
    for (filling = 0; filling < SORTS; filling++) {
        inside(small, fill_to_the_limit);
        // All of it could be used, also after the last sort had filled it.
        CHECK_GE(filled + 2, LIMIT / size_of_sort(filling));
        gc_region_enter(other);
        check_list(make_list(scaled(2 * LIMIT / 40)), scaled(2 * LIMIT / 40));
        gc_region_enter(0);
        elsewhere(check_and_drop);
    }
    CHECK_EQ(asked_for_memory, 0);
}

static void allocate_in_a_callback(void *data) {
    (void)data;
    keep(gc_alloc(100));
}

// The callback's own allocations fail too, in the middle of the one that brought the collection.
TEST(a_callback_that_allocates_does_not_hide_whose_limit_it_is) {
    gc_region small = new_region("small\n", LIMIT);
    gc_on_out_of_memory(count_asking, NULL);
    gc_on_collection(allocate_in_a_callback, allocate_in_a_callback, NULL);
    held = new_vector(LIMIT / 32 + 1);
    gc_region_enter(small);
    for (filled = 0; filled < 7; filled++)
        gc_write(held, &held[filled], new_of_sort(LARGE_UNTYPED, filled));
    gc_write(held, &held[filled], gc_alloc(128 * KIB - 96));
    // The room that is left would hold its contents, but not its header too.
    CHECK_REFUSED(!gc_new_array(bytes_type(), 90), "the region \"small");
    CHECK_EQ(asked_for_memory, 0);
}

TEST(garbage_never_reaches_a_limit) {
    gc_region_enter(new_region("small", LIMIT));
    struct node **ring = new_vector(4096);
    for (size_t i = 0; i < scaled(400000); i++) {
        struct node *node = new_of_sort(i % 1000 == 0 ? i / 1000 % SORTS : i % 3, i);
        // They live long enough to grow old.
        if (i % 1000 != 0)
            gc_write(ring, &ring[i / 8 % 4096], node);
    }
    CHECK_GE(stats().allocated_bytes, scaled(20 * LIMIT));
}

TEST(growing_an_object_counts_and_obeys_its_own_region) {
    gc_region region = new_region("small", LIMIT);
    gc_region_enter(region);
    char *buffer = gc_alloc_atomic(128 * KIB), *grown;
    size_t size = 128 * KIB;
    for (; (grown = gc_realloc_free(buffer, size + 16 * KIB)); size += 16 * KIB) {
        buffer = grown;
        CHECK_EQ(gc_region_of(buffer), region);
        CHECK_GE(gc_region_bytes(region), size);
        CHECK_LE(gc_region_bytes(region), LIMIT);
    }
    CHECK_GE(size, LIMIT / 3);
    uint64_t before = stats().major_collections;
    CHECK_REFUSED(!gc_alloc(LIMIT + 1), "under its limit of 1048576");
    CHECK(stressed() || stats().major_collections == before);
}

static void *share_a_small_region(void *unused) {
    gc_region_enter(regions[0]);
    for (size_t i = 0; i < scaled(100000); i++) {
        keep(new_of_sort(i % 3, i));
        CHECK_LE(gc_region_bytes(regions[0]), LIMIT);
    }
    return unused;
}

TEST(threads_share_a_limit) {
    regions[0] = new_region("small", LIMIT);
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_thread(share_a_small_region, NULL);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join_thread(threads[i]);
}

static void add_nodes(void *data, gc_type type, const char *name, size_t objects, size_t bytes) {
    (void)name, (void)bytes;
    *(size_t *)data += type == node_type() ? objects : 0;
}

TEST(the_census_tells_regions_apart) {
    gc_region first = new_region("first", 0), full = new_region("full\"\n", 200 * 40);
    struct node *outside = make_list(400);
    gc_region_enter(first);
    struct node *some = make_list(100);
    gc_region_enter(full);
    struct node *others = make_list(200);
    size_t counts[4] = {0};
    CHECK_EQ(gc_region_census(first, add_nodes, &counts[0]), 0);
    CHECK_EQ(gc_region_census(full, add_nodes, &counts[1]), 0);
    CHECK_EQ(gc_region_census(0, add_nodes, &counts[2]), 0);
    CHECK_EQ(gc_census(add_nodes, &counts[3]), 0);
    CHECK(counts[0] == 100 && counts[1] == 200 && counts[2] == 400 && counts[3] == 700);
    const char *text = gc_census_text();
    CHECK(text && strstr(text, " 400  node\n") && strstr(text, " 100  node in \"first\"\n"));
    CHECK(strstr(text, " 200  node in \"full\"\\n\"\n"));
    CHECK_EQ(gc_region_enter(0), full);
    keep(outside), keep(some), keep(others);
}

// run: plain | pause
TEST(a_thousand_regions_are_cheap) {
    enum { MANY = 1000, SIZES = 24 };
    static gc_region many[MANY];
    held = new_vector(MANY * SIZES);
    collect_every_way();
    uint64_t before = stats().used_bytes;
    for (size_t i = 0; i < MANY * SIZES; i++) {
        size_t which = i % MANY, size = 32 + i / MANY * 16;
        gc_region_enter(many[which] = i < MANY ? new_region("one of many", 0) : many[which]);
        struct node *node = i / MANY % 3 ? sealed(gc_alloc(size), i) : new_node(i);
        gc_write(held, &held[i], node);
    }
    gc_region_enter(0);
    collect_every_way();
    CHECK_LE(stats().used_bytes - before, MANY * 32 * KIB);
    // Their part-filled blocks are not taken for fragmentation, which would be compacted in vain.
    uint64_t majors = stats().major_collections;
    gc_collect();
    CHECK_EQ(stats().major_collections, majors + 1);
    check_nodes(held, MANY * SIZES);
}

TEST(mistakes_are_refused) {
    gc_region closed = new_region("", 0), open = new_region("open", 0);
    CHECK_EQ(gc_region_close(closed), 0);
    gc_region next = new_region("next", 0);
    CHECK(next != closed);
    CHECK_REFUSED(!gc_region_new(NULL, 0), "the name is null");
    CHECK_REFUSED(gc_region_close(0) == -1, "default region");
    CHECK_REFUSED(!gc_region_of(&next), "does not point into");
    gc_region wrong[] = {closed, 1, 1 << 16, 12345678, ~(gc_region)0};
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        CHECK_REFUSED(gc_region_close(wrong[i]) == -1, "gc_region_close: 0x");
        CHECK_REFUSED(gc_region_bytes(wrong[i]) == 0, "not a region, or has been closed");
        CHECK_REFUSED(gc_region_census(wrong[i], add_nodes, NULL) == -1, "gc_region_census");
        CHECK_EQ(gc_region_enter(open), 0);
        CHECK_REFUSED(gc_region_enter(wrong[i]) == open, "gc_region_enter");
        CHECK_EQ(gc_region_of(new_node(0)), 0);
    }
}

// run: plain
TEST(ids_run_out_and_come_back) {
    gc_region last = 0, next;
    size_t count = 0;
    for (; (next = gc_region_new("one of many", 0)); count++)
        last = next;
    CHECK_REFUSED(count == 65535, "too many");
    CHECK_EQ(gc_region_close(last), 0);
    gc_region_enter(next = new_region("one more", 0));
    CHECK_EQ(gc_region_of(new_untyped_node(0)), next);
}
