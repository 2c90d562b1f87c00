// Stacks that the program switches between.
// run: plain | stress check | pause check
#include "coroutine.h"
#include "heap.h"

enum { COUNT = 40 };
static struct coroutine *coroutines[COUNT];

static void hold_lists(struct coroutine *self) {
    struct node *lasting = make_list(100);
    for (size_t length = 1;; length++) {
        struct node *fresh = make_list(length), *untyped = make_untyped_list(length);
        yield(self);
        check_list(fresh, length);
        check_list(untyped, length);
        check_list(lasting, 100);
    }
}

// Some sit out several collections, which skip a stack that has not run.
TEST(suspended_stacks_are_roots) {
    for (size_t i = 0; i < COUNT; i++)
        coroutines[i] = coroutine_new(hold_lists, NULL);
    for (size_t round = 0; round < 24; round++) {
        for (size_t i = 0; i < COUNT; i++)
            if (round % (i % 8 + 1) == 0)
                resume(coroutines[i]);
        scrub_stack();
        round % 7 == 6 ? gc_collect() : gc_collect_minor();
        churn(256 * KIB);
    }
}

enum { BLOCK = 16 * KIB };

// The end of a node that is the last object of its block. The next block is still free.
static NOINLINE struct node *end_of_last_node(void) {
    size_t room;
    do
        room = BLOCK - (uintptr_t)(new_vector(1) + 1) % BLOCK;
    while (room != NODE_FOOTPRINT && room != NODE_FOOTPRINT + 8 + 16);
    if (room != NODE_FOOTPRINT)
        keep(new_vector(2));
    struct node *end = new_node(7) + 1;
    CHECK_EQ((uintptr_t)end % BLOCK, 0);
    return end;
}

static void hold_only_the_end(struct coroutine *self) {
    struct node *volatile end = end_of_last_node();
    scrub_stack();
    yield(self);
    CHECK_NODE(end - 1, 7);
}

static void start_holding_an_end(void) {
    resume(coroutines[0] = coroutine_new(hold_only_the_end, NULL));
}

// run: plain | check
TEST(a_suspended_stack_holds_the_object_before_a_free_block) {
    elsewhere(start_holding_an_end);
    gc_collect_minor();
    gc_collect_minor();
    churn(4 * MIB);
    resume(coroutines[0]);
}

static void collect_here_and_elsewhere(struct coroutine *self) {
    struct node *mine = make_list(100);
    collect_every_way();
    elsewhere(collect_every_way);
    check_list(mine, 100);
    (void)self;
}

TEST(the_threads_own_stack_is_a_root_while_a_fiber_runs) {
    struct node *list = make_list(200);
    struct coroutine *coroutine = coroutine_new(collect_here_and_elsewhere, NULL);
    resume(coroutine);
    // It has ended, through uc_link.
    collect_every_way();
    coroutine_free(coroutine);
    collect_every_way();
    check_list(list, 200);
}

static void store_into_callers_frame(struct coroutine *self) {
    age();
    *(struct node **)self->data = make_list(100);
    collect_every_way();
}

TEST(a_fiber_stores_into_its_threads_frame) {
    struct node *result = NULL;
    resume(coroutine_new(store_into_callers_frame, &result));
    check_list(result, 100);
}

static void check_argument(struct coroutine *self) { check_list(self->data, 30); }

static void create_with_arguments(void) {
    for (size_t i = 0; i < COUNT; i++)
        coroutines[i] = coroutine_new(check_argument, make_list(30));
}

TEST(the_argument_is_a_root_before_the_start) {
    elsewhere(create_with_arguments);
    collect_every_way();
    for (size_t i = 0; i < COUNT; i++)
        resume(coroutines[i]);
}

static void initialise_across_yields(struct coroutine *self) {
    struct node *fresh = new_node(1);
    for (;;) {
        yield(self);
        fresh->left = make_list(20);
        scrub_stack();
        yield(self);
        check_list(fresh->left, 20);
    }
}

