// One thread's nursery still lists a freed fiber, whose place another thread's fiber has taken.
#include "test.h"
#include <pinfold.h>
#include <ucontext.h>

enum { STACK = 128 * KIB, LENGTH = 100 };

struct node {
    struct node *next;
    uint64_t value;
};

static gc_type node_type;
static int stage;
// In malloc's memory, so that the saved registers are no roots.
static ucontext_t *inside, *outside;

static void jump_in(void *unused) {
    (void)unused;
    swapcontext(outside, inside);
}

static void jump_out(void *unused) {
    (void)unused;
    swapcontext(inside, outside);
}

static void hold_a_list(void) {
    struct node *list = NULL;
    for (uint64_t i = 0; i < LENGTH; i++) {
        struct node *node = gc_new(node_type);
        *node = (struct node){list, i};
        list = node;
    }
    CHECK_EQ(gc_fiber_switch(0, jump_out, NULL), 0);
    for (uint64_t i = LENGTH; i-- > 0; list = list->next)
        CHECK_EQ(list->value, i);
}

static gc_fiber start_fiber(void) {
    inside = calloc(1, sizeof *inside), outside = calloc(1, sizeof *outside);
    CHECK(inside && outside && getcontext(inside) == 0);
    inside->uc_stack = (stack_t){.ss_sp = malloc(STACK), .ss_size = STACK};
    inside->uc_link = outside;
    makecontext(inside, hold_a_list, 0);
    gc_fiber fiber = gc_fiber_new(inside->uc_stack.ss_sp, STACK, NULL);
    CHECK(fiber);
    CHECK_EQ(gc_fiber_switch(fiber, jump_in, NULL), 0);
    return fiber;
}

static void *reuse_the_fiber(void *unused) {
    gc_private_nursery(1);
    gc_fiber fiber = start_fiber();
    advance(&stage);
    await_stage(&stage, 2);
    scrub_stack();
    for (size_t i = 0; i < 4 * MIB / sizeof(struct node); i++)
        ((struct node *)gc_new(node_type))->value = 0xdead;
    CHECK_EQ(gc_fiber_switch(fiber, jump_in, NULL), 0);
    return unused;
}

// run: plain | check
TEST(it_stays_a_root_of_its_own_threads_nursery) {
    node_type = gc_define_struct("node", sizeof(struct node), (size_t[]){0}, 1);
    gc_private_nursery(1);
    CHECK_EQ(gc_fiber_free(start_fiber()), 0);
    pthread_t thread = start_thread(reuse_the_fiber, NULL);
    await_stage(&stage, 1);
    gc_private_nursery(0);
    advance(&stage);
    join_thread(thread);
}
