// The values of the guide's runtime: a double, or a pointer in the low bits of a NaN.
#ifndef GUIDE_VALUES_H
#define GUIDE_VALUES_H

#include "expect.h"
#include <string.h>

typedef uint64_t value;
#define TAG_MASK 0xffff000000000000u
#define POINTER_TAG 0xfffd000000000000u

static inline void define_values(void) {
    EXPECT(gc_define_values(TAG_MASK, (uint64_t[]){POINTER_TAG}, 1) == 0);
}

static inline value box(void *object) { return (value)object | POINTER_TAG; }
static inline void *unbox(value word) { return (void *)(word & ~TAG_MASK); }

static inline value number(double real) {
    value word;
    memcpy(&word, &real, sizeof word);
    return word;
}

#endif
