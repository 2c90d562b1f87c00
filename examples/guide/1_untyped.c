// A runtime whose objects are all untyped: gc_alloc stands where malloc stood.
#include "values.h"

struct list {
    size_t count, capacity;
    value *items;
};

static struct list *new_list(void) {
    struct list *list = gc_alloc(sizeof *list);
    EXPECT(list);
    return list;
}

static char *new_string(const char *text) {
    char *copy = gc_alloc_atomic(strlen(text) + 1);
    EXPECT(copy);
    return strcpy(copy, text);
}

static void append(struct list *list, value item) {
    if (list->count == list->capacity) {
        list->capacity = 2 * list->capacity + 4;
        list->items = gc_realloc_free(list->items, list->capacity * sizeof(value));
        EXPECT(list->items);
    }
    list->items[list->count++] = item;
}

enum { PLACES = 1024 };
static char dead[1]; // where a string was: a search goes on past it
static char **interned;

static void make_intern_table(void) {
    gc_type type = PINFOLD_ARRAY(char *, PINFOLD_CLEARED_TO(dead, PINFOLD_WEAK()));
    EXPECT(type && (interned = gc_new_array(type, PLACES)));
}

static char *intern(const char *text, size_t hash) {
    size_t place = hash % PLACES;
    for (char *known; (known = interned[place]); place = (place + 1) % PLACES)
        if (known != dead && strcmp(known, text) == 0)
            return known;
    char *string = new_string(text);
    gc_write(interned, &interned[place], string);
    return string;
}

struct module {
    struct list *exports;
};

int main(void) {
    define_values();
    make_intern_table();
    struct module *module = calloc(1, sizeof *module);
    EXPECT(module && gc_register_roots(module, sizeof *module) == 0);
    module->exports = new_list();

    char name[16];
    for (int i = 0; i < 200; i++) {
        sprintf(name, "name %d", i);
        char *string = intern(name, i);
        if (i % 2 == 0)
            append(module->exports, box(string));
    }
    gc_collect();

    int forgotten = 0;
    for (int i = 0; i < 200; i += 2) {
        sprintf(name, "name %d", i);
        EXPECT(box(intern(name, i)) == module->exports->items[i / 2]);
        forgotten += interned[i + 1] == dead;
    }
    EXPECT(forgotten >= 95); // a stale word on the stack may keep a few

    EXPECT(gc_unregister_roots(module, sizeof *module) == 0);
    free(module);
}
