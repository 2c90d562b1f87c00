/* Strings and buffers of mixed sizes. Words are sliced from a text and joined into lines, and the
 * lines go into a buffer that doubles as it fills. Most documents are a line or two, a few are
 * hundreds of kilobytes, and each stays in a table until another takes its place. */
#include "bench.h"

#include <string.h>

enum { TEXT_SIZE = 1 << 14, LONGEST_WORD = 24, MOST_LINES = 1 << 12, LARGE = 1 << 16 };

struct string {
    size_t length;
    char bytes[];
};

static gc_type string_type;

static struct string *new_string(size_t capacity) {
    struct string *string = NEW_ARRAY(string_type, capacity);
    string->length = 0;
    return string;
}

static struct string *append(struct string *string, const char *bytes, size_t count) {
    memcpy(string->bytes + string->length, bytes, count);
    string->length += count;
    return string;
}

static struct string *slice(const struct string *string, size_t start, size_t count) {
    return append(new_string(count), string->bytes + start, count);
}

static struct string *concatenate(const struct string *front, const struct string *back) {
    struct string *both = new_string(front->length + back->length);
    return append(append(both, front->bytes, front->length), back->bytes, back->length);
}

static struct string *random_word(const struct string *text, uint64_t *seed) {
    size_t start = random_below(seed, TEXT_SIZE - LONGEST_WORD);
    return slice(text, start, 1 + random_below(seed, LONGEST_WORD));
}

static struct string *random_document(const struct string *text, uint64_t *seed) {
    size_t capacity = 64;
    struct string *buffer = new_string(capacity);
    /* One document in n has n lines or more. */
    for (long lines = MOST_LINES / (1 + random_below(seed, MOST_LINES)); lines > 0; lines--) {
        struct string *line = random_word(text, seed);
        for (long words = random_below(seed, 12); words > 0; words--)
            line = concatenate(line, random_word(text, seed));
        while (buffer->length + line->length > capacity)
            buffer = append(new_string(capacity *= 2), buffer->bytes, buffer->length);
        append(buffer, line->bytes, line->length);
    }
    struct string *document = slice(buffer, 0, buffer->length);
    if (document->length > LARGE)
        bench_peak();
    gc_keep_alive(buffer);
    return document;
}

static uint64_t digest(const struct string *string) {
    uint64_t sum = string ? string->length : 0;
    for (size_t i = 0; string && i < string->length; i += 61)
        sum = sum * 31 + string->bytes[i];
    return sum;
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long kept = bench_option("kept", 20000, 500);
    long documents = bench_option("documents", 250000, 4000);
    bench_start();
    string_type = gc_define_layout(&(gc_layout){
        .struct_size = sizeof(gc_layout),
        .name = "string",
        .size = sizeof(struct string),
        .element_size = 1,
    });

    uint64_t seed = 1, sum = 0;
    struct string *text = new_string(TEXT_SIZE), **table = bench_new_table(kept);
    while (text->length < TEXT_SIZE)
        append(text, &"abcdefghijklmnopqrstuvwxyz"[random_below(&seed, 26)], 1);
    for (long i = 0; i < documents; i++) {
        struct string **slot = &table[random_below(&seed, kept)];
        sum = mix(sum, digest(*slot));
        gc_write(table, slot, random_document(text, &seed));
    }
    bench_peak();
    return bench_finish(sum);
}
