// Closing a region: what dies, what is lifted, and that a short-lived one needs no full collection.
// run: plain | stress check | pause parallel
#include "coroutine.h"
#include "regions.h"

static struct node *volatile rest_of_heap, *volatile result;
static int finalized;

static void build_rest(void) { rest_of_heap = make_tree(stressed() ? 8 : 17); }

// A heap beside which the regions are small and short-lived.
static void build_a_heap(void) {
    elsewhere(build_rest);
    gc_collect();
}

// Closes it, and says whether that took a full collection.
static NOINLINE int close_fully(gc_region region, size_t reachable) {
    uint64_t before = stats().major_collections;
    scrub_stack();
    CHECK_EQ(gc_region_close(region), reachable);
    return stats().major_collections > before;
}

static void count_finalizer(void *object, void *data) {
    CHECK_NODE(object, (uintptr_t)data);
    advance(&finalized);
}

enum { FINALIZABLE = 70 };

static void run_a_script(void) {
    struct node **all = new_vector(FINALIZABLE);
    for (size_t i = 0; i < FINALIZABLE; i++) {
        gc_write(all, &all[i], new_of_sort(i < SORTS ? i : i % 3, i));
        CHECK_EQ(gc_set_finalizer(all[i], count_finalizer, (void *)i, i % 2 * PINFOLD_QUEUED), 0);
    }
    age();
    result = make_list(10);
    keep(all);
}

TEST(the_dead_are_finalized_and_reclaimed_and_the_rest_is_lifted) {
    build_a_heap();
    for (int round = 1; round <= 6; round++) {
        gc_region region = new_region("script", 0);
        inside(region, run_a_script);
        // The later ones are no longer short-lived.
        for (int i = 0; round > 4 && i < 64; i++)
            keep(gc_alloc_atomic(MIB));
        CHECK_EQ(close_fully(region, 10 * 40), round > 4);
        CHECK_EQ(stage_of(&finalized), round * FINALIZABLE);
        collect_every_way();
        check_list(result, 10);
        CHECK_EQ(gc_region_of(result), 0);
    }
}

// Every sort of place outside a region that can hold one of its objects.
enum place {
    FIELD, BIG_ARRAY, RANGE, LONG_RANGE, CALLBACK, BIG_CALLBACK, WORDS, BIG_WORDS, NEW_STRUCT,
    NEW_WORDS, NEW_ARRAY, HELD_STRUCT, HANDLE, EPHEMERON, FINALIZER_DATA, FIBER, PLACES
};
enum { BIG = 6000, FAR = 5000 };
static enum place place;
static enum sort sort;
static struct node **holder, *volatile in_hand;
static gc_handle handle;
static struct coroutine *sleeper;

static void trace_first(void *object, struct gc_visitor *visitor) { gc_visit(visitor, object); }

static struct node **new_traced(size_t size) {
    gc_layout layout = {.struct_size = sizeof layout, .name = "traced", .size = size};
    layout.trace = trace_first;
    return gc_new(gc_define_layout(&layout));
}

static void hold_on_a_stack(struct coroutine *self) {
    struct node *volatile target = in_hand;
    yield(self);
    in_hand = target;
}

static void make_holder(void) {
    holder = place == FIELD || place == FINALIZER_DATA ? (struct node **)new_node(0)
             : place == CALLBACK                       ? new_traced(16)
             : place == BIG_CALLBACK                   ? new_traced(BIG * 8)
             : place == WORDS                          ? gc_alloc(32)
             : place == BIG_WORDS                      ? gc_alloc(BIG * 8)
                                                       : new_vector(BIG);
    // Enough untyped memory for the kernel to be asked which pages are written.
    static void *volatile ballast;
    ballast = ballast ? ballast : gc_alloc(512 * KIB);
    age();
}

static void make_target(void) {
    in_hand = new_of_sort(sort, place);
    keep(make_list(100));
}

static void release_data(void *object, void *data) {
    (void)object;
    in_hand = data;
}

static size_t index_in_holder(void) {
    return place == BIG_ARRAY || place == RANGE || place == LONG_RANGE || place == BIG_WORDS ||
                   place == NEW_ARRAY ? FAR : 0;
}

