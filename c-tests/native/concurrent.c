// Cycles that mark while the program runs.
// run: pause | pause stress parallel
#include "coroutine.h"
#include "heap.h"

enum { COUNT = 2000, BALLAST = 64 };
static struct node **ballast;
static uint64_t random_state = 1;

static size_t below(size_t limit) { return next_random(&random_state) % limit; }

static struct node *(*make_ballast)(size_t) = make_list;

// Keeps the marker busy, and makes old garbage so that the next cycle comes.
static void renew_ballast(void) {
    static size_t next;
    gc_write(ballast, &ballast[next++ % BALLAST], make_ballast(scaled(3000)));
}

static void during_cycles(uint64_t cycles, void (*step)(void)) {
    if (!ballast)
        ballast = make_ballast == make_list ? new_vector(BALLAST) : gc_alloc(BALLAST * 8);
    uint64_t wanted = stats().concurrent_cycles + (stressed() ? 3 * cycles : cycles);
    for (int rounds = 0; stats().concurrent_cycles < wanted; rounds++) {
        if (rounds == 20000)
            FAIL("%lu concurrent cycles after %d rounds", stats().concurrent_cycles, rounds);
        renew_ballast();
        for (size_t i = 0; i < scaled(300); i++)
            step();
    }
}

static struct node **holders;

static void make_holders(struct node *(*make)(uint64_t), int untyped_every) {
    holders = make == new_node ? new_vector(COUNT) : gc_alloc(COUNT * 8);
    for (size_t i = 0; i < COUNT; i++) {
        struct node *holder = i % untyped_every ? make(i) : new_untyped_node(i);
        struct node *child = make(7);
        child->left = make(8);
        holder->left = child;
        gc_write(holders, &holders[i], holder);
    }
}

static void store_left(struct node *holder, struct node *value) {
    if (gc_type_of(holder))
        WRITE(holder, left, value);
    else
        holder->left = value;
}

// Moves the only pointer to an object from where the marker has not been to where it has.
static void swap_children(void) {
    struct node *a = holders[below(COUNT)], *b = holders[below(COUNT)];
    struct node *child = a->left;
    CHECK_NODE(child, 7);
    CHECK_NODE(child->left, 8);
    store_left(a, b->left);
    store_left(b, child);
}

TEST(pointers_move_behind_the_marker) {
    make_holders(new_node, COUNT);
    during_cycles(3, swap_children);
}

// run: pause | pause stress parallel | pause stress check
TEST(pointers_move_between_tagged_and_untyped_objects) {
    make_holders(new_node, 2);
    during_cycles(3, swap_children);
}

// each: except="qemu-user: it has no userfaultfd"
TEST(a_heap_without_types) {
    make_ballast = make_untyped_list;
    make_holders(new_untyped_node, 1);
    during_cycles(3, swap_children);
}

static struct node *volatile *parked;

static void swap_with_parked(void) {
    struct node *holder = holders[below(COUNT)];
    size_t i = below(COUNT);
    struct node *child = parked[i];
    CHECK_NODE(child, 7);
    CHECK_NODE(child->left, 8);
    parked[i] = holder->left;
    store_left(holder, child);
}

static void park_and_swap(struct node *volatile *slots) {
    parked = slots;
    make_holders(new_node, 2);
    for (size_t i = 0; i < COUNT; i++)
        parked[i] = holders[i]->left;
    make_holders(new_node, 2);
    during_cycles(3, swap_with_parked);
}

// No barrier sees these, so only the end of marking can find them.
TEST(pointers_hide_on_the_stack) {
    struct node *volatile slots[COUNT] = {0};
    park_and_swap(slots);
}

TEST(pointers_hide_in_precise_roots) {
    struct node **slots = calloc(COUNT, sizeof *slots);
    CHECK_EQ(gc_register_precise_roots(slots, COUNT, 0), 0);
    park_and_swap(slots);
}

static struct coroutine *coroutines[16];

static void trade_children(struct coroutine *self) {
    struct node *child = new_node(7);
    child->left = new_node(8);
    for (;;) {
        struct node *holder = holders[below(COUNT)], *taken = holder->left;
        store_left(holder, child);
        child = taken;
        yield(self);
        CHECK_NODE(child, 7);
        CHECK_NODE(child->left, 8);
    }
}

static void resume_one(void) { resume(coroutines[below(below(16) + 1)]); }

TEST(pointers_hide_on_fibers) {
    make_holders(new_node, 2);
    for (size_t i = 0; i < 16; i++)
        coroutines[i] = coroutine_new(trade_children, NULL);
    during_cycles(3, resume_one);
}

