// Weak fields and arrays, and values in weak references, ephemerons and handles.
// run: plain | stress check | pause check parallel
#include "heap.h"

#define TAG 0xfffc000000000000
#define TOMBSTONE ((struct node *)1)
enum { GONE = 7 };

static uint64_t boxed(const void *object) { return (uint64_t)object | TAG; }
static struct node *unboxed(uint64_t value) {
    CHECK_EQ(value & TAG, TAG);
    return (struct node *)(value & ~TAG);
}

struct entry {
    struct node *key;
    uint64_t value;
    struct node *strong;
};
struct table {
    struct node *first;
    struct entry entries[];
};

static gc_type table_type, set_type;
static struct node **targets, **set;
static struct table *table;
static size_t count;

static void define(void) {
    CHECK_EQ(gc_define_values(0xffff000000000000, (uint64_t[]){TAG}, 1), 0);
    table_type = PINFOLD_FLEXIBLE(struct table, entries, PINFOLD_WEAK(first),
                                  PINFOLD_CLEARED_TO(TOMBSTONE, PINFOLD_WEAK(entries[0].key)),
                                  PINFOLD_CLEARED_TO(GONE, PINFOLD_WEAK_VALUE(entries[0].value)),
                                  PINFOLD_POINTER(entries[0].strong));
    set_type = PINFOLD_ARRAY(struct node *, PINFOLD_CLEARED_TO(TOMBSTONE, PINFOLD_WEAK()));
    CHECK(table_type && set_type);
}

static struct node *any_target(size_t i) {
    return sealed(i % 5 == 0    ? gc_alloc(32)
                  : i % 97 == 1 ? gc_new_array(bytes_type(), 20000)
                                : gc_new(node_type()),
                  i);
}

static void make_table(void) { CHECK(table = gc_new_array(table_type, count + 1)); }

// The odd targets are held by nothing else. The last entry is never used.
static void fill_table(void) {
    targets = new_vector(count);
    for (size_t i = 0; i < count; i++) {
        struct node *target = any_target(i);
        gc_write(table, &table->entries[i].key, target);
        gc_write_value(table, &table->entries[i].value, boxed(target));
        gc_write(table, &table->entries[i].strong, new_node(i));
        gc_write(targets, &targets[i], i % 2 ? NULL : target);
    }
    gc_write(table, &table->first, targets[2]);
    gc_write_value(table, &table->entries[count].value, 42);
}

static size_t cleared;

static void check_table(void) {
    cleared = 0;
    for (size_t i = 0; i < count; i++) {
        struct entry entry = table->entries[i];
        CHECK_NODE(entry.strong, i);
        CHECK(i % 2 || entry.key == targets[i]);
        if (entry.key == TOMBSTONE) {
            cleared++;
            CHECK_EQ(entry.value, GONE);
        } else {
            CHECK_NODE(entry.key, i);
            CHECK(unboxed(entry.value) == entry.key);
        }
    }
    CHECK(table->first == targets[2]);
    CHECK(!table->entries[count].key && table->entries[count].value == 42);
}

static void drop_targets(void) { clear_vector(targets, count); }

TEST(follow_their_targets_and_are_cleared_with_them) {
    define();
    for (size_t round = 0; round < 4; round++) {
        count = round % 2 ? 2000 : 100;
        elsewhere(make_table);
        if (round >= 2)
            age();
        elsewhere(fill_table);
        gc_collect_minor();
        elsewhere(check_table);
        collect_every_way();
        elsewhere(check_table);
        CHECK_GE(cleared, count / 2 - STRAGGLERS);
        elsewhere(drop_targets);
        gc_collect();
        CHECK(!table->first && table->entries[4].key == TOMBSTONE);
    }
}

// run: plain | check
TEST(an_old_holder_keeps_no_young_target_through_a_minor_collection) {
    define();
    for (count = 100; count < 2000; count *= 10) {
        elsewhere(make_table);
        collect_every_way();
        gc_disable();
        elsewhere(fill_table);
        gc_enable();
        uint64_t majors = stats().major_collections;
        gc_collect_minor();
        elsewhere(check_table);
        CHECK_GE(cleared, count / 2 - STRAGGLERS);
        CHECK_EQ(stats().major_collections, majors);
    }
}

