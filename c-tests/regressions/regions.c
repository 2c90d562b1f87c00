// Faults of regions: a store that misses the watch, limits that are passed or met too early, and
// what closing reports.
#include "regions.h"
#include "stepped_stop.h"

static struct node *volatile rest_of_heap;
static struct node **volatile table;
static sem_t asked, done;

static void build_rest(void) { rest_of_heap = make_tree(15); }

// A heap beside which the regions are small and short-lived.
static void build_a_heap(void) {
    elsewhere(build_rest);
    gc_collect();
    CHECK(sem_init(&asked, 0, 0) == 0 && sem_init(&done, 0, 0) == 0);
}

enum { SLOTS = 64 << 10, MOST_STEPS = 40 };

static gc_region stored_region;

// The slot lies at a fixed distance from the array, so that no register need point at it.
static NOINLINE void store_stepwise(struct node **array, struct node *value) {
    STEP_ON();
    gc_write(array, &array[SLOTS / 2], value);
}

static void store_with_a_stop(void) {
    gc_region_enter(stored_region);
    struct node *value = new_untyped_node(7);
    gc_region_enter(0);
    store_stepwise(table, value);
    await_the_stop();
}

// The collection that makes the value old also begins the watch, and the thread may have loaded the
// table of states before it.
// run: plain serial flags=-Wl,-z,now
TEST(a_store_is_stopped_as_the_watch_begins) {
    build_a_heap();
    table = new_vector(SLOTS);
    prepare_stops(gc_collect_minor);
    for (int steps = 0; steps < MOST_STEPS; steps++) {
        gc_write(table, &table[SLOTS / 2], NULL);
        gc_collect_minor();
        stored_region = new_region("script", 0);
        steps_left = steps;
        elsewhere(store_with_a_stop);
        if (gc_region_close(stored_region) != sizeof(struct node))
            FAIL("a stop after %d instructions lost the value", steps);
        CHECK_NODE(table[SLOTS / 2], 7);
    }
}

// Each store of a private immutable object makes a shared copy of it.
// run: plain
TEST(copies_of_an_immutable_object_keep_to_the_limit) {
    gc_type text = gc_define_fields("text", 240, 0, 8, PINFOLD_IMMUTABLE, NULL, 0);
    table = new_vector(SLOTS);
    gc_region region = new_region("script", MIB);
    gc_region_enter(region);
    gc_private_nursery(1);
    void *one = gc_new(text);
    for (size_t i = 0; i < SLOTS; i++)
        gc_write(table, &table[i], one);
    gc_collect();
    CHECK_LE(gc_region_bytes(region), MIB);
}

// run: plain
TEST(a_reallocation_that_fits_the_limit_succeeds) {
    gc_region region = new_region("script", 10 * MIB);
    gc_region_enter(region);
    void *buffer = gc_alloc_atomic(4700 * KIB);
    gc_region_enter(0);
    // It lies behind the buffer, which so cannot grow in place.
    void *neighbour = gc_alloc_atomic(4700 * KIB);
    gc_region_enter(region);
    void *grown = gc_realloc(buffer, 4800 * KIB);
    if (!grown)
        FAIL("with %zu bytes in use: %s", gc_region_bytes(region), gc_last_error());
    CHECK(grown != buffer);
    keep(neighbour);
}

static int handler_calls;

static int count_call(void *data, size_t size) {
    (void)data, (void)size;
    handler_calls++;
    return 0;
}

// run: plain
TEST(a_request_beyond_the_whole_heap_is_the_regions_to_refuse) {
    gc_on_out_of_memory(count_call, NULL);
    gc_region_enter(new_region("script", MIB));
    CHECK(!gc_alloc(MIB << 22) && !gc_new_array(bytes_type(), MIB << 22));
    CHECK_EQ(handler_calls, 0);
    CHECK(strstr(gc_last_error(), "script"));
}

static void finalize_slowly(void *object, void *data) {
    (void)object, (void)data;
    usleep(30 * 1000);
}

static void drop_a_finalizable_buffer(void) {
    void *buffer = gc_alloc_atomic(5 * MIB);
    if (!buffer)
        FAIL("%s", gc_last_error());
    CHECK_EQ(gc_set_finalizer(buffer, finalize_slowly, NULL, 0), 0);
}

// run: plain
TEST(garbage_whose_finalizer_is_running_does_not_meet_the_limit) {
    gc_region region = new_region("script", 8 * MIB);
    for (int i = 0; i < 4; i++)
        inside(region, drop_a_finalizable_buffer);
}

static NOINLINE void make_garbage(void) {
    for (size_t size = 16; size < 2 * KIB; size += 16)
        for (int i = 0; i < 20; i++)
            keep(gc_alloc(size));
    keep(new_node(1));
}

static void *work_and_rest(void *unused) {
    gc_region_enter(stored_region);
    make_garbage();
    scrub_stack();
    sem_post(&done);
    take(&asked);
    return unused;
}

// run: plain
TEST(what_a_thread_holds_ready_is_not_reachable) {
    build_a_heap();
    stored_region = new_region("script", 0);
    pthread_t worker = start_thread(work_and_rest, NULL);
    take(&done);
    CHECK_LE(gc_region_close(stored_region), STRAGGLERS * 2 * KIB);
    sem_post(&asked);
    join_thread(worker);
}

// run: plain
TEST(a_small_limit_costs_no_full_collections) {
    build_a_heap();
    gc_region_enter(new_region("script", 256 * KIB));
    struct node **ring = new_vector(1024);
    uint64_t before = stats().major_collections;
    // They live long enough to grow old.
    for (size_t i = 0; i < 1000000; i++)
        gc_write(ring, &ring[i % 4 ? 0 : i / 4 % 1024], new_node(i));
    CHECK_GE(stats().minor_collections, 100);
    CHECK_LE(stats().major_collections - before, 10);
}

// run: plain
TEST(an_object_of_another_region_does_not_grow_past_the_limit) {
    void *buffer = gc_alloc_atomic(256 * KIB);
    gc_region_enter(new_region("script", MIB));
    CHECK_REFUSED(!gc_realloc(buffer, 2 * MIB), "script");
}

static gc_region pair[2];
static int stage;

static void leave_the_thread(void *object, void *data) {
    (void)object, (void)data;
    pthread_exit(NULL);
}

static void close_the_other(void *object, void *other) {
    (void)object;
    advance(&stage);
    await_stage(&stage, 2);
    CHECK_GE(gc_region_close(*(gc_region *)other), 0);
}

static void drop_one_that_exits(void) {
    gc_set_finalizer(new_node(0), leave_the_thread, NULL, PINFOLD_QUEUED);
}

static void drop_one_that_closes(void) {
    gc_set_finalizer(new_node(0), close_the_other, &pair[visited_region == pair[0]], PINFOLD_QUEUED);
}

static void *run_finalizers(void *unused) {
    gc_run_finalizers();
    return unused;
}

// run: plain
TEST(closing_waits_for_no_finalizer_that_cannot_end) {
    gc_region region = new_region("script", 0);
    inside(region, drop_one_that_exits);
    gc_collect();
    join_thread(start_thread(run_finalizers, NULL));
    CHECK_GE(gc_region_close(region), 0);

    pair[0] = new_region("first", 0), pair[1] = new_region("second", 0);
    inside(pair[0], drop_one_that_closes), inside(pair[1], drop_one_that_closes);
    gc_collect();
    pthread_t threads[2] = {start_thread(run_finalizers, NULL), start_thread(run_finalizers, NULL)};
    join_thread(threads[0]), join_thread(threads[1]);
    CHECK_EQ(stage_of(&stage), 2);
}
