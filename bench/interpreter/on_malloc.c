/* Mark and sweep over malloc. It collects when the heap has doubled, and only in memory_poll, so
 * the interpreter has no temporaries to protect. */
#include "vm.h"

#include <stdlib.h>

enum { LEAST_THRESHOLD = 1 << 20 };

static Object *newest;
static size_t bytes, threshold = LEAST_THRESHOLD;
static struct {
    Object **objects;
    size_t count, capacity;
} grey;

static inline void mark(void *pointer) {
    Object *object = pointer;
    if (!object || object->marked)
        return;
    object->marked = true;
    if (grey.count == grey.capacity) {
        grey.capacity = 2 * grey.capacity + 256;
        grey.objects = checked(realloc(grey.objects, grey.capacity * sizeof *grey.objects));
    }
    grey.objects[grey.count++] = object;
}

static void mark_values(const Value *values, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (is_object(values[i]))
            mark(unboxed(values[i]));
}

static size_t mark_table(const Table *table) {
    mark_values(table->pairs, 2 * (size_t)table->capacity);
    return 2 * sizeof(Value) * table->capacity;
}

/* Marks what the object points at, and returns its bytes with those of its buffer. */
static size_t scan(void *object) {
    switch ((Kind)((Object *)object)->kind) {
    case STRING:
        return sizeof(String) + ((String *)object)->length;
    case FUNCTION:
        mark(((Function *)object)->name);
        mark(((Function *)object)->constants);
        return sizeof(Function);
    case CLOSURE: {
        Closure *closure = object;
        mark(closure->function);
        for (int i = 0; i < closure->function->upvalue_count; i++)
            mark(closure->upvalues[i]);
        return sizeof *closure + closure->function->upvalue_count * sizeof(Upvalue *);
    }
    case UPVALUE:
        mark_values(&((Upvalue *)object)->closed, 1);
        mark(((Upvalue *)object)->below);
        return sizeof(Upvalue);
    case CLASS:
        mark(((Class *)object)->name);
        return sizeof(Class) + mark_table(&((Class *)object)->methods);
    case INSTANCE:
        mark(((Instance *)object)->class);
        return sizeof(Instance) + mark_table(&((Instance *)object)->fields);
    case METHOD:
        mark_values(&((Method *)object)->receiver, 1);
        mark(((Method *)object)->closure);
        return sizeof(Method);
    case LIST:
        mark_values(((List *)object)->items, ((List *)object)->count);
        return sizeof(List) + ((List *)object)->capacity * sizeof(Value);
    case MAP:
        return sizeof(Map) + mark_table(&((Map *)object)->table);
    default:
        return sizeof(Builtin);
    }
}

static Value *buffer_of(void *object) {
    switch (((Object *)object)->kind) {
    case CLASS: return ((Class *)object)->methods.pairs;
    case INSTANCE: return ((Instance *)object)->fields.pairs;
    case LIST: return ((List *)object)->items;
    case MAP: return ((Map *)object)->table.pairs;
    default: return NULL;
    }
}

static void sweep(void) {
    for (size_t i = 0; i < vm.string_capacity; i++)
        if (vm.strings[i] && !((Object *)vm.strings[i])->marked)
            vm.strings[i] = NULL;
    for (Object **link = &newest, *object; (object = *link);) {
        if (object->marked) {
            object->marked = false;
            link = &object->older;
        } else {
            *link = object->older;
            free(buffer_of(object));
            free(object);
        }
    }
}

static __attribute__((noinline)) void collect(const Value *top) {
    mark_values(vm.stack, top - vm.stack);
    mark(vm.globals);
    mark(vm.global_indexes);
    mark(vm.open_upvalues);
    mark(vm.init);
    for (bytes = 0; grey.count;)
        bytes += scan(grey.objects[--grey.count]);
    sweep();
    threshold = 2 * bytes < LEAST_THRESHOLD ? LEAST_THRESHOLD : 2 * bytes;
}

void memory_start(void) {}

void memory_add_stack(Value *slots, size_t count) { (void)slots, (void)count; }

inline void memory_poll(Value *top) {
    if (bytes > threshold)
        collect(top);
}

inline void *allocate(Kind kind, size_t size) {
    Object *object = checked(malloc(size));
    *object = (Object){.older = newest, .kind = kind};
    bytes += size;
    return newest = object;
}

inline String *allocate_string(size_t length) {
    return allocate(STRING, sizeof(String) + length + 1);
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

inline Value *new_buffer(size_t count) {
    bytes += count * sizeof(Value);
    Value *buffer = checked(malloc(count * sizeof(Value)));
    __asm__("" : "+r"(buffer)); /* or the compiler calls calloc, which bypasses glibc's cache */
    return memset(buffer, 0, count * sizeof(Value));
}

inline Value *grow_buffer(Value *buffer, size_t count, size_t new_count) {
    bytes += (new_count - count) * sizeof(Value);
    return checked(realloc(buffer, new_count * sizeof(Value)));
}

inline void free_buffer(Value *buffer, size_t count) {
    bytes -= count * sizeof(Value);
    free(buffer);
}

inline void set_element(Value *buffer, size_t index, Value value) { buffer[index] = value; }

inline void copy_elements(Value *buffer, size_t index, const Value *source, size_t count) {
    memmove(buffer + index, source, count * sizeof(Value));
}

void **new_weak_strings(size_t count) { return checked(calloc(count, sizeof(void *))); }
void free_weak_strings(void **strings) { free(strings); }
inline void set_weak_string(void **strings, size_t index, String *string) {
    strings[index] = string;
}