TEST(plain_stores_into_a_struct_that_aged_while_suspended) {
    struct coroutine *coroutine = coroutine_new(initialise_across_yields, NULL);
    for (int i = 0; i < 7; i++) {
        resume(coroutine);
        age();
        age();
    }
}

// Saves no register but the stack pointer: gc_fiber_switch must not rely on more than the ABI.
void switch_stacks(void **save, void *load);
#ifdef __x86_64__
__asm__(".text\n"
        "switch_stacks:\n"
        "  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "  mov %rsp, (%rdi)\n"
        "  mov %rsi, %rsp\n"
        "  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp\n"
        "  ret\n");
// In words from the top of a new stack.
enum { FIRST_CALL = 2, FIRST_SP = 8 };
#else
#define PAIRS(op)                                                                            \
    op " x29, x30, [sp]\n" op " x19, x20, [sp, 16]\n" op " x21, x22, [sp, 32]\n"             \
    op " x23, x24, [sp, 48]\n" op " x25, x26, [sp, 64]\n" op " x27, x28, [sp, 80]\n"         \
    op " d8, d9, [sp, 96]\n" op " d10, d11, [sp, 112]\n" op " d12, d13, [sp, 128]\n"         \
    op " d14, d15, [sp, 144]\n"
__asm__(".text\n"
        "switch_stacks:\n"
        "  sub sp, sp, 160\n" PAIRS("stp")
        "  mov x2, sp\n str x2, [x0]\n mov sp, x1\n" PAIRS("ldp")
        "  add sp, sp, 160\n ret\n");
enum { FIRST_CALL = 21, FIRST_SP = 22 };
#endif

static struct side {
    void *stack_pointer;
    gc_fiber fiber;
} sides[3], *running = sides;

static void jump_to(void *side) {
    struct side *from = running;
    running = side;
    switch_stacks(&from->stack_pointer, running->stack_pointer);
}

static void pass_on(void) {
    struct side *next = &sides[(running - sides + 1) % 3];
    struct node *list = make_list(3);
    CHECK_EQ(gc_fiber_switch(next->fiber, jump_to, next), 0);
    check_list(list, 3);
}

static void pass_on_for_ever(void) {
    struct node *lasting = make_list(10);
    for (;;) {
        pass_on();
        check_list(lasting, 10);
    }
}

// So many switches that stops land inside them.
TEST(hand_written_switches_while_another_thread_collects) {
    enum { WORDS = 16384 };
    for (int i = 1; i < 3; i++) {
        void **stack = calloc(WORDS, sizeof *stack);
        stack[WORDS - FIRST_CALL] = pass_on_for_ever;
        sides[i] = (struct side){&stack[WORDS - FIRST_SP], gc_fiber_new(stack, WORDS * 8, NULL)};
    }
    start_collecting();
    while (background_rounds() < 150)
        pass_on();
    stop_collecting();
}

static void resume_all(void) {
    for (size_t i = 0; i < COUNT; i++)
        resume(coroutines[i]);
}

static void resume_all_privately(void) {
    CHECK_EQ(gc_private_nursery(1), 0);
    resume_all();
    churn(2 * MIB);
    resume_all();
}

TEST(fibers_move_between_threads) {
    for (size_t i = 0; i < COUNT; i++)
        coroutines[i] = coroutine_new(hold_lists, NULL);
    CHECK_EQ(gc_private_nursery(1), 0);
    for (int round = 0; round < 4; round++) {
        resume_all();
        elsewhere(round % 2 ? resume_all : resume_all_privately);
        churn(2 * MIB);
        gc_collect_minor();
    }
}

static void **weaks;
static struct node **owners;

// The stack also points at its owner, which must not keep either alive.
static void hold_one_node(struct coroutine *self) {
    size_t i = (size_t)self->data;
    struct node *node = new_node(i), *owner = owners ? owners[i] : NULL;
    gc_write(weaks, &weaks[i], gc_weak_new(node));
    for (;;) {
        yield(self);
        CHECK_NODE(node, i);
        keep(owner);
    }
}

