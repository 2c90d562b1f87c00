// Defining types, and what a layout makes the collector trace.
// run: plain | stress check
#include "heap.h"

#define LAYOUT(...) (&(gc_layout){.struct_size = sizeof(gc_layout), __VA_ARGS__})
#define OFFSETS(...) ((const size_t[]){__VA_ARGS__})

TEST(names_and_types) {
    char name[] = "point";
    gc_type point = gc_define_struct(name, 16, NULL, 0);
    strcpy(name, "gone");
    CHECK_EQ(strcmp(gc_type_name(point), "point"), 0);
    void *object = gc_new(point), *vector = new_vector(3), *large = new_vector(100000);
    collect_every_way();
    CHECK_EQ(gc_type_of(object), point);
    CHECK_EQ(gc_type_of(vector), vector_type());
    CHECK_EQ(gc_type_of(large), vector_type());
    CHECK_EQ(gc_type_of(NULL), 0);
    CHECK_EQ(gc_type_of(name), 0);
    CHECK_GE(gc_size(object), 16);
}

TEST(structs_of_every_size) {
    enum { TYPES = 70 };
    struct node ***objects = (struct node ***)new_vector(TYPES);
    size_t words[TYPES];
    for (size_t i = 0; i < TYPES; i++) {
        words[i] = i < 40 ? i + 2 : words[i - 1] * 5 / 4;
        gc_type type = gc_define_struct("sized", words[i] * 8, OFFSETS(words[i] * 8 - 8, 0), 2);
        struct node **object = gc_new(type);
        for (size_t word = 0; word < words[i]; word++)
            CHECK(!object[word]);
        object[0] = new_node(i);
        object[words[i] - 1] = new_node(i + 1);
        gc_write(objects, &objects[i], object);
    }
    collect_every_way();
    for (size_t i = 0; i < TYPES; i++) {
        CHECK_NODE(objects[i][0], i);
        CHECK_NODE(objects[i][words[i] - 1], i + 1);
    }
}

TEST(empty_and_odd_sized_objects) {
    enum { COUNT = 3000 };
    gc_type empty = gc_define_struct("empty", 0, NULL, 0);
    gc_type odd = gc_define_struct("odd", 13, NULL, 0);
    char **objects = (char **)new_vector(COUNT);
    for (size_t i = 0; i < COUNT; i += 3) {
        gc_write(objects, &objects[i], gc_new(empty));
        gc_write(objects, &objects[i + 1], strcpy(gc_new(odd), "twelve chars"));
        gc_write(objects, &objects[i + 2], new_vector(0));
    }
    char *pinned = objects[300], *pinned_vector = objects[302];
    collect_every_way();
    CHECK(pinned == objects[300] && pinned_vector == objects[302]);
    for (size_t i = 0; i < COUNT; i += 3) {
        CHECK_EQ(gc_type_of(objects[i]), empty);
        CHECK_EQ(strcmp(objects[i + 1], "twelve chars"), 0);
        CHECK_EQ(gc_array_length(objects[i + 2]), 0);
    }
}

TEST(arrays_of_every_length) {
    struct entry {
        uint64_t key;
        struct node *value;
        uint64_t check;
    };
    gc_type type = gc_define_array("entries", sizeof(struct entry), OFFSETS(8), 1);
    struct node *holder = new_node(0);
    for (size_t length = 1; length < scaled(100000); length += length / 3 + 1) {
        struct entry *entries = gc_new_array(type, length);
        for (size_t i = 0; i < length; i++) {
            CHECK(!entries[i].key && !entries[i].value && !entries[i].check);
            entries[i].key = entries[i].check = i;
            gc_write(entries, &entries[i].value, new_node(i));
        }
        WRITE(holder, left, entries);
        entries = NULL;
        scrub_stack();
        gc_collect_minor();
        entries = (struct entry *)holder->left;
        CHECK_EQ(gc_array_length(entries), length);
        for (size_t i = 0; i < length; i++) {
            CHECK(entries[i].key == i && entries[i].check == i);
            CHECK_NODE(entries[i].value, i);
        }
    }
}

TEST(struct_with_a_trailing_array) {
    struct closure {
        uint64_t code;
        struct node *parent;
        struct {
            struct node *value;
            uint64_t flags;
        } captured[];
    };
    gc_type type = gc_define_layout(LAYOUT(.name = "closure", .size = 16, .element_size = 16,
                                           .pointer_offsets = OFFSETS(8), .pointer_count = 1,
                                           .element_pointer_offsets = OFFSETS(0),
                                           .element_pointer_count = 1));
    struct closure **closures = (struct closure **)new_vector(40);
    for (size_t n = 0; n < 40; n++) {
        struct closure *closure = gc_new_array(type, n * n);
        WRITE(closure, parent, new_node(n));
        for (size_t i = 0; i < n * n; i++)
            WRITE(closure, captured[i].value, new_node(i));
        gc_write(closures, &closures[n], closure);
    }
    collect_every_way();
    for (size_t n = 0; n < 40; n++) {
        CHECK_EQ(gc_array_length(closures[n]), n * n);
        CHECK_NODE(closures[n]->parent, n);
        for (size_t i = 0; i < n * n; i++)
            CHECK_NODE(closures[n]->captured[i].value, i);
    }
}

