// The walk over the live objects, the callbacks, and a limit and a goal that change while running.
// run: plain | stress check | pause check parallel
#include "heap.h"

enum { COUNT = 500 };
static struct node **nodes;
static unsigned char seen[COUNT];
static size_t visits;

static void make_live_and_dead(void) {
    nodes = make_nodes(COUNT);
    for (size_t i = 0; i < COUNT; i++)
        keep(new_node(COUNT));
}

static int note_and_collect(void *data, void *object) {
    struct node *node = object;
    CHECK(data == seen && gc_type_of(node) == node_type() && node->seal == ~node->value);
    CHECK(node->value < COUNT && !seen[node->value]++);
    // What is still to come is dropped, and moved.
    if (visits++ % 100 == 0) {
        clear_vector(nodes, COUNT);
        collect_every_way();
    }
    return 0;
}

static int count_up_to(void *most, void *object) {
    CHECK(gc_type_of(object));
    return ++visits == (size_t)most;
}

static size_t count_of(gc_type type, size_t most) {
    visits = 0;
    CHECK_EQ(gc_walk(type, count_up_to, (void *)most), 0);
    return visits;
}

static void walk_nodes(void) {
    CHECK_EQ(count_of(vector_type(), 0), 1);
    CHECK_EQ(count_of(bytes_type(), 0), 0);
    CHECK_EQ(count_of(0, 0), COUNT + 1);
    CHECK_EQ(count_of(0, 7), 7);
    visits = 0;
    CHECK_EQ(gc_walk(node_type(), note_and_collect, seen), 0);
    CHECK_EQ(visits, COUNT);
}

TEST(a_walk_visits_each_live_object_of_a_type_once) {
    elsewhere(make_live_and_dead);
    elsewhere(walk_nodes);
    CHECK_LE(count_of(node_type(), 0), STRAGGLERS);
    CHECK_REFUSED(gc_walk(node_type() + 1, count_up_to, NULL), "not a type");
    CHECK_REFUSED(gc_walk(0, NULL, NULL), "null");
}

static int stage;

static void *hold_privately(void *unused) {
    gc_private_nursery(1);
    gc_disable();
    struct node *list = make_list(20);
    nodes = gc_share(make_nodes(3));
    CHECK_EQ(count_of(node_type(), 0), 23);
    advance(&stage);
    await_stage(&stage, 2);
    check_list(list, 20);
    return unused;
}

// run: plain | check
TEST(a_walk_leaves_out_the_private_objects_of_others) {
    pthread_t other = start_thread(hold_privately, NULL);
    await_stage(&stage, 1);
    CHECK_EQ(count_of(node_type(), 0), 3);
    advance(&stage);
    join_thread(other);
}

static uint64_t begun, ended;

static void before(void *data) {
    CHECK(data == &begun && begun++ == ended);
    uint64_t collections = stats().collections;
    gc_collect();
    CHECK_REFUSED(gc_walk(0, count_up_to, NULL), "callback");
    CHECK_EQ(stats().collections, collections);
    check_list(make_list(10), 10);
}

static void after(void *data) {
    CHECK(data == &begun && ++ended == begun);
    CHECK_EQ(stats().collections, ended);
    check_list(make_untyped_list(10), 10);
}

static void *churn_and_collect(void *unused) {
    churn(16 * MIB);
    gc_collect();
    return unused;
}

static void remove_itself(void *calls) {
    ++*(int *)calls;
    gc_on_collection(NULL, NULL, NULL);
}

TEST(callbacks_come_in_pairs_around_every_pause) {
    gc_on_collection(before, after, &begun);
    pthread_t other = start_thread(churn_and_collect, NULL);
    churn_and_collect(NULL);
    join_thread(other);
    CHECK_EQ(ended, stats().collections);
    CHECK_GE(ended, 4);
    int calls = 0;
    gc_on_collection(NULL, remove_itself, &calls);
    gc_collect_minor();
    gc_collect_minor();
    CHECK_EQ(calls, 1);
}

