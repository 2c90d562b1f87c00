/* JSON as trees of tagged objects. A node needs no field for its kind or its length, because the
 * collector knows both: gc_type_of and gc_array_length. */
#ifndef JSON_H
#define JSON_H

#include <pinfold.h>
#include <stdbool.h>
#include <stddef.h>

/* One of:
 *   json_string   char[]: UTF-8 with the escapes decoded
 *   json_atom     char[]: a number, true, false or null as it was written, so no digit is lost
 *   json_array    json[]
 *   json_object   json[]: keys and values in turn, in the order of the text */
typedef void *json;
extern gc_type json_string, json_atom, json_array, json_object;

/* tree.c. Running out of memory ends the program with a message. */
void json_start(void);
void *json_new(gc_type type, size_t length);
void *json_resize(void *array, size_t length);
bool json_equal(json a, json b);

/* parse.c. Takes valid UTF-8 that ends with a NUL. On an error returns NULL and fills `error`. */
struct json_error {
    const char *at, *message;
};
json json_parse(const char *text, struct json_error *error);

/* format.c. Returns the text, indented by two spaces, in the collected heap. */
char *json_format(json tree);

#endif
