/* What the interpreter asks of a collector. on_malloc.c, on_boehm.c and on_pinfold.c each answer,
 * and link-time optimisation inlines the answers. */
#ifndef MEMORY_H
#define MEMORY_H

#include "object.h"

void memory_start(void);

/* More slots of the value stack have come into use. */
void memory_add_stack(Value *slots, size_t count);

/* Called at calls and loops, where all that is in use is reachable from `vm` and the stack. */
void memory_poll(Value *top);

/* These set the kind. The caller sets every other member, of a new struct by plain stores. */
void *allocate(Kind kind, size_t size);
String *allocate_string(size_t length);
Closure *allocate_closure(size_t upvalue_count);
#define NEW(Type, kind) ((Type *)allocate(kind, sizeof(Type)))

void set_pointer(void *object, void *field, void *target);
void set_value(void *object, Value *field, Value value);
uint32_t identity_hash(void *object);

/* A buffer holds the values of one list or table. A new one is all zeroes. */
Value *new_buffer(size_t count);
Value *grow_buffer(Value *buffer, size_t count, size_t new_count);
void free_buffer(Value *buffer, size_t count);
void set_element(Value *buffer, size_t index, Value value);
void copy_elements(Value *buffer, size_t index, const Value *source, size_t count);

/* The places of the intern table. Each reads as null once its string has died. */
void **new_weak_strings(size_t count);
void free_weak_strings(void **strings);
void set_weak_string(void **strings, size_t index, String *string);

#endif
