// What the program may do while a marking is half done. With one worker, none goes on unasked.
// run: pause serial
#include "pinfold.h"
#include "test.h"

void GC_free(void *object);

struct link {
    struct link *next;
    void *item;
};

static struct link *volatile list;

static uint64_t cycles(void) {
    gc_stats stats = {.struct_size = sizeof stats};
    CHECK_EQ(gc_get_stats(&stats), 0);
    return stats.concurrent_cycles;
}

static gc_type link_type(void) {
    static const size_t fields[] = {offsetof(struct link, next), offsetof(struct link, item)};
    return gc_define_struct("link", sizeof(struct link), fields, 2);
}

// Makes an old list that takes many slices to mark.
static NOINLINE void build_list(void) {
    gc_type type = link_type();
    gc_disable();
    for (int i = 0; i < 1000000; i++) {
        struct link *link = gc_new(type);
        link->next = list;
        list = link;
    }
    gc_collect();
    gc_collect();
    CHECK_EQ(gc_enable(), 0);
}

static void begin_marking(void) {
    while (!gc_idle(100))
        gc_charge(MIB);
    for (int slice = 0; slice < 4; slice++)
        CHECK(gc_idle(100));
}

TEST(storing_without_allocating_takes_bounded_memory) {
    build_list();
    begin_marking();
    void *unmarked[2] = {gc_alloc(16), gc_alloc(16)};
    struct link *holder = list;
    size_t before = resident();
    for (int i = 0; i < 12000000; i++)
        gc_write(holder, &holder->item, unmarked[i % 2]);
    CHECK_LE(resident(), before + 48 * MIB);
}

// The marker passes both fields while their slots are free.
TEST(dangling_fields_are_cleared_when_marking_ends) {
    build_list();
    struct link *dangling = list, *refilled = list->next;
    gc_write(dangling, &dangling->item, gc_alloc(MIB));
    gc_write(refilled, &refilled->item, gc_alloc(48));
    gc_collect();
    GC_free(dangling->item);
    GC_free(refilled->item);
    gc_collect_minor();
    uint64_t before = cycles();
    begin_marking();
    void *item = gc_alloc(48);
    gc_write(refilled, &refilled->item, item);
    while (gc_idle(1000)) {
    }
    CHECK_GE(cycles(), before + 1);
    CHECK(dangling->item == NULL);
    CHECK(refilled->item == item);
}
