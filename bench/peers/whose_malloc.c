/* Preloaded just before an allocator, to tell the runner which library serves malloc in each
 * process. The loader only warns of a library that it cannot preload, and goes on with glibc's. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static __attribute__((constructor)) void report(void) {
    Dl_info found;
    int known = dladdr(dlsym(RTLD_NEXT, "malloc"), &found);
    dprintf(STDERR_FILENO, "peer: malloc=%s\n", known ? basename(found.dli_fname) : "unknown");
}
