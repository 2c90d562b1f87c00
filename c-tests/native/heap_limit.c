// PINFOLD_MAX_HEAP bounds resident memory, and running into it is harmless.
// run: plain | pause | parallel
// each: PINFOLD_MAX_HEAP=32M
#include "heap.h"

#define LIMIT (32 * MIB)

static void check_within_limit(void) {
    CHECK_LE(peak_resident(), LIMIT + 4 * MIB);
    // The figure adds the tables as they are now to the blocks as they were at their peak.
    CHECK_LE(stats().peak_resident_bytes, LIMIT + LIMIT / 64);
}

static void *(*allocate)(void);
static size_t object_size, filled;

static void *tagged(void) { return gc_new(node_type()); }
static void *untyped(void) { return gc_alloc(object_size); }
static void *array(void) { return gc_new_array(vector_type(), object_size / 8); }

static void fill(void) {
    void **list = NULL, **object;
    size_t count = 0;
    for (; (object = allocate()); count++) {
        gc_write(object, object, list);
        list = object;
    }
    CHECK(strstr(gc_last_error(), "memory"));
    filled = count * object_size;
    for (; list; list = *list)
        count--;
    CHECK_EQ(count, 0);
}

static void fill_with(void *(*function)(void), size_t size) {
    allocate = function;
    object_size = size;
    elsewhere(fill);
    CHECK_GE(filled, LIMIT * 6 / 10);
}

// Each sort of object gets the memory that the one before it filled.
TEST(null_at_the_limit_and_then_recovery) {
    fill_with(tagged, sizeof(struct node));
    fill_with(untyped, 48);
    fill_with(array, 100000);
    fill_with(untyped, 3 * MIB);
    fill_with(array, 200);
    check_within_limit();
}

TEST(one_object_larger_than_the_limit) {
    CHECK_REFUSED(!gc_alloc(2 * LIMIT), "memory");
    CHECK_REFUSED(!gc_new_array(bytes_type(), 2 * LIMIT), "memory");
    CHECK(gc_alloc_atomic(LIMIT / 2));
}

// Live data fills five sixths of the limit, and dies at random.
TEST(a_tight_heap_keeps_working) {
    enum { LISTS = 1000, LENGTH = LIMIT * 5 / 6 / (sizeof(struct node) + 8) / LISTS };
    struct node **lists = new_vector(LISTS);
    uint64_t random = 1;
    for (size_t i = 0; i < 2 * LISTS; i++) {
        size_t slot = i < LISTS ? i : next_random(&random) % LISTS;
        gc_write(lists, &lists[slot], make_list(LENGTH));
    }
    for (size_t i = 0; i < LISTS; i++)
        check_list(lists[i], LENGTH);
    check_within_limit();
}

// The holes that die are seldom the size of what comes next. The argument is the live percentage.
// run: args=83 | parallel args=83 | serial args=86
TEST(a_tight_heap_of_mixed_sizes_keeps_working) {
    enum { MEAN = 16 + 1024 };
    size_t count = LIMIT * atoi(test_argv[2]) / 100 / (MEAN + 20);
    struct node **strings = new_vector(count);
    uint64_t random = 1;
    for (size_t i = 0; i < 2 * count; i++) {
        size_t slot = i < count ? i : next_random(&random) % count;
        void *string = gc_new_array(bytes_type(), 32 + next_random(&random) % (2 * MEAN - 64));
        CHECK(string);
        gc_write(strings, &strings[slot], sealed(string, slot));
    }
    check_nodes(strings, count);
    check_within_limit();
}

// Every block is a quarter full, so only compaction can make room for the large objects.
TEST(a_fragmented_heap_is_compacted) {
    enum { LENGTH = LIMIT * 6 / 10 / (sizeof(struct node) + 8) / 4 * 4 };
    struct node *list = make_list(LENGTH), *large[16];
    gc_collect();
    for (struct node *node = list; node; node = node->left)
        WRITE(node, left, node->left->left->left->left);
    for (size_t i = 0; i < COUNT_OF(large); i++)
        large[i] = sealed(gc_new_array(bytes_type(), MIB), i);
    for (size_t i = 0; i < LENGTH; i += 4, list = list->left)
        CHECK_NODE(list, LENGTH - 1 - i);
    check_nodes(large, COUNT_OF(large));
    check_within_limit();
}

static void *fill_and_recover(void *private) {
    CHECK_EQ(gc_private_nursery(private != NULL), 0);
    struct node *list = NULL, *node;
    size_t length = 0;
    while ((node = gc_new(node_type()))) {
        sealed(node, length++)->left = list;
        list = node;
    }
    check_list(list, length);
    return NULL;
}

TEST(threads_run_out_together) {
    pthread_t threads[6];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_thread(fill_and_recover, (void *)(i % 2));
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join_thread(threads[i]);
    check_list(make_list(400000), 400000);
    check_within_limit();
}
