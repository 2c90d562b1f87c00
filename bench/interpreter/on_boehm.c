/* Boehm's collector, tuned where an interpreter's author would tune it. */
#include "vm.h"

#include <gc/gc.h>
#include <gc/gc_mark.h>
#include <stdlib.h>

/* Far cheaper than a disappearing link for each string. */
static void forget_dead_strings(GC_EventType event) {
    if (event != GC_EVENT_MARK_END)
        return;
    for (size_t i = 0; i < vm.string_capacity; i++)
        if (vm.strings[i] && !GC_is_marked(vm.strings[i]))
            vm.strings[i] = NULL;
}

void memory_start(void) {
    GC_set_all_interior_pointers(0); /* or every object would be a byte longer */
    GC_INIT();
    GC_set_on_collection_event(forget_dead_strings);
}

void memory_add_stack(Value *slots, size_t count) { GC_add_roots(slots, slots + count); }

inline void memory_poll(Value *top) { (void)top; }

static inline void *of_kind(Kind kind, Object *object) {
    ((Object *)checked(object))->kind = kind;
    return object;
}

inline void *allocate(Kind kind, size_t size) { return of_kind(kind, GC_MALLOC(size)); }

inline String *allocate_string(size_t length) {
    return of_kind(STRING, GC_MALLOC_ATOMIC(sizeof(String) + length + 1));
}

inline Closure *allocate_closure(size_t upvalue_count) {
    return allocate(CLOSURE, sizeof(Closure) + upvalue_count * sizeof(Upvalue *));
}

inline void set_pointer(void *object, void *field, void *target) {
    (void)object;
    memcpy(field, &target, sizeof target);
}

inline void set_value(void *object, Value *field, Value value) { (void)object, *field = value; }

inline uint32_t identity_hash(void *object) { return hash_bits((uintptr_t)object); }

inline Value *new_buffer(size_t count) { return checked(GC_MALLOC(count * sizeof(Value))); }

inline Value *grow_buffer(Value *buffer, size_t count, size_t new_count) {
    (void)count;
    return checked(GC_REALLOC(buffer, new_count * sizeof(Value)));
}

inline void free_buffer(Value *buffer, size_t count) { (void)count, GC_FREE(buffer); }

inline void set_element(Value *buffer, size_t index, Value value) { buffer[index] = value; }

inline void copy_elements(Value *buffer, size_t index, const Value *source, size_t count) {
    memmove(buffer + index, source, count * sizeof(Value));
}

void **new_weak_strings(size_t count) { return checked(calloc(count, sizeof(void *))); }
void free_weak_strings(void **strings) { free(strings); }
inline void set_weak_string(void **strings, size_t index, String *string) {
    strings[index] = string;
}
