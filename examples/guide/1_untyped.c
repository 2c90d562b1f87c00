// A runtime whose objects are all untyped: gc_alloc stands where malloc stood.
#include "expect.h"
#include <string.h>

struct pair {
    void *first;
    struct pair *rest;
};

static struct pair *cons(void *first, struct pair *rest) {
    struct pair *pair = gc_alloc(sizeof *pair);
    EXPECT(pair);
    pair->first = first;
    pair->rest = rest;
    return pair;
}

static char *new_string(const char *text) {
    char *copy = gc_alloc_atomic(strlen(text) + 1);
    EXPECT(copy);
    return strcpy(copy, text);
}

struct module {
    struct pair *exports;
};

int main(void) {
    struct module *module = calloc(1, sizeof *module);
    EXPECT(module && gc_register_roots(module, sizeof *module) == 0);
    module->exports = cons(new_string("print"), NULL);

    for (int i = 0; i < 100000; i++)
        cons(new_string("garbage"), NULL);
    gc_collect();
    EXPECT(strcmp(module->exports->first, "print") == 0);

    EXPECT(gc_unregister_roots(module, sizeof *module) == 0);
    free(module);
}