static size_t tombstones(void) {
    size_t found = 0;
    for (size_t i = 0; i < count; i++)
        found += set[i] == TOMBSTONE;
    return found;
}

static void fill_set(void) {
    targets = make_nodes(count);
    CHECK(set = gc_new_array(set_type, count));
    CHECK_EQ(gc_write_range(set, set, targets, count * sizeof *set), 0);
}

static struct node *volatile ballast[64];

// run: pause | pause check parallel
TEST(a_concurrent_cycle_clears_them_and_spares_what_is_read_meanwhile) {
    define();
    count = 4000;
    elsewhere(fill_set);
    collect_every_way();
    elsewhere(drop_targets);
    uint64_t cycles = stats().concurrent_cycles, state = 1;
    for (size_t step = 0; stats().concurrent_cycles < cycles + 3; step++) {
        CHECK_LE(step, 20000);
        ballast[step % 64] = make_list(2000);
        size_t i = next_random(&state) % (count / 4);
        struct node *target = set[i];
        if (target != TOMBSTONE)
            gc_write(targets, &targets[i], target);
    }
    CHECK_GE(tombstones(), count / 4 * 3 - STRAGGLERS);
    for (size_t i = 0; i < count; i++) {
        CHECK(!targets[i] || set[i] == targets[i]);
        if (set[i] != TOMBSTONE)
            CHECK_NODE(set[i], i);
    }
}

static int finalized;

static void revive(void *object, void *index) {
    CHECK(set[(size_t)index] == TOMBSTONE);
    gc_write(targets, &targets[(size_t)index], object);
    advance(&finalized);
}

static void revive_table(void *object, void *unused) {
    (void)unused;
    table = object;
}

static void make_finalizable(void) {
    fill_set();
    for (size_t i = 0; i < count; i++)
        CHECK_EQ(gc_set_finalizer(targets[i], revive, (void *)i, PINFOLD_QUEUED), 0);
    struct table *lost = gc_new_array(table_type, 2);
    gc_write(lost, &lost->entries[0].key, new_node(0));
    gc_write(lost, &lost->entries[1].key, ballast[0] = new_node(1));
    CHECK_EQ(gc_set_finalizer(lost, revive_table, NULL, PINFOLD_QUEUED), 0);
    drop_targets();
}

TEST(are_cleared_before_a_finalizer_revives_the_target_or_the_holder) {
    define();
    count = 100;
    elsewhere(make_finalizable);
    gc_collect();
    gc_run_finalizers();
    collect_every_way();
    CHECK_GE(finalized, count - STRAGGLERS);
    CHECK_EQ(tombstones(), finalized);
    CHECK(table && table->entries[0].key == TOMBSTONE && table->entries[1].key == ballast[0]);
}

static void *intern(void *seed) {
    uint64_t state = (uint64_t)seed;
    gc_private_nursery(state % 2);
    struct node **own = gc_new_array(set_type, 64), *held[16] = {0};
    for (size_t step = 0; step < scaled(100000) || background_rounds() < 8; step++) {
        size_t i = next_random(&state) % (step % 8 ? 64 : count);
        struct node **in = step % 8 ? own : set, *node = __atomic_load_n(&in[i], __ATOMIC_ACQUIRE);
        if (!node || node == TOMBSTONE) {
            node = new_node(i);
            node->left = new_node(i + 1);
            gc_write(in, &in[i], node);
        }
        CHECK_NODE(node, i);
        CHECK_NODE(node->left, i + 1);
        held[step % 16] = node;
        keep(held);
        keep(gc_new_array(bytes_type(), 200));
        // A private table is published with what it points at.
        if (step % 4096 == 4095) {
            gc_write(targets, &targets[(uint64_t)seed], own);
            own = gc_new_array(set_type, 64);
        }
    }
    return NULL;
}

TEST(threads_and_private_nurseries_share_an_intern_table) {
    define();
    count = 3000;
    set = gc_new_array(set_type, count);
    targets = new_vector(4);
    start_collecting();
    pthread_t threads[3];
    for (size_t i = 0; i < 3; i++)
        threads[i] = start_thread(intern, (void *)(i + 1));
    for (size_t i = 0; i < 3; i++)
        join_thread(threads[i]);
    stop_collecting();
    gc_collect();
    CHECK_GE(tombstones(), 64);
}