static void start_holders(void) {
    weaks = (void **)new_vector(COUNT);
    for (size_t i = 0; i < COUNT; i++) {
        void *stack = owners && i % 2 ? gc_alloc_atomic(128 * KIB) : malloc(128 * KIB);
        coroutines[i] = coroutine_on(stack, 128 * KIB, hold_one_node, (void *)i);
        if (owners)
            CHECK_EQ(gc_fiber_set_owner(coroutines[i]->fiber, owners[i]), 0);
        resume(coroutines[i]);
    }
}

TEST(a_freed_fiber_holds_nothing) {
    elsewhere(start_holders);
    collect_every_way();
    elsewhere(resume_all);
    for (size_t i = 0; i < COUNT; i++)
        coroutine_free(coroutines[i]);
    gc_collect();
    CHECK_GE(count_cleared(weaks, COUNT), COUNT - STRAGGLERS);
}

static void make_owners(void) { owners = make_nodes(COUNT); }
static void drop_owners(void) { clear_vector(owners, COUNT); }

TEST(a_stack_dies_with_its_owner) {
    elsewhere(make_owners);
    elsewhere(start_holders);
    collect_every_way();
    elsewhere(resume_all);
    elsewhere(drop_owners);
    gc_collect();
    CHECK_GE(count_cleared(weaks, COUNT), COUNT - STRAGGLERS);
    size_t gone = 0;
    for (size_t i = 0; i < COUNT; i++)
        gone += gc_fiber_free(coroutines[i]->fiber) == -1;
    CHECK_GE(gone, COUNT - STRAGGLERS);
}

static void free_self_and_go_on(struct coroutine *self) {
    struct node *mine = make_list(10);
    CHECK_EQ(gc_fiber_free(self->fiber), 0);
    collect_every_way();
    check_list(mine, 10);
}

TEST(a_fiber_frees_itself_before_it_ends) {
    struct node *list = make_list(20);
    resume(coroutine_new(free_self_and_go_on, NULL));
    collect_every_way();
    check_list(list, 20);
}

static void must_not_jump(void *data) { FAIL("jumped with %p", data); }

// run: plain
TEST(bad_arguments) {
    static char stack[4096];
    CHECK_REFUSED(!gc_fiber_new(NULL, 4096, NULL), "stack");
    CHECK_REFUSED(!gc_fiber_new(stack, 0, NULL), "stack");
    CHECK_REFUSED(!gc_fiber_new(stack, SIZE_MAX, NULL), "stack");
    gc_fiber fiber = gc_fiber_new(stack, sizeof stack, NULL);
    CHECK_REFUSED(gc_fiber_switch(fiber, NULL, NULL) == -1, "null");
    CHECK_REFUSED(gc_fiber_set_owner(fiber, stack) == -1, "object");
    CHECK_EQ(gc_fiber_free(fiber), 0);
    CHECK(gc_fiber_new(stack, sizeof stack, NULL));
    CHECK_REFUSED(gc_fiber_free(fiber) == -1, "fiber");
    CHECK_REFUSED(gc_fiber_switch(fiber, must_not_jump, NULL) == -1, "fiber");
    CHECK_REFUSED(gc_fiber_switch(0xdeadbeef, must_not_jump, NULL) == -1, "fiber");
    collect_every_way();
}

// run: plain
TEST(the_records_of_fibers_count_as_live) {
    static char stacks[1000][64];
    gc_fiber fibers[COUNT_OF(stacks)];
    uint64_t before = stats().live_bytes;
    for (size_t i = 0; i < COUNT_OF(stacks); i++)
        CHECK((fibers[i] = gc_fiber_new(stacks[i], sizeof stacks[i], NULL)));
    CHECK_GE(stats().live_bytes, before + 32 * COUNT_OF(stacks));
    for (size_t i = 0; i < COUNT_OF(stacks); i++)
        CHECK_EQ(gc_fiber_free(fibers[i]), 0);
    CHECK_EQ(stats().live_bytes, before);
}
