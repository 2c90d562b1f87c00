// The plain model of the heap, and the types that the random programs use.
//
// Every object has a twin in malloc's memory, which the collector never sees and which is never
// freed. A lock for each twin makes a change to both one step for the other threads.
#ifndef PINFOLD_TEST_MODEL_H
#define PINFOLD_TEST_MODEL_H

#include "heap.h"

enum shape {
    STRUCT, ALIGNED, ARRAY, VALUES, TRACED, IMMUTABLE, BYTES, UNTYPED, ATOMIC,
    INTERIOR, INTERIORS, // a struct and an array whose fields point into their targets
    WEAK_ARRAY,          // of values, which are cleared to CLEARED
    WEAK_POINTERS,       // an array too
    MIXED,               // a struct with fields of every kind in turn
    INNER, // declared to hold only INNER
    OUTER, // declared to hold INNER and OUTER, so nothing reaches it but itself
    WEAK, LONG_WEAK, EPHEMERON,
    LASTING, // an ephemeron whose key is an immediate
    SHAPES
};

// An object's first word is its stamp. Each edge then takes two words: a number and a pointer.
struct twin {
    enum shape shape;
    gc_type type;
    unsigned version;     // part of the stamp, so that a stale copy of the object shows
    unsigned shifts;
    int has_identity;     // false for an immutable object that may be duplicated
    int seen_dead;        // a weak reference to it was cleared, or its finalizer ran
    int revived, finalizable;
    unsigned audit;
    uintptr_t hash;
    gc_handle witness; // an ephemeron outlasts finalizers, so a weak reference watches its key
    size_t degree;
    struct twin *edges[]; // of a weak reference, the target; of an ephemeron, key and value
};

struct reference {
    void *object;
    struct twin *twin;
};

#define NOTHING ((struct reference){NULL, NULL})
#define POINTER_TAG 2
#define IMMEDIATE_TAG 1
#define CLEARED (8 | IMMEDIATE_TAG)

enum { LOCKS = 31, VARIANTS = 6 };
static pthread_mutex_t locks[LOCKS];

static pthread_mutex_t *lock_of(const void *owner) { return &locks[(uintptr_t)owner / 16 % LOCKS]; }
static void lock(const void *owner) { pthread_mutex_lock(lock_of(owner)); }
static void unlock(const void *owner) { pthread_mutex_unlock(lock_of(owner)); }

static int is_opaque(const struct twin *twin) { return twin->shape >= WEAK; }
static size_t edge_offset(size_t edge) { return 16 + 16 * edge; }
static size_t object_size(size_t degree) { return 8 + 16 * degree; }
static uint64_t *edge_slot(void *object, size_t edge) { return (uint64_t *)object + 2 + 2 * edge; }
static uintptr_t stamp(const struct twin *twin) { return (uintptr_t)twin + twin->version % 32; }
static uint64_t filler(const struct twin *twin, size_t edge) { return ~((uintptr_t)twin + edge); }

static void trace_two_edges(void *object, gc_visitor *visitor) {
    gc_visit(visitor, edge_slot(object, 0));
    gc_visit_value(visitor, edge_slot(object, 1));
}

static size_t struct_degree(enum shape shape, size_t variant) {
    static const size_t degrees[VARIANTS] = {1, 2, 3, 4, 6, 40};
    return shape == TRACED ? 2 : degrees[variant];
}

static int is_array(enum shape shape) {
    return shape == ARRAY || shape == VALUES || shape == BYTES || shape == INTERIORS ||
           shape == WEAK_ARRAY || shape == WEAK_POINTERS;
}

static uint64_t field_kind(enum shape shape, size_t degree, size_t edge) {
    switch (shape) {
    case VALUES: return PINFOLD_FIELD_VALUE;
    case INTERIOR:
    case INTERIORS: return PINFOLD_FIELD_INTERIOR;
    case WEAK_ARRAY: return PINFOLD_FIELD_WEAK_VALUE;
    case WEAK_POINTERS: return PINFOLD_FIELD_WEAK;
    case MIXED: return PINFOLD_FIELD_POINTER + (degree + edge) % 5;
    case TRACED: return edge ? PINFOLD_FIELD_VALUE : PINFOLD_FIELD_POINTER;
    default: return PINFOLD_FIELD_POINTER;
    }
}

