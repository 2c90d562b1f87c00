// Layouts from members' names, in each language and compiler.
// run: flags="-std=c99 -pedantic -O0" | cc=clang flags="-std=c11 -pedantic" stress check
// run: flags="-x c++ -std=c++11 -pedantic -Wold-style-cast -Wzero-as-null-pointer-constant -DCXX" cc=clang
// each: flags="-Wshadow -Wconversion -Wcast-qual -Wundef"
#include <pinfold.h>
#include <stdio.h>
#include <string.h>

#define REQUIRE(condition) \
    if (!(condition))      \
    return printf("line %d: %s\n", __LINE__, gc_last_error()), 1

typedef uint64_t Value;
typedef struct Entry {
    struct Entry *key;
    int hash;
    Value value;
} Entry;
struct frame {
    Entry *closure;
    char *ip;
    long depth;
};
struct fiber {
    int state;
    struct frame frames[3];
    struct {
        Value first, second;
    } pair;
    Entry *cache[2];
    Entry entries[1];
};

// Whether the list has this entry at this index.
static int has(const gc_field *fields, size_t count, size_t index, gc_field wanted) {
    return index < count && memcmp(&fields[index], &wanted, sizeof wanted) == 0;
}

#define FIBER_FIELDS                                                                            \
    PINFOLD_EACH(frames, PINFOLD_POINTER(frames[0].closure), PINFOLD_INTERIOR(frames[0].ip)),   \
        PINFOLD_VALUE(pair.first, pair.second),                                                 \
        PINFOLD_CLEARED_TO(2, PINFOLD_EACH(cache, PINFOLD_WEAK(cache[0]))),                     \
        PINFOLD_WEAK_VALUE(entries[0].value)

int main(void) {
    const uint64_t tag = 1;
    const gc_field wanted[] = {
        {PINFOLD_FIELD_POINTER, 8, 3, 24, 0}, {PINFOLD_FIELD_INTERIOR, 16, 3, 24, 0},
        {PINFOLD_FIELD_VALUE, 80, 1, 0, 0},   {PINFOLD_FIELD_VALUE, 88, 1, 0, 0},
        {PINFOLD_FIELD_WEAK, 96, 2, 8, 2},    {PINFOLD_FIELD_WEAK_VALUE, 128, 1, 0, 0},
    };
    gc_type type;
    for (size_t i = 0; i < 6; i++)
        REQUIRE(has(PINFOLD_FIELDS(struct fiber, FIBER_FIELDS), i, wanted[i]));
    REQUIRE(gc_define_values(1, &tag, 1) == 0);

    REQUIRE(type = PINFOLD_FLEXIBLE(struct fiber, entries, FIBER_FIELDS));
    REQUIRE(gc_size(gc_new_array(type, 2)) == 112 + 2 * sizeof(Entry));
    // Only a field can be declared.
    for (size_t offset = 0, is_field = 0x13db6; offset < 136; offset += 8, is_field >>= 1)
        REQUIRE((gc_declare_field(type, offset, &type, 1) == 0) == (is_field & 1));

    REQUIRE(type = PINFOLD_STRUCT(Entry, PINFOLD_POINTER(key), PINFOLD_VALUE(value)));
    REQUIRE(strcmp(gc_type_name(type), "Entry") == 0 && gc_size(gc_new(type)) == sizeof(Entry));
    REQUIRE(type = PINFOLD_STRUCT(struct frame));
    REQUIRE(gc_declare_field(type, 0, &type, 1) == -1);
    REQUIRE(type = PINFOLD_ARRAY(Entry *, PINFOLD_CLEARED_TO(&tag, PINFOLD_WEAK())));
    REQUIRE(strcmp(gc_type_name(type), "Entry *[]") == 0);
    REQUIRE(gc_declare_field(type, 0, &type, 1) == 0);
    REQUIRE(type = PINFOLD_ARRAY(char));
    REQUIRE(gc_size(gc_new_array(type, 5)) == 5);
    return 0;
}
