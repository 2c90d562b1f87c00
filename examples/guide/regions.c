// Two scripts, each in a region of its own. The greedy one is stopped, and the other is not harmed.
#include "expect.h"
#include <pinfold.h>
#include <stdio.h>

static void run(const char *name, void (*script)(void)) {
    gc_region region = gc_region_new(name, 8 << 20);
    EXPECT(region != 0);
    gc_region before = gc_region_enter(region);
    script();
    gc_region_enter(before);
    printf("%s used %zu bytes", name, gc_region_bytes(region));
    printf(", and left %td\n", gc_region_close(region));
}

static void *volatile kept;

static void modest(void) {
    for (int i = 0; i < 100000; i++)
        EXPECT(kept = gc_alloc(256));
}

static void greedy(void) {
    void **list = NULL;
    for (void **cell; (cell = gc_alloc(4096)); list = cell)
        *cell = list;
    puts(gc_last_error());
    gc_keep_alive(list);
}

int main(void) {
    run("greedy", greedy);
    run("modest", modest);
    EXPECT(gc_region_of(kept) == 0);
}
