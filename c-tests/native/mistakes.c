// PINFOLD_CHECK names pointers that the collector has not been told of, and spares look-alikes.
// run: check | check stress
#include "heap.h"
#include <sys/mman.h>

#define BOXED 0xfffc000000000000u

struct box {
    struct node *declared;
    uint64_t word, kind;
};

static struct box *box;
static gc_handle handle;

static void define_values(void) { CHECK_EQ(gc_define_values(BOXED, (uint64_t[]){BOXED}, 1), 0); }

static void make_box(size_t pointers, size_t values) {
    static const size_t offsets[] = {0, 8};
    box = gc_new(gc_define_layout(&(gc_layout){
        .struct_size = sizeof(gc_layout), .name = "box", .size = sizeof(struct box),
        .pointer_offsets = offsets, .pointer_count = pointers,
        .value_offsets = offsets + 1, .value_count = values}));
    CHECK(box);
}

// The mistake leaves no word on a stack, and is made twice.
static void make_mistake(void (*mistake)(void)) {
    for (int i = 0; i < 2; i++) {
        scrub_stack();
        ((void (*volatile)(void))mistake)();
        scrub_stack();
        gc_collect();
    }
}

static uint64_t address_of_new_node(void) { return (uintptr_t)new_node(1); }
static void assign_word(void) { box->word = address_of_new_node(); }
static void write_word(void) { gc_write_value(box, &box->word, address_of_new_node()); }
static void write_boxed(void) { gc_write_value(box, &box->word, address_of_new_node() | BOXED); }

// each: expect=abort stderr="^pinfold: check: offset 8 of the .box. .* not declared.*node.*died$"
TEST(an_undeclared_field_that_takes_the_barrier) {
    make_box(1, 0);
    make_mistake(write_word);
}

// each: stderr="\Apinfold: check: warning: offset 8 of the .box. .* not declared.*node.*died\n\Z"
TEST(an_undeclared_word_may_be_an_integer) {
    make_box(1, 0);
    make_mistake(assign_word);
}

static void assign_interior(void) {
    struct node *node = new_node(1);
    WRITE(box, declared, node);
    box->word = (uintptr_t)&node->seal;
}

// each: stderr="\Apinfold: check: warning: offset 8 of the .box. .* into the .node.*moved\n\Z"
TEST(an_undeclared_word_that_points_into_an_object_that_moves) {
    make_box(1, 0);
    elsewhere(assign_interior);
    gc_collect();
}

static void *volatile held;
static void assign_held(void) { box->word = (uintptr_t)(held = held ? held : new_node(1)); }

TEST(an_undeclared_word_whose_object_stays) {
    make_box(1, 0);
    make_mistake(assign_held);
}

// each: stderr="\Apinfold: check: warning: offset 8 of the .box. .* at the .node.*may move later\n\Z"
TEST(an_undeclared_word_whose_object_a_field_holds_too) {
    make_box(1, 0);
    assign_held();
    WRITE(box, declared, held);
    gc_collect();
}

static void write_own_address(void) { gc_write(box, &box->word, &box->kind); }

// each: stderr="\Apinfold: check: warning: offset 8 of the .box. .* into the .box.*barrier\n\Z"
TEST(an_undeclared_field_that_points_into_its_own_object) {
    make_box(1, 0);
    make_mistake(write_own_address);
}

static void trace_box(void *object, gc_visitor *visitor) {
    struct box *traced = object;
    if (traced->kind)
        gc_visit(visitor, &traced->word);
}

static void make_traced_box(void) {
    box = gc_new(gc_define_layout(&(gc_layout){
        .struct_size = sizeof(gc_layout), .name = "box", .size = sizeof *box, .trace = trace_box}));
}

// each: stderr="\Apinfold: check: warning: offset 8 of the .box. .* trace callback.*died\n\Z"
TEST(a_field_that_a_callback_leaves_out) {
    make_traced_box();
    make_mistake(write_word);
}

TEST(a_union_may_keep_its_old_payload) {
    make_traced_box();
    box->kind = 1;
    make_mistake(write_word);
    box->kind = 0;
    gc_collect();
}

// each: expect=abort stderr="^pinfold: check: offset 8 of the .box. .* declared as a pointer"
TEST(a_value_declared_as_a_pointer) {
    define_values();
    make_box(2, 0);
    make_mistake(write_boxed);
}

static void assign_boxed_to_new(void) {
    uint64_t word = address_of_new_node() | BOXED;
    make_box(2, 0);
    box->word = word;
}

// each: expect=abort stderr="^pinfold: check: offset 8 of the .box. .* declared as a pointer"
TEST(the_same_in_a_new_struct) {
    define_values();
    make_mistake(assign_boxed_to_new);
}

static void write_low_tag(void) { gc_write_value(box, &box->word, address_of_new_node() | 3); }

// each: expect=abort stderr="^pinfold: check: offset 8 of the .box. .* value with the tag 3"
TEST(a_low_tag_in_a_pointer_field) {
    make_box(2, 0);
    make_mistake(write_low_tag);
}

