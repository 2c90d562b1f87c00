/* The symbol table holds its symbols weakly, so one that the program no longer mentions is
 * collected. Only a symbol that names a global variable has to stay. */
#include "lisp.h"

#include <string.h>

/* A place that was never used has the hash zero. A search goes on past one whose symbol has died. */
struct place {
    struct symbol *symbol;
    size_t hash;
};

static gc_type table_type;
static struct place *table;
static size_t capacity, used;
static value globals = NIL;

static void insert(struct symbol *symbol, size_t hash) {
    size_t at = hash % capacity;
    while (table[at].hash)
        at = (at + 1) % capacity;
    table[at].hash = hash;
    gc_write(table, &table[at].symbol, symbol);
    used++;
}

/* Drops the places of dead symbols, and leaves room for as many new ones as there are live. */
static void rebuild(void) {
    struct place *old = table;
    size_t old_capacity = capacity, new_capacity = 4 * count_symbols() + 251;
    table = checked(gc_new_array(table_type, new_capacity));
    capacity = new_capacity;
    used = 0;
    for (size_t i = 0; i < old_capacity; i++) {
        struct symbol *symbol = old[i].symbol;
        if (symbol)
            insert(symbol, old[i].hash);
    }
}

size_t count_symbols(void) {
    size_t count = 0;
    for (size_t i = 0; i < capacity; i++)
        count += table[i].symbol != NULL;
    return count;
}

value intern(const char *name, size_t length) {
    size_t hash = 0;
    for (size_t i = 0; i < length; i++)
        hash = (hash + (unsigned char)name[i]) * 0x9e3779b97f4a7c15u;
    hash |= 1;
    for (size_t at = hash % capacity; table[at].hash; at = (at + 1) % capacity) {
        struct symbol *found = table[at].hash == hash ? table[at].symbol : NULL;
        if (found && found->name->length == length && memcmp(found->name->text, name, length) == 0)
            return (value)found;
    }

    if (2 * used >= capacity)
        rebuild();
    struct symbol *symbol = checked(gc_new(symbol_type));
    symbol->kind = SYMBOL;
    symbol->name = copy_string(name, length);
    symbol->global = UNBOUND;
    insert(symbol, hash);
    return (value)symbol;
}

void define_global(value name, value content) {
    struct symbol *symbol = (struct symbol *)name;
    if (symbol->global == UNBOUND)
        globals = cons(name, globals);
    gc_write_value(symbol, &symbol->global, content);
}

/* The root of an image. The symbols that only the table holds are left out of it. */
value export_symbols(void) {
    return cons(cons((value)table, globals), cons(from_integer(capacity), from_integer(used)));
}

void import_symbols(value state) {
    table = (struct place *)car(car(state));
    globals = cdr(car(state));
    capacity = as_integer(car(cdr(state)));
    used = as_integer(cdr(cdr(state)));
}

void start_symbols(void) {
    table_type = checked_type(PINFOLD_ARRAY(struct place, PINFOLD_WEAK(symbol)));
    rebuild();
}