static void **volatile cache;
static size_t asked, handled;

static NOINLINE void fill_the_heap(void) {
    for (void **piece; (piece = gc_alloc(64 * KIB)); cache = piece)
        *piece = cache;
    CHECK_REFUSED(1, "out of memory");
}

static int drop_cache(void *data, size_t size) {
    asked = size, handled++;
    CHECK(!gc_alloc((size_t)1 << 40));
    for (void **next; data && cache; cache = next)
        next = *cache, *cache = NULL;
    return data != NULL;
}

static int raise_limit(void *limit, size_t size) {
    asked = size, handled++;
    return gc_set_heap_limit((size_t)limit) == 0;
}

// run: plain | pause parallel
TEST(a_handler_makes_room_or_lets_the_call_fail) {
    CHECK_EQ(gc_set_heap_limit(16 * MIB), 0);
    gc_on_out_of_memory(drop_cache, NULL);
    fill_the_heap();
    CHECK(handled == 1 && asked == 64 * KIB);
    gc_on_out_of_memory(drop_cache, &asked);
    CHECK(gc_new_array(bytes_type(), 4 * MIB));
    CHECK(handled == 2 && asked == 4 * MIB);

    gc_on_out_of_memory(raise_limit, (void *)(64 * MIB));
    CHECK(gc_alloc_atomic(32 * MIB));
    CHECK(handled == 3 && asked == 32 * MIB);
    gc_on_out_of_memory(NULL, NULL);
    CHECK_EQ(gc_set_heap_limit(64 * MIB), 0);
    fill_the_heap();
    CHECK_EQ(handled, 3);
    gc_on_out_of_memory(raise_limit, (void *)(128 * MIB));
    while (handled == 3)
        CHECK(gc_handle_new(NULL));
    CHECK_EQ(asked, 0);
}

static void fill_and_drop(void) {
    fill_the_heap();
    CHECK_REFUSED(gc_set_heap_limit(8 * MIB), "out of memory");
    CHECK_GE(stats().used_bytes, 32 * MIB);
    CHECK_GE(stats().limit_bytes, 32 * MIB);
    cache = NULL;
}

// run: plain | pause | PINFOLD_MAX_HEAP=24M
// each: except="qemu-user: it counts a page that was given back and then read"
TEST(the_limit_rises_falls_and_is_restored) {
    uint64_t first = stats().limit_bytes;
    CHECK_EQ(gc_set_heap_limit(48 * MIB), 0);
    elsewhere(fill_and_drop);
    CHECK_EQ(gc_set_heap_limit(8 * MIB), 0);
    CHECK_LE(stats().limit_bytes, 8 * MIB);
    CHECK_LE(stats().resident_bytes, 10 * MIB);
    churn(64 * MIB);
    CHECK_REFUSED(!gc_alloc(8 * MIB), "out of memory");
    CHECK_EQ(gc_set_heap_limit(0), 0);
    CHECK_GE(stats().limit_bytes, first - 2 * MIB);
    CHECK_LE(stats().limit_bytes, first + MIB);
}

static struct node *volatile ballast[64];

// run: plain | parallel
TEST(a_pause_goal_turns_concurrent_cycles_on_and_off) {
    size_t step = 0;
    for (uint64_t goal = 0, round = 0; round < 4; round++, goal ^= 1000) {
        gc_set_pause_goal(goal);
        gc_collect();
        gc_stats start = stats();
        while (goal ? stats().concurrent_cycles == start.concurrent_cycles
                    : stats().major_collections == start.major_collections)
            ballast[step++ % 64] = make_list(2000);
        CHECK(goal || stats().concurrent_cycles == start.concurrent_cycles);
    }
    for (size_t i = 0; i < 64; i++)
        check_list(ballast[i], 2000);
}
