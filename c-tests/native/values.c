// Fields that hold an immediate or a pointer, with low-bit tags and with NaN-boxing.
// run: plain | stress check | flags=-DNAN_BOXING | stress check flags=-DNAN_BOXING
#include "heap.h"

#ifdef NAN_BOXING
static const uint64_t mask = 0xffff000000000000, immediate_tag = 0x4009000000000000;
static const uint64_t tags[] = {0xfffc000000000000, 0x7ffd000000000000};
#elif defined PLAIN_POINTERS
static const uint64_t mask = 7, immediate_tag = 1;
static const uint64_t tags[] = {6, 0};
#elif defined PLAIN_IMMEDIATES
static const uint64_t mask = 7, immediate_tag = 0;
static const uint64_t tags[] = {3, 6};
#else
static const uint64_t mask = 7, immediate_tag = 1;
static const uint64_t tags[] = {3, 6};
#endif

enum { COUNT = 1000 };
static gc_type values_type, cell_type;
static const size_t first_word[] = {0};

static void define_values(void) {
    CHECK_EQ(gc_define_values(mask, tags, COUNT_OF(tags)), 0);
    gc_layout array = {.struct_size = sizeof array, .name = "values", .element_size = 8,
                       .element_value_offsets = first_word, .element_value_count = 1};
    gc_layout cell = {.struct_size = sizeof cell, .name = "cell", .size = 8,
                      .value_offsets = first_word, .value_count = 1};
    values_type = gc_define_layout(&array);
    cell_type = gc_define_layout(&cell);
    CHECK(values_type && cell_type);
}

static uint64_t box(void *object, size_t i) { return (uintptr_t)object | tags[i % 2]; }

static void *unbox(uint64_t value, size_t i) {
    CHECK_EQ(value & mask, tags[i % 2]);
    return (void *)(value & ~mask);
}

TEST(the_tag_survives_a_move) {
    define_values();
    uint64_t *values = gc_new_array(values_type, COUNT);
    uint64_t *before = malloc(COUNT * sizeof *before);
    age();
    for (size_t i = 0; i < COUNT; i++) {
        uint64_t *cell = gc_new(cell_type);
        *cell = box(i % 5 ? new_node(i) : new_untyped_node(i), i + 1);
        gc_write_value(values, &values[i], ~(before[i] = ~box(cell, i)));
    }
    collect_every_way();
    size_t moved = 0;
    for (size_t i = 0; i < COUNT; i++) {
        CHECK_NODE(unbox(*(uint64_t *)unbox(values[i], i), i + 1), i);
        moved += values[i] != ~before[i];
    }
    CHECK_GE(moved, COUNT / 2);
}

static uint64_t *immediates;
static void **weaks;

static void store_immediates_that_look_like_pointers(void) {
    struct node **nodes = make_nodes(COUNT);
    weaks = watch(nodes, COUNT);
    for (size_t i = 0; i < COUNT; i++)
        gc_write_value(immediates, &immediates[i], (uintptr_t)nodes[i] | immediate_tag);
}

// each: warns
TEST(immediates_are_not_followed) {
    static uint64_t before[COUNT];
    define_values();
    immediates = gc_new_array(values_type, COUNT);
    elsewhere(store_immediates_that_look_like_pointers);
    for (size_t i = 0; i < COUNT; i++)
        before[i] = ~immediates[i];
    collect_every_way();
    CHECK_GE(count_cleared(weaks, COUNT), COUNT - STRAGGLERS);
    for (size_t i = 0; i < COUNT; i++)
        CHECK_EQ(immediates[i], ~before[i]);
}

enum { RECORDS = 40, MOST_WORDS = 2 * RECORDS + 2 };
enum { NOTHING, POINTER, IMMEDIATE };
static struct expected {
    int holds;
    uint64_t number; // of the node, or the immediate's complement
} (*model)[MOST_WORDS];

// Even words are pointer fields, and odd ones value fields.
static NOINLINE void store_at_random(uint64_t **records, uint64_t *random) {
    size_t length = next_random(random) % RECORDS, word = next_random(random) % (2 * length + 2);
    uint64_t *record = records[length], number = next_random(random) % 1000;
    struct expected *expected = &model[length][word];
    struct node *node = new_node(number);
    *expected = (struct expected){number % 3 ? POINTER : word % 2 ? IMMEDIATE : NOTHING, number};
    if (expected->holds == IMMEDIATE)
        expected->number = ~((uintptr_t)node | immediate_tag);
    if (word % 2 == 0)
        gc_write(record, &record[word], expected->holds ? node : NULL);
    else
        gc_write_value(record, &record[word],
                       expected->holds == POINTER ? box(node, number) : ~expected->number);
}

