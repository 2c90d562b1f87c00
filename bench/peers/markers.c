/* Preloaded over Boehm, to give it every core. GC_MARKERS only says how many markers there may be:
 * Boehm starts them when the program starts a thread, which many never do. This starts them as soon
 * as the program has initialised the collector in its own way, and reports how many run. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdbool.h>
#include <stdio.h>
#include <unistd.h>

static void *boehms(const char *name) {
    void *function = dlsym(RTLD_NEXT, name);
    if (!function) {
        dprintf(STDERR_FILENO, "markers.so: no library in the global scope has %s\n", name);
        _exit(1);
    }
    return function;
}

void GC_init(void) {
    static bool entered;
    bool first = !entered;
    entered = true;
    ((void (*)(void))boehms("GC_init"))();
    if (first) {
        ((void (*)(void))boehms("GC_start_mark_threads"))();
        int helpers = ((int (*)(void))boehms("GC_get_parallel"))();
        dprintf(STDERR_FILENO, "peer: markers=%d\n", helpers + 1);
    }
}