// each: stderr="\Apinfold: check: warning: offset 8 of the .box. .* declared as a value.*died\n\Z"
TEST(a_pointer_declared_as_a_value) {
    define_values();
    make_box(1, 1);
    make_mistake(write_word);
}

TEST(a_value_declared_as_one) {
    define_values();
    make_box(1, 1);
    make_mistake(write_boxed);
}

static uint64_t global, *volatile words = &global;
static void box_untyped(void) { *words = (uintptr_t)gc_alloc(32) | BOXED; }

// each: stderr="\Apinfold: check: warning: a global .* gc_define_values.*untyped.*died\n\Z"
TEST(a_tagged_word_in_a_global) { make_mistake(box_untyped); }

// each: stderr="\Apinfold: check: warning: offset 16 of the untyped .* gc_define_values.*died\n\Z"
TEST(a_tagged_word_in_an_untyped_object) {
    words = (uint64_t *)gc_alloc(64) + 2;
    make_mistake(box_untyped);
}

TEST(a_tagged_word_with_values_defined) {
    define_values();
    make_mistake(box_untyped);
}

// each: expect=abort stderr="^pinfold: check: a precise root .* declared as a pointer"
TEST(a_value_in_a_precise_root_for_pointers) {
    define_values();
    CHECK_EQ(gc_register_precise_roots(words = calloc(1, 8), 1, 0), 0);
    make_mistake(box_untyped);
}

static void store_plainly_while_held(struct node *node) {
    gc_collect_minor();
    node->right = new_node(2);
    gc_collect_minor();
    keep(node);
}

// each: expect=abort stderr="^pinfold: check: a store without gc_write: offset 8 of the .node."
TEST(a_stack_holds_a_struct_that_has_a_handle) {
    struct node *node = new_node(1);
    handle = gc_handle_new(node);
    store_plainly_while_held(node);
}

// each: expect=abort stderr="^pinfold: check: a store without gc_write: offset 8 of the .node."
TEST(a_stack_holds_a_struct_that_is_in_an_array) { store_plainly_while_held(*(struct node **)(held = make_nodes(1))); }

// each: stderr="\Apinfold: check: warning: a store without gc_write: offset 8 of the .node.*\n\Z"
TEST(a_stack_holds_a_struct_that_a_global_may_hold) { store_plainly_while_held(held = new_node(1)); }

TEST(a_stack_holds_a_new_struct) { store_plainly_while_held(new_node(1)); }

static size_t block_size = 64;
static void *volatile *block;

static void keep_in_malloc(void) {
    block = calloc(1, block_size);
    block[4] = new_node(1);
}

// each: stderr="\Apinfold: check: warning: .*malloc.* the .node. .*died\n\Z"
TEST(a_pointer_only_in_mallocs_memory) { make_mistake(keep_in_malloc); }

// each: stderr="\Apinfold: check: warning: .*malloc.* the .node. .*died\n\Z"
TEST(the_same_in_a_block_that_is_mapped_apart) {
    block_size = MIB;
    make_mistake(keep_in_malloc);
}

static void leave_in_freed_blocks(void) {
    enum { BLOCKS = 200 };
    void *volatile *blocks[BLOCKS];
    for (size_t i = 0; i < BLOCKS; i++) {
        size_t count = i % 10 ? 5 + i % 7 : 5 + 3 * i;
        blocks[i] = calloc(count, sizeof(void *));
        held = malloc(16);
        blocks[i][count - 1] = blocks[i][4] = new_node(i);
        CHECK_EQ(gc_pin(blocks[i][4]), 0);
    }
    for (size_t i = 0; i < BLOCKS; i++) {
        CHECK_EQ(gc_unpin(blocks[i][4]), 0);
        free((void *)blocks[i]);
    }
}

// each: stderr="\A\Z" except="musl: its malloc does not hand freed blocks out again at once"
TEST(freed_memory_is_not_accused) {
    needs_a_real_kernel("/proc describes the emulator");
    make_mistake(leave_in_freed_blocks);
}

// A mapping in the way of the program's break makes malloc go on in another, and use both.
// each: stderr="\A\Z" except="musl: its malloc does not hand freed blocks out again at once"
TEST(nor_is_it_where_malloc_has_several_mappings) {
    void *early[400];
    for (size_t i = 0; i < COUNT_OF(early); i++) {
        early[i] = malloc(1100);
        held = malloc(16);
    }
    char *end = sbrk(0);
    // It fails if one is there already.
    keep(mmap(end, 1, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0));
    for (size_t i = 0; i < 2000; i++)
        held = malloc(200);
    CHECK(sbrk(0) == end);
    leave_in_freed_blocks();
    for (size_t i = 0; i < COUNT_OF(early); i++)
        free(early[i]);
    scrub_stack();
    gc_collect();
}

static void visit_first_slot(void *slots, gc_visitor *visitor) { gc_visit(visitor, slots); }
static void leave_in_popped_slot(void) { block[1] = block[2] = block[3] = new_node(1); }

// each: stderr="\A\Z"
TEST(nor_are_the_popped_slots_of_a_stack) {
    block = calloc(64, sizeof *block);
    CHECK_EQ(gc_register_root_callback(visit_first_slot, (void *)block), 0);
    make_mistake(leave_in_popped_slot);
}
