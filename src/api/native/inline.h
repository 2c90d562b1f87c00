/* The inline paths. Define PINFOLD_NO_INLINE to call the library for everything.
 *
 * They use five thread-local words: at 0 the cursor and at 8 the limit of a zeroed buffer, at 16 the
 * start and at 24 the size of a window of objects whose stores need no barrier, and at 56 a table
 * that tells which values need none. A thread may be stopped at any instruction here. Every access
 * goes through the thread pointer afresh, so that a fiber may resume on another thread.
 *
 * A gc_type's top 16 bits are the complement of a size, and a struct's gc_type is its header. For
 * an array that size is 0x8000 plus the fixed part, rounding included, and the next 16 bits are
 * the element size; in its header they are the whole size and the length.
 */
#include "../../os/cpu/inline.h"

#ifdef PINFOLD_INLINE

PINFOLD_INLINE void *pinfold_new(gc_type type) {
    void *object;
    return pinfold_bump(type, ~type >> 48, &object) ? object : gc_new(type);
}

PINFOLD_INLINE void *pinfold_new_array(gc_type type, size_t length) {
    void *object;
    uint64_t size = ((~type >> 48 ^ 0x8000) + length * (type >> 32 & 0xffff)) >> 3 << 3;
    uint64_t header = ~size << 48 | length << 32 | (type & 0xffffffff);
    if (__builtin_expect(length - 1 < 0xfffe, 1) && pinfold_bump(header, size, &object))
        return object;
    return gc_new_array(type, length);
}

/* The table is null, or has a byte for each 16 KiB of the heap. Before it lie the heap's address and
 * its size, in those units and in 32 bits each. */
PINFOLD_INLINE int pinfold_needs_barrier(uint64_t value) {
    const unsigned char *table = pinfold_table(value);
    uint32_t bounds[2], block;
    if (__builtin_expect(!table, 0)) return 1;
    __builtin_memcpy(&bounds[0], table - 8, 4);
    __builtin_memcpy(&bounds[1], table - 4, 4);
    block = ((value >> 14) - bounds[0]) & 0xffffffff;
    return block < bounds[1] && (table[block] & 0x4c) != 0;
}

PINFOLD_INLINE void pinfold_write_value(void *object, void *slot, uint64_t value) {
#ifdef __OPTIMIZE__
    int outside = pinfold_misses_window(object) && pinfold_needs_barrier(value);
#else
    /* Each branch would have words of its own in the caller's frame, and those of a branch that is
     * seldom taken would keep an old object alive. */
    const int outside = 1;
#endif
    if (__builtin_expect(outside, 0)) {
        gc_write_value(object, slot, value);
    } else {
        pinfold_store(slot, value);
    }
}

PINFOLD_INLINE void pinfold_write(void *object, void *slot, const void *value) {
    uint64_t word;
    __builtin_memcpy(&word, &value, sizeof word);
    pinfold_write_value(object, slot, word);
}

PINFOLD_INLINE size_t pinfold_array_length(const void *array) {
    uint64_t header = pinfold_header(array);
    if (__builtin_expect((header >> 32 & 0xffff) == 0xffff, 0)) return gc_array_length(array);
    return header & 1 ? header >> 32 & 0xffff : 0;
}

#undef PINFOLD_INLINE

#define gc_new(...) pinfold_new(__VA_ARGS__)
#define gc_new_array(...) pinfold_new_array(__VA_ARGS__)
#define gc_write(...) pinfold_write(__VA_ARGS__)
#define gc_write_value(...) pinfold_write_value(__VA_ARGS__)
#define gc_array_length(...) pinfold_array_length(__VA_ARGS__)
#define gc_keep_alive(...) pinfold_keep_alive(__VA_ARGS__)

#endif
