// Writes past a block from malloc, after a collection: a fault that the checkers must still report.
#include <pinfold.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    (void)argv;
    volatile char **holder = gc_alloc(sizeof *holder);
    *holder = malloc(10);
    gc_collect();
    (*holder)[9 + argc] = 1;
    free((void *)*holder);
}