static void **weaks;

// The target is only weakly held when a cycle starts, and strongly when it ends.
static void revive_or_release(void) {
    size_t i = below(COUNT);
    struct node *target = weaks[i] ? gc_weak_get(weaks[i]) : NULL;
    CHECK(!holders[i] || holders[i] == target);
    if (!target) {
        target = make_list(3);
        gc_write(weaks, &weaks[i], gc_weak_new(target));
    }
    check_list(target, 3);
    gc_write(holders, &holders[i], holders[i] ? NULL : target);
}

TEST(reading_a_weak_reference_keeps_its_target) {
    holders = new_vector(COUNT);
    weaks = (void **)new_vector(COUNT);
    during_cycles(3, revive_or_release);
}

static struct identity {
    uintptr_t hash, pinned;
    gc_handle ephemeron;
} identities[COUNT];

static void check_not_held(void *object, void *index) { CHECK(holders[(size_t)index] != object); }

static void check_or_replace_identity(void) {
    size_t i = below(COUNT);
    struct identity *known = &identities[i];
    struct node *node = holders[i];
    if (node) {
        CHECK_EQ(gc_hash(node), ~known->hash);
        CHECK(!known->pinned || known->pinned == hide(node));
        CHECK_NODE(gc_ephemeron_value(gc_handle_get(known->ephemeron)), i);
        if (below(16))
            return;
        CHECK(!known->pinned || gc_unpin(node) == 0);
        gc_handle_free(known->ephemeron);
    }
    node = new_node(i);
    gc_write(holders, &holders[i], node);
    known->hash = ~gc_hash(node);
    known->pinned = i % 8 == 0 && gc_pin(node) == 0 ? hide(node) : 0;
    known->ephemeron = gc_handle_new(gc_ephemeron_new(node, new_node(i)));
    CHECK_EQ(gc_set_finalizer(node, check_not_held, (void *)i, 0), 0);
}

// run: pause | pause stress check
TEST(hashes_pins_ephemerons_and_finalizers) {
    holders = new_vector(COUNT);
    during_cycles(3, check_or_replace_identity);
}

static void do_nothing(void) {}

static void watch_holders(void) {
    holders = make_nodes(COUNT);
    weaks = watch(holders, COUNT);
}

static void drop_holders(void) { clear_vector(holders, COUNT); }

TEST(a_cycle_frees_old_garbage) {
    elsewhere(watch_holders);
    collect_every_way();
    elsewhere(drop_holders);
    during_cycles(3, do_nothing);
    CHECK_GE(count_cleared(weaks, COUNT), COUNT - STRAGGLERS);
}

// What died after the running cycle began is gone too when gc_collect returns.
TEST(a_full_collection_in_the_middle_of_a_cycle) {
    during_cycles(1, do_nothing);
    for (int round = 0; round < 6; round++) {
        elsewhere(watch_holders);
        for (int i = 0; i < round * 20; i++)
            renew_ballast();
        elsewhere(drop_holders);
        scrub_stack();
        gc_collect();
        CHECK_GE(count_cleared(weaks, COUNT), COUNT - STRAGGLERS);
    }
}

static void swap_and_sometimes_fork(void) {
    static int forks;
    swap_children();
    if (forks < 5 && below(scaled(20000)) == 0) {
        forks++;
        pid_t child = fork();
        if (child == 0) {
            during_cycles(1, swap_children);
            _exit(0);
        }
        check_exits_cleanly(child);
    }
}

TEST(fork_in_the_middle_of_a_cycle) {
    make_holders(new_node, 2);
    during_cycles(3, swap_and_sometimes_fork);
}

// Too large for the holes, so that only compaction can close them.
static struct node *make_buffer(size_t size) { return gc_new_array(bytes_type(), 40 * size); }

// run: pause
TEST(sparse_blocks_are_compacted_without_a_full_stop) {
    enum { NODES = 600000 };
    struct node **nodes = make_nodes(NODES);
    collect_every_way();
    for (size_t i = 0; i < NODES; i++)
        if (below(10))
            gc_write(nodes, &nodes[i], NULL);
    uintptr_t *before = addresses_of(nodes, NODES);
    make_ballast = make_buffer;
    during_cycles(5, do_nothing);
    CHECK_GE(stats().compaction_steps, 1);
    CHECK_GE(count_moved(nodes, before, NODES), NODES / 10 * 8 / 10);
    for (size_t i = 0; i < NODES; i++)
        if (nodes[i])
            CHECK_NODE(nodes[i], i);
}
