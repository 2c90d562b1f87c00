/* What every benchmark shares. A benchmark takes NAME=NUMBER arguments, and `quick` for sizes that
 * only check it. It prints lines of "name value"; `checksum` must not depend on the collector. */
#ifndef BENCH_H
#define BENCH_H

#include <pinfold.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Call these in order: init, each option, start, finish. Start and finish bound the time. */
void bench_init(int argc, char **argv);
long bench_option(const char *name, long usual, long quick);
void bench_start(void);
int bench_finish(uint64_t checksum);

/* Marks a moment when the most data is live. With live=1, collects there and reports the size. */
void bench_peak(void);

void bench_report(const char *name, double figure);
_Noreturn void bench_fail(const char *message);
uint64_t bench_now_ns(void);
double bench_resident_bytes(void);
double bench_median(double *samples, size_t count);

/* Runs `work` on `count` threads, giving each its index, and mixes what they return. */
uint64_t bench_on_threads(long count, uint64_t (*work)(long index));

/* A tagged array of pointers. */
void *bench_new_table(size_t length);

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define OFFSETS(...) ((const size_t[]){__VA_ARGS__})

/* DEFINE_STRUCT(node, offsetof(struct node, next), ...) */
#define DEFINE_STRUCT(tag, ...)                                                                    \
    gc_define_struct(#tag, sizeof(struct tag), OFFSETS(__VA_ARGS__), COUNT(OFFSETS(__VA_ARGS__)))

static inline void *bench_checked(void *object) {
    if (__builtin_expect(!object, 0))
        bench_fail("out of memory");
    return object;
}
#define NEW(type) bench_checked(gc_new(type))
#define NEW_ARRAY(type, length) bench_checked(gc_new_array(type, length))

static inline uint64_t mix(uint64_t sum, uint64_t item) {
    sum = (sum ^ item) * UINT64_C(0x9e3779b97f4a7c15);
    return sum ^ sum >> 32;
}

/* The next number in [0, bound) of the sequence that `*state` seeds; the bound fits in 32 bits. */
static inline uint64_t random_below(uint64_t *state, uint64_t bound) {
    *state = *state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return (*state >> 32) * bound >> 32;
}

#endif
