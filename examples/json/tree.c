/* The types of the tree, and comparing two trees. */
#include "json.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

gc_type json_string, json_atom, json_array, json_object;

static void require(bool succeeded) {
    if (!succeeded) {
        fprintf(stderr, "json: %s\n", gc_last_error());
        exit(1);
    }
}

void json_start(void) {
    const size_t pointer[] = {0};
    json_string = gc_define_array("string", 1, NULL, 0);
    json_atom = gc_define_array("atom", 1, NULL, 0);
    json_array = gc_define_array("array", sizeof(json), pointer, 1);
    json_object = gc_define_array("object", sizeof(json), pointer, 1);
    require(json_string && json_atom && json_array && json_object);
}

void *json_new(gc_type type, size_t length) {
    void *array = gc_new_array(type, length);
    require(array);
    return array;
}

void *json_resize(void *array, size_t length) {
    void *resized = gc_resize_array(array, length);
    require(resized);
    return resized;
}

bool json_equal(json a, json b) {
    gc_type type = gc_type_of(a);
    size_t length = gc_array_length(a);
    if (type != gc_type_of(b) || length != gc_array_length(b))
        return false;
    if (type == json_string || type == json_atom)
        return memcmp(a, b, length) == 0;
    for (size_t i = 0; i < length; i++)
        if (!json_equal(((json *)a)[i], ((json *)b)[i]))
            return false;
    return true;
}
