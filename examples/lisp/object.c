/* Tells the collector how a value is tagged and where each type keeps its references. */
#include "lisp.h"

#include <string.h>

gc_type pair_type, symbol_type, node_type, frame_type, closure_type;
static gc_type string_type;

gc_type checked_type(gc_type type) {
    if (!type)
        fail("the collector refused a layout: %s", gc_last_error());
    return type;
}

static gc_type define(gc_layout layout) {
    layout.struct_size = sizeof layout;
    return checked_type(gc_define_layout(&layout));
}

void define_types(void) {
    static const uint64_t pointer_tags[] = {TAG_OBJECT, TAG_PAIR};
    if (gc_define_values(TAG_MASK, pointer_tags, COUNT(pointer_tags)) != 0)
        fail("the collector refused the tags: %s", gc_last_error());

    pair_type = define((gc_layout){
        .name = "pair",
        .size = sizeof(struct pair),
        .value_offsets = (size_t[]){offsetof(struct pair, car), offsetof(struct pair, cdr)},
        .value_count = 2,
    });
    symbol_type = define((gc_layout){
        .name = "symbol",
        .size = sizeof(struct symbol),
        .pointer_offsets = (size_t[]){offsetof(struct symbol, name)},
        .pointer_count = 1,
        .value_offsets = (size_t[]){offsetof(struct symbol, global)},
        .value_count = 1,
    });
    closure_type = define((gc_layout){
        .name = "closure",
        .size = sizeof(struct closure),
        .pointer_offsets =
            (size_t[]){offsetof(struct closure, lambda), offsetof(struct closure, frame)},
        .pointer_count = 2,
    });

    /* Structs that end in an array: `size` is the fixed part, and the elements follow it. */
    string_type = define((gc_layout){
        .name = "string",
        .size = offsetof(struct string, text),
        .element_size = 1,
    });
    frame_type = define((gc_layout){
        .name = "frame",
        .size = offsetof(struct frame, slots),
        .pointer_offsets = (size_t[]){offsetof(struct frame, parent)},
        .pointer_count = 1,
        .element_size = sizeof(value),
        .element_value_offsets = (size_t[]){0},
        .element_value_count = 1,
    });
    node_type = define((gc_layout){
        .name = "node",
        .size = offsetof(struct node, children),
        .value_offsets = (size_t[]){offsetof(struct node, datum)},
        .value_count = 1,
        .element_size = sizeof(struct node *),
        .element_pointer_offsets = (size_t[]){0},
        .element_pointer_count = 1,
    });
}

struct string *new_string(size_t length) {
    struct string *string = checked(gc_new_array(string_type, length + 1));
    string->kind = STRING;
    string->length = length;
    string->text[length] = '\0';
    return string;
}

struct string *copy_string(const char *text, size_t length) {
    struct string *string = new_string(length);
    memcpy(string->text, text, length);
    return string;
}
