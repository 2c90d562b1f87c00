/* The objects of the language. */
#ifndef OBJECT_H
#define OBJECT_H

#include "value.h"

#include <stddef.h>

typedef enum {
    STRING,
    FUNCTION,
    BUILTIN,
    CLOSURE,
    UPVALUE,
    CLASS,
    INSTANCE,
    METHOD,
    LIST,
    MAP,
    KINDS
} Kind;

typedef struct Object {
#ifdef ON_MALLOC
    struct Object *older;
    bool marked;
#endif
    uint8_t kind;
} Object;

/* Every string is interned, so equal strings are the same object. */
typedef struct {
    Object object;
    uint32_t hash, length;
    char text[];
} String;

typedef struct {
    Object object;
    uint32_t count, capacity;
    Value *items;
} List;

/* Open addressing. `pairs` has a key and a value for each place, and a free place is all zeroes. */
typedef struct {
    uint32_t count, capacity;
    Value *pairs;
} Table;

typedef struct {
    Object object;
    Table table;
} Map;

typedef struct {
    Object object;
    uint8_t arity, upvalue_count;
    uint32_t length;
    uint32_t *code, *lines; /* from malloc, and never freed: the source has only so many */
    String *name;
    List *constants;
} Function;

typedef struct {
    Object object;
    uint8_t arity;
    Value (*run)(Value *arguments);
} Builtin;

/* A captured variable. It lies on the stack until its block ends, and in `closed` from then on. */
typedef struct Upvalue {
    Object object;
    Value *place;
    Value closed;
    struct Upvalue *below;
} Upvalue;

typedef struct {
    Object object;
    Function *function;
    Upvalue *upvalues[];
} Closure;

typedef struct {
    Object object;
    String *name;
    Table methods;
} Class;

typedef struct {
    Object object;
    Class *class;
    Table fields;
} Instance;

/* A method that was taken from its instance, to be called later. */
typedef struct {
    Object object;
    Value receiver;
    Closure *closure;
} Method;

static inline bool is_a(Kind kind, Value value) {
    return is_object(value) && ((Object *)unboxed(value))->kind == kind;
}

/* strings.c */
String *intern(const char *text, size_t length);
String *concatenate(const String *left, const String *right);

/* containers.c. A table lies inside an object, its `owner`. */
List *new_list(size_t capacity);
void list_push(List *list, Value item);
void list_insert(List *list, size_t index, Value item);
Value list_remove(List *list, size_t index);
Value *table_find(const Table *table, Value key);
Value *table_find_name(const Table *table, const String *name);
void table_set(void *owner, Table *table, Value key, Value value);
void table_set_name(void *owner, Table *table, String *name, Value value);
bool table_remove(Table *table, Value key);
List *table_keys(const Table *table);

#endif
