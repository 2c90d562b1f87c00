// The same work through pinfold.h and through pinfold.hpp; test_cpp_header.py counts the instructions.
#include "pinfold.hpp"

struct CNode {
    CNode *left, *right;
    long key;
};

struct Node {
    pinfold::member<Node> left, right;
    long key;
    using gc_members = pinfold::members<Node, &Node::left, &Node::right>;
};

gc_type node_type, row_type;

const long STEPS = 20000;

extern "C" [[gnu::noinline]] void *work_in_c() {
    CNode *list = nullptr;
    for (long key = 0; key < STEPS; key++) {
        auto *node = static_cast<CNode *>(gc_new(node_type));
        if (!node) abort();
        node->left = list;
        node->right = nullptr;
        node->key = key;
        auto *row = static_cast<CNode **>(gc_new_array(row_type, 4));
        if (!row) abort();
        gc_write(row, &row[key & 3], node);
        gc_write(node, &node->right, list);
        list = node;
    }
    return list;
}

extern "C" [[gnu::noinline]] void *work_in_cpp() {
    Node *list = nullptr;
    for (long key = 0; key < STEPS; key++) {
        Node *node = pinfold::make<Node>(list, nullptr, key);
        auto *row = pinfold::make_array<pinfold::member<Node>>(4);
        (*row)[key & 3] = node;
        node->right = list;
        list = node;
    }
    return list;
}

int main() {
    const size_t offsets[] = {0, 8};
    node_type = gc_define_struct("node", sizeof(CNode), offsets, 2);
    row_type = gc_define_array("row", sizeof(void *), offsets, 1);
    return !work_in_c() || !work_in_cpp();
}
