/* pinfold, at the three stages of a port:
 *
 *   untyped   everything but the intern table comes from gc_alloc
 *   half      TAGGED_OBJECTS: the buffers of lists and tables are still untyped
 *   tagged    TAGGED_OBJECTS and TAGGED_BUFFERS, and the value stack is a precise root
 */
#include "vm.h"

#include <pinfold.h>
#include <stdio.h>

static gc_type types[KINDS], buffer_type, weak_type;

static void require(bool success) {
    if (!success)
        fail("%s", gc_last_error());
}

static void define_types(void) {
    types[STRING] = PINFOLD_FLEXIBLE(String, text);
    types[FUNCTION] = PINFOLD_STRUCT(Function, PINFOLD_POINTER(name, constants));
    types[BUILTIN] = PINFOLD_STRUCT(Builtin);
    types[CLOSURE] = PINFOLD_FLEXIBLE(Closure, upvalues, PINFOLD_POINTER(function, upvalues[0]));
    types[UPVALUE] = PINFOLD_STRUCT(Upvalue, PINFOLD_INTERIOR(place), PINFOLD_VALUE(closed),
                                    PINFOLD_POINTER(below));
    types[CLASS] = PINFOLD_STRUCT(Class, PINFOLD_POINTER(name, methods.pairs));
    types[INSTANCE] = PINFOLD_STRUCT(Instance, PINFOLD_POINTER(class, fields.pairs));
    types[METHOD] = PINFOLD_STRUCT(Method, PINFOLD_VALUE(receiver), PINFOLD_POINTER(closure));
    types[LIST] = PINFOLD_STRUCT(List, PINFOLD_POINTER(items));
    types[MAP] = PINFOLD_STRUCT(Map, PINFOLD_POINTER(table.pairs));
    for (Kind kind = 0; kind < KINDS; kind++)
        require(types[kind]);
}

static int count_object(void *count, void *object) {
    (void)object;
    ++*(size_t *)count;
    return 0;
}

static int explain_full_heap(void *data, size_t size) {
    (void)data, (void)size;
    size_t instances = 0;
    if (gc_walk(types[INSTANCE], count_object, &instances) == 0)
        fprintf(stderr, "the script holds %zu instances\n", instances);
    return 0;
}

void memory_start(void) {
    require(gc_define_values(TAG_MASK, (uint64_t[]){POINTER_TAG}, 1) == 0);
    require((weak_type = PINFOLD_ARRAY(String *, PINFOLD_WEAK())));
    if (TAGGED_OBJECTS) {
        define_types();
        gc_on_out_of_memory(explain_full_heap, NULL);
    }
    if (TAGGED_BUFFERS)
        require((buffer_type = PINFOLD_ARRAY(Value, PINFOLD_VALUE())));
}

void memory_add_stack(Value *slots, size_t count) {
    if (TAGGED_BUFFERS)
        require(gc_register_precise_roots(slots, count, PINFOLD_VALUES) == 0);
    else
        require(gc_register_roots(slots, count * sizeof *slots) == 0);
}

inline void memory_poll(Value *top) { (void)top; }

static inline void *of_kind(Kind kind, Object *object) {
    ((Object *)checked(object))->kind = kind;
    return object;
}

inline void *allocate(Kind kind, size_t size) {
    return of_kind(kind, TAGGED_OBJECTS ? gc_new(types[kind]) : gc_alloc(size));
}

inline String *allocate_string(size_t length) {
    return of_kind(STRING, TAGGED_OBJECTS ? gc_new_array(types[STRING], length + 1)
                                          : gc_alloc_atomic(sizeof(String) + length + 1));
}

inline Closure *allocate_closure(size_t upvalue_count) {
    size_t size = sizeof(Closure) + upvalue_count * sizeof(Upvalue *);
    return of_kind(CLOSURE,
                   TAGGED_OBJECTS ? gc_new_array(types[CLOSURE], upvalue_count) : gc_alloc(size));
}

inline void set_pointer(void *object, void *field, void *target) {
    if (TAGGED_OBJECTS)
        gc_write(object, field, target);
    else
        memcpy(field, &target, sizeof target);
}

inline void set_value(void *object, Value *field, Value value) {
    if (TAGGED_OBJECTS)
        gc_write_value(object, field, value);
    else
        *field = value;
}

inline uint32_t identity_hash(void *object) {
    return TAGGED_OBJECTS ? gc_hash(object) : hash_bits((uintptr_t)object);
}

inline Value *new_buffer(size_t count) {
    return checked(TAGGED_BUFFERS ? gc_new_array(buffer_type, count)
                                  : gc_alloc(count * sizeof(Value)));
}

inline Value *grow_buffer(Value *buffer, size_t count, size_t new_count) {
    (void)count;
    return checked(TAGGED_BUFFERS ? gc_resize_array(buffer, new_count)
                                  : gc_realloc_free(buffer, new_count * sizeof(Value)));
}

inline void free_buffer(Value *buffer, size_t count) {
    (void)count;
    if (!TAGGED_BUFFERS)
        gc_free(buffer);
}

inline void set_element(Value *buffer, size_t index, Value value) {
    if (TAGGED_BUFFERS)
        gc_write_value(buffer, &buffer[index], value);
    else
        buffer[index] = value;
}

inline void copy_elements(Value *buffer, size_t index, const Value *source, size_t count) {
    if (TAGGED_BUFFERS)
        require(gc_write_range(buffer, buffer + index, source, count * sizeof(Value)) == 0);
    else
        memmove(buffer + index, source, count * sizeof(Value));
}

void **new_weak_strings(size_t count) { return checked(gc_new_array(weak_type, count)); }

void free_weak_strings(void **strings) { (void)strings; }

inline void set_weak_string(void **strings, size_t index, String *string) {
    gc_write(strings, &strings[index], string);
}
