/* Shapes that differ in the sizes of their objects, and in how those are used and given up. */
#include "shapes.h"

#include <string.h>

#define PAGE (4 * KIB)

static char *filled(char *bytes, long size, char value) {
    for (long at = 0; at < size; at += 256)
        bytes[at] = value;
    return bytes;
}

/* About 24 MB of objects of one size stay alive, and new ones replace them at random. */
static uint64_t replace(bool pointers) {
    long count = clamp(scaled(24 * MIB) / object_size, 1, 200000);
    long steps = clamp(scaled(1500 * MIB) / object_size, 1, scaled(3000000));
    void **live = bench_new_table(count);
    struct cell *mark = new_cell(NULL, 1);
    uint64_t sum = 0, random = 1;
    for (long step = 0; step < count + steps; step++) {
        long i = step < count ? step : (long)random_below(&random, count);
        if (live[i])
            sum = mix(sum, pointers ? (*(struct cell **)live[i])->value : *(uint8_t *)live[i]);
        if (pointers) {
            struct cell **array = bench_new_table(object_size / sizeof *array);
            for (size_t at = 0; at < object_size / sizeof *array; at += 32)
                gc_write(array, &array[at], mark);
            gc_write(live, &live[i], array);
        } else {
            gc_write(live, &live[i], filled(NEW_ARRAY(bytes_type, object_size), object_size, step));
        }
    }
    return sum;
}

static uint64_t bytes(void) { return replace(false); }
static uint64_t pointers(void) { return replace(true); }

/* Sizes from 16 bytes to 512 KB, each doubling half as common as the one before. */
static uint64_t mixed(void) {
    long count = scaled(100000);
    char **live = bench_new_table(count);
    uint64_t sum = 0, random = 1;
    for (long step = scaled(3000000); step > 0; step--) {
        long least = 16L << __builtin_ctzl(random_below(&random, 1 << 14) | 1 << 14);
        long size = least + random_below(&random, least), i = random_below(&random, count);
        sum = mix(sum, live[i] ? *live[i] : 0);
        gc_write(live, &live[i], filled(NEW_ARRAY(bytes_type, size), size, step));
    }
    return sum;
}

/* Buffers of which only the start is used. */
static uint64_t sparse(void) {
    long count = scaled(3000);
    char **live = bench_new_table(count);
    for (long step = 0; step < 10 * count; step++)
        gc_write(live, &live[step % count], memset(NEW_ARRAY(bytes_type, object_size), 1, 2000));
    return live[0][0];
}

static uint64_t append(void) {
    uint64_t sum = 0;
    for (long round = scaled(4 * MIB) / clamp(object_size / 16, 1, 4 * MIB); round >= 0; round--) {
        uint64_t *numbers = NULL;
        long length = scaled(object_size) / 16;
        for (long i = 0; i <= length; i++) {
            numbers = bench_checked(gc_realloc_free(numbers, (i + 1) * 16));
            numbers[2 * i] = i + round;
        }
        sum = mix(sum, numbers[length / 2 * 2]);
    }
    return sum;
}

/* An array is copied into one of twice the size until it has 32 MB, and then dropped. */
static uint64_t doubling(void) {
    uint64_t sum = 0;
    for (int round = 0; round < 30; round++) {
        char *array = memset(NEW_ARRAY(bytes_type, 64), round, 64);
        for (long size = 64; size < scaled(32 * MIB); size *= 2) {
            array = memcpy(NEW_ARRAY(bytes_type, 2 * size), array, size);
            memset(array + size, round, size);
        }
        sum = mix(sum, array[100]);
    }
    return sum;
}

/* The program frees each buffer itself. */
static uint64_t freeing(void) {
    uint64_t sum = 0;
    long steps = clamp(scaled(8000 * MIB) / object_size, 1, scaled(5000000));
    for (long step = steps; step > 0; step--) {
        volatile char *buffer = bench_checked(gc_alloc_atomic(object_size));
        for (long at = 0; at < object_size; at += PAGE)
            buffer[at] = step;
        sum = mix(sum, buffer[0]);
        gc_free((void *)buffer);
    }
    return sum;
}

/* Thousands of holes are too small for half of the buffers that come after. */
static uint64_t holes(void) {
    long count = scaled(10000);
    void **live = bench_checked(gc_alloc(count * sizeof *live));
    for (long i = 0; i < count; i++)
        live[i] = memset(bench_checked(gc_alloc_atomic(45000)), 1, 100);
    for (long i = 0; i < count; i += 2)
        gc_free(live[i]), live[i] = NULL;
    for (long step = scaled(200000); step > 0; step--) {
        void *shorter = gc_alloc_atomic(45000), *longer = gc_alloc_atomic(110000);
        gc_free(bench_checked(shorter)), gc_free(bench_checked(longer));
    }
    return *(char *)live[1];
}

const struct shape buffer_shapes[] = {
    {"bytes", bytes},       {"pointers", pointers}, {"mixed", mixed},
    {"sparse", sparse},     {"append", append},     {"doubling", doubling},
    {"freeing", freeing},   {"holes", holes},       {0},
};
