// Pairs become tagged. Strings stay as they were.
#include "expect.h"
#include <string.h>

struct pair {
    void *first;
    struct pair *rest;
};

static gc_type pair_type;

static void define_pair(void) {
    const size_t pointers[] = {offsetof(struct pair, first), offsetof(struct pair, rest)};
    pair_type = gc_define_struct("pair", sizeof(struct pair), pointers, 2);
    EXPECT(pair_type);
}

static struct pair *cons(void *first, struct pair *rest) {
    struct pair *pair = gc_new(pair_type);
    EXPECT(pair);
    pair->first = first; // new, and not yet stored anywhere: a plain store is right
    pair->rest = rest;
    return pair;
}

static void set_rest(struct pair *pair, struct pair *rest) {
    gc_write(pair, &pair->rest, rest);
}

static char *new_string(const char *text) {
    char *copy = gc_alloc_atomic(strlen(text) + 1);
    EXPECT(copy);
    return strcpy(copy, text);
}

int main(void) {
    define_pair();
    struct pair *head = cons("a literal lies outside the heap", NULL), *tail = head;
    for (int i = 0; i < 20000; i++) {
        set_rest(tail, cons(new_string("untyped"), NULL));
        tail = tail->rest;
    }
    gc_collect();

    int length = 0;
    for (struct pair *pair = head->rest; pair; pair = pair->rest)
        length += strcmp(pair->first, "untyped") == 0;
    EXPECT(length == 20000);
}
