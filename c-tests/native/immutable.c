// Immutable types, which may be duplicated unless something depends on their identity.
// run: plain | stress check | pause check
#include "heap.h"

enum { COUNT = 500 };
static gc_type frozen_type;
static struct node **shared;

static void begin(void) {
    gc_layout layout = {.struct_size = sizeof layout, .name = "frozen", .flags = PINFOLD_IMMUTABLE,
                        .size = sizeof(struct node), .pointer_offsets = node_offsets,
                        .pointer_count = 2};
    frozen_type = gc_define_layout(&layout);
    shared = new_vector(COUNT);
    CHECK_EQ(gc_private_nursery(1), 0);
}

static struct node *frozen(uint64_t value, struct node *left, struct node *right) {
    struct node *node = sealed(gc_new(frozen_type), value);
    node->left = left;
    node->right = right;
    return node;
}

TEST(both_copies_read_the_same) {
    begin();
    struct node *list = NULL;
    for (size_t i = 0; i < COUNT; i++) {
        list = frozen(i, list, NULL);
        gc_write(shared, &shared[i], list);
        churn(16 * KIB);
    }
    collect_every_way();
    check_list(list, COUNT);
    for (size_t i = 0; i < COUNT; i++)
        check_list(shared[i], i + 1);
}

// Copied as a tree, this graph would have 2^60 nodes.
TEST(publishing_keeps_sharing) {
    begin();
    struct node *graph = NULL;
    for (size_t i = 0; i < 60; i++)
        graph = frozen(i, graph, graph);
    gc_write(shared, shared, graph);
    collect_every_way();
    check_list(shared[0], 60);
}

TEST(a_mutable_child_keeps_its_identity) {
    begin();
    struct node *child = new_node(1);
    gc_write(shared, shared, frozen(0, frozen(0, child, NULL), NULL));
    WRITE(child, left, new_node(2));
    collect_every_way();
    CHECK(shared[0]->left->left == child);
    CHECK_NODE(child->left, 2);
}

static void must_not_run(void *object, void *data) { FAIL("finalized %p, %p", object, data); }

TEST(one_with_an_identity_is_never_duplicated) {
    begin();
    struct node **mine = new_vector(COUNT);
    void *weaks[COUNT];
    for (size_t i = 0; i < COUNT; i++) {
        struct node *node = frozen(i, NULL, NULL);
        if (i % 4 == 0)
            gc_hash(node);
        else if (i % 4 == 1)
            CHECK_EQ(gc_pin(node), 0);
        else if (i % 4 == 2)
            weaks[i] = gc_weak_new(node);
        else
            CHECK_EQ(gc_set_finalizer(node, must_not_run, NULL, 0), 0);
        gc_write(shared, &shared[i], frozen(0, node, NULL));
        gc_write(mine, &mine[i], node);
    }
    collect_every_way();
    for (size_t i = 0; i < COUNT; i++)
        CHECK(shared[i]->left == mine[i] && (i % 4 != 2 || gc_weak_get(weaks[i]) == mine[i]));
}