static uint64_t kind_of(const struct twin *twin, size_t edge) {
    return field_kind(twin->shape, twin->degree, edge);
}

static int is_weak(uint64_t kind) {
    return kind == PINFOLD_FIELD_WEAK || kind == PINFOLD_FIELD_WEAK_VALUE;
}

static int is_value(uint64_t kind) {
    return kind == PINFOLD_FIELD_VALUE || kind == PINFOLD_FIELD_WEAK_VALUE;
}

static uint64_t cleared(uint64_t kind) { return kind == PINFOLD_FIELD_WEAK_VALUE ? CLEARED : 0; }

// How far into `child` a field points.
static size_t displacement(uint64_t kind, const struct twin *child) {
    int inside = kind == PINFOLD_FIELD_INTERIOR && child && !is_opaque(child);
    return inside ? (uintptr_t)child / 16 % object_size(child->degree) : 0;
}

static gc_type define_by_fields(const char *name, enum shape shape, size_t variant) {
    size_t degree = is_array(shape) ? 0 : struct_degree(shape, variant), count = 0;
    gc_field fields[5];
    // The kinds repeat after five edges.
    for (; count < (degree ? degree : 1) && count < COUNT_OF(fields); count++) {
        uint64_t kind = field_kind(shape, degree, count);
        size_t repeats = degree ? (degree - count + 4) / 5 : 1;
        fields[count] = (gc_field){kind, edge_offset(count), repeats, 5 * 16, cleared(kind)};
    }
    return gc_define_fields(name, object_size(degree), degree ? 0 : 16, 0, 0, fields, count);
}

static gc_type define_type(enum shape shape, size_t variant) {
    static const size_t second_word[] = {8};
    char name[32];
    snprintf(name, sizeof name, "shape %d variant %zu", shape, variant);
    if (shape >= INTERIOR && shape <= MIXED)
        return define_by_fields(name, shape, variant);
    size_t offsets[40], degree = is_array(shape) ? 0 : struct_degree(shape, variant);
    for (size_t edge = 0; edge < degree; edge++)
        offsets[edge] = edge_offset(edge);
    gc_layout layout = {.struct_size = sizeof layout,
                        .name = name,
                        .size = object_size(degree),
                        .alignment = shape == ALIGNED ? 64 : 0,
                        .flags = shape == IMMUTABLE ? PINFOLD_IMMUTABLE : 0,
                        .pointer_offsets = offsets,
                        .pointer_count = shape == TRACED ? 0 : degree,
                        .element_size = is_array(shape) ? 16 : 0,
                        .element_pointer_offsets = second_word,
                        .element_pointer_count = shape == ARRAY,
                        .element_value_offsets = second_word,
                        .element_value_count = shape == VALUES,
                        .trace = shape == TRACED ? trace_two_edges : NULL};
    return gc_define_layout(&layout);
}

// Types are defined on first use, so also in the middle of a cycle. Returns 0 if memory is short.
static gc_type type_for(enum shape shape, size_t variant) {
    static gc_type types[SHAPES][VARIANTS];
    gc_type type = __atomic_load_n(&types[shape][variant], __ATOMIC_ACQUIRE);
    gc_type inner = shape == OUTER ? type_for(INNER, variant) : 0;
    if (type || (shape == OUTER && !inner))
        return type;
    lock(types);
    if (!(type = types[shape][variant]) && (type = define_type(shape, variant))) {
        gc_type targets[] = {type, inner};
        for (size_t edge = 0; shape >= INNER && edge < struct_degree(shape, variant); edge++)
            CHECK_EQ(gc_declare_field(type, edge_offset(edge), targets, 1 + (shape == OUTER)), 0);
        __atomic_store_n(&types[shape][variant], type, __ATOMIC_RELEASE);
    }
    unlock(types);
    return type;
}

static int may_hold(const struct twin *parent, size_t edge, const struct twin *child) {
    if (child && is_weak(kind_of(parent, edge)))
        return child->has_identity;
    if (!child || (parent->shape != INNER && parent->shape != OUTER))
        return 1;
    return child->type == parent->type ||
           (child->shape == INNER && child->degree == parent->degree);
}

#endif
