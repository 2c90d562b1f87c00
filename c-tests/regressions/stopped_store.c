// A thread stops inside gc_write while a major collection makes its old value young again.
// The holder is a large array, which a stack does not hold for the next collection.
#include "stepped_stop.h"
#include <pinfold.h>

enum { NODES = 2000, LARGE = 8192, MOST_STEPS = 80 };

static gc_type node_type, vector_type;
static uint64_t **holder, **nodes;

static NOINLINE void make_old_nodes(void) {
    nodes = gc_new_array(vector_type, NODES);
    for (size_t i = 0; i < NODES; i++) {
        uint64_t *node = gc_new(node_type);
        *node = i;
        gc_write(nodes, &nodes[i], node);
    }
    for (int i = 0; i < 3; i++)
        gc_collect_minor();
}

static NOINLINE void store_with_a_stop_after(int steps) {
    uint64_t *value = nodes[NODES / 2];
    nodes = NULL;
    steps_left = steps;
    STEP_ON();
    (gc_write)(holder, &holder[LARGE / 2], value);
    await_the_stop();
}

static NOINLINE void overwrite_what_is_free(void) {
    for (int round = 0; round < 3; round++) {
        gc_collect_minor();
        for (size_t i = 0; i < NODES; i++)
            *(uint64_t *)gc_new(node_type) = 0xdead;
    }
}

// Under stress a major collection tries to empty every old block.
// run: stress serial flags=-Wl,-z,now
TEST(at_every_instruction) {
    node_type = gc_define_struct("node", 32, NULL, 0);
    vector_type = gc_define_array("vector", sizeof(void *), (size_t[]){0}, 1);
    holder = gc_new_array(vector_type, LARGE);
    prepare_stops(gc_collect);
    for (int steps = 0; steps < MOST_STEPS; steps++) {
        (gc_write)(holder, &holder[LARGE / 2], NULL);
        make_old_nodes();
        store_with_a_stop_after(steps);
        scrub_stack();
        overwrite_what_is_free();
        if (*holder[LARGE / 2] != NODES / 2)
            FAIL("a stop after %d instructions lost the value", steps);
    }
}