static void hand_over(void) {
    struct node *source[64] = {in_hand};
    if (place == NEW_STRUCT || place == HELD_STRUCT)
        holder = (struct node **)new_node(0);
    else if (place == NEW_WORDS || place == NEW_ARRAY)
        holder = place == NEW_WORDS ? gc_alloc(32) : new_vector(BIG);
    struct node **slot = &holder[index_in_holder()];
    switch (place) {
    case WORDS: case BIG_WORDS: case NEW_WORDS: case NEW_STRUCT:
        *slot = in_hand;
        break;
    case RANGE: case LONG_RANGE:
        CHECK_EQ(gc_write_range(holder, slot, source, place == RANGE ? 8 : sizeof source), 0);
        break;
    case HANDLE:
        handle = gc_handle_new(in_hand);
        break;
    case EPHEMERON:
        gc_write(holder, slot, gc_ephemeron_new(holder, in_hand));
        break;
    case FINALIZER_DATA:
        CHECK_EQ(gc_set_finalizer(holder, release_data, in_hand, PINFOLD_QUEUED), 0);
        break;
    case FIBER:
        resume(sleeper = coroutine_new(hold_on_a_stack, NULL));
        break;
    default:
        gc_write(holder, slot, in_hand);
    }
    in_hand = NULL;
}

static void take_back(void) {
    if (place == HANDLE) {
        in_hand = gc_handle_get(handle);
        gc_handle_free(handle);
    } else if (place == FINALIZER_DATA) {
        holder = NULL;
        for (int i = 0; i < 4 && !in_hand; i++)
            gc_collect(), gc_run_finalizers();
    } else if (place == FIBER) {
        resume(sleeper);
        coroutine_free(sleeper);
    } else {
        in_hand = holder[index_in_holder()];
        in_hand = place == EPHEMERON ? gc_ephemeron_value(in_hand) : in_hand;
    }
    CHECK_NODE(in_hand, place);
    in_hand = NULL;
}

// The struct grows old before the region exists, and then takes a plain store.
static gc_region make_region_while_a_struct_is_open(int is_old) {
    struct node *open = new_node(0);
    age();
    gc_region region = new_region("script", 0);
    inside(region, make_target);
    if (is_old)
        age();
    open->left = in_hand;
    in_hand = NULL;
    holder = (struct node **)open;
    return region;
}

// run: plain | stress check
TEST(whatever_holds_an_object_keeps_it_without_a_full_collection) {
    build_a_heap();
    for (int round = 0; round < 3 * PLACES * 2; round++) {
        // The object is young when it is stored, or old; in the second case it may be left for a while.
        int is_old = round / PLACES % 3 > 0, waits = round / PLACES % 3 != 1;
        place = round % PLACES;
        sort = round < 3 * PLACES ? SMALL : 1 + round % (SORTS - 1);
        elsewhere(make_holder);
        gc_region region;
        if (place == HELD_STRUCT) {
            region = make_region_while_a_struct_is_open(is_old);
        } else {
            inside(region = new_region("script", 0), make_target);
            if (is_old)
                age();
            elsewhere(hand_over);
        }
        if (waits)
            age();
        if (close_fully(region, size_of_sort(sort)) && !stressed())
            FAIL("a full collection for place %d, in round %d", place, round);
        churn(64 * KIB);
        elsewhere(take_back);
    }
}

static void store_a_new_object(void) { gc_write(holder, &holder[FAR], new_untyped_node(7)); }

// While a marking runs, the barrier remembers no pointer to an untyped object.
// run: pause serial
TEST(an_object_that_is_stored_during_a_marking_is_kept) {
    place = BIG_ARRAY;
    elsewhere(make_holder);
    build_a_heap();
    int quick = 0;
    for (int round = 0; round < 8; round++) {
        // With no nursery, the next pause is the one that begins a cycle.
        uint64_t pauses = stats().collections, cycles = stats().concurrent_cycles;
        while (stats().collections < pauses + 1)
            keep(gc_alloc_atomic(64 * KIB));
        gc_region region = new_region("script", 0);
        inside(region, store_a_new_object);
        while (stats().concurrent_cycles == cycles)
            keep(gc_alloc_atomic(64 * KIB));
        quick += !close_fully(region, 32);
        keep(make_untyped_list(1000));
        CHECK_NODE(holder[FAR], 7);
    }
    CHECK_GE(quick, 1);
}

