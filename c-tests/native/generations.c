// Copying, ageing, the barrier, and pointers between tagged and untyped objects.
// run: plain | stress check | check parallel
#include "heap.h"

enum { COUNT = 1000 };

// run: plain | check parallel
TEST(survivors_move) {
    struct node **nodes = make_nodes(COUNT);
    uintptr_t *before = addresses_of(nodes, COUNT);
    scrub_stack();
    gc_collect_minor();
    CHECK_GE(count_moved(nodes, before, COUNT), COUNT - STRAGGLERS);
    CHECK_GE(stats().copied_bytes, (COUNT - STRAGGLERS) * sizeof(struct node));
    check_nodes(nodes, COUNT);
}

// run: stress
TEST(stress_moves_old_objects_too) {
    struct node **nodes = make_nodes(COUNT);
    collect_every_way();
    uintptr_t *before = addresses_of(nodes, COUNT);
    scrub_stack();
    gc_collect();
    CHECK_GE(count_moved(nodes, before, COUNT), COUNT - STRAGGLERS);
}

// run: stress
TEST(stress_leaves_nothing_intact_that_it_frees) {
    struct node **nodes = make_nodes(COUNT);
    for (size_t i = 0; i < COUNT; i += 2)
        gc_write(nodes, &nodes[i], new_untyped_node(i));
    uintptr_t *before = addresses_of(nodes, COUNT);
    clear_vector(nodes, COUNT);
    scrub_stack();
    gc_collect();
    // The kernel reads them, since touching one may be trapped.
    size_t intact = 0;
    int ends[2];
    CHECK_EQ(pipe(ends), 0);
    for (uint64_t i = 0, seal; i < COUNT; i++)
        if (write(ends[1], &((struct node *)reveal(before[i]))->seal, sizeof seal) > 0)
            intact += read(ends[0], &seal, sizeof seal) > 0 && seal == ~i;
    CHECK_LE(intact, STRAGGLERS);
}

// run: plain
TEST(a_pin_holds_one_object_and_not_its_neighbours) {
    struct node **nodes = make_nodes(COUNT);
    uintptr_t *before = addresses_of(nodes, COUNT);
    struct node *volatile pinned = nodes[COUNT / 2];
    scrub_stack();
    gc_collect_minor();
    CHECK(pinned == nodes[COUNT / 2]);
    CHECK_GE(count_moved(nodes, before, COUNT), COUNT - STRAGGLERS);
    CHECK_GE(stats().pinned_objects, 1);
    collect_every_way();
    CHECK(pinned == nodes[COUNT / 2]);
    check_nodes(nodes, COUNT);
}

TEST(large_objects_are_never_copied) {
    struct node **holder = new_vector(1);
    gc_write(holder, holder, gc_new_array(bytes_type(), MIB));
    uintptr_t *before = addresses_of(holder, 1);
    collect_every_way();
    CHECK_EQ(count_moved(holder, before, 1), 0);
}

static NOINLINE void give_children(struct node **parents, size_t count, uint64_t round) {
    for (size_t i = 0; i < count; i++) {
        WRITE(parents[i], left, new_node(round + i));
        WRITE(parents[i], right, new_untyped_node(round));
    }
}

TEST(old_objects_keep_young_children) {
    struct node **parents = make_nodes(COUNT);
    for (uint64_t round = 0; round < 6; round++) {
        give_children(parents, COUNT, round);
        // One store must carry the child through every step of its ageing.
        for (uint64_t minor = 0; minor <= round; minor++) {
            scrub_stack();
            gc_collect_minor();
            churn(128 * KIB);
        }
        for (size_t i = 0; i < COUNT; i++) {
            CHECK_NODE(parents[i]->left, round + i);
            CHECK_NODE(parents[i]->right, round);
        }
    }
}

TEST(scattered_stores_into_a_large_old_array) {
    enum { LENGTH = 300000 };
    struct node *holder = new_node(0);
    WRITE(holder, left, new_vector(LENGTH));
    collect_every_way();
    for (size_t step = 1; step < 4; step++) {
        struct node **vector = (struct node **)holder->left;
        for (size_t i = 0; i < LENGTH; i += 997 * step)
            gc_write(vector, &vector[LENGTH - 1 - i], new_node(i + step));
        age();
        vector = (struct node **)holder->left;
        for (size_t i = 0; i < LENGTH; i += 997 * step)
            CHECK_NODE(vector[LENGTH - 1 - i], i + step);
    }
}

TEST(plain_stores_into_a_new_struct_that_has_grown_old) {
    struct node *volatile fresh = new_node(1);
    for (int round = 0; round < 3; round++) {
        collect_every_way();
        fresh->left = make_list(50);
        age();
        check_list(fresh->left, 50);
    }
    // The last plain store, and then only the heap holds the struct.
    struct node *holder = new_node(2);
    fresh->right = make_list(60);
    WRITE(holder, left, fresh);
    fresh = NULL;
    age();
    check_list(holder->left->right, 60);
}

