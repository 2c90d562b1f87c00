/* The intern table, which keeps no string alive. */
#include "vm.h"

#include <stdlib.h>

/* A hash for each place of `vm.strings`; zero if it was never used. A search goes on past a place
 * whose string has died. */
static uint32_t *hashes;
static size_t used;

static uint32_t hash_text(const char *text, size_t length) {
    uint64_t hash = length, word;
    for (; length >= 8; text += 8, length -= 8) {
        memcpy(&word, text, 8);
        hash = (hash ^ hash >> 29 ^ word) * 0x9e3779b97f4a7c15u;
    }
    for (word = 0; length; length--)
        word = word << 8 | (uint8_t)*text++;
    hash = (hash ^ hash >> 29 ^ word) * 0x9e3779b97f4a7c15u;
    return hash_bits(hash) | 1u << 31;
}

/* Drops the places of dead strings, and leaves the table at most a third full. */
static void rebuild(void) {
    size_t live = 0, capacity = 1024;
    for (size_t i = 0; i < vm.string_capacity; i++)
        live += vm.strings[i] != NULL;
    while (capacity < 3 * live)
        capacity *= 2;

    void **strings = new_weak_strings(capacity);
    uint32_t *new_hashes = checked(calloc(capacity, sizeof *new_hashes));
    used = 0;
    for (size_t i = 0; i < vm.string_capacity; i++) {
        String *string = vm.strings[i];
        if (!string)
            continue;
        size_t place = hashes[i] & (capacity - 1);
        while (new_hashes[place])
            place = (place + 1) & (capacity - 1);
        new_hashes[place] = hashes[i];
        set_weak_string(strings, place, string);
        used++;
    }
    free_weak_strings(vm.strings);
    free(hashes);
    vm.strings = strings;
    vm.string_capacity = capacity;
    hashes = new_hashes;
}

String *intern(const char *text, size_t length) {
    if (length > UINT32_MAX)
        fail("a string is too long");
    if (4 * used >= 3 * vm.string_capacity)
        rebuild();
    uint32_t hash = hash_text(text, length);
    size_t mask = vm.string_capacity - 1, place = hash & mask, vacated = SIZE_MAX;
    for (; hashes[place]; place = (place + 1) & mask) {
        if (hashes[place] != hash)
            continue;
        String *known = vm.strings[place];
        if (!known)
            vacated = place;
        else if (known->length == length && memcmp(known->text, text, length) == 0)
            return known;
    }
    if (vacated != SIZE_MAX)
        place = vacated;

    String *string = allocate_string(length);
    string->hash = hash;
    string->length = length;
    memcpy(string->text, text, length);
    string->text[length] = '\0';
    used += !hashes[place];
    hashes[place] = hash;
    set_weak_string(vm.strings, place, string);
    return string;
}

String *concatenate(const String *left, const String *right) {
    static char *scratch;
    static size_t capacity;
    size_t length = (size_t)left->length + right->length;
    if (length >= capacity)
        scratch = checked(realloc(scratch, capacity = 2 * length + 1));
    memcpy(scratch, left->text, left->length);
    memcpy(scratch + left->length, right->text, right->length);
    return intern(scratch, length);
}
