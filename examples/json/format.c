/* A tree to indented text. */
#include "json.h"

#include <stdio.h>
#include <string.h>

struct buffer {
    char *bytes;
    size_t used;
};

static void put(struct buffer *out, const char *bytes, size_t count) {
    if (out->used + count > gc_array_length(out->bytes))
        out->bytes = json_resize(out->bytes, 2 * (out->used + count));
    memcpy(out->bytes + out->used, bytes, count);
    out->used += count;
}

static void put_text(struct buffer *out, const char *text) { put(out, text, strlen(text)); }

static void new_line(struct buffer *out, int depth) {
    put_text(out, "\n");
    while (depth-- > 0)
        put_text(out, "  ");
}

static void put_string(struct buffer *out, const char *string) {
    static const char special[] = "\"\\\b\f\n\r\t", letters[] = "\"\\bfnrt";
    put_text(out, "\"");
    for (size_t i = 0; i < gc_array_length(string); i++) {
        unsigned char c = string[i];
        const char *found = c ? strchr(special, c) : NULL;
        char escape[8];
        if (found)
            put(out, escape, sprintf(escape, "\\%c", letters[found - special]));
        else if (c < ' ')
            put(out, escape, sprintf(escape, "\\u%04x", c));
        else
            put(out, &string[i], 1);
    }
    put_text(out, "\"");
}

static void put_value(struct buffer *out, json node, int depth) {
    gc_type type = gc_type_of(node);
    size_t length = gc_array_length(node);
    if (type == json_atom) {
        put(out, node, length);
    } else if (type == json_string) {
        put_string(out, node);
    } else {
        put_text(out, type == json_object ? "{" : "[");
        for (size_t i = 0; i < length; i++) {
            if (type == json_object && i % 2 == 1) {
                put_text(out, ": ");
            } else {
                put_text(out, i > 0 ? "," : "");
                new_line(out, depth + 1);
            }
            put_value(out, ((json *)node)[i], depth + 1);
        }
        if (length > 0)
            new_line(out, depth);
        put_text(out, type == json_object ? "}" : "]");
    }
}

char *json_format(json tree) {
    struct buffer out = {json_new(json_string, 256), 0};
    put_value(&out, tree, 0);
    put(&out, "\n", sizeof "\n");
    return out.bytes;
}