// run: plain
TEST(a_wrong_field_is_refused) {
    gc_field field = {PINFOLD_FIELD_WEAK_VALUE, 0, 1, 0, 0};
#define REFUSED(flags, words) \
    CHECK_REFUSED(!gc_define_fields("t", 16, 0, 0, flags, &field, 1), words)
    REFUSED(0, "gc_define_values");
    field.kind = PINFOLD_FIELD_WEAK;
    REFUSED(PINFOLD_IMMUTABLE, "immutable");
    REFUSED(64, "unknown flags");
    field.cleared = (uint64_t)new_node(0);
    REFUSED(0, "into the heap");
    field = (gc_field){PINFOLD_FIELD_POINTER, 0, 1, 0, 1};
    REFUSED(0, "not weak");
    field = (gc_field){9, 0, 1, 0, 0};
    REFUSED(0, "unknown kind");
    field = (gc_field){PINFOLD_FIELD_INTERIOR, 0, 2, 0, 0};
    REFUSED(0, "repeated");
    field.stride = SIZE_MAX;
    REFUSED(0, "outside");
    field.count = SIZE_MAX;
    REFUSED(0, "more than");
    CHECK_REFUSED(!gc_define_fields("t", 16, 0, 0, 0, NULL, 1), "null");
}

enum { HELD = 200 };
static uint64_t mask, tag, immediate;
static gc_handle handles[HELD];
static void **weaks, **ephemerons;

static void *as_value(void *object) { return (void *)((uint64_t)object | tag); }

static void hold_values(void) {
    weaks = (void **)new_vector(HELD), ephemerons = (void **)new_vector(HELD);
    for (size_t i = 0; i < HELD; i++) {
        void *key = as_value(any_target(i));
        CHECK(handles[i] = gc_handle_new(key));
        gc_write(weaks, &weaks[i], (i % 4 < 2 ? gc_weak_new : gc_weak_new_long)(key));
        gc_write(ephemerons, &ephemerons[i], gc_ephemeron_new(key, as_value(new_node(i + 1))));
    }
}

static void check_values_and_drop_half(void) {
    for (size_t i = 0; i < HELD; i++) {
        uint64_t key = (uint64_t)gc_handle_get(handles[i]);
        uint64_t value = (uint64_t)gc_ephemeron_value(ephemerons[i]);
        CHECK((key & mask) == tag && (value & mask) == tag);
        CHECK_NODE((void *)(key & ~mask), i);
        CHECK_NODE((void *)(value & ~mask), i + 1);
        CHECK_EQ(gc_weak_get(weaks[i]), key);
        CHECK_EQ(gc_ephemeron_key(ephemerons[i]), key);
        if (i % 2)
            gc_handle_free(handles[i]);
    }
}

static void values_are_held(void) {
    struct node *node = new_node(0);
    CHECK_REFUSED(!gc_ephemeron_new(node, as_value(node)), "gc_define_values");
    CHECK_EQ(gc_define_values(mask, &tag, 1), 0);
    CHECK_REFUSED(!gc_ephemeron_new(node, as_value(&node->right)), "not the start");
    CHECK_REFUSED(!gc_handle_new(&node->right), "not the start");
    CHECK_REFUSED(gc_pin(as_value(node)), "not the start");
    elsewhere(hold_values);
    gc_handle number = gc_handle_new((void *)immediate);
    void *constant = gc_ephemeron_new((void *)immediate, as_value(new_node(5)));
    collect_every_way();
    elsewhere(check_values_and_drop_half);
    gc_collect();
    size_t dead = count_cleared(weaks, HELD), ended = 0;
    for (size_t i = 0; i < HELD; i++)
        ended += !gc_ephemeron_value(ephemerons[i]);
    CHECK(dead >= HELD / 2 - STRAGGLERS && dead <= HELD / 2 && ended == dead);
    CHECK_EQ(gc_handle_get(number), immediate);
    CHECK_NODE((void *)((uint64_t)gc_ephemeron_value(constant) & ~mask), 5);
}

TEST(calls_that_hold_an_object_take_nan_boxed_values) {
    mask = 0xffff000000000000, tag = TAG, immediate = 0x4045000000000000;
    values_are_held();
}

TEST(and_values_with_low_tags) {
    mask = 7, tag = 3, immediate = 42 << 3;
    values_are_held();
}
