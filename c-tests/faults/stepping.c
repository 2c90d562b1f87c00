// A thread is stopped at each instruction of the inline allocation and barrier.
//
// A handler of SIGTRAP runs before every instruction. At the chosen one it asks another
// thread to collect, and returns once the stop signal is pending: the kernel then delivers it with
// the thread exactly there. With `nested`, the stop lands in the handler instead, as it does when
// a profiler's signal has interrupted the sequence.
// PINFOLD_CHECK sends every store to the library, so the inline barrier is stepped without it.
// run: check args=direct | stress args=direct | stress args=nested | stress args=direct cc=clang
// run: stress args=direct flags=-O0 | stress pause args=direct
// run: stress args=direct flags=-DPINFOLD_NO_INLINE
#include "heap.h"
#include "stepping.h"
#include <semaphore.h>
#include <sys/syscall.h>

#define STOP_SIGNAL_BIT ((uint64_t)1 << (SIGPWR - 1))
// Longer walks through the library's slow paths are stepped only this far.
#define MOST_STEPS 160

extern char __executable_start, etext;
static sem_t requests;
static volatile int steps_left, requested, nested;
static int served;
static gc_type type, array_type;

static void *serve_requests(void *unused) {
    for (;;) {
        while (sem_wait(&requests) != 0)
            continue;
        stage_of(&served) % 2 ? gc_collect() : gc_collect_minor();
        churn(16 * KIB);
        gc_collect_minor();
        advance(&served);
    }
    return unused;
}

static int stop_is_pending(void) {
    uint64_t pending;
    syscall(SYS_rt_sigpending, &pending, sizeof pending);
    return (pending & STOP_SIGNAL_BIT) != 0;
}

static int on_step(char *at) {
    if (steps_left-- > 0)
        return 1;
    uint64_t stop = STOP_SIGNAL_BIT;
    if (!nested)
        syscall(SYS_rt_sigprocmask, SIG_BLOCK, &stop, NULL, sizeof stop);
    requested++;
    sem_post(&requests);
    // Inside the library the thread may hold a lock that the collection needs, or put off the stop.
    int inlined = at >= &__executable_start && at < &etext;
#ifdef TARGET_STATIC // The library lies there too.
    inlined = 0;
#endif
    for (int polls = 0; inlined || polls < 10; polls++) {
        if (stage_of(&served) == requested || (!nested && stop_is_pending()))
            break;
        usleep(50);
    }
    return 0;
}

// Old, and reached through the heap, so that nothing but the barrier remembers it.
static struct node **holder;

static NOINLINE void allocate_struct(void) {
    STEP_ON();
    struct node *node = gc_new(type);
    node->value = 7;
    node->seal = ~(uint64_t)7;
    STEP_OFF();
    WRITE(holder[0], left, node);
}

static NOINLINE void allocate_array(void) {
    STEP_ON();
    struct node *array = gc_new_array(array_type, 100);
    array->value = 7;
    array->seal = ~(uint64_t)7;
    STEP_OFF();
    CHECK_EQ(gc_array_length(array), 100);
    WRITE(holder[0], left, array);
}

static NOINLINE void allocate_untyped(void) {
    STEP_ON();
    struct node *node = gc_alloc(sizeof *node);
    node->value = 7;
    node->seal = ~(uint64_t)7;
    STEP_OFF();
    WRITE(holder[0], left, node);
}

static NOINLINE void store_into_old(void) {
    struct node *child = new_node(7);
    STEP_ON();
    WRITE(holder[0], left, child);
    STEP_OFF();
}

static NOINLINE void store_into_young(void) {
    struct node **parent = new_vector(2), *child = new_node(7);
    STEP_ON();
    gc_write(parent, &parent[1], child);
    gc_write(parent, &parent[0], gc_new(type));
    STEP_OFF();
    WRITE(holder[0], right, parent);
}

static struct node **large, **old_nodes;

// Under stress a major collection makes the old value young again, between any two instructions.
static NOINLINE void store_old_into_large(void) {
    struct node **from = &old_nodes[requested], *value = *from;
    gc_write(old_nodes, from, NULL);
    STEP_ON();
    gc_write(large, &large[1], value);
    STEP_OFF();
}

static NOINLINE void check_outcome(void (*sequence)(void)) {
    if (sequence == store_old_into_large) {
        CHECK_EQ(large[1]->seal, ~large[1]->value);
        CHECK_LE(large[1]->value, MOST_STEPS);
        return;
    }
    if (sequence != store_into_young) {
        CHECK_NODE(holder[0]->left, 7);
        return;
    }
    CHECK_EQ(gc_type_of(holder[0]->right->left), type);
    CHECK_NODE(holder[0]->right->right, 7);
}

static void stop_at_each_instruction(void (*sequence)(void)) {
    step_with(on_step);
    CHECK(sem_init(&requests, 0, 0) == 0);
    nested = strcmp(test_argv[2], "nested") == 0;
    type = node_type();
    array_type = bytes_type();
    holder = gc_share(make_nodes(1));
    collect_every_way();
    start_thread(serve_requests, NULL);
    for (int step = 0; requested == step && step < MOST_STEPS; step++) {
        struct node *before = new_node(1);
        steps_left = step;
        sequence();
        struct node *after = make_list(20);
        scrub_stack();
        await_stage(&served, requested);
        gc_collect_minor();
        gc_collect_minor();
        check_outcome(sequence);
        CHECK_NODE(before, 1);
        check_list(after, 20);
    }
    CHECK_GE(requested, 6);
}

TEST(allocating_a_struct) { stop_at_each_instruction(allocate_struct); }
TEST(allocating_an_array) { stop_at_each_instruction(allocate_array); }
TEST(storing_into_an_old_object) { stop_at_each_instruction(store_into_old); }
TEST(storing_into_a_young_object) { stop_at_each_instruction(store_into_young); }

// run: stress args=direct
TEST(storing_an_old_object_into_a_large_one) {
    large = new_vector(10000);
    old_nodes = make_nodes(MOST_STEPS);
    stop_at_each_instruction(store_old_into_large);
}

// The library's fast path for untyped objects can be stopped anywhere too.
// run: stress check args=direct | api=boehm stress check args=direct
TEST(allocating_an_untyped_object) { stop_at_each_instruction(allocate_untyped); }

// run: check args=direct | stress args=direct | stress args=nested
TEST(storing_in_a_private_nursery) {
    CHECK_EQ(gc_private_nursery(1), 0);
    stop_at_each_instruction(store_into_young);
}
