/* Finding the C library's own functions, behind the wrappers of the same names.
 *
 * The wrappers are exported by src/api/wrappers.rs, which also defines the pinfold_ functions that
 * they call. They are in C because cancellation and pthread_exit unwind through them.
 *
 * In a static program a wrapper has taken the function's name, and the linker has left the function
 * out. So each has a stand-in, which also serves where the C library is too old to have it.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Ends a static program whose link has no function of this name. */
_Noreturn void pinfold_missing(const char *name);
/* The C library's function, where src/api/malloc/binding.rs has put the wrapper in its place. */
void *pinfold_displaced(const char *name);

bool pinfold_is_static(void);
/* The C library's function, or null. */
void *pinfold_find(const char *name);

/* Each folder of src/os/clib/ defines these, and the stand-ins of the four functions that start and
 * end threads. The list of the C library's files ends with a null. */
extern const char *const pinfold_c_libraries[];
/* For the stand-ins: a system call during which the thread can be cancelled, and one that every
 * thread makes. */
long pinfold_cancellable(long call, const long arguments[6]);
int pinfold_in_every_thread(int call, unsigned long first, unsigned long second,
                            unsigned long third);
/* sigaction, past every wrapper. */
__typeof__(sigaction) pinfold_true_sigaction;
bool pinfold_wrappers_are_in_the_way(void);
/* Whether the C library keeps a program from blocking its own signals, whatever set it is given. */
extern const bool pinfold_guards_own_signals;

static inline void *real(void **cache, const char *name, void *stand_in) {
    void *found = __atomic_load_n(cache, __ATOMIC_RELAXED);
    if (found) return found;
    found = pinfold_find(name);
    if (!found) found = stand_in;
    __atomic_store_n(cache, found, __ATOMIC_RELAXED);
    return found;
}

#define STAND_IN(name) pinfold_stand_in_##name
#define DECLARE(name) static void *cached_##name; __typeof__(name) STAND_IN(name);
#define REAL(name) ((__typeof__(name) *)real(&cached_##name, #name, (void *)STAND_IN(name)))
#define RESOLVE(name) (void)REAL(name);

/* For a list of functions that must not find themselves in dlsym: it is not safe in a signal
 * handler or in the child of a vfork, and it waits for any dlopen, whose constructors may collect.
 */
#define RESOLVE_EARLY(LIST) \
    LIST(DECLARE) __attribute__((constructor)) static void resolve_early(void) { LIST(RESOLVE) }

/* For any other. musl's dlsym waits for a fork, which may be waiting for the caller. */
#ifdef __GLIBC__
#define CACHE(name) DECLARE(name)
#else
#define CACHE(name) \
    DECLARE(name) __attribute__((constructor)) static void resolve_##name(void) { RESOLVE(name) }
#endif

/* A function that a static C library has by a second name, which a shared one does not export. */
#define SECOND_NAME(name, second) \
    __typeof__(name) second __attribute__((weak, visibility("default")))
#define LINKED(second) (second ? second : (pinfold_missing(#second), second))
