// Fields that point into an object.
// run: plain | stress check | pause check parallel
#include "heap.h"

struct upvalue {
    struct upvalue *next;
    uint64_t *place;
    uint64_t closed;
};
struct cursor {
    struct node *inner;
    char *at;
};

enum { COUNT = 1200 };
static gc_type upvalue_type, words_type, cursors_type;
static struct upvalue **upvalues;
static uint64_t outside[COUNT];

static void define(void) {
    upvalue_type = PINFOLD_STRUCT(struct upvalue, PINFOLD_POINTER(next), PINFOLD_INTERIOR(place));
    words_type = PINFOLD_ARRAY(uint64_t);
    cursors_type = PINFOLD_ARRAY(struct cursor, PINFOLD_INTERIOR(inner, at));
    CHECK(upvalue_type && words_type && cursors_type);
}

// Nothing but the upvalue holds the stack that it points into.
static void aim(struct upvalue *upvalue, size_t i, size_t sort) {
    uint64_t *place = &upvalue->closed;
    if (sort % 5 == 1) {
        uint64_t *stack = gc_new_array(words_type, i % 200 == 1 ? 5000 : 30);
        if (i % 3 == 0)
            gc_hash(stack);
        place = stack + i % 30;
    } else if (sort % 5 == 2) {
        place = (uint64_t *)gc_alloc_atomic(240) + i % 30;
    } else if (sort % 5 == 3) {
        place = &outside[i];
    } else if (sort % 5 == 4) {
        place = &new_node(0)->seal;
    }
    *place = i;
    gc_write(upvalue, &upvalue->place, place);
}

static struct upvalue **make_upvalues(void) {
    struct upvalue **made = (struct upvalue **)new_vector(COUNT);
    for (size_t i = 0; i < COUNT; i++) {
        struct upvalue *upvalue = gc_new(upvalue_type);
        if (i % 7 == 0)
            gc_hash(upvalue);
        aim(upvalue, i, i);
        gc_write(made, &made[i], upvalue);
    }
    return made;
}

static void check_upvalues(struct upvalue **all, size_t shift) {
    for (size_t i = 0; i < COUNT; i++) {
        CHECK_EQ(*all[i]->place, i);
        CHECK_EQ(all[i]->place == &all[i]->closed, (i + shift) % 5 == 0);
    }
}

static uintptr_t places[COUNT];

static void make_and_note_places(void) {
    upvalues = make_upvalues();
    for (size_t i = 0; i < COUNT; i++)
        places[i] = hide(upvalues[i]->place);
}

TEST(follow_their_own_object_or_another) {
    define();
    elsewhere(make_and_note_places);
    collect_every_way();
    check_upvalues(upvalues, 0);
    size_t moved[5] = {0};
    for (size_t i = 0; i < COUNT; i++)
        moved[i % 5] += places[i] != hide(upvalues[i]->place);
    CHECK(moved[0] && moved[1] && !moved[2] && !moved[3] && moved[4]);
}

TEST(an_old_holder_takes_young_targets) {
    define();
    upvalues = make_upvalues();
    for (size_t shift = 1; shift < 5; shift++) {
        age();
        for (size_t i = 0; i < COUNT; i++)
            aim(upvalues[i], i, i + shift);
        age();
        check_upvalues(upvalues, shift);
    }
}

static struct node *volatile ballast[64];

// Old targets change holders while the marker runs, and are then compacted.
// run: pause | pause parallel
TEST(are_shaded_when_stored_during_a_concurrent_marking) {
    define();
    enum { MANY = 30000 };
    struct cursor *cursors = gc_new_array(cursors_type, MANY);
    for (size_t i = 0; i < MANY; i++) {
        struct node *node = new_node(i);
        gc_write(cursors, &cursors[i].inner, i % 4 ? NULL : node);
        gc_write(cursors, &cursors[i].at, (char *)node + 17);
    }
    age();
    for (size_t i = 0; i < MANY; i++)
        gc_write(cursors, &cursors[i].at, i % 4 ? NULL : cursors[i].at);
    for (size_t i = 0; i < MANY; i++)
        gc_write(cursors, &cursors[i].inner, NULL);
    uint64_t cycles = stats().concurrent_cycles, state = 1;
    for (size_t step = 0; stats().concurrent_cycles < cycles + 4; step++) {
        CHECK_LE(step, 20000);
        ballast[step % 64] = make_list(2000);
        for (size_t swap = 0; swap < 500; swap++) {
            size_t i = next_random(&state) % MANY, j = next_random(&state) % MANY;
            char *at = cursors[i].at;
            gc_write(cursors, &cursors[i].at, cursors[j].at);
            gc_write(cursors, &cursors[j].at, at);
        }
        struct cursor saved[40], *first = &cursors[next_random(&state) % (MANY / 2 - 40)];
        struct cursor *second = first + MANY / 2;
        memcpy(saved, first, sizeof saved);
        CHECK_EQ(gc_write_range(cursors, first, second, sizeof saved), 0);
        CHECK_EQ(gc_write_range(cursors, second, saved, sizeof saved), 0);
    }
    collect_every_way();
    uint64_t sum = 0;
    for (size_t i = 0; i < MANY; i++) {
        struct node *node = cursors[i].at ? (struct node *)(cursors[i].at - 17) : NULL;
        CHECK(!node || node->seal == ~node->value);
        sum += node ? node->value : 0;
    }
    CHECK_EQ(sum, (uint64_t)MANY / 4 * (MANY - 4) / 2);
}

