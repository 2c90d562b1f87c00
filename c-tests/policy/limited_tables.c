// The heap limit bounds the tables that a program can fill, and the remembered set.
// each: PINFOLD_MAX_HEAP=32M
#include "heap.h"
#include <gc/gc.h>

// What the C library and the stacks take beside the limit.
static const size_t LIMIT = 32 * MIB, BESIDES = 3 * MIB;

static void check_limit_has_held(void) { CHECK_LE(peak_resident(), LIMIT + BESIDES); }

// Each object is smaller than its entry.
struct cell {
    struct cell *next;
};

static struct cell *cells;
static int (*enrol)(struct cell *);
static size_t enrolled;
static int finalized;

static void count_finalized(void *object, void *data) {
    (void)object, (void)data;
    advance(&finalized);
}

static int with_finalizer(struct cell *cell) {
    return gc_set_finalizer(cell, count_finalized, NULL, PINFOLD_QUEUED) == 0;
}
static int with_threads_finalizer(struct cell *cell) {
    return gc_set_finalizer(cell, count_finalized, NULL, 0) == 0;
}
static int with_pin(struct cell *cell) { return gc_pin(cell) == 0; }
static int with_handle(struct cell *cell) { return gc_handle_new(cell) != 0; }
static int with_link(struct cell *cell) {
    // The slot's spare word.
    int status = GC_general_register_disappearing_link((void **)cell + 1, cell);
    CHECK(status == GC_SUCCESS || status == GC_NO_MEMORY);
    return status == GC_SUCCESS;
}

static void fill(void) {
    for (struct cell *cell; (cell = gc_alloc(sizeof *cell)) && enrol(cell); cells = cell) {
        cell->next = cells;
        enrolled++;
        CHECK_LE(enrolled * 32, LIMIT);
    }
    if (enrol != with_link)
        CHECK_REFUSED(1, "out of memory");
}

static void check_filling(int (*with)(struct cell *)) {
    enrol = with;
    elsewhere(fill);
    CHECK_GE(enrolled * 128, LIMIT);
    check_limit_has_held();
}

static void drop_cells(void) {
    for (struct cell *cell; (cell = cells); cell->next = NULL) {
        cells = cell->next;
        CHECK(enrol != with_pin || gc_unpin(cell) == 0);
    }
}

// The table has given its share back.
static void check_recovery(void) {
    elsewhere(drop_cells);
    gc_collect();
    gc_run_finalizers();
    gc_collect();
    check_list(make_untyped_list(LIMIT / 4 * 3 / sizeof(struct node)), LIMIT / 4 * 3 / sizeof(struct node));
    check_limit_has_held();
}

TEST(finalizers_fill_the_limit) {
    check_filling(with_finalizer);
    check_recovery();
    CHECK_GE(stage_of(&finalized), enrolled - STRAGGLERS);
}

TEST(pins_fill_the_limit) {
    check_filling(with_pin);
    check_recovery();
}

TEST(links_fill_the_limit) {
    check_filling(with_link);
    check_recovery();
}

TEST(handles_fill_the_limit) { check_filling(with_handle); }

TEST(tables_fill_the_limit_while_collection_is_held_off) {
    gc_disable();
    check_filling(with_finalizer);
    CHECK_EQ(stats().collections, 0);
}

// Nothing is allocated meanwhile, so only the table can ask for the collection that it needs.
TEST(a_registration_collects_before_it_fails) {
    struct node *kept = new_node(1);
    gc_disable();
    while (gc_alloc(1000))
        ;
    gc_enable();
    for (size_t i = 0; i < LIMIT / 64; i++)
        CHECK(gc_handle_new(kept));
    CHECK_GE(stats().collections, 1);
    check_limit_has_held();
}

TEST(entries_of_dead_objects_never_fill_it) {
    for (size_t i = 0; i < LIMIT / 32; i++) {
        struct cell *cell = gc_alloc(sizeof *cell);
        CHECK(cell && (i % 2 ? with_link(cell) : with_threads_finalizer(cell)));
    }
    check_limit_has_held();
}

static struct node **old, *young;

static void store_into_two_slots(size_t rounds) {
    for (size_t i = 0; i < rounds; i++) {
        gc_write(old, &old[i % 2], NULL);
        gc_write(old, &old[i % 2], young);
    }
}

static void store_for_a_while(void) { store_into_two_slots(20000); }

static void hold_off_with_old_vector(size_t length) {
    old = new_vector(length);
    gc_collect();
    gc_disable();
    young = new_node(7);
}

TEST(a_remembered_set_sheds_its_repeats) {
    hold_off_with_old_vector(10000);
    store_into_two_slots(LIMIT / 4);
    for (int i = 0; i < 300; i++)
        elsewhere(store_for_a_while);
    CHECK_EQ(stats().minor_collections, 0);
    CHECK_LE(peak_resident(), LIMIT / 2);
    young = NULL;
    age();
    CHECK_NODE(old[0], 7);
    CHECK_NODE(old[1], 7);
}

// The vector leaves no room for an entry for each of its slots.
TEST(a_remembered_set_that_does_not_fit_is_made_up_for) {
    const size_t length = LIMIT / 4 * 3 / sizeof *old;
    hold_off_with_old_vector(length);
    for (size_t i = 0; i < length; i++) {
        young = i % 1000 ? young : new_node(i);
        gc_write(old, &old[i], young);
    }
    CHECK_EQ(stats().minor_collections, 0);
    young = NULL;
    age();
    check_limit_has_held();
    for (size_t i = 0; i < length; i++)
        CHECK_NODE(old[i], i - i % 1000);
}
