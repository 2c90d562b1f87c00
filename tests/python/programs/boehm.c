/* A program that knows only Boehm's collector. */
#include <gc.h>
#include <stdio.h>
#include <string.h>

int main(void) {
    GC_INIT();
    char *text = strcpy(GC_MALLOC_ATOMIC(8), "kept");
    GC_gcollect();
    puts(text);
    return 0;
}
