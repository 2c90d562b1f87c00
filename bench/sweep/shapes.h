/* The sweep is one program with many small shapes, of which its first argument names one. */
#ifndef SHAPES_H
#define SHAPES_H

#include "bench.h"

#define KIB 1024L
#define MIB (1024 * KIB)

struct shape {
    const char *name;
    /* Returns the checksum. */
    uint64_t (*run)(void);
};

/* Each list ends with an empty entry. */
extern const struct shape buffer_shapes[], structure_shapes[], thread_shapes[], porting_shapes[];

/* The option `size`, for the shapes that take one. */
extern long object_size;

/* A count of work, or a small part of it for a quick run. */
long scaled(long usual);

static inline long clamp(long value, long least, long most) {
    return value < least ? least : value > most ? most : value;
}

struct cell {
    struct cell *next;
    uint64_t value;
};

extern gc_type cell_type, bytes_type;

static inline struct cell *new_cell(struct cell *next, uint64_t value) {
    struct cell *cell = NEW(cell_type);
    cell->next = next;
    cell->value = value;
    return cell;
}

static inline uint64_t sum_of(const struct cell *list) {
    uint64_t sum = 0;
    for (; list; list = list->next)
        sum = mix(sum, list->value);
    return sum;
}

#endif
