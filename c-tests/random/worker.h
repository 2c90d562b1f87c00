// A thread of a random program, and how it picks objects and places.
#ifndef PINFOLD_TEST_WORKER_H
#define PINFOLD_TEST_WORKER_H

#include "roots.h"

struct worker {
    uint64_t random;
    size_t number;
    struct roots roots;
    int in_fiber;
};

// What the seed chose. Each program leaves some shapes and steps out, so that the rest meet often.
static struct {
    uint64_t shapes, steps;
    int private_nurseries, dangles;
} chosen;

static uint64_t any(struct worker *self) { return next_random(&self->random); }
static uint64_t below(struct worker *self, uint64_t limit) { return any(self) % limit; }
static void take_step(struct worker *self);

// Some root, or an object a few edges from it.
static struct reference pick(struct worker *self) {
    struct reference it = get_root(&self->roots, any(self));
    uint64_t path = any(self);
    for (uint64_t hops = below(self, 6); hops > 0; hops--) {
        struct reference next = load(it, next_random(&path));
        it = next.twin ? next : it;
    }
    return it;
}

static void put(struct worker *self, struct reference it) {
    if (below(self, 3) == 0) {
        set_root(&self->roots, any(self), it);
        return;
    }
    struct reference parent = pick(self);
    store(parent, any(self), it);
}

static enum shape any_shape(struct worker *self) {
    enum shape shape;
    do
        shape = below(self, WEAK);
    while (!(chosen.shapes >> shape & 1));
    return shape;
}

static struct reference any_new(struct worker *self) {
    enum shape shape = any_shape(self);
    size_t length = below(self, below(self, 60) ? 12 : below(self, 10) ? 700 : 9000);
    struct reference it = allocate(shape, below(self, VARIANTS), length);
    if (it.twin && shape == IMMUTABLE && self->random % 4 == 0)
        it.twin->has_identity = -1;
    return it;
}

// An immutable object gets its identity before anything could have duplicated it.
static struct reference finished(struct reference it) {
    if (it.twin && it.twin->has_identity == -1)
        verify_hash(it);
    return it;
}

static void make_garbage(struct worker *self) {
    enum shape shape = any_shape(self);
    gc_type type = type_for(shape == INNER || shape == OUTER ? shape : STRUCT, 3);
    for (uint64_t i = below(self, scaled(4000)); type && i > 0; i--)
        if (!succeeded((shape == UNTYPED ? gc_alloc(8 + i % 100) : gc_new(type)) != NULL))
            return;
}

#endif
