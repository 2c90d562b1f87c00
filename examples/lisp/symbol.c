/* The symbol table holds its symbols weakly, so one that the program no longer mentions is
 * collected. Only a symbol that names a global variable has to stay. */
#include "lisp.h"

#include <string.h>

struct entry {
    void *weak;
    struct entry *next;
    size_t hash;
};

static gc_type entry_type, buckets_type;
static struct entry **buckets;
static size_t bucket_count, entry_count;
static value globals = NIL;

static void insert(struct entry *entry) {
    struct entry **bucket = &buckets[entry->hash % bucket_count];
    gc_write(entry, &entry->next, *bucket);
    gc_write(buckets, bucket, entry);
    entry_count++;
}

/* Drops the entries of dead symbols, and leaves room for as many new ones as there are live. */
static void rebuild(void) {
    struct entry **old = buckets;
    size_t old_count = bucket_count;
    bucket_count = 2 * count_symbols() + 251;
    buckets = checked(gc_new_array(buckets_type, bucket_count));
    entry_count = 0;
    for (size_t i = 0; i < old_count; i++) {
        for (struct entry *entry = old[i], *next; entry; entry = next) {
            next = entry->next;
            if (gc_weak_get(entry->weak))
                insert(entry);
        }
    }
}

size_t count_symbols(void) {
    size_t count = 0;
    for (size_t i = 0; i < bucket_count; i++)
        for (struct entry *entry = buckets[i]; entry; entry = entry->next)
            count += gc_weak_get(entry->weak) != NULL;
    return count;
}

value intern(const char *name, size_t length) {
    size_t hash = 0;
    for (size_t i = 0; i < length; i++)
        hash = hash * 131 + (unsigned char)name[i];
    for (struct entry *entry = buckets[hash % bucket_count]; entry; entry = entry->next) {
        struct symbol *found = entry->hash == hash ? gc_weak_get(entry->weak) : NULL;
        if (found && found->name->length == length && memcmp(found->name->text, name, length) == 0)
            return (value)found;
    }

    if (entry_count >= bucket_count)
        rebuild();
    struct symbol *symbol = checked(gc_new(symbol_type));
    symbol->kind = SYMBOL;
    symbol->name = copy_string(name, length);
    symbol->global = UNBOUND;
    struct entry *entry = checked(gc_new(entry_type));
    entry->weak = checked(gc_weak_new(symbol));
    entry->hash = hash;
    insert(entry);
    return (value)symbol;
}

void define_global(value name, value content) {
    struct symbol *symbol = (struct symbol *)name;
    if (symbol->global == UNBOUND)
        globals = cons(name, globals);
    gc_write_value(symbol, &symbol->global, content);
}

void start_symbols(void) {
    const size_t links[] = {offsetof(struct entry, weak), offsetof(struct entry, next)};
    entry_type = checked_type(gc_define_struct("symbol entry", sizeof(struct entry), links, 2));
    buckets_type = checked_type(gc_define_array("symbol table", sizeof(void *), (size_t[]){0}, 1));
    rebuild();
}
