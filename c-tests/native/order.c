// gc_collect lays a disordered heap out anew.
// run: serial | parallel | parallel check
#include "heap.h"

enum { COUNT = 100000 };

static NOINLINE struct node *random_tree(void) {
    uint64_t random = 1;
    struct node *root = new_node(UINT64_MAX / 2);
    for (size_t i = 1; i < COUNT; i++) {
        struct node *node = new_node(next_random(&random)), *parent = NULL, **link = &root;
        for (; *link; link = node->value < parent->value ? &parent->left : &parent->right)
            parent = *link;
        gc_write(parent, link, node);
        // Promoted a few at a time, they lie far from their parents.
        if (i % 500 == 0)
            gc_collect_minor();
    }
    return root;
}

static size_t forks, heavier_beside;

static size_t count_nodes(struct node *node, uint64_t least, uint64_t most) {
    if (!node)
        return 0;
    CHECK(least <= node->value && node->value <= most && node->seal == ~node->value);
    size_t left = count_nodes(node->left, least, node->value);
    size_t right = count_nodes(node->right, node->value, most);
    if (left && right && left != right) {
        forks++;
        struct node *heavier = left > right ? node->left : node->right;
        heavier_beside += (uintptr_t)heavier - (uintptr_t)node < 64;
    }
    return 1 + left + right;
}

TEST(the_heavier_child_lands_beside_its_parent) {
    struct node *root = random_tree();
    gc_collect();
    CHECK_EQ(count_nodes(root, 0, UINT64_MAX), COUNT);
    CHECK_GE(heavier_beside, forks * 3 / 4);
}

// Every child is heavy here, and most are reached more than once.
TEST(a_random_graph_keeps_its_edges) {
    struct node **nodes = make_nodes(COUNT);
    uint64_t random = 1;
    for (size_t i = 0; i < COUNT; i++) {
        WRITE(nodes[i], left, nodes[next_random(&random) % COUNT]);
        WRITE(nodes[i], right, nodes[i * 7919 % COUNT]);
    }
    age();
    uint64_t before = stats().copied_bytes;
    gc_collect();
    CHECK_GE(stats().copied_bytes - before, COUNT * sizeof **nodes);
    random = 1;
    for (size_t i = 0; i < COUNT; i++) {
        CHECK_NODE(nodes[i], i);
        CHECK(nodes[i]->left == nodes[next_random(&random) % COUNT]);
        CHECK(nodes[i]->right == nodes[i * 7919 % COUNT]);
    }
}
