/* Complete binary trees, which several benchmarks use as their data. */
#ifndef TREE_H
#define TREE_H

#include "bench.h"

struct tree {
    struct tree *left, *right;
};

static gc_type tree_type;

static inline void define_tree(void) {
    tree_type = DEFINE_STRUCT(tree, offsetof(struct tree, left), offsetof(struct tree, right));
}

static inline struct tree *new_tree(int depth) {
    struct tree *left = depth > 0 ? new_tree(depth - 1) : NULL;
    struct tree *right = depth > 0 ? new_tree(depth - 1) : NULL;
    struct tree *tree = NEW(tree_type);
    tree->left = left;
    tree->right = right;
    return tree;
}

static inline uint64_t count_nodes(const struct tree *tree) {
    return tree->left ? 1 + count_nodes(tree->left) + count_nodes(tree->right) : 1;
}

#endif
