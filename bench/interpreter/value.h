/* A value is a double, or something else hidden in the bits of a NaN. */
#ifndef VALUE_H
#define VALUE_H

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

typedef uint64_t Value;

#define TAG_MASK 0xffff000000000000u
#define CONSTANT_TAG 0xfffc000000000000u
#define POINTER_TAG 0xfffd000000000000u

/* Boehm sees only bare addresses, so for it every value has the pointers' tag flipped. */
#ifdef ON_BOEHM
#define FLIP POINTER_TAG
#else
#define FLIP 0
#endif

#define NIL ((CONSTANT_TAG | 0) ^ FLIP)
#define FALSE ((CONSTANT_TAG | 1) ^ FLIP)
#define TRUE ((CONSTANT_TAG | 2) ^ FLIP)

static inline bool is_number(Value value) { return (value ^ FLIP) < CONSTANT_TAG; }
static inline bool is_object(Value value) { return (value ^ FLIP) >> 48 == POINTER_TAG >> 48; }
static inline bool is_true(Value value) { return value != NIL && value != FALSE; }

static inline Value boolean(bool truth) { return truth ? TRUE : FALSE; }
static inline Value boxed(const void *object) { return (uintptr_t)object | (POINTER_TAG ^ FLIP); }
static inline void *unboxed(Value value) { return (void *)(value ^ POINTER_TAG ^ FLIP); }

static inline Value number(double real) {
    Value bits;
    memcpy(&bits, &real, sizeof bits);
    return bits ^ FLIP;
}

static inline double as_number(Value value) {
    double real;
    value ^= FLIP;
    memcpy(&real, &value, sizeof real);
    return real;
}

static inline bool are_equal(Value a, Value b) {
    return is_number(a) && is_number(b) ? as_number(a) == as_number(b) : a == b;
}

static inline uint32_t hash_bits(uint64_t bits) {
    bits = (bits ^ bits >> 32) * 0x9e3779b97f4a7c15u;
    return (bits ^ bits >> 32) * 0x9e3779b97f4a7c15u >> 32;
}

#endif
