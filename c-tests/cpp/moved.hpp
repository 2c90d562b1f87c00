// The node type of the C++ tests, and ways to make its objects move.
#pragma once

#include "pinfold.hpp"
#include "test.h"

struct Node {
    pinfold::member<Node> left, right;
    long key;
    using gc_members = pinfold::members<Node, &Node::left, &Node::right>;
};

static NOINLINE Node *leaf(long key) { return pinfold::make<Node>(nullptr, nullptr, key); }

// Collects, and overwrites whatever the collections freed.
static NOINLINE void churn() {
    for (int round = 0; round < 3; round++) {
        scrub_stack();
        round < 2 ? gc_collect_minor() : gc_collect();
        for (int i = 0; i < 2000; i++) {
            leaf(-1);
            memset(gc_alloc(16 + i % 64), 0xff, 16 + i % 64);
        }
    }
}

static NOINLINE uintptr_t hidden_target(const pinfold::member<Node> &field) {
    return hide(field.get());
}

static NOINLINE bool moves(const pinfold::member<Node> &field) {
    uintptr_t before = hidden_target(field);
    churn();
    return hidden_target(field) != before;
}

template <class Exception, class Action> bool throws(Action action) {
    try {
        action();
    } catch (const Exception &) {
        return true;
    }
    return false;
}
