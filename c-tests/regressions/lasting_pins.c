// Pins that last must cost neither memory nor a wrong answer, whatever else knows of their objects.
// run: plain
// run: check
#include "test.h"
#include <pinfold.h>

enum { TABLE = 50000, WATCHED = 64 };

struct cell {
    struct cell *next;
    uint64_t number;
};

static const size_t offsets[] = {0};
static gc_type cell_type;
static int finalized;

static struct cell *new_cell(uint64_t number) {
    if (!cell_type)
        cell_type = gc_define_struct("cell", sizeof(struct cell), offsets, 1);
    struct cell *cell = gc_new(cell_type);
    cell->number = number;
    return cell;
}

static void count(void *object, void *data) {
    (void)object, (void)data;
    finalized++;
}

// One object in sixteen replaces an entry of an untyped table, so each block is left sparse.
TEST(an_untyped_table_of_tagged_objects_stays_compact) {
    struct cell **table = gc_alloc(TABLE * sizeof *table);
    for (uint64_t i = 0, seed = 1; i < 16 * 20 * TABLE; i++) {
        struct cell *cell = new_cell(0);
        if (i % 16 == 0) {
            seed = seed * 6364136223846793005u + 1442695040888963407u;
            table[cell->number = (seed >> 33) % TABLE] = cell;
        }
    }
    for (uint64_t i = 0; i < TABLE; i++)
        CHECK(!table[i] || table[i]->number == i);
    gc_stats stats = {.struct_size = sizeof stats};
    gc_get_stats(&stats);
    CHECK_LE(stats.peak_resident_bytes, 24 * MIB);
}

static struct cell *pins[4000];
static gc_handle handles[WATCHED];
static struct cell **parents;

static NOINLINE void pin_sparsely(void) {
    for (size_t i = 0; i < COUNT_OF(pins); i++) {
        pins[i] = new_cell(i);
        for (int garbage = 0; garbage < 100; garbage++)
            keep(new_cell(0));
    }
    parents = gc_new_array(gc_define_array("cells", sizeof *parents, offsets, 1), 2 * WATCHED);
    for (size_t i = 0; i < WATCHED; i++) {
        handles[i] = gc_handle_new(pins[i * 50]);
        gc_write(parents, &parents[i], pins[i * 50 + 1]);
        gc_write(parents, &parents[WATCHED + i], gc_weak_new(pins[i * 50]));
        gc_set_finalizer(pins[i * 50], count, NULL, PINFOLD_QUEUED);
    }
}

// Once their blocks are young again and the pins are gone, a minor collection moves them.
TEST(all_that_refers_to_an_object_follows_it_back_into_the_nursery) {
    for (int minors = 0; minors < 16; minors += 5) {
        pin_sparsely();
        for (int i = 0; i < minors; i++)
            gc_collect_minor();
        gc_collect();
        memset(pins, 0, sizeof pins);
        scrub_stack();
        for (int i = 0; i < 200000; i++)
            keep(new_cell(-1));
        gc_collect_minor();
        gc_collect();
        for (size_t i = 0; i < WATCHED; i++) {
            struct cell *held = gc_handle_get(handles[i]);
            CHECK_EQ(held->number, i * 50);
            CHECK(gc_weak_get(parents[WATCHED + i]) == held);
            CHECK_EQ(parents[i]->number, i * 50 + 1);
        }
        gc_run_finalizers();
        CHECK_EQ(finalized, 0);
    }
}

static NOINLINE void register_private_objects(void) {
    for (int i = 0; i < WATCHED; i++)
        gc_set_finalizer(new_cell(i), count, NULL, PINFOLD_QUEUED);
}

TEST(an_open_struct_of_a_private_thread_is_not_a_root) {
    gc_private_nursery(1);
    register_private_objects();
    scrub_stack();
    gc_collect();
    CHECK_GE(gc_run_finalizers(), WATCHED - 4);
}