// An untyped table pins most survivors, so collections come to work in place.
// run: serial | parallel
// each: PINFOLD_LOG=1 stderr="minor.*, in place"
TEST(they_and_weak_fields_hold_where_nothing_moves) {
    enum { SLOTS = 32000 };
    struct entry {
        uint64_t *seal;
        struct node *same, *lost;
        char padding[100];
    } **table = gc_alloc(SLOTS * sizeof *table);
    gc_type type = PINFOLD_STRUCT(struct entry, PINFOLD_INTERIOR(seal), PINFOLD_WEAK(same, lost));
    uint64_t state = 1, cleared = 0;
    for (size_t step = 0; step < 12 * SLOTS; step++) {
        size_t at = next_random(&state) % SLOTS;
        struct entry *entry = table[at];
        if (entry) {
            struct node *lost = entry->lost;
            CHECK_NODE(entry->same, at);
            CHECK(entry->seal == &entry->same->seal && (!lost || lost->seal == ~(at + 1)));
            cleared += !lost;
        }
        if (!entry || step % 4)
            table[at] = entry = gc_new(type);
        struct node *node = new_node(at);
        WRITE(entry, seal, &node->seal);
        WRITE(entry, same, node);
        WRITE(entry, lost, new_node(at + 1));
    }
    CHECK_GE(cleared, SLOTS);
}

static struct cursor *shared;

static void *work_privately(void *unused) {
    gc_private_nursery(1);
    struct upvalue **own = make_upvalues();
    uint64_t before = stats().private_collections;
    while (stats().private_collections == before && !stressed())
        churn(MIB);
    check_upvalues(own, 0);
    // A large struct is shared from birth, and still takes plain stores of private objects.
    struct large {
        struct node *child;
        char bytes[20000];
    } *large = gc_new(PINFOLD_STRUCT(struct large, PINFOLD_POINTER(child)));
    large->child = new_node(3);
    gc_write(shared, &shared[0].at, &large->bytes[100]);
    struct upvalue **published = make_upvalues();
    gc_write(shared, &shared[1].at, &published[9]);
    gc_collect_minor();
    churn(4 * MIB);
    return unused;
}

TEST(private_nurseries_move_and_publish_through_them) {
    define();
    shared = gc_new_array(cursors_type, 2);
    join_thread(start_thread(work_privately, NULL));
    collect_every_way();
    CHECK_NODE(*(struct node **)(shared[0].at - 108), 3);
    check_upvalues((struct upvalue **)shared[1].at - 9, 0);
}

static int order[2], finalized;

static void note_order(void *object, void *index) {
    struct upvalue *upvalue = object;
    CHECK_EQ(*upvalue->place, 5);
    order[(size_t)index] = ++finalized;
}

static void make_ordered_pair(void) {
    struct upvalue *second = gc_new(upvalue_type), *first = gc_new(upvalue_type);
    second->closed = 5;
    first->place = second->place = &second->closed;
    gc_set_finalizer(second, note_order, (void *)1, PINFOLD_ORDERED | PINFOLD_QUEUED);
    gc_set_finalizer(first, note_order, (void *)0, PINFOLD_ORDERED | PINFOLD_QUEUED);
}

TEST(order_finalizers_and_make_no_cycle_of_one) {
    define();
    elsewhere(make_ordered_pair);
    for (int round = 0; round < 2; round++) {
        gc_collect();
        elsewhere((void (*)(void))(void *)gc_run_finalizers);
    }
    CHECK(order[0] == 1 && order[1] == 2);
}

// run: check expect=abort stderr="offset 8 of the .struct upvalue.*not the start of a live object"
TEST(one_past_the_end_is_named) {
    define();
    struct upvalue *upvalue = gc_new(upvalue_type);
    upvalue->place = &upvalue->closed + 1;
    keep(new_node(0));
    gc_collect();
    keep(upvalue);
}
