// Finalizers: when they run, in what order, and what they may do.
// run: plain | stress check | pause check
#include "heap.h"

enum { COUNT = 300 };
static int runs[COUNT], total;
static gc_finalizer_fn finalizer;
static uint64_t flags;
static struct node **nodes;

// The object, what it reaches and the data are all intact.
static void count_run(void *object, void *data) {
    struct node *node = object;
    CHECK_LE(node->value, COUNT - 1);
    CHECK_NODE(node, node->value);
    check_list(node->right, 3);
    CHECK_NODE(data, node->value + 1);
    CHECK_EQ(runs[node->value]++, 0);
    advance(&total);
}

static void make_finalizable(void) {
    nodes = new_vector(COUNT);
    for (size_t i = 0; i < COUNT; i++) {
        struct node *node = i % 3 ? new_node(i) : new_untyped_node(i);
        node->right = make_list(3);
        gc_write(nodes, &nodes[i], node);
        CHECK_EQ(gc_set_finalizer(node, finalizer, new_node(i + 1), flags), 0);
    }
}

static void prepare(gc_finalizer_fn function, uint64_t with_flags) {
    finalizer = function;
    flags = with_flags;
    elsewhere(make_finalizable);
}

static void drop_nodes(void) { clear_vector(nodes, COUNT); }

static void drop_and_collect(void) {
    elsewhere(drop_nodes);
    scrub_stack();
    gc_collect();
}

TEST(queued_ones_wait_for_the_program) {
    prepare(count_run, PINFOLD_QUEUED);
    collect_every_way();
    CHECK_EQ(gc_run_finalizers(), 0);
    drop_and_collect();
    collect_every_way();
    CHECK_EQ(stage_of(&total), 0);
    size_t ran = gc_run_finalizers();
    CHECK_EQ(ran, total);
    CHECK_GE(ran, COUNT - STRAGGLERS);
    collect_every_way();
    gc_run_finalizers();
}

TEST(others_run_by_themselves) {
    prepare(count_run, 0);
    drop_and_collect();
    EVENTUALLY(stage_of(&total) >= COUNT - STRAGGLERS);
}

// run: plain | check
TEST(a_minor_collection_finds_young_ones) {
    prepare(count_run, PINFOLD_QUEUED);
    elsewhere(drop_nodes);
    gc_collect_minor();
    CHECK_GE(gc_run_finalizers(), COUNT / 2);
}

static void must_not_run(void *object, void *data) {
    FAIL("a finalizer ran that should not have, on %p with %p", object, data);
}

static void replace_or_remove(void) {
    for (size_t i = 0; i < COUNT; i++)
        CHECK_EQ(gc_set_finalizer(nodes[i], i % 2 ? count_run : NULL, new_node(i + 1), flags), 0);
}

TEST(replaced_and_removed_after_a_move) {
    prepare(must_not_run, PINFOLD_QUEUED);
    collect_every_way();
    elsewhere(replace_or_remove);
    drop_and_collect();
    gc_run_finalizers();
    CHECK_GE(total, COUNT / 2 - STRAGGLERS);
    CHECK_LE(total, COUNT / 2);
}

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void allocate_collect_and_lock(void *object, void *data) {
    static __thread int depth;
    CHECK_EQ(depth++, 0);
    pthread_mutex_lock(&lock);
    pthread_mutex_unlock(&lock);
    check_list(make_list(100), 100);
    if (((struct node *)object)->value % 30 == 0) {
        gc_collect();
        gc_run_finalizers();
    }
    count_run(object, data);
    depth--;
}

// The program holds the lock while it collects, so a finalizer run from there would deadlock.
TEST(may_allocate_collect_and_take_a_lock) {
    prepare(allocate_collect_and_lock, 0);
    pthread_mutex_lock(&lock);
    drop_and_collect();
    collect_every_way();
    pthread_mutex_unlock(&lock);
    gc_run_finalizers();
    CHECK_GE(stage_of(&total), COUNT - STRAGGLERS);
}

