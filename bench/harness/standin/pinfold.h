/* Every benchmark is written once, against pinfold.h. With this directory first on the include
 * path, the same source allocates from Boehm's collector (ON_BOEHM) or from a bump allocator that
 * never collects (ON_BUMP), as a program written for them would: a write is a plain store, and a
 * type with no pointers goes to GC_malloc_atomic. That memory is not zeroed, so no benchmark
 * relies on a pointer-free object starting as zeros. */
#ifndef STANDIN_PINFOLD_H
#define STANDIN_PINFOLD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(ON_BOEHM)
#define GC_THREADS
#include <gc.h>

static inline void *gc_alloc(size_t size) { return GC_MALLOC(size); }
static inline void *gc_alloc_atomic(size_t size) { return GC_MALLOC_ATOMIC(size); }
static inline void *gc_realloc_free(void *object, size_t size) { return GC_REALLOC(object, size); }
static inline void gc_free(void *object) { GC_FREE(object); }

static inline int gc_set_finalizer(void *object, GC_finalization_proc run, void *data, int flags) {
    (void)flags;
    GC_REGISTER_FINALIZER_NO_ORDER(object, run, data, NULL, NULL);
    return 0;
}
#elif defined(ON_BUMP)
extern _Thread_local char *bump_cursor, *bump_limit;
void bump_refill(size_t size);

static inline void *gc_alloc(size_t size) {
    size = (size + 7) & ~(size_t)7;
    if (__builtin_expect(size > (size_t)(bump_limit - bump_cursor), 0))
        bump_refill(size);
    void *object = bump_cursor;
    bump_cursor += size;
    return object;
}
#define gc_alloc_atomic gc_alloc
#endif

/* A type is its own description: the fixed size, the element size, and whether to scan it. */
typedef uint64_t gc_type;
#define STANDIN_SCANNED (UINT64_C(1) << 63)

static inline gc_type standin_type(size_t size, size_t element_size, bool scanned) {
    return size | element_size << 32 | (scanned ? STANDIN_SCANNED : 0);
}

static inline void *gc_new_array(gc_type type, size_t length) {
    size_t size = (uint32_t)type + ((type & ~STANDIN_SCANNED) >> 32) * length;
    return type & STANDIN_SCANNED ? gc_alloc(size) : gc_alloc_atomic(size);
}

#define gc_new(type) gc_new_array(type, 0)
#define gc_write(object, slot, value) ((void)(object), (void)(*(slot) = (value)))
#define gc_write_value gc_write
#define gc_write_range(object, to, from, size) ((void)(object), memmove(to, from, size), 0)

#define gc_define_struct(name, size, offsets, count) ((void)(offsets), standin_type(size, 0, count))
#define gc_define_array(name, size, offsets, count) ((void)(offsets), standin_type(0, size, count))

#define PINFOLD_IMMUTABLE 1
#define PINFOLD_VALUES 2
typedef struct gc_layout {
    const char *name;
    size_t struct_size, size, element_size;
    uint64_t flags;
    const size_t *pointer_offsets, *value_offsets, *element_pointer_offsets, *element_value_offsets;
    size_t pointer_count, value_count, element_pointer_count, element_value_count;
} gc_layout;

static inline gc_type gc_define_layout(const gc_layout *layout) {
    return standin_type(layout->size, layout->element_size,
                        layout->pointer_count || layout->value_count ||
                            layout->element_pointer_count || layout->element_value_count);
}

/* A weak field is strong here. No benchmark depends on one's being cleared. */
#define PINFOLD_POINTER(...) 1
#define PINFOLD_VALUE(...) 1
#define PINFOLD_WEAK(...) 1
#define STANDIN_ANY(...) (sizeof((char[]){0, __VA_ARGS__}) > 1)
#define PINFOLD_STRUCT(type, ...) standin_type(sizeof(type), 0, STANDIN_ANY(__VA_ARGS__))
#define PINFOLD_ARRAY(type, ...) standin_type(0, sizeof(type), STANDIN_ANY(__VA_ARGS__))
#define PINFOLD_FLEXIBLE(type, last, ...) \
    standin_type(offsetof(type, last), sizeof(((type *)0)->last[0]), STANDIN_ANY(__VA_ARGS__))

/* Tags need no declaring, and the benchmarks' precise roots are globals, which Boehm scans. */
#define gc_define_values(mask, tags, count) ((void)(tags), 0)
#define gc_register_precise_roots(slots, count, flags) 0
#define gc_image_name(name, address) 0
#define gc_private_nursery(enable) 0
#define gc_keep_alive(object) __asm__ volatile("" : : "r"(object))
#define gc_last_error() "out of memory"

void gc_collect(void);
void *gc_weak_new(void *target);
static inline void *gc_weak_get(void *weak) { return *(void **)weak; }

/* Fibers, on one thread. One lives until it is freed, whatever happens to its owner. */
typedef uint64_t gc_fiber;
gc_fiber gc_fiber_new(void *stack, size_t size, void *argument);
int gc_fiber_switch(gc_fiber to, void (*jump)(void *data), void *data);
int gc_fiber_free(gc_fiber fiber);
#define gc_fiber_set_owner(fiber, owner) 0

#endif
