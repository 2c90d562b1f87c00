// The places where a random program keeps its references: a few slots of each kind of root.
#ifndef PINFOLD_TEST_ROOTS_H
#define PINFOLD_TEST_ROOTS_H

#include "objects.h"

enum place {
    STACK, THREAD_LOCAL, RANGE, PRECISE, PRECISE_VALUES, CALLBACK, HANDLE, PIN,
    GLOBAL, // the only one that threads share
    PLACES
};

enum { SLOTS = 6 };

// The other two words are no heap addresses, so a precise range may cover all three.
struct slot {
    volatile uintptr_t word;
    struct twin *twin;
    size_t offset; // of a stack word into its object, up to one past the end
};

struct roots {
    struct slot *places[PLACES];
};

static struct slot global_slots[SLOTS];

static void visit_slots(void *slots, gc_visitor *visitor) {
    for (size_t i = 0; i < SLOTS; i++)
        gc_visit(visitor, (void *)&((struct slot *)slots)[i].word);
}

static struct reference read_slot(enum place place, struct slot *slot) {
    uintptr_t word = slot->word;
    if (!slot->twin)
        return NOTHING;
    if (place == HANDLE)
        return from_word(gc_handle_get(word), slot->twin);
    if (place == PRECISE_VALUES)
        word ^= POINTER_TAG;
    return (struct reference){(void *)(word - slot->offset), slot->twin};
}

static void write_slot(enum place place, struct slot *slot, struct reference it, uint64_t choice) {
    if (slot->twin && place == HANDLE)
        gc_handle_free(slot->word);
    if (slot->twin && place == PIN)
        CHECK_EQ(gc_unpin((void *)slot->word), 0);
    slot->word = slot->offset = 0;
    slot->twin = NULL;
    uintptr_t word = (uintptr_t)it.object;
    if (!word)
        return;
    if (place == STACK && !is_opaque(it.twin))
        slot->offset = choice % 2 ? object_size(it.twin->degree) - choice / 2 % 2 * 5 : 0;
    if (place == RANGE || place == GLOBAL) {
        word = (uintptr_t)gc_share(it.object);
        CHECK(word == (uintptr_t)it.object || (word && !it.twin->has_identity));
    }
    if (place == PRECISE_VALUES)
        word |= POINTER_TAG;
    if (place == HANDLE && !succeeded((word = gc_handle_new(as_word(it))) != 0))
        return;
    if (place == PIN && !succeeded(gc_pin(it.object) == 0))
        return;
    slot->word = word + slot->offset;
    slot->twin = it.twin;
}

// Any number picks a slot.
static struct reference get_root(struct roots *roots, uint64_t choice) {
    enum place place = choice % PLACES;
    if (place == GLOBAL)
        lock(global_slots);
    struct reference it = read_slot(place, &roots->places[place][choice / PLACES % SLOTS]);
    if (place == GLOBAL)
        unlock(global_slots);
    return verified(it);
}

static void set_global(uint64_t choice, struct reference it) {
    lock(global_slots);
    write_slot(GLOBAL, &global_slots[choice % SLOTS], it, 0);
    unlock(global_slots);
}

static void set_root(struct roots *roots, uint64_t choice, struct reference it) {
    enum place place = choice % PLACES;
    if (place == GLOBAL)
        set_global(choice / PLACES, it);
    else
        write_slot(place, &roots->places[place][choice / PLACES % SLOTS], it, choice >> 32);
}

static void open_roots(struct roots *roots, struct slot *on_stack) {
    static __thread struct slot thread_local_slots[SLOTS];
    struct slot **places = roots->places;
    size_t size = SLOTS * sizeof(struct slot);
    for (enum place place = RANGE; place < GLOBAL; place++)
        places[place] = calloc(1, size);
    places[STACK] = on_stack;
    places[THREAD_LOCAL] = thread_local_slots;
    places[GLOBAL] = global_slots;
    CHECK_EQ(gc_register_roots(places[RANGE], size), 0);
    CHECK_EQ(gc_register_precise_roots(places[PRECISE], size / 8, 0), 0);
    CHECK_EQ(gc_register_precise_roots(places[PRECISE_VALUES], size / 8, PINFOLD_VALUES), 0);
    CHECK_EQ(gc_register_root_callback(visit_slots, places[CALLBACK]), 0);
}

static void close_roots(struct roots *roots) {
    struct slot **places = roots->places;
    for (enum place place = 0; place < GLOBAL; place++)
        for (size_t i = 0; i < SLOTS; i++)
            write_slot(place, &places[place][i], NOTHING, 0);
    CHECK_EQ(gc_unregister_roots(places[RANGE], SLOTS * sizeof(struct slot)), 0);
    CHECK_EQ(gc_unregister_precise_roots(places[PRECISE]), 0);
    CHECK_EQ(gc_unregister_precise_roots(places[PRECISE_VALUES]), 0);
    CHECK_EQ(gc_unregister_root_callback(visit_slots, places[CALLBACK]), 0);
}

// Compares all that the roots reach with the model, as far as a budget of edges goes.
static NOINLINE void audit(struct roots *roots, size_t budget) {
    enum { ROOM = 2048 };
    static unsigned audits;
    unsigned number = __atomic_add_fetch(&audits, 1, __ATOMIC_RELAXED);
    struct reference *pending = calloc(ROOM, sizeof *pending);
    CHECK_EQ(gc_register_precise_roots(pending, 2 * ROOM, 0), 0);
    size_t count = 0;
    for (; count < PLACES * SLOTS; count++)
        pending[count] = get_root(roots, count);
    while (count > 0 && budget > 0) {
        struct reference parent = pending[--count];
        if (!parent.twin ||
            __atomic_exchange_n(&parent.twin->audit, number, __ATOMIC_RELAXED) == number)
            continue;
        if (!is_opaque(parent.twin))
            CHECK_EQ(gc_type_of(parent.object), parent.twin->type);
        for (size_t edge = 0; edge < parent.twin->degree && budget > 0; edge++, budget--) {
            struct reference child = load(parent, edge);
            if (child.twin && count < ROOM) {
                ((volatile struct reference *)pending)[count].object = child.object;
                pending[count++].twin = child.twin;
            }
        }
    }
    CHECK_EQ(gc_unregister_precise_roots(pending), 0);
    free(pending);
}

#endif
