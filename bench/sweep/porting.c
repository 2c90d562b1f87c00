/* Shapes that cost a port something and may give it nothing: tagged objects that untyped containers
 * pin, and stores that allocate nothing and so pay for the barrier alone. */
#include "shapes.h"

/* An untyped table of `size` tagged objects, which are replaced at random. */
static uint64_t half_table(void) {
    long length = scaled(object_size);
    struct cell **cells = bench_checked(gc_alloc(length * sizeof *cells));
    uint64_t sum = 0, random = 1;
    for (long step = scaled(5000000); step > 0; step--) {
        struct cell **slot = &cells[random_below(&random, length)];
        sum += sum_of(*slot);
        *slot = new_cell(NULL, step);
    }
    return sum;
}

/* Untyped vectors double until they hold `size` tagged objects. Only the last few are kept. */
static uint64_t half_vectors(void) {
    enum { KEPT = 4 };
    long length = scaled(object_size);
    struct cell ***recent = bench_checked(gc_alloc(KEPT * sizeof *recent));
    uint64_t sum = 0;
    for (long round = 0; round < KEPT + scaled(5000000) / length; round++) {
        struct cell **vector = NULL;
        for (long used = 0, room = 0; used < length; used++) {
            if (used == room) {
                room = room ? 2 * room : 4;
                vector = bench_checked(gc_realloc_free(vector, room * sizeof *vector));
            }
            vector[used] = new_cell(NULL, round + used);
        }
        struct cell **oldest = recent[round % KEPT];
        for (long i = 0; oldest && i < length; i++)
            sum = mix(sum, oldest[i]->value);
        recent[round % KEPT] = vector;
    }
    return sum;
}

/* A tagged array of distinct objects, all of which have survived a full collection. */
static struct cell **old_cells(long length) {
    struct cell **cells = bench_new_table(length);
    for (long i = 0; i < length; i++) {
        struct cell *cell = new_cell(NULL, i);
        gc_write(cells, &cells[i], cell);
    }
    gc_collect();
    return cells;
}

static uint64_t order_of(struct cell **cells, long length) {
    uint64_t sum = 0;
    for (long i = 0; i < length; i++)
        sum = mix(sum, cells[i]->value);
    return sum;
}

/* Random pairs among `size` old objects change places. */
static uint64_t swaps(void) {
    long length = scaled(object_size);
    struct cell **cells = old_cells(length);
    uint64_t random = 1;
    for (long step = scaled(20000000); step > 0; step--) {
        struct cell **here = &cells[random_below(&random, length)];
        struct cell **there = &cells[random_below(&random, length)], *held = *here;
        gc_write(cells, here, *there);
        gc_write(cells, there, held);
    }
    return order_of(cells, length);
}

/* A random one of `size` old objects goes to the front, and those before it shift along. */
static uint64_t shifts(void) {
    long length = object_size;
    struct cell **cells = old_cells(length);
    uint64_t random = 1;
    for (long step = clamp(scaled(1000 * MIB) / length, 1, scaled(5000000)); step > 0; step--) {
        size_t before = random_below(&random, length);
        struct cell *chosen = cells[before];
        if (gc_write_range(cells, cells + 1, cells, before * sizeof *cells) != 0)
            bench_fail(gc_last_error());
        gc_write(cells, &cells[0], chosen);
    }
    return order_of(cells, length);
}

const struct shape porting_shapes[] = {
    {"half-table", half_table}, {"half-vectors", half_vectors},
    {"swaps", swaps},           {"shifts", shifts},
    {0},
};
