// Explicit release: gc_free and gc_realloc_free.
// run: plain | stress check | pause parallel
#include "heap.h"

static const size_t sizes[] = {1, 48, 1000, 3000, 20000, 300000};

static void free_all_that_is_allocated(void) {
    gc_disable();
    for (size_t s = 0; s < COUNT_OF(sizes); s++) {
        uint64_t before = stats().used_bytes;
        for (size_t bytes = 0; bytes < 32 * MIB; bytes += sizes[s] + 400) {
            char *block = gc_alloc(sizes[s]);
            CHECK(block && !block[0] && !block[sizes[s] - 1]);
            block[0] = block[sizes[s] - 1] = 1;
            gc_free(block);
        }
        CHECK_LE(stats().used_bytes, before + MIB);
    }
    CHECK_EQ(*gc_last_error(), 0);
}

// run: plain
TEST(memory_is_used_again_with_no_collection) { free_all_that_is_allocated(); }

// run: plain
TEST(the_same_beside_tagged_objects) {
    keep(new_node(0));
    free_all_that_is_allocated();
}

TEST(all_else_is_refused_and_unharmed) {
    struct node *small = new_node(1), **large = make_nodes(5000), *untyped = new_untyped_node(2);
    void *foreign = malloc(32), *wrong[] = {foreign, &untyped->right, &small, (void *)8};
    gc_free(NULL);
    CHECK_EQ(*gc_last_error(), 0);
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        CHECK_REFUSED((gc_free(small), 1), "is tagged");
        CHECK_REFUSED((gc_free(wrong[i]), 1), "not the start");
        CHECK_REFUSED((gc_free(large), 1), "is tagged");
        CHECK_REFUSED(!gc_realloc_free(wrong[i], 64), "gc_realloc_free");
    }
    CHECK_REFUSED(!gc_realloc_free(small, 64), "is tagged");
    CHECK_REFUSED(!gc_realloc_free(untyped, SIZE_MAX), "out of memory");
    collect_every_way();
    CHECK_NODE(small, 1);
    CHECK_NODE(untyped, 2);
    check_nodes(large, 5000);
    free(foreign);
}

// run: plain
TEST(a_second_release_is_refused) {
    for (size_t s = 0; s < COUNT_OF(sizes); s++) {
        void *block = gc_alloc(sizes[s]);
        gc_free(block);
        CHECK_REFUSED(!gc_realloc_free(block, sizes[s]), "gc_realloc_free");
        CHECK_REFUSED((gc_free(block), 1), "freed already");
        CHECK(gc_alloc(sizes[s]) != gc_alloc(sizes[s]));
    }
}

static void **volatile stack, **volatile stale, **watcher;

static void outgrow_a_stack(void) {
    stale = stack = gc_realloc_free(NULL, 64);
    stack[4] = new_untyped_node(4);
    watcher = gc_weak_new(stack[4]);
    stack = gc_realloc_free(stack, 4096);
    CHECK(stack != stale);
    CHECK_NODE(stack[4], 4);
    stack[4] = NULL;
}

TEST(the_block_left_behind_keeps_nothing_alive) {
    elsewhere(outgrow_a_stack);
    gc_collect();
    CHECK(!gc_weak_get(watcher));
}

static void *grow_and_shrink(void *unused) {
    for (size_t round = 0; round < scaled(40); round++) {
        struct node **list = NULL;
        size_t count = 0;
        for (; count < 1500; count++) {
            CHECK((list = gc_realloc_free(list, (count + 1) * sizeof *list)) && !list[count]);
            list[count] = new_untyped_node(count);
        }
        for (; count > 0; count /= 3) {
            CHECK(list = gc_realloc_free(list, count * sizeof *list));
            check_nodes(list, count);
        }
        CHECK(list = gc_realloc_free(list, 0));
        gc_free(list);
    }
    CHECK_EQ(*gc_last_error(), 0);
    return unused;
}

TEST(contents_are_kept_while_other_threads_collect) {
    start_collecting();
    pthread_t other = start_thread(grow_and_shrink, NULL);
    grow_and_shrink(NULL);
    join_thread(other);
    stop_collecting();
}
