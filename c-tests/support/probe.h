// One object at a time, whose fate a weak reference tells, for testing a place that is a root.
// All that touches the object runs on threads of its own, so no stale word can keep it.
#ifndef PINFOLD_TEST_PROBE_H
#define PINFOLD_TEST_PROBE_H

#include "heap.h"

static struct {
    int tagged, stage;
    uintptr_t hidden;
    void *weak;
    struct node *anchor; // holds the object until the place under test has taken it
} probe;

// A holder sets HOLDING once it has the only pointer, and waits for RELEASED.
enum { HOLDING = 1, RELEASED };

static inline void plant_here(void) {
    struct node *(*make)(uint64_t) = probe.tagged ? new_node : new_untyped_node;
    // Garbage on both sides, since a word that points at a neighbour may keep the object too.
    keep(make(0));
    probe.anchor = make(42);
    keep(make(0));
    struct node *list = make_list(5);
    WRITE(probe.anchor, left, list);
    probe.hidden = hide(probe.anchor);
    probe.weak = gc_weak_new(probe.anchor);
}

static inline void plant(int tagged) {
    probe.tagged = tagged;
    probe.stage = 0;
    elsewhere(plant_here);
}

static NOINLINE void store_probe(void *volatile *slot) { *slot = reveal(probe.hidden); }

static inline void check_probe_here(void) {
    struct node *node = gc_weak_get(probe.weak);
    if (hide(node) != probe.hidden)
        FAIL("the %s object was %s", probe.tagged ? "tagged" : "untyped", node ? "moved" : "freed");
    CHECK_NODE(node, 42);
    check_list(node->left, 5);
}

static inline void expect_kept(void) {
    probe.anchor = NULL;
    collect_every_way();
    elsewhere(check_probe_here);
}

// The control: without the place under test, nothing holds the object.
static inline void expect_freed(void) {
    scrub_stack();
    gc_collect();
    CHECK(!gc_weak_get(probe.weak));
}

static inline void hold_until_released(void) {
    scrub_stack();
    advance(&probe.stage);
    await_stage(&probe.stage, RELEASED);
}

// Runs a holder on another thread, for each sort of object.
static inline void check_holder(void (*holder)(void)) {
    for (int tagged = 0; tagged < 2; tagged++) {
        plant(tagged);
        pthread_t thread = start_thread(call_body, holder);
        await_stage(&probe.stage, HOLDING);
        expect_kept();
        advance(&probe.stage);
        join_thread(thread);
        expect_freed();
    }
}

#endif
