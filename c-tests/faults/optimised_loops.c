// Optimised loops hold no more than a pointer into an array, to its end, or to its header.
// run: flags=-O2 | flags=-O3 | cc=clang
// run: flags="-O3 -march=native" except="aarch64: a cross compiler has no native processor"
// run: cc=clang flags="-O3 -march=native" except="aarch64: the same"
// each: stress
#include "heap.h"

enum { LENGTH = 400 };

static NOINLINE void forwards(uint32_t *numbers, size_t length) {
    for (uint32_t *end = numbers + length; numbers != end; numbers++)
        *numbers = *numbers * 3 + 1;
}

static NOINLINE void backwards(uint32_t *numbers, size_t length) {
    for (ptrdiff_t i = length - 1; i >= 0; i--)
        numbers[i] = numbers[i] * 3 + 1;
}

static NOINLINE void by_own_length(uint32_t *numbers, size_t length) {
    (void)length;
    for (size_t i = 0; i < gc_array_length(numbers); i++)
        numbers[i] = numbers[i] * 3 + 1;
}

// A base far outside the array is past what a collector can see, and needs the keep-alive.
static NOINLINE void biased(uint32_t *numbers, size_t length) {
    uintptr_t base = (uintptr_t)numbers - 4000000;
    __asm__("" : "+r"(base));
    for (size_t i = 1000000; i < 1000000 + length; i++)
        ((uint32_t *)base)[i] = ((uint32_t *)base)[i] * 3 + 1;
    gc_keep_alive(numbers);
}

// A tail call, so that the loop's registers are the only ambiguous words.
static NOINLINE void walk(void (*loop)(uint32_t *, size_t), uint32_t **holder) {
    loop(*holder, LENGTH);
}

static NOINLINE void renew(uint32_t **holder, gc_type type) {
    gc_write(holder, holder, gc_new_array(type, LENGTH));
}

static NOINLINE void check_all(uint32_t **holder, uint32_t expected) {
    for (size_t i = 0; i < LENGTH; i++)
        CHECK_EQ((*holder)[i], expected);
}

TEST(the_array_stays_in_place) {
    void (*loops[])(uint32_t *, size_t) = {forwards, backwards, by_own_length, biased};
    gc_type type = gc_define_array("numbers", sizeof(uint32_t), NULL, 0);
    uint32_t **holder = (uint32_t **)new_vector(1);
    start_collecting();
    for (size_t round = 0; background_rounds() < 200; round++) {
        uint32_t expected = 0;
        renew(holder, type);
        scrub_stack();
        for (int pass = 0; pass < 200; pass++, expected = expected * 3 + 1)
            walk(loops[round % COUNT_OF(loops)], holder);
        check_all(holder, expected);
    }
    stop_collecting();
}
