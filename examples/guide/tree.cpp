// pinfold.hpp in one program.
#include "expect.h"
#include <pinfold.hpp>

struct Tree {
    pinfold::member<Tree> left, right;
    long key;
    using gc_members = pinfold::members<Tree, &Tree::left, &Tree::right>;
};

static Tree *insert(Tree *tree, long key) {
    if (!tree) return pinfold::make<Tree>(nullptr, nullptr, key);
    pinfold::member<Tree> &side = key < tree->key ? tree->left : tree->right;
    side = insert(side, key); // places the barrier
    return tree;
}

struct Missing : std::runtime_error {
    pinfold::thrown<Tree> nearest;
    explicit Missing(Tree *tree) : std::runtime_error("no such key"), nearest(tree) {}
};

static Tree *find(Tree *tree, long key) {
    if (tree->key == key) return tree;
    Tree *side = key < tree->key ? tree->left : tree->right;
    if (!side) throw Missing(tree);
    return find(side, key);
}

int main() {
    auto owner = std::make_unique<pinfold::handle<Tree>>(insert(nullptr, 500));
    for (long i = 0; i < 1000; i++)
        insert(owner->get(), i * 7919 % 1000);
    gc_collect();
    EXPECT(find(owner->get(), 123)->key == 123);
    try {
        find(owner->get(), 5000);
        return 1;
    } catch (const Missing &missing) {
        EXPECT(missing.nearest->key == 999);
    }
}
