// Precise ranges, root callbacks and scopes.
// run: plain | stress check | pause check
#include "heap.h"

enum { COUNT = 1000 };
static struct node **slots;
static void **weaks;
static uintptr_t *addresses;

static void fill_slots(void) {
    addresses = malloc(COUNT * sizeof *addresses);
    for (size_t i = 0; i < COUNT; i++) {
        struct node *node = i % 10 ? new_node(i) : new_untyped_node(i);
        slots[i] = node;
        addresses[i] = hide(node);
    }
    weaks = watch(slots, COUNT);
}

static void check_slots_moved(void) {
    check_nodes(slots, COUNT);
    CHECK_GE(count_moved(slots, addresses, COUNT), COUNT / 2);
}

static void exercise_slots(void) {
    for (int round = 0; round < 2; round++) {
        elsewhere(fill_slots);
        collect_every_way();
        elsewhere(check_slots_moved);
    }
}

static void check_released(void) {
    gc_collect();
    CHECK_GE(count_cleared(weaks, COUNT), COUNT - STRAGGLERS);
}

TEST(a_range_is_updated_and_pins_nothing) {
    slots = calloc(COUNT, sizeof *slots);
    CHECK_EQ(gc_register_precise_roots(slots, COUNT, 0), 0);
    exercise_slots();
    CHECK_EQ(gc_unregister_precise_roots(slots), 0);
    check_released();
}

// The same words are also among the globals, which are ambiguous.
TEST(a_range_in_a_global_pins_nothing) {
    static struct node *global[COUNT];
    slots = global;
    CHECK_EQ(gc_register_precise_roots(slots, COUNT, 0), 0);
    exercise_slots();
}

static void visit_slots(void *data, gc_visitor *visitor) {
    for (size_t i = 0; i < COUNT; i++)
        gc_visit(visitor, (void **)data + i);
}

TEST(a_callback_is_updated_and_pins_nothing) {
    slots = calloc(COUNT, sizeof *slots);
    CHECK_EQ(gc_register_root_callback(visit_slots, slots), 0);
    exercise_slots();
    CHECK_EQ(gc_unregister_root_callback(visit_slots, slots), 0);
    check_released();
}

TEST(a_slot_may_be_reported_twice) {
    slots = calloc(COUNT, sizeof *slots);
    CHECK_EQ(gc_register_root_callback(visit_slots, slots), 0);
    CHECK_EQ(gc_register_precise_roots(slots, COUNT, 0), 0);
    exercise_slots();
}

TEST(a_value_stack_is_shuffled_while_another_thread_collects) {
    slots = calloc(COUNT, sizeof *slots);
    CHECK_EQ(gc_register_precise_roots(slots, COUNT, 0), 0);
    fill_slots();
    start_collecting();
    struct node *volatile *stack = slots;
    for (size_t i = 0; background_rounds() < 40; i = (i + 7) % COUNT) {
        struct node *old = stack[i];
        CHECK_NODE(old, i);
        stack[i] = NULL;
        stack[i] = i % 2 ? new_node(i) : old;
    }
    stop_collecting();
}

// run: plain
TEST(bad_registrations) {
    slots = calloc(COUNT, sizeof *slots);
    CHECK_REFUSED(gc_register_precise_roots(NULL, 4, 0) == -1, "0x0");
    CHECK_REFUSED(gc_register_precise_roots((char *)slots + 4, 4, 0) == -1, "align");
    CHECK_REFUSED(gc_register_precise_roots(slots, SIZE_MAX / 4, 0) == -1, "slots");
    CHECK_REFUSED(gc_register_precise_roots(slots, 4, 64) == -1, "flag");
    CHECK_REFUSED(gc_unregister_precise_roots(slots) == -1, "registered");
    CHECK_REFUSED(gc_register_root_callback(NULL, NULL) == -1, "null");
    CHECK_REFUSED(gc_unregister_root_callback(visit_slots, slots) == -1, "registered");
    CHECK_REFUSED(gc_scope_close() == -1, "scope");
    collect_every_way();
}

// Obtains node i by each of the calls that return an object, and keeps it as a host would.
static NOINLINE uintptr_t obtain(size_t i) {
    struct node **holder = new_vector(1);
    switch (i % 4) {
    case 0:
        return hide(new_node(i));
    case 1:
        return hide(new_untyped_node(i));
    case 2:
        return hide(sealed(gc_new_array(bytes_type(), 32 + i * 20), i));
    default:
        gc_write(holder, holder, new_node(i));
        return hide(gc_read(holder, holder));
    }
}

static NOINLINE void check_hidden(const uintptr_t *hidden, size_t count) {
    for (size_t i = 0; i < count; i++)
        CHECK_NODE(reveal(hidden[i]), i);
}

TEST(a_scope_holds_what_was_allocated_in_it) {
    static uintptr_t hidden[COUNT];
    keep(new_node(0));
    start_collecting();
    CHECK_EQ(gc_scope_open(), 0);
    for (size_t i = 0; i < COUNT; i++)
        hidden[i] = obtain(i);
    collect_every_way();
    check_hidden(hidden, COUNT);
    CHECK_EQ(gc_scope_close(), 0);
    stop_collecting();
}

static gc_handle handle;
static struct node *holder;
static void *weak, *ephemeron;

static void make_sources(void) {
    holder = new_node(9);
    WRITE(holder, left, new_node(0));
    handle = gc_handle_new(new_node(1));
    WRITE(holder, right, new_node(2));
    weak = gc_weak_new(holder->right);
    ephemeron = gc_ephemeron_new(holder, new_node(3));
}

static NOINLINE void read_sources(uintptr_t *hidden) {
    hidden[0] = hide(gc_read(holder, &holder->left));
    hidden[1] = hide(gc_handle_get(handle));
    hidden[2] = hide(gc_weak_get(weak));
    hidden[3] = hide(gc_ephemeron_value(ephemeron));
    WRITE(holder, left, NULL);
    WRITE(holder, right, NULL);
    gc_handle_free(handle);
    ephemeron = NULL;
}

TEST(a_scope_holds_what_was_read_in_it) {
    uintptr_t hidden[4];
    elsewhere(make_sources);
    CHECK_EQ(gc_scope_open(), 0);
    read_sources(hidden);
    collect_every_way();
    check_hidden(hidden, 4);
    CHECK_EQ(gc_scope_close(), 0);
}

static NOINLINE void **watch_new_nodes(void) { return watch(make_nodes(COUNT), COUNT); }

TEST(scopes_nest) {
    CHECK_EQ(gc_scope_open(), 0);
    uintptr_t outer = obtain(0);
    CHECK_EQ(gc_scope_open(), 0);
    weaks = watch_new_nodes();
    CHECK_EQ(gc_scope_close(), 0);
    collect_every_way();
    CHECK_GE(count_cleared(weaks, COUNT), COUNT - STRAGGLERS);
    check_hidden(&outer, 1);
    CHECK_EQ(gc_scope_close(), 0);
    CHECK_EQ(gc_scope_close(), -1);
}

static void leave_a_scope_open(void) {
    CHECK_EQ(gc_scope_open(), 0);
    weaks = watch_new_nodes();
}

TEST(a_scope_ends_with_its_thread) {
    elsewhere(leave_a_scope_open);
    check_released();
}
