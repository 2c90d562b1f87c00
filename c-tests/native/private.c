// Private nurseries, and each way that an object leaves one.
// run: plain | stress check | pause check
#include "heap.h"
#include <errno.h>
#include <poll.h>

enum { COUNT = 200 };

static void go_private(void) { CHECK_EQ(gc_private_nursery(1), 0); }

static void collect_privately(void) {
    uint64_t wanted = stats().private_collections + 3;
    scrub_stack();
    for (int i = 0; stats().private_collections < wanted; i++) {
        CHECK_LE(i, 5000);
        for (size_t j = 0; j < scaled(4000); j++)
            keep(new_node(0xdead));
    }
}

static __thread struct node *thread_local_list;

static void visit_one(void *slot, gc_visitor *visitor) { gc_visit(visitor, slot); }

TEST(a_threads_own_roots_hold_private_objects) {
    go_private();
    struct node **slots = calloc(2, sizeof *slots);
    CHECK_EQ(gc_register_precise_roots(slots, 1, 0), 0);
    CHECK_EQ(gc_register_root_callback(visit_one, slots + 1), 0);
    struct node *on_stack = make_tree(8);
    thread_local_list = make_list(10);
    slots[0] = make_list(20);
    slots[1] = make_list(30);
    CHECK_EQ(gc_scope_open(), 0);
    uintptr_t in_scope = hide(make_list(40));
    collect_every_way();
    check_list(reveal(in_scope), 40);
    CHECK_EQ(gc_scope_close(), 0);
    slots[0] = make_list(20);
    slots[1] = make_list(30);
    thread_local_list = make_list(10);
    collect_privately();
    check_tree(on_stack, 8);
    check_list(thread_local_list, 10);
    check_list(slots[0], 20);
    check_list(slots[1], 30);
}

static int finished, interruptions;

static void *sleep_and_count(void *unused) {
    keep(new_node(0));
    while (!stage_of(&finished))
        if (poll(NULL, 0, 20) == -1 && errno == EINTR)
            advance(&interruptions);
    return unused;
}

// run: plain
TEST(a_sleeping_thread_is_left_alone) {
    pthread_t sleeper = start_thread(sleep_and_count, NULL);
    go_private();
    while (stats().private_collections < 100)
        check_tree(make_tree(8), 8);
    advance(&finished);
    join_thread(sleeper);
    CHECK_LE(interruptions, 10);
}

static struct node *global, *untyped, **shared_vector;
static gc_handle handle;
static void *ephemeron;

static NOINLINE void publish_every_way(void) {
    global = gc_share(make_list(1));
    WRITE(untyped, left, make_list(2));
    untyped->right = gc_share(make_list(3));
    gc_write(shared_vector, &shared_vector[0], make_list(4));
    struct node *source = make_list(5);
    CHECK_EQ(gc_write_range(shared_vector, &shared_vector[1], &source, sizeof source), 0);
    handle = gc_handle_new(make_list(6));
    ephemeron = gc_share(gc_ephemeron_new(untyped, make_list(7)));
}

static void check_published(void) {
    check_list(global, 1);
    check_list(untyped->left, 2);
    check_list(untyped->right, 3);
    check_list(shared_vector[0], 4);
    check_list(shared_vector[1], 5);
    check_list(gc_handle_get(handle), 6);
    check_list(gc_ephemeron_value(ephemeron), 7);
}

TEST(every_way_of_publishing) {
    untyped = new_untyped_node(0);
    shared_vector = new_vector(2);
    go_private();
    for (int round = 0; round < 3; round++) {
        publish_every_way();
        elsewhere(check_published);
        churn(8 * MIB);
        elsewhere(check_published);
        collect_every_way();
        check_published();
    }
}

static void mutate_global(void) {
    sealed(memset(global->left, 0, sizeof *global), 77);
    WRITE(global, right, new_node(78));
}

TEST(publishing_keeps_identity) {
    go_private();
    struct node *parent = new_node(1), *child = new_node(2), *bystander = new_node(3);
    parent->left = child;
    bystander->left = make_list(2);
    WRITE(bystander->left, right, child);
    global = gc_share(parent);
    CHECK(global == parent && parent->left == child);
    elsewhere(mutate_global);
    collect_privately();
    CHECK_NODE(child, 77);
    CHECK_NODE(parent->right, 78);
    CHECK(bystander->left->right == child);
}

TEST(a_published_object_takes_private_values) {
    go_private();
    struct node *node = new_node(1);
    global = gc_share(node);
    for (size_t length = 1; length < 5; length++) {
        WRITE(node, left, make_list(length));
        churn(4 * MIB);
        check_list(global->left, length);
    }
}

