/* A program that allocates once. It has no harness: the whole process is what is measured. */
#include <pinfold.h>

int main(void) {
#ifdef ON_BOEHM
    GC_INIT();
#endif
    volatile char *object = gc_alloc(32);
    return !object || object[0]++ != 0;
}