struct variant {
    volatile uint64_t is_pointer;
    union {
        struct node *pointer;
        uintptr_t integer;
    };
};

static void trace_variant(void *object, gc_visitor *visitor) {
    struct variant *variant = object;
    if (variant->is_pointer)
        gc_visit(visitor, &variant->pointer);
}

// run: plain | stress check | pause check
TEST(trace_callback_for_a_union) {
    enum { COUNT = 1000 };
    gc_type type = gc_define_layout(LAYOUT(.name = "variant", .size = 16, .trace = trace_variant));
    struct variant **variants = (struct variant **)new_vector(COUNT);
    uintptr_t *integers = calloc(COUNT, sizeof *integers);
    for (size_t i = 0; i < COUNT; i++)
        gc_write(variants, &variants[i], gc_new(type));
    for (size_t round = 0; round < 3; round++) {
        for (size_t i = 0; i < COUNT; i++) {
            struct variant *variant = variants[i];
            WRITE(variant, pointer, NULL);
            variant->is_pointer = (i + round) % 2;
            if (variant->is_pointer)
                WRITE(variant, pointer, new_node(i));
            else
                variant->integer = ~(integers[i] = hide(new_node(i)));
        }
        collect_every_way();
        for (size_t i = 0; i < COUNT; i++) {
            if (variants[i]->is_pointer)
                CHECK_NODE(variants[i]->pointer, i);
            else
                CHECK_EQ(variants[i]->integer, ~integers[i]);
        }
    }
}

TEST(alignment_survives_moving) {
    enum { COUNT = 300 };
    for (size_t alignment = 16; alignment <= 256; alignment *= 4) {
        gc_type fixed = gc_define_layout(LAYOUT(.name = "aligned", .size = sizeof(struct node),
                                                .alignment = alignment));
        gc_type array = gc_define_layout(LAYOUT(.name = "lanes", .element_size = 4,
                                                .alignment = alignment));
        CHECK(fixed && array);
        struct node **objects = new_vector(COUNT);
        for (size_t i = 0; i < COUNT; i++) {
            keep(gc_new_array(bytes_type(), i % 24));
            void *object = i % 2 ? gc_new(fixed) : gc_new_array(array, 8 + i * i / 8);
            CHECK_EQ((uintptr_t)object % alignment, 0);
            gc_write(objects, &objects[i], sealed(object, i));
            if (i % 3 == 0)
                gc_hash(object);
        }
        collect_every_way();
        check_nodes(objects, COUNT);
        for (size_t i = 0; i < COUNT; i++)
            CHECK_EQ((uintptr_t)objects[i] % alignment, 0);
    }
}

TEST(resize_array) {
    struct node **nodes = make_nodes(10);
    struct node **longer = gc_resize_array(nodes, 50000);
    struct node **shorter = gc_resize_array(nodes, 4);
    clear_vector(nodes, 10);
    collect_every_way();
    CHECK_EQ(gc_array_length(longer), 50000);
    CHECK_EQ(gc_array_length(shorter), 4);
    check_nodes(longer, 10);
    check_nodes(shorter, 4);
    CHECK(!longer[10] && !longer[49999]);
    CHECK_REFUSED(!gc_resize_array(new_node(1), 4), "array");
    CHECK_REFUSED(!gc_resize_array(gc_alloc(16), 4), "array");
}

// Small arrays take a shorter way, which trusts a header, and copies without the barrier.
TEST(resize_small_arrays) {
    enum { COUNT = 200 };
    struct node ***vectors = (struct node ***)new_vector(COUNT);
    for (size_t length = 0; length < 40; length++) {
        for (size_t i = 0; i < COUNT; i++) {
            struct node **vector = length ? vectors[i] : new_vector(0);
            if (i % 3 == 0)
                gc_hash(vector); // so that it has a word more once it has moved
            vector = gc_resize_array(gc_resize_array(vector, length + 9), length + 1);
            CHECK(gc_array_length(vector) == length + 1 && !vector[length]);
            gc_write(vector, &vector[length], new_node(length));
            gc_write(vectors, &vectors[i], vector);
        }
        if (length % 4 == 0)
            gc_collect_minor();
    }
    collect_every_way();
    for (size_t i = 0; i < COUNT; i++)
        check_nodes(vectors[i], 40);

    char *text = strcpy(gc_new_array(bytes_type(), 7), "abcdef");
    CHECK_EQ(memcmp(gc_resize_array(gc_resize_array(text, 3), 7), "abc\0\0\0", 7), 0);

    // Words that have a header's sign, and a type's own word, are not headers.
    uint64_t *words = gc_new_array(bytes_type(), 64);
    const uint64_t likenesses[] = {~0ul, 0xfffc000000001001, vector_type(), node_type()};
    for (size_t i = 0; i < COUNT_OF(likenesses); i++) {
        words[1] = likenesses[i];
        CHECK_REFUSED(!gc_resize_array(words + 2, 4), "array");
    }
    CHECK_REFUSED(!gc_resize_array(text + 1, 4), "array");
    CHECK_REFUSED(!gc_resize_array(text, SIZE_MAX), "out of memory");
}