TEST(plain_stores_into_a_struct_that_a_private_collection_left_behind) {
    go_private();
    struct node *fresh = new_node(1);
    collect_privately();
    fresh->left = make_list(10);
    collect_privately();
    collect_every_way();
    fresh->right = make_list(20);
    global = gc_share(fresh);
    churn(8 * MIB);
    check_list(global->left, 10);
    check_list(global->right, 20);
}

TEST(a_private_object_keeps_shared_ones_alive) {
    struct node **nodes = make_nodes(COUNT);
    go_private();
    struct node **mine = new_vector(COUNT);
    for (size_t i = 0; i < COUNT; i++)
        gc_write(mine, &mine[i], i % 2 ? nodes[i] : new_untyped_node(i));
    clear_vector(nodes, COUNT);
    scrub_stack();
    elsewhere(collect_every_way);
    check_nodes(mine, COUNT);
}

static void *check_and_return_a_list(void *argument) {
    go_private();
    collect_privately();
    check_list(argument, 50);
    return make_list(60);
}

TEST(the_argument_and_result_of_a_thread_are_published) {
    go_private();
    pthread_t thread = start_thread(check_and_return_a_list, make_list(50));
    collect_privately();
    struct node *result = join_thread(thread);
    collect_every_way();
    check_list(result, 60);
}

static int finalized;

static void note_finalized(void *object, void *data) {
    check_list(object, 2);
    check_list(data, 3);
    advance(&finalized);
}

static NOINLINE void make_finalizable(void) {
    for (size_t i = 0; i < COUNT; i++)
        CHECK_EQ(gc_set_finalizer(make_list(2), note_finalized, make_list(3), 0), 0);
}

TEST(hashes_pins_weak_references_and_finalizers) {
    go_private();
    struct node **nodes = make_nodes(3);
    uintptr_t hash = gc_hash(nodes[0]), pinned = hide(nodes[1]);
    CHECK_EQ(gc_pin(nodes[1]), 0);
    void *weak = gc_weak_new(nodes[2]);
    make_finalizable();
    churn(8 * MIB);
    collect_every_way();
    CHECK_EQ(gc_hash(nodes[0]), hash);
    CHECK_EQ(hide(nodes[1]), pinned);
    CHECK(gc_weak_get(weak) == nodes[2]);
    EVENTUALLY(stage_of(&finalized) >= COUNT - STRAGGLERS);
}

TEST(turning_it_off_shares_everything) {
    for (int round = 0; round < 3; round++) {
        go_private();
        go_private();
        struct node *list = make_list(100);
        CHECK_EQ(gc_private_nursery(0), 0);
        global = list;
        uint64_t before = stats().private_collections;
        churn(4 * MIB);
        CHECK_EQ(stats().private_collections, before);
        collect_every_way();
        check_list(global, 100);
    }
    CHECK(gc_share(NULL) == NULL && gc_share(&global) == &global);
}

static void *work_privately(void *slot) {
    go_private();
    struct node *lasting = make_tree(6);
    for (size_t i = 0; i < scaled(1000); i++) {
        check_tree(make_tree(7), 7);
        if (i % 16 == 0)
            gc_write(shared_vector, &shared_vector[(size_t)slot], make_tree(4));
        struct node *theirs = __atomic_load_n(&shared_vector[i % 6], __ATOMIC_ACQUIRE);
        if (theirs)
            check_tree(theirs, 4);
    }
    check_tree(lasting, 6);
    return NULL;
}

TEST(shared_collections_and_forks_meet_private_ones) {
    pthread_t threads[6];
    shared_vector = new_vector(6);
    start_collecting();
    for (size_t i = 0; i < 6; i++)
        threads[i] = start_thread(work_privately, (void *)i);
    go_private();
    for (int i = 0; i < 3; i++) {
        struct node *mine = make_list(100);
        pid_t child = fork();
        if (child == 0) {
            collect_every_way();
            work_privately(0);
            check_list(mine, 100);
            _exit(0);
        }
        check_exits_cleanly(child);
    }
    for (size_t i = 0; i < 6; i++)
        join_thread(threads[i]);
    stop_collecting();
}

static NOINLINE void descend(int depth) {
    struct node *mine = new_node(depth);
    depth ? descend(depth - 1) : collect_privately();
    // The frames above were skipped as unchanged; now they change one by one.
    mine->left = new_node(depth + 1);
    if (depth % 1000 == 0)
        collect_privately();
    CHECK_NODE(mine, depth);
    CHECK_NODE(mine->left, depth + 1);
}

// run: plain | stress check
TEST(a_deep_stack) {
    go_private();
    descend(stressed() ? 1000 : 3000);
}
