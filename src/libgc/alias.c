/* as-libgc.so: makes every way of asking for Boehm's library give pinfold, when it is preloaded.
 *
 * It has Boehm's soname, and the loader looks among the sonames of what is loaded before it
 * searches any directory. So it answers a dependency on libgc.so.1, whatever the program's RPATH,
 * and Boehm need not be installed. It defines nothing of Boehm's: dlsym on its handle goes on to
 * libpinfold, on which it depends. dlopen also takes other names and paths, hence the wrapper.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdbool.h>
#include <string.h>

#define SONAME "libgc.so.1"

/* The file is libgc.so, libgc.so.1 or libgc.so.1.*, in any directory. */
static bool names_boehm(const char *path) {
    const char *slash = strrchr(path, '/'), *name = slash ? slash + 1 : path;
    return strcmp(name, "libgc.so") == 0 || strcmp(name, SONAME) == 0 ||
           strncmp(name, SONAME ".", strlen(SONAME ".")) == 0;
}

void *dlopen(const char *path, int flags) {
    static void *(*cache)(const char *, int);
    void *(*next)(const char *, int) = __atomic_load_n(&cache, __ATOMIC_RELAXED);
    if (!next) {
        next = dlsym(RTLD_NEXT, "dlopen");
        __atomic_store_n(&cache, next, __ATOMIC_RELAXED);
    }
    /* This must compile to a jump. The loader takes the RPATH, $ORIGIN and the namespace from the
     * file that the return address lies in. */
    return next(path && names_boehm(path) ? SONAME : path, flags);
}