static void make_a_result(void) {
    result = make_list(10);
    age();
}

// run: plain
TEST(a_program_that_only_stores_does_not_pay_for_the_watch_for_ever) {
    build_a_heap();
    for (int many = 0; many < 2; many++) {
        gc_region region = new_region("script", 0);
        inside(region, make_a_result);
        for (int i = 0; i < (many ? 20000000 : 1000); i++)
            WRITE(rest_of_heap, left, rest_of_heap->left);
        CHECK_EQ(close_fully(region, 10 * 40), many);
    }
}

static void hold_a_list(void) { WRITE(rest_of_heap, left, make_list(1000)); }

TEST(what_only_a_dead_old_object_holds_is_dead) {
    build_a_heap();
    gc_region region = new_region("script", 0);
    inside(region, hold_a_list);
    age();
    rest_of_heap = NULL;
    CHECK(close_fully(region, 0));
}

static void **weaks;

static void be_watched(void) {
    struct node **nodes = new_vector(SORTS);
    for (size_t i = 0; i < SORTS; i++)
        gc_write(nodes, &nodes[i], new_of_sort(i, i));
    gc_region region = gc_region_enter(0);
    weaks = watch(nodes, SORTS);
    gc_region_enter(region);
    age();
    keep(nodes);
}

TEST(weak_references_from_outside_are_cleared) {
    build_a_heap();
    gc_region region = new_region("script", 0);
    inside(region, be_watched);
    CHECK(!close_fully(region, 0));
    CHECK_EQ(count_cleared(weaks, SORTS), SORTS);
}

static void in_order(void *object, void *data) {
    (void)data;
    CHECK_EQ(((struct node *)object)->value, 19 - finalized++);
}

static void set_again(void *object, void *data) { gc_set_finalizer(object, set_again, data, 0); }

static void revive(void *object, void *data) {
    (void)data;
    result = object;
}

static void make_awkward_finalizers(void) {
    for (struct node *node = make_list(20); node; node = node->left)
        CHECK_EQ(gc_set_finalizer(node, in_order, NULL, PINFOLD_ORDERED | PINFOLD_QUEUED), 0);
    CHECK_EQ(gc_set_finalizer(new_node(0), set_again, NULL, PINFOLD_QUEUED), 0);
    CHECK_EQ(gc_set_finalizer(new_node(7), revive, NULL, PINFOLD_QUEUED), 0);
    // Some are due before the region is closed.
    collect_every_way();
}

static void make_unrelated_finalizer(void) {
    CHECK_EQ(gc_set_finalizer(new_node(0), count_finalizer, NULL, PINFOLD_QUEUED), 0);
}

TEST(finalizers_run_in_order_and_may_revive_or_set_themselves_again) {
    elsewhere(make_unrelated_finalizer);
    gc_region region = new_region("script", 0);
    inside(region, make_awkward_finalizers);
    close_fully(region, 2 * 40);
    CHECK_EQ(finalized, 20);
    CHECK_NODE(result, 7);
    // The one outside has been left to the program.
    gc_run_finalizers();
    CHECK_EQ(finalized, 21);
}

static int stage;

static void take_long(void *object, void *data) {
    (void)object, (void)data;
    advance(&stage);
    usleep(50000);
    advance(&finalized);
}

static void make_slow_finalizer(void) { gc_set_finalizer(new_node(0), take_long, NULL, 0); }

TEST(a_finalizer_that_another_thread_has_begun_is_awaited) {
    gc_region region = new_region("script", 0);
    inside(region, make_slow_finalizer);
    gc_collect();
    await_stage(&stage, 1);
    CHECK_GE(gc_region_close(region), 0);
    CHECK_EQ(stage_of(&finalized), 1);
}

static void close_from_a_finalizer(void *object, void *region) {
    (void)object;
    CHECK_GE(gc_region_close((uintptr_t)region), 0);
    CHECK_EQ(stage_of(&finalized), FINALIZABLE);
    advance(&stage);
}

