/* Finding the C library's own functions, behind the wrappers of the same names.
 *
 * The wrappers are exported by src/api/wrappers.rs, which also defines the pinfold_ functions that
 * they call. They are in C because cancellation and pthread_exit unwind through them.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdbool.h>
#include <stddef.h>

_Noreturn void pinfold_missing(const char *name);
/* The C library's function, where src/api/malloc/binding.rs has put the wrapper in its place. */
void *pinfold_displaced(const char *name);

/* The C library comes before this one in the search order when this is only a dependency of
 * another. */
static inline void *real(void **cache, const char *name) {
    void *found = __atomic_load_n(cache, __ATOMIC_RELAXED);
    if (found) return found;
    found = dlsym(RTLD_NEXT, name);
    if (!found) {
        void *libc = dlopen("libc.so.6", RTLD_NOLOAD | RTLD_LAZY);
        found = libc ? dlsym(libc, name) : NULL;
    }
    if (!found) pinfold_missing(name);
    void *displaced = pinfold_displaced(name);
    if (displaced) found = displaced;
    __atomic_store_n(cache, found, __ATOMIC_RELAXED);
    return found;
}

#define CACHE(name) static void *cached_##name;
#define REAL(name) ((__typeof__(name) *)real(&cached_##name, #name))
#define RESOLVE(name) (void)REAL(name);

/* For a list of functions that must not find themselves in dlsym: it is not safe in a signal
 * handler or in the child of a vfork, and it waits for any dlopen, whose constructors may collect.
 */
#define RESOLVE_EARLY(LIST) \
    LIST(CACHE) __attribute__((constructor)) static void resolve_early(void) { LIST(RESOLVE) }