TEST(tagged_and_untyped_alternate) {
    size_t length = scaled(60000);
    struct node *list = NULL;
    for (size_t i = 0; i < length; i++) {
        struct node *node = i % 3 ? new_node(i) : new_untyped_node(i);
        node->left = list;
        list = node;
    }
    collect_every_way();
    check_list(list, length);
}

TEST(plain_stores_into_old_untyped_objects) {
    struct node **parents = new_vector(COUNT);
    for (size_t i = 0; i < COUNT; i++)
        gc_write(parents, &parents[i], gc_alloc(i % 100 ? 32 : 50000));
    collect_every_way();
    for (size_t round = 1; round < 4; round++) {
        for (size_t i = 0; i < COUNT; i++) {
            parents[i]->left = make_list(round);
            WRITE(parents[i], right, new_untyped_node(i));
        }
        age();
        for (size_t i = 0; i < COUNT; i++) {
            check_list(parents[i]->left, round);
            CHECK_NODE(parents[i]->right, i);
        }
    }
}

static void **weaks;

static void make_mixed_cycles(void) {
    struct node **nodes = make_nodes(COUNT);
    for (size_t i = 0; i < COUNT; i++) {
        struct node *untyped = new_untyped_node(i);
        untyped->left = nodes[i];
        WRITE(nodes[i], left, untyped);
    }
    weaks = watch(nodes, COUNT);
}

TEST(a_dead_untyped_object_keeps_nothing_alive) {
    elsewhere(make_mixed_cycles);
    gc_collect();
    CHECK_GE(count_cleared(weaks, COUNT), COUNT - STRAGGLERS);
}

TEST(fields_may_point_outside_the_heap) {
    static char global;
    char local, *foreign = malloc(1);
    void *const outside[] = {&global, &local, foreign, (void *)1, (void *)-1, (void *)"text"};
    void **vector = (void **)new_vector(COUNT_OF(outside));
    for (size_t i = 0; i < COUNT_OF(outside); i++)
        gc_write(vector, &vector[i], outside[i]);
    collect_every_way();
    CHECK_EQ(memcmp(vector, outside, sizeof outside), 0);
}

// each: warns
TEST(integers_in_tagged_objects_are_left_alone) {
    struct node **nodes = make_nodes(COUNT);
    uintptr_t *before = addresses_of(nodes, COUNT);
    for (size_t i = 0; i < COUNT; i++)
        nodes[i]->value = ~before[i];
    collect_every_way();
    for (size_t i = 0; i < COUNT; i++)
        CHECK_EQ(nodes[i]->value, ~before[i]);
}

TEST(shared_children_stay_one_object) {
    size_t count = scaled(60000) + 100;
    struct node **children = make_nodes(100), **parents = make_nodes(count);
    for (size_t i = 0; i < count; i++)
        WRITE(parents[i], left, children[i % 100]);
    collect_every_way();
    for (size_t i = 0; i < count; i++)
        CHECK(parents[i]->left == children[i % 100]);
}

TEST(bulk_copies) {
    for (size_t length = 10; length <= 10000; length *= 10) {
        struct node **old = new_vector(length + 5);
        collect_every_way();
        struct node **young = make_nodes(length);
        CHECK_EQ(gc_write_range(old, old, young, length * sizeof *old), 0);
        clear_vector(young, length);
        CHECK_EQ(gc_write_range(old, old + 5, old, length * sizeof *old), 0);
        age();
        check_nodes(old + 5, length);
        CHECK_EQ(gc_write_range(old, old, old + 5, length * sizeof *old), 0);
        age();
        check_nodes(old, length);
    }
}

// run: plain
TEST(a_bulk_copy_past_the_end_is_refused) {
    struct node **vector = make_nodes(4), *source[64] = {0};
    CHECK_REFUSED(gc_write_range(vector, vector + 2, source, sizeof source) == -1, "inside");
    check_nodes(vector, 4);
}

TEST(exported_functions_match_the_inline_ones) {
    struct node **vector = (gc_new_array)(vector_type(), COUNT);
    age();
    for (size_t i = 0; i < COUNT; i++)
        (gc_write)(vector, &vector[i], sealed((gc_new)(node_type()), i));
    age();
    CHECK_EQ((gc_array_length)(vector), COUNT);
    check_nodes(vector, COUNT);
    (gc_keep_alive)(vector);
}

static void *build_trees(void *unused) {
    struct node *lasting = make_tree(10);
    for (size_t i = 0; i < scaled(100); i++)
        check_tree(make_tree(10), 10);
    check_tree(lasting, 10);
    return unused;
}

// run: serial | stress check | check PINFOLD_THREADS=32
TEST(many_threads_allocate) {
    pthread_t threads[8];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_thread(build_trees, NULL);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join_thread(threads[i]);
    CHECK_GE(stats().collections, 1);
}
