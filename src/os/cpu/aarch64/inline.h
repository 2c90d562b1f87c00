/* The words lie at a fixed distance from tpidr_el0. */
PINFOLD_INLINE uintptr_t pinfold_locals(void) {
    uintptr_t offset;
    __asm__("adrp %0, :gottprel:pinfold_thread\n\t"
            "ldr %0, [%0, #:gottprel_lo12:pinfold_thread]"
            : "=r"(offset));
    return offset;
}

/* No fence is needed: another thread learns of the object only through a later release. */
PINFOLD_INLINE int pinfold_bump(uint64_t header, uintptr_t size, void **object) {
    uintptr_t words, start, limit;
    __asm__ __volatile__("mrs %0, tpidr_el0\n\t"
                         "add %0, %0, %3\n\t"
                         "ldp %1, %2, [%0]"
                         : "=&r"(words), "=r"(start), "=r"(limit)
                         : "r"(pinfold_locals()));
    if (__builtin_expect(start + size > limit, 0)) return 0;
    __asm__ __volatile__("str %1, [%0]\n\t"
                         "str %2, [%3]\n\t"
                         "prfm pstl2keep, [%0, #16384]\n\t"
                         "add %0, %0, #8"
                         : "+&r"(start)
                         : "r"(header), "r"(start + size), "r"(words));
    if (!start) __builtin_unreachable();
    __builtin_memcpy(object, &start, sizeof start);
    return 1;
}

PINFOLD_INLINE int pinfold_misses_window(void *object) {
    uintptr_t address, start, size;
    __builtin_memcpy(&address, &object, sizeof address);
    __asm__ __volatile__("mrs %0, tpidr_el0\n\t"
                         "add %0, %0, %2\n\t"
                         "ldp %0, %1, [%0, #16]"
                         : "=&r"(start), "=r"(size)
                         : "r"(pinfold_locals())
                         : "memory");
    return address - start >= size;
}

/* The result is made to depend on the value, so that the heap's size is loaded after that was. */
PINFOLD_INLINE const unsigned char *pinfold_table(uint64_t value) {
    const unsigned char *table;
    __asm__ __volatile__("mrs %0, tpidr_el0\n\t"
                         "add %0, %0, %1\n\t"
                         "ldr %0, [%0, #56]\n\t"
                         "eor %0, %0, %2\n\t"
                         "eor %0, %0, %2"
                         : "=&r"(table)
                         : "r"(pinfold_locals()), "r"(value));
    return table;
}

/* A release: a thread that loads the value also sees the header and the fields behind it. */
PINFOLD_INLINE void pinfold_store(void *slot, uint64_t value) {
    __asm__ __volatile__("stlr %x1, [%0]" : : "r"(slot), "rZ"(value) : "memory");
}

PINFOLD_INLINE uint64_t pinfold_header(const void *array) {
    uint64_t header;
    __asm__ __volatile__("ldur %0, [%1, #-8]" : "=r"(header) : "r"(array));
    return header;
}