// A slot changes between pointers and immediates that look like them, within one nursery. The
// lengths lie on both sides of the 64 words that a type has a map of.
// run: plain | pause | stress check | flags=-DNAN_BOXING | flags=-DPLAIN_POINTERS | flags=-DPLAIN_IMMEDIATES
// each: warns
TEST(old_records_of_pointers_and_values_agree_with_a_model) {
    static const size_t second_word[] = {8};
    define_values();
    gc_type type = gc_define_layout(&(gc_layout){
        .struct_size = sizeof(gc_layout), .name = "record", .size = 16, .element_size = 16,
        .pointer_offsets = first_word, .pointer_count = 1,
        .value_offsets = second_word, .value_count = 1,
        .element_pointer_offsets = first_word, .element_pointer_count = 1,
        .element_value_offsets = second_word, .element_value_count = 1});
    uint64_t **records = (uint64_t **)new_vector(RECORDS), random = 1;
    model = calloc(RECORDS, sizeof *model);
    for (size_t length = 0; length < RECORDS; length++) {
        gc_write(records, &records[length], gc_new_array(type, length));
        if (length % 2)
            gc_hash(records[length]);
    }
    for (int round = 0; round < 40; round++) {
        for (int i = 0; i < 3000; i++)
            store_at_random(records, &random);
        scrub_stack();
        round % 8 == 7 ? gc_collect() : gc_collect_minor();
        churn(256 * KIB);
        for (size_t length = 0; length < RECORDS; length++) {
            for (size_t word = 0; word < 2 * length + 2; word++) {
                struct expected it = model[length][word];
                uint64_t found = records[length][word];
                if (it.holds == POINTER)
                    CHECK_NODE(word % 2 ? unbox(found, it.number) : (void *)found, it.number);
                else
                    CHECK_EQ(found, it.holds == IMMEDIATE ? ~it.number : 0);
            }
        }
    }
}

static NOINLINE void fill(volatile uint64_t *slots) {
    for (size_t i = 0; i < COUNT; i++)
        slots[i] = box(new_node(i), i);
}

static NOINLINE void check_slots(volatile uint64_t *slots) {
    for (size_t i = 0; i < COUNT; i++)
        CHECK_NODE(unbox(slots[i], i), i);
}

TEST(a_boxed_word_in_ambiguous_memory_pins) {
    static uint64_t global[COUNT];
    volatile uint64_t stack[COUNT];
    define_values();
    uint64_t *untyped = gc_alloc(sizeof global);
    age();
    fill(stack);
    fill(global);
    fill(untyped);
    collect_every_way();
    check_slots(stack);
    check_slots(global);
    check_slots(untyped);
}

static void visit_values(void *slots, gc_visitor *visitor) {
    for (size_t i = 0; i < COUNT; i++)
        gc_visit_value(visitor, (uint64_t *)slots + i);
}

TEST(values_in_precise_roots_and_callbacks) {
    define_values();
    uint64_t *range = calloc(COUNT, 8), *visited = calloc(COUNT, 8);
    CHECK_EQ(gc_register_precise_roots(range, COUNT, PINFOLD_VALUES), 0);
    CHECK_EQ(gc_register_root_callback(visit_values, visited), 0);
    fill(range);
    fill(visited);
    collect_every_way();
    check_slots(range);
    check_slots(visited);
}

TEST(bulk_copies_of_values) {
    uint64_t source[COUNT];
    define_values();
    uint64_t *values = gc_new_array(values_type, COUNT);
    collect_every_way();
    fill(source);
    CHECK_EQ(gc_write_range(values, values, source, sizeof source), 0);
    explicit_bzero(source, sizeof source);
    age();
    check_slots(values);
}

// run: plain
TEST(bad_schemes) {
    const uint64_t outside[] = {8};
    uint64_t slot = 0;
    CHECK_REFUSED(gc_register_precise_roots(&slot, 1, PINFOLD_VALUES) == -1, "gc_define_values");
    CHECK_REFUSED(gc_define_values(0xff0, outside, 1) == -1, "mask");
    CHECK_REFUSED(gc_define_values(7, outside, 1) == -1, "tag");
    CHECK_REFUSED(gc_define_values(7, NULL, 1) == -1, "null");
    define_values();
    CHECK_REFUSED(gc_define_values(3, tags, 1) == -1, "already");
    gc_layout both = {.struct_size = sizeof both, .name = "both", .size = 8,
                      .pointer_offsets = first_word, .pointer_count = 1,
                      .value_offsets = first_word, .value_count = 1};
    CHECK_REFUSED(!gc_define_layout(&both), "repeat");
}
