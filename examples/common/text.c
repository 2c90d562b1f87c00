#include "text.h"

#include <errno.h>
#include <iconv.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* The UTF-32 marks come first, because one of them starts like a UTF-16 mark. */
static const struct encoding {
    const char *name, *mark;
    size_t mark_size;
} encodings[] = {
    {"UTF-32LE", "\xff\xfe\0\0", 4}, {"UTF-32BE", "\0\0\xfe\xff", 4}, {"UTF-16LE", "\xff\xfe", 2},
    {"UTF-16BE", "\xfe\xff", 2},     {"UTF-8", "\xef\xbb\xbf", 3},    {"UTF-8", "", 0},
};

struct position text_position(const char *text, const char *at) {
    struct position position = {1, 1};
    for (const char *c = text; c < at; c++) {
        if (*c == '\n' || (*c == '\r' && c[1] != '\n'))
            position = (struct position){position.line + 1, 1};
        else if ((*c & 0xc0) != 0x80)
            position.column++;
    }
    return position;
}

static char *read_all(FILE *file, size_t *size) {
    char *bytes = NULL;
    *size = 0;
    for (size_t capacity = 1 << 16;; capacity *= 2) {
        char *grown = realloc(bytes, capacity);
        if (!grown)
            break;
        bytes = grown;
        *size += fread(bytes + *size, 1, capacity - *size, file);
        if (ferror(file))
            break;
        if (*size < capacity)
            return bytes;
    }
    free(bytes);
    return NULL;
}

static char *decode(const char *path, char *bytes, size_t size, char *error, size_t error_size) {
    const struct encoding *encoding = encodings;
    while (size < encoding->mark_size || memcmp(bytes, encoding->mark, encoding->mark_size) != 0)
        encoding++;

    size_t unread = size - encoding->mark_size, room = 2 * size;
    char *text = malloc(room + 1), *in = bytes + encoding->mark_size, *out = text;
    iconv_t converter = text ? iconv_open("UTF-8", encoding->name) : (iconv_t)-1;
    if (converter == (iconv_t)-1) {
        snprintf(error, error_size, "%s: reading %s: %s", path, encoding->name, strerror(errno));
        free(text);
        return NULL;
    }
    iconv(converter, &in, &unread, &out, &room);
    iconv_close(converter);
    *out = '\0';

    const char *end = text + strlen(text);
    if (end == out && unread == 0)
        return text;
    struct position at = text_position(text, end);
    if (end != out)
        snprintf(error, error_size,
                 "%s:%zu:%zu: a NUL byte: not text, or UTF-16 with no byte-order mark; "
                 "save it as UTF-8",
                 path, at.line, at.column);
    else
        snprintf(error, error_size, "%s:%zu:%zu: byte 0x%02x is not valid %s; save it as UTF-8",
                 path, at.line, at.column, (unsigned char)*in, encoding->name);
    free(text);
    return NULL;
}

char *text_load(const char *path, char *error, size_t error_size) {
    FILE *file = strcmp(path, "-") == 0 ? stdin : fopen(path, "rb");
    size_t size = 0;
    char *bytes = file ? read_all(file, &size) : NULL, *text = NULL;
    if (bytes)
        text = decode(path, bytes, size, error, error_size);
    else
        snprintf(error, error_size, "%s: %s", path, strerror(errno));
    if (file && file != stdin)
        fclose(file);
    free(bytes);
    return text;
}