TEST(queued_ones_do_not_nest) {
    prepare(allocate_collect_and_lock, PINFOLD_QUEUED);
    drop_and_collect();
    gc_run_finalizers();
    CHECK_GE(total, COUNT - STRAGGLERS);
}

static void revive(void *object, void *data) {
    count_run(object, data);
    gc_write(nodes, &nodes[((struct node *)object)->value], object);
}

static void **short_weaks, **long_weaks;

static void watch_both_ways(void) {
    short_weaks = watch(nodes, COUNT);
    long_weaks = (void **)new_vector(COUNT);
    for (size_t i = 0; i < COUNT; i++)
        gc_write(long_weaks, &long_weaks[i], gc_weak_new_long(nodes[i]));
}

static void run_finalizers(void) { gc_run_finalizers(); }

static void check_revived(void) {
    CHECK_GE(total, COUNT - STRAGGLERS);
    for (size_t i = 0; i < COUNT; i++) {
        if (runs[i]) {
            CHECK_NODE(nodes[i], i);
            check_list(nodes[i]->right, 3);
            CHECK(!gc_weak_get(short_weaks[i]));
            CHECK(gc_weak_get(long_weaks[i]) == nodes[i]);
        }
    }
}

TEST(a_revived_object_is_finalized_once) {
    prepare(revive, PINFOLD_QUEUED);
    elsewhere(watch_both_ways);
    drop_and_collect();
    elsewhere(run_finalizers);
    collect_every_way();
    elsewhere(check_revived);
    drop_and_collect();
    elsewhere(run_finalizers);
    CHECK_GE(count_cleared(long_weaks, COUNT), COUNT - STRAGGLERS);
}

static void link_in_pairs(void) {
    for (size_t i = 0; i < COUNT; i++)
        WRITE(nodes[i], left, nodes[i ^ 1]);
}

TEST(unordered_cycles_run) {
    prepare(count_run, PINFOLD_QUEUED);
    elsewhere(link_in_pairs);
    drop_and_collect();
    CHECK_GE(gc_run_finalizers(), COUNT - STRAGGLERS);
}

// each: stderr="^pinfold: .*cycle"
TEST(ordered_cycles_are_reported) {
    prepare(must_not_run, PINFOLD_QUEUED | PINFOLD_ORDERED);
    elsewhere(link_in_pairs);
    drop_and_collect();
    collect_every_way();
    CHECK_EQ(gc_run_finalizers(), 0);
}

// Chains of five, each link through an object that has no finalizer.
static void link_in_chains(void) {
    for (size_t i = 0; i < COUNT; i++) {
        struct node *between = new_node(0);
        between->left = i % 5 ? nodes[i - 1] : NULL;
        WRITE(nodes[i], left, between);
    }
}

static void check_order(void *object, void *data) {
    size_t i = ((struct node *)object)->value;
    CHECK(i % 5 == 4 || runs[i + 1]);
    count_run(object, data);
}

TEST(ordered_ones_run_from_the_outside_in) {
    prepare(check_order, PINFOLD_QUEUED | PINFOLD_ORDERED);
    elsewhere(link_in_chains);
    for (int round = 0; round < 5; round++) {
        drop_and_collect();
        elsewhere(run_finalizers);
    }
    CHECK_GE(total, COUNT - 2 * STRAGGLERS);
}

// run: plain
TEST(bad_arguments) {
    int local;
    CHECK_REFUSED(gc_set_finalizer(&local, count_run, NULL, 0) == -1, "object");
    CHECK_REFUSED(gc_set_finalizer(NULL, count_run, NULL, 0) == -1, "gc_set_finalizer");
    CHECK_REFUSED(gc_set_finalizer(new_node(1), must_not_run, NULL, 64) == -1, "flag");
    CHECK_REFUSED(gc_set_finalizer(new_node(1), must_not_run, NULL, PINFOLD_VALUES) == -1, "flag");
    collect_every_way();
    CHECK_EQ(gc_run_finalizers(), 0);
}
