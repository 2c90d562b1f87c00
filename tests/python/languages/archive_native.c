// The native method of Archive.java: a library for Boehm in a process with another collector.
#define GC_THREADS
#include <gc.h>
#include <stdint.h>

enum { JNI_VERSION = 0x10008 };

struct cell {
    struct cell *next;
    long number;
    char filler[100];
};

int JNI_OnLoad(void *machine, void *reserved) {
    (void)machine, (void)reserved;
    GC_INIT();
    GC_allow_register_threads();
    return JNI_VERSION;
}

int64_t Java_Archive_sumOfList(void *environment, void *class, int32_t length) {
    (void)environment, (void)class;
    struct GC_stack_base base;
    GC_get_stack_base(&base);
    int entered = GC_register_my_thread(&base) == GC_SUCCESS;
    struct cell *list = NULL;
    for (long number = 1; number <= length; number++) {
        struct cell *cell = GC_malloc(sizeof *cell);
        cell->next = list, cell->number = number;
        list = cell;
    }
    int64_t sum = 0;
    for (; list; list = list->next)
        sum += list->number;
    if (entered)
        GC_unregister_my_thread();
    return sum;
}