static void run_a_script_that_closes_itself(void) {
    struct node *owner = new_node(0);
    run_a_script();
    gc_set_finalizer(owner, close_from_a_finalizer, (void *)(uintptr_t)visited_region, 0);
}

TEST(a_finalizer_may_close_its_own_region) {
    gc_region region = new_region("script", 0);
    gc_disable();
    inside(region, run_a_script_that_closes_itself);
    gc_collect();
    await_stage(&stage, 1);
}

static void *stay_inside(void *unused) {
    gc_region_enter(visited_region);
    struct node *tagged = make_list(500), *untyped = make_untyped_list(500);
    advance(&stage);
    while (stage_of(&stage) < 3)
        check_list(make_list(50), 50), check_list(make_untyped_list(50), 50);
    CHECK(!gc_region_of(new_node(0)) && !gc_region_of(new_untyped_node(0)));
    CHECK_EQ(gc_region_enter(0), 0);
    collect_every_way();
    check_list(tagged, 500), check_list(untyped, 500);
    return unused;
}

TEST(threads_that_are_inside_go_on_in_the_default_region) {
    for (int round = 0; round < 8; round++) {
        stage = 0;
        gc_region_enter(visited_region = new_region("shared", 0));
        pthread_t threads[2] = {start_thread(stay_inside, NULL), start_thread(stay_inside, NULL)};
        await_stage(&stage, 2);
        CHECK_GE(gc_region_close(visited_region), 2 * 500 * (40 + 32));
        CHECK_EQ(gc_region_enter(0), 0);
        advance(&stage);
        join_thread(threads[0]), join_thread(threads[1]);
    }
}

static void *allocate_until_let_out(void *is_tagged) {
    gc_region_enter(visited_region);
    for (int refusals = 0;;) {
        void *object = is_tagged ? gc_new(node_type()) : gc_alloc(32);
        if (object && refusals > 0 && !gc_region_of(object))
            return NULL;
        if (!object)
            CHECK_REFUSED(1, "the region \"full\"");
        if (!object && refusals++ == 0)
            advance(&stage);
    }
}

// With collections held off, the thread is nearly always in the middle of being refused.
// run: plain
TEST(an_allocation_that_a_closed_region_has_refused_is_tried_again) {
    gc_disable();
    for (uintptr_t round = 1; round <= 40; round++) {
        visited_region = new_region("full", 64 * KIB);
        pthread_t thread = start_thread(allocate_until_let_out, (void *)(round % 2));
        await_stage(&stage, round);
        CHECK_GE(gc_region_close(visited_region), 0);
        join_thread(thread);
    }
}

static NOINLINE void handle_a_request(struct node **table, size_t slot) {
    struct node *list = make_list(300), *words = make_untyped_list(300);
    gc_write(table, &table[slot], list);
    churn(64 * KIB);
    check_list(table[slot], 300), check_list(words, 300);
    gc_write(table, &table[slot], NULL);
}

static void *serve_requests(void *slot) {
    for (size_t i = 0; i < scaled(100); i++) {
        gc_region region = new_region("request", 0);
        gc_region_enter(region);
        handle_a_request(holder, (size_t)slot);
        gc_region_enter(0);
        scrub_stack();
        CHECK_GE(gc_region_close(region), 0);
    }
    return NULL;
}

// Each close makes the objects of the other threads' regions old.
// run: plain | stress check | pause | pause stress parallel
TEST(overlapping_regions_close_without_full_collections) {
    holder = new_vector(4);
    build_a_heap();
    uint64_t before = stats().major_collections;
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_thread(serve_requests, (void *)i);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join_thread(threads[i]);
    CHECK(stressed() || stats().major_collections - before <= 400 / 4);
    check_tree(rest_of_heap, stressed() ? 8 : 17);
}

static void close_in_a_callback(void *region) {
    CHECK_REFUSED(gc_region_close((uintptr_t)region) == -1, "callback");
}

TEST(a_callback_cannot_close_one) {
    gc_region region = new_region("script", 0);
    gc_on_collection(close_in_a_callback, NULL, (void *)(uintptr_t)region);
    gc_collect();
    gc_on_collection(NULL, NULL, NULL);
    CHECK_EQ(gc_region_close(region), 0);
}