TEST(bad_offsets) {
    CHECK_REFUSED(!gc_define_struct("t", 16, OFFSETS(16), 1), "outside");
    CHECK_REFUSED(!gc_define_struct("t", 16, OFFSETS(4), 1), "align");
    CHECK_REFUSED(!gc_define_struct("t", 12, OFFSETS(8), 1), "outside");
    CHECK_REFUSED(!gc_define_struct("t", 32, OFFSETS(8, 0, 8), 3), "repeat");
    CHECK_REFUSED(!gc_define_struct("t", 16, OFFSETS(SIZE_MAX - 7), 1), "outside");
    CHECK_REFUSED(!gc_define_struct("t", 16, NULL, 1), "null");
    CHECK_REFUSED(!gc_define_array("t", 8, OFFSETS(8), 1), "outside");
    CHECK_REFUSED(!gc_define_array("t", 16, OFFSETS(0, 0), 2), "repeat");
    CHECK_REFUSED(!gc_define_array("t", 12, OFFSETS(0), 1), "element");
    CHECK_REFUSED(!gc_define_array("t", 0, NULL, 0), "element");
    CHECK_REFUSED(!gc_define_struct("t", SIZE_MAX, NULL, 0), "size");
    CHECK_REFUSED(!gc_define_struct("culprit", 64, OFFSETS(72), 1), "culprit");
    CHECK(strstr(gc_last_error(), "72"));
    check_list(make_list(100), 100);
}

TEST(bad_layouts) {
    CHECK_REFUSED(!gc_define_layout(NULL), "null");
    CHECK_REFUSED(!gc_define_layout(&(gc_layout){.name = "t", .size = 8}), "struct_size");
    CHECK_REFUSED(!gc_define_layout(LAYOUT(.name = "t", .size = 8, .alignment = 24)), "alignment");
    CHECK_REFUSED(!gc_define_layout(LAYOUT(.name = "t", .size = 8, .flags = 1u << 30)), "flag");
    CHECK_REFUSED(!gc_define_layout(LAYOUT(.name = "t", .size = 8, .trace = trace_variant,
                                           .pointer_offsets = OFFSETS(0), .pointer_count = 1)),
                  "trace");
    CHECK_REFUSED(!gc_define_layout(LAYOUT(.name = "t", .size = 8, .value_offsets = OFFSETS(0),
                                           .value_count = 1)),
                  "gc_define_values");
    CHECK_REFUSED(!gc_define_layout(LAYOUT(.name = "t", .size = 4, .element_size = 8,
                                           .element_pointer_offsets = OFFSETS(0),
                                           .element_pointer_count = 1)),
                  "element");
}

TEST(allocating_with_the_wrong_type) {
    keep(new_node(0));
    CHECK_REFUSED(!gc_new(0), "type");
    CHECK_REFUSED(!gc_new_array(0, 1), "type");
    CHECK_REFUSED(!gc_new(vector_type()), "array");
    CHECK_REFUSED(!gc_new_array(node_type(), 3), "array");
    CHECK_REFUSED(!(gc_new)(0x123456789abcdef), "type");
    CHECK_REFUSED(!gc_type_name(0), "type");
    collect_every_way();
}

static void check_no_error_yet(void) { CHECK_EQ(strcmp(gc_last_error(), ""), 0); }

TEST(the_last_error_is_per_thread) {
    check_no_error_yet();
    CHECK(!gc_define_struct("t", 16, OFFSETS(4), 1));
    elsewhere(check_no_error_yet);
    CHECK(*gc_last_error());
}

static void *define_and_use_types(void *unused) {
    struct node *list = NULL;
    for (size_t i = 0; i < 500; i++) {
        gc_type type = gc_define_struct("late", sizeof *list + i % 7 * 8, node_offsets, 2);
        struct node *node = sealed(gc_new(type), i);
        node->left = list;
        list = node;
        churn(8 * KIB);
    }
    check_list(list, 500);
    return unused;
}

TEST(types_defined_while_others_collect) {
    start_collecting();
    pthread_t other = start_thread(define_and_use_types, NULL);
    define_and_use_types(NULL);
    join_thread(other);
    stop_collecting();
}
