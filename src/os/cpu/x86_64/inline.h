/* The words lie at a fixed distance from %fs. */
PINFOLD_INLINE uintptr_t pinfold_locals(void) {
    uintptr_t offset;
    __asm__("{movq pinfold_thread@gottpoff(%%rip), %0|"
            "mov %0, QWORD PTR pinfold_thread@gottpoff[rip]}"
            : "=r"(offset));
    return offset;
}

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

PINFOLD_INLINE int pinfold_misses_window(void *object) {
    uintptr_t offset;
    int outside;
    __builtin_memcpy(&offset, &object, sizeof offset);
    __asm__ __volatile__("{subq %%fs:16(%2), %0|sub %0, QWORD PTR fs:[%2+16]}\n\t"
                         "{cmpq %%fs:24(%2), %0|cmp %0, QWORD PTR fs:[%2+24]}"
                         : "+&r"(offset), "=@ccae"(outside)
                         : "r"(pinfold_locals())
                         : "memory");
    return outside;
}

/* The word has a name of its own, so that the loader refuses a library that lacks it. */
PINFOLD_INLINE const unsigned char *pinfold_table(uint64_t value) {
    const unsigned char *table;
    (void)value;
    __asm__ __volatile__("{movq pinfold_states_since_1_1@gottpoff(%%rip), %0|"
                         "mov %0, QWORD PTR pinfold_states_since_1_1@gottpoff[rip]}\n\t"
                         "{movq %%fs:(%0), %0|mov %0, QWORD PTR fs:[%0]}"
                         : "=r"(table));
    return table;
}

/* This processor keeps stores in order. */
PINFOLD_INLINE void pinfold_store(void *slot, uint64_t value) {
    __builtin_memcpy(slot, &value, sizeof value);
}

PINFOLD_INLINE uint64_t pinfold_header(const void *array) {
    uint64_t header;
    __asm__ __volatile__("{movq -8(%1), %0|mov %0, QWORD PTR [%1-8]}" : "=r"(header) : "r"(array));
    return header;
}
