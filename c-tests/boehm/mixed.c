// One program, one heap, both interfaces.
// run: plain | stress check | parallel check | link=static

#include "boehm.h"

#include <pinfold.h>

struct pair {
    void *next;
    uintptr_t value;
};

static gc_type pair_type(void) {
    static const size_t offsets[] = {offsetof(struct pair, next)};
    return gc_define_struct("pair", sizeof(struct pair), offsets, 1);
}

TEST(a_list_alternates_between_the_interfaces) {
    gc_type type = pair_type();
    struct pair *list = NULL;
    for (uintptr_t i = 0; i < 30000; i++) {
        struct pair *cell = i % 3 == 0 ? gc_new(type) : i % 3 == 1 ? GC_malloc(16) : gc_alloc(16);
        gc_write(cell, &cell->next, list);
        cell->value = i;
        list = cell;
        if (i % 5000 == 0)
            gc_collect_minor();
    }
    GC_word before = GC_get_gc_no();
    gc_collect();
    CHECK(GC_get_gc_no() > before);
    churn();
    for (uintptr_t i = 30000; i-- > 0; list = list->next)
        CHECK_EQ(list->value, i);
}

TEST(a_weak_reference_of_either_interface_sees_the_other_collect) {
    void **weak = gc_alloc(8 * CROWD);
    int cleared = 0;
    for (int i = 0; i < CROWD; i++) {
        weak[i] = gc_weak_new(GC_malloc(8));
        watch(gc_alloc(8));
    }
    CHECK_GE(deaths(), MOST);
    for (int i = 0; i < CROWD; i++)
        cleared += !gc_weak_get(weak[i]);
    CHECK_GE(cleared, MOST);
}

TEST(a_field_may_dangle_after_an_explicit_free) {
    gc_type type = pair_type();
    struct pair **holders = GC_malloc(8 * CROWD);
    for (int i = 0; i < CROWD; i++) {
        holders[i] = gc_new(type);
        void *target = GC_malloc(i % 50 ? 64 : 100000);
        gc_write(holders[i], &holders[i]->next, memset(target, 0x33, 64));
        holders[i]->value = i;
        GC_free(target);
    }
    for (int i = 0; i < 200000; i++)
        ((struct pair *)gc_new(type))->value = ~(uintptr_t)0;
    churn();
    for (int i = 0; i < CROWD; i++)
        CHECK_EQ(holders[i]->value, i);
}

static void check_pair(void *object, void *count) {
    CHECK_EQ(((struct pair *)object)->value, 99);
    count_finalization(object, count);
}

TEST(a_tagged_object_takes_a_finalizer_and_moves) {
    static int count;
    gc_type type = pair_type();
    struct pair *list = NULL;
    for (int i = 0; i < CROWD; i++) {
        struct pair *cell = gc_new(type);
        *cell = (struct pair){list, 99};
        GC_register_finalizer_no_order(list = cell, check_pair, &count, NULL, NULL);
    }
    churn();
    CHECK_EQ(count, 0);
    CHECK(GC_base(&list->value) == list && GC_size(list) >= sizeof *list);
    for (struct pair *cell = list, *next; cell; cell = next) {
        next = cell->next;
        gc_write(cell, &cell->next, NULL);
    }
    churn();
    CHECK_GE(count, MOST);
    keep(list);
}

static int stage;

// Its first object leaves it slots that it hands out only after two young collections.
static void *allocate_after_a_sleep(void *argument) {
    keep(GC_malloc(100));
    advance(&stage);
    await_stage(&stage, 2);
    void **holder = GC_malloc(100);
    *holder = watched();
    CHECK_EQ(deaths(), 0);
    keep(holder);
    return argument;
}

TEST(slots_that_a_sleeping_thread_holds_are_scanned_once_they_are_used) {
    pthread_t sleeper = start_thread(allocate_after_a_sleep, NULL);
    await_stage(&stage, 1);
    gc_collect_minor();
    gc_collect_minor();
    advance(&stage);
    join_thread(sleeper);
}

TEST(no_dls_does_not_hide_the_globals_of_native_code) {
    static void *volatile global;
    GC_set_no_dls(1);
    GC_INIT();
    global = watch(gc_alloc(8));
    CHECK(deaths() == 0 && global);
}
