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

void define_types(void) {
    static const uint64_t pointer_tags[] = {TAG_OBJECT, TAG_PAIR};
    if (gc_define_values(TAG_MASK, pointer_tags, COUNT(pointer_tags)) != 0)
        fail("the collector refused the tags: %s", gc_last_error());

    pair_type = checked_type(PINFOLD_STRUCT(struct pair, PINFOLD_VALUE(car, cdr)));
    symbol_type =
        checked_type(PINFOLD_STRUCT(struct symbol, PINFOLD_POINTER(name), PINFOLD_VALUE(global)));
    closure_type = checked_type(PINFOLD_STRUCT(struct closure, PINFOLD_POINTER(lambda, frame)));

    /* Structs that end in an array. */
    string_type = checked_type(PINFOLD_FLEXIBLE(struct string, text));
    frame_type = checked_type(
        PINFOLD_FLEXIBLE(struct frame, slots, PINFOLD_POINTER(parent), PINFOLD_VALUE(slots[0])));
    node_type = checked_type(PINFOLD_FLEXIBLE(struct node, children, PINFOLD_VALUE(datum),
                                              PINFOLD_POINTER(children[0])));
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
