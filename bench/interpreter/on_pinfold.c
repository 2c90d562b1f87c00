/* pinfold, at the three stages of a port:
 *
 *   untyped   everything comes from gc_alloc
 *   half      TAGGED_OBJECTS: the buffers of lists and tables are still untyped
 *   tagged    TAGGED_OBJECTS and TAGGED_BUFFERS, and the value stack is a precise root
 */
#include "vm.h"

#include <pinfold.h>

static gc_type types[KINDS], buffer_type;

static void require(bool success) {
    if (!success)
        fail("%s", gc_last_error());
}

#define OFFSETS(...) (size_t[]){__VA_ARGS__}
#define COUNT(...) (sizeof(OFFSETS(__VA_ARGS__)) / sizeof(size_t))
#define POINTERS(...) .pointer_offsets = OFFSETS(__VA_ARGS__), .pointer_count = COUNT(__VA_ARGS__)
#define VALUES(...) .value_offsets = OFFSETS(__VA_ARGS__), .value_count = COUNT(__VA_ARGS__)
#define DEFINE(type, Type, ...)                                                                    \
    require((type = gc_define_layout(&(gc_layout){sizeof(gc_layout), .name = #Type, __VA_ARGS__})))

static void define_types(void) {
    DEFINE(types[STRING], String, .size = sizeof(String), .element_size = 1);
    DEFINE(types[FUNCTION], Function, .size = sizeof(Function),
           POINTERS(offsetof(Function, name), offsetof(Function, constants)));
    DEFINE(types[BUILTIN], Builtin, .size = sizeof(Builtin));
    DEFINE(types[CLOSURE], Closure, .size = sizeof(Closure), POINTERS(offsetof(Closure, function)),
           .element_size = sizeof(void *), .element_pointer_offsets = OFFSETS(0),
           .element_pointer_count = 1);
    DEFINE(types[UPVALUE], Upvalue, .size = sizeof(Upvalue), POINTERS(offsetof(Upvalue, below)),
           VALUES(offsetof(Upvalue, closed)));
    DEFINE(types[CLASS], Class, .size = sizeof(Class),
           POINTERS(offsetof(Class, name), offsetof(Class, methods.pairs)));
    DEFINE(types[INSTANCE], Instance, .size = sizeof(Instance),
           POINTERS(offsetof(Instance, class), offsetof(Instance, fields.pairs)));
    DEFINE(types[METHOD], Method, .size = sizeof(Method), POINTERS(offsetof(Method, closure)),
           VALUES(offsetof(Method, receiver)));
    DEFINE(types[LIST], List, .size = sizeof(List), POINTERS(offsetof(List, items)));
    DEFINE(types[MAP], Map, .size = sizeof(Map), POINTERS(offsetof(Map, table.pairs)));
    DEFINE(buffer_type, Buffer, .element_size = sizeof(Value), .element_value_offsets = OFFSETS(0),
           .element_value_count = 1);
}

void memory_start(void) {
    require(gc_define_values(TAG_MASK, (uint64_t[]){POINTER_TAG}, 1) == 0);
    if (TAGGED_OBJECTS)
        define_types();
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
                                  : gc_realloc(buffer, new_count * sizeof(Value)));
}

inline void free_buffer(Value *buffer, size_t count) { (void)buffer, (void)count; }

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

void **new_weak_strings(size_t count) { return checked(gc_alloc(count * sizeof(void *))); }

void free_weak_strings(void **strings) { (void)strings; }

inline String *get_weak_string(void **strings, size_t index) {
    return strings[index] ? gc_weak_get(strings[index]) : NULL;
}

inline void set_weak_string(void **strings, size_t index, String *string) {
    strings[index] = checked(gc_weak_new(string));
}
