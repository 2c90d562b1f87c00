/* The inline paths. Define PINFOLD_NO_INLINE to call the library for everything.
 *
 * They use four thread-local words: at 0 the cursor and at 8 the limit of a zeroed buffer, and at
 * 16 the start and at 24 the size of a window of objects whose stores need no barrier. A thread may
 * be stopped at any instruction here. Every access goes through %fs afresh, so that a fiber may
 * resume on another thread.
 *
 * A gc_type's top 16 bits are the complement of a size, and a struct's gc_type is its header. For
 * an array that size is 0x8000 plus the fixed part, rounding included, and the next 16 bits are
 * the element size; in its header they are the whole size and the length.
 */
#if defined(__GNUC__) && defined(__x86_64__) && !defined(PINFOLD_NO_INLINE)

#define PINFOLD_INLINE static inline __attribute__((always_inline, unused))

PINFOLD_INLINE uintptr_t pinfold_locals(void) {
    uintptr_t offset;
    __asm__("{movq pinfold_thread@gottpoff(%%rip), %0|"
            "mov %0, QWORD PTR pinfold_thread@gottpoff[rip]}"
            : "=r"(offset));
    return offset;
}

/* Takes size bytes of the buffer: the header first, and the bump last. The prefetch is of what the
 * next refill is likely to zero. */
PINFOLD_INLINE int pinfold_bump(uint64_t header, uintptr_t size, void **object) {
    uintptr_t locals = pinfold_locals(), start;
    int full;
    __asm__ __volatile__("{movq %%fs:(%3), %0|mov %0, QWORD PTR fs:[%3]}\n\t"
                         "{addq %0, %1|add %1, %0}\n\t"
                         "{cmpq %%fs:8(%3), %1|cmp %1, QWORD PTR fs:[%3+8]}"
                         : "=&r"(start), "+&r"(size), "=@cca"(full)
                         : "r"(locals));
    if (__builtin_expect(full, 0)) return 0;
    __asm__ __volatile__("{movq %1, (%0)|mov QWORD PTR [%0], %1}\n\t"
                         "{movq %2, %%fs:(%3)|mov QWORD PTR fs:[%3], %2}\n\t"
                         "{prefetcht1 16384(%0)|prefetcht1 BYTE PTR [%0+16384]}\n\t"
                         "{addq $8, %0|add %0, 8}"
                         : "+&r"(start)
                         : "r"(header), "r"(size), "r"(locals)
                         : "cc");
    if (!start) __builtin_unreachable();
    __builtin_memcpy(object, &start, sizeof start);
    return 1;
}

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

PINFOLD_INLINE void pinfold_write_value(void *object, void *slot, uint64_t value) {
    uintptr_t offset;
    int outside;
    __builtin_memcpy(&offset, &object, sizeof offset);
    /* The clobbers order the store after those that filled its value, and before all later ones. */
    __asm__ __volatile__("{subq %%fs:16(%2), %0|sub %0, QWORD PTR fs:[%2+16]}\n\t"
                         "{cmpq %%fs:24(%2), %0|cmp %0, QWORD PTR fs:[%2+24]}"
                         : "+&r"(offset), "=@ccae"(outside)
                         : "r"(pinfold_locals())
                         : "memory");
    if (__builtin_expect(outside, 0)) {
        gc_write_value(object, slot, value);
    } else {
        __builtin_memcpy(slot, &value, sizeof value);
    }
}

PINFOLD_INLINE void pinfold_write(void *object, void *slot, const void *value) {
    uint64_t word;
    __builtin_memcpy(&word, &value, sizeof word);
    pinfold_write_value(object, slot, word);
}

PINFOLD_INLINE size_t pinfold_array_length(const void *array) {
    uint64_t header;
    __asm__ __volatile__("{movq -8(%1), %0|mov %0, QWORD PTR [%1-8]}" : "=r"(header) : "r"(array));
    if (__builtin_expect((header >> 32 & 0xffff) == 0xffff, 0)) return gc_array_length(array);
    return header & 1 ? header >> 32 & 0xffff : 0;
}

PINFOLD_INLINE void pinfold_keep_alive(const void *object) {
    __asm__ __volatile__("" : : "r"(object) : "memory");
}

#undef PINFOLD_INLINE

#define gc_new(...) pinfold_new(__VA_ARGS__)
#define gc_new_array(...) pinfold_new_array(__VA_ARGS__)
#define gc_write(...) pinfold_write(__VA_ARGS__)
#define gc_write_value(...) pinfold_write_value(__VA_ARGS__)
#define gc_array_length(...) pinfold_array_length(__VA_ARGS__)
#define gc_keep_alive(...) pinfold_keep_alive(__VA_ARGS__)

#endif
