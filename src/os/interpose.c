/* Wrappers around glibc's thread and signal functions, exported under glibc's names by
 * src/api/threads.rs. They are in C because cancellation and pthread_exit unwind through them.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/signalfd.h>
#include <threads.h>

struct launch {
    void *start, *argument;
};

int pinfold_stop_signal(void);
uintptr_t pinfold_launch_prepare(void *start, void *argument);
void pinfold_launch_cancel(uintptr_t ticket);
struct launch pinfold_launch_arrive(uintptr_t ticket);
void pinfold_result_keep(pthread_t thread, void *result);
void pinfold_result_drop(pthread_t thread, void *const *expected);
bool pinfold_handles_forks(void);
void pinfold_handle_forks(void);
_Noreturn void pinfold_missing(const char *name);

/* What pthread_atfork calls. That function itself is linked into each of its callers. */
int __register_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void),
                      void *module);

/* glibc's own function. It comes before this library in the search order when the library is
 * only a dependency of another. */
static void *real(void **cache, const char *name) {
    void *found = __atomic_load_n(cache, __ATOMIC_RELAXED);
    if (found) return found;
    found = dlsym(RTLD_NEXT, name);
    if (!found) {
        void *libc = dlopen("libc.so.6", RTLD_NOLOAD | RTLD_LAZY);
        found = libc ? dlsym(libc, name) : NULL;
    }
    if (!found) pinfold_missing(name);
    __atomic_store_n(cache, found, __ATOMIC_RELAXED);
    return found;
}

#define WRAPPED(X)                                                                               \
    X(pthread_create) X(pthread_exit) X(pthread_join) X(pthread_tryjoin_np)                      \
    X(pthread_timedjoin_np) X(pthread_clockjoin_np) X(pthread_detach) X(thrd_create)             \
    X(pthread_sigmask) X(sigprocmask) X(sigsuspend) X(sigwait) X(sigwaitinfo) X(sigtimedwait)    \
    X(signalfd) X(__register_atfork)
#define CACHE(name) static void *cached_##name;
WRAPPED(CACHE)
#define REAL(name) ((__typeof__(name) *)real(&cached_##name, #name))

/* Signal handlers call the mask functions, and must not find themselves in dlsym. Nor must a
 * collection that starts helpers: dlsym waits for any dlopen, whose constructors may collect. */
__attribute__((constructor)) static void resolve_early(void) {
    (void)REAL(pthread_create);
    (void)REAL(pthread_sigmask);
    (void)REAL(sigprocmask);
    (void)REAL(sigsuspend);
}

int pinfold_real_pthread_create(pthread_t *thread, const pthread_attr_t *attributes,
                                void *(*start)(void *), void *argument) {
    return REAL(pthread_create)(thread, attributes, start, argument);
}

static void *run_posix(void *ticket) {
    struct launch launch = pinfold_launch_arrive((uintptr_t)ticket);
    void *result = ((void *(*)(void *))launch.start)(launch.argument);
    pinfold_result_keep(pthread_self(), result);
    return result;
}

static int run_c11(void *ticket) {
    struct launch launch = pinfold_launch_arrive((uintptr_t)ticket);
    return ((thrd_start_t)launch.start)(launch.argument);
}

int pinfold_pthread_create(pthread_t *thread, const pthread_attr_t *attributes,
                           void *(*start)(void *), void *argument) {
    uintptr_t ticket = pinfold_launch_prepare((void *)start, argument);
    int error = REAL(pthread_create)(thread, attributes, run_posix, (void *)ticket);
    if (error) pinfold_launch_cancel(ticket);
    return error;
}

int pinfold_thrd_create(thrd_t *thread, thrd_start_t start, void *argument) {
    uintptr_t ticket = pinfold_launch_prepare((void *)start, argument);
    int outcome = REAL(thrd_create)(thread, run_c11, (void *)ticket);
    if (outcome != thrd_success) pinfold_launch_cancel(ticket);
    return outcome;
}

void pinfold_pthread_exit(void *result) {
    pinfold_result_keep(pthread_self(), result);
    REAL(pthread_exit)(result);
}

static int joined(int error, pthread_t thread, void *const *value, void **result) {
    if (error) return error;
    if (result) *result = *value;
    pinfold_result_drop(thread, value);
    return 0;
}

int pinfold_pthread_join(pthread_t thread, void **result) {
    void *value = NULL;
    return joined(REAL(pthread_join)(thread, &value), thread, &value, result);
}

int pinfold_pthread_tryjoin_np(pthread_t thread, void **result) {
    void *value = NULL;
    return joined(REAL(pthread_tryjoin_np)(thread, &value), thread, &value, result);
}

int pinfold_pthread_timedjoin_np(pthread_t thread, void **result, const struct timespec *until) {
    void *value = NULL;
    return joined(REAL(pthread_timedjoin_np)(thread, &value, until), thread, &value, result);
}

int pinfold_pthread_clockjoin_np(pthread_t thread, void **result, clockid_t clock,
                                 const struct timespec *until) {
    void *value = NULL;
    return joined(REAL(pthread_clockjoin_np)(thread, &value, clock, until), thread, &value, result);
}

int pinfold_pthread_detach(pthread_t thread) {
    /* First, because afterwards the id may already be another thread's. */
    pinfold_result_drop(thread, NULL);
    return REAL(pthread_detach)(thread);
}

static bool lies_beside_malloc(void (*function)(void)) {
    Dl_info its, mallocs;
    return dladdr((void *)function, &its) && dladdr((void *)malloc, &mallocs) &&
           its.dli_fbase == mallocs.dli_fbase;
}

/* Whether registrations come here, which under dlopen they do not. */
static bool sees_handlers;

bool pinfold_sees_fork_handlers(void) { return __atomic_load_n(&sees_handlers, __ATOMIC_RELAXED); }

/* Puts the library's handlers ahead of those of a module that is initialised before it. Only an
 * allocator's stay ahead, since ours wait for threads that may be in malloc; it registers them
 * when it is first used. */
int pinfold_register_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void),
                            void *module) {
    __atomic_store_n(&sees_handlers, true, __ATOMIC_RELAXED);
    if (!pinfold_handles_forks() &&
        !lies_beside_malloc(prepare ? prepare : child ? child : parent)) {
        void *volatile first_use = malloc(1);
        free(first_use);
        pinfold_handle_forks();
    }
    return REAL(__register_atfork)(prepare, parent, child, module);
}

/* A thread may neither block the stop signal nor wait for it. */
static const sigset_t *without_stop(const sigset_t *set, sigset_t *copy) {
    if (!set) return NULL;
    *copy = *set;
    sigdelset(copy, pinfold_stop_signal());
    return copy;
}

int pinfold_pthread_sigmask(int how, const sigset_t *set, sigset_t *old) {
    sigset_t copy;
    return REAL(pthread_sigmask)(how, how == SIG_UNBLOCK ? set : without_stop(set, &copy), old);
}

int pinfold_sigprocmask(int how, const sigset_t *set, sigset_t *old) {
    sigset_t copy;
    return REAL(sigprocmask)(how, how == SIG_UNBLOCK ? set : without_stop(set, &copy), old);
}

int pinfold_sigsuspend(const sigset_t *set) {
    sigset_t copy;
    return REAL(sigsuspend)(without_stop(set, &copy));
}

int pinfold_sigwait(const sigset_t *set, int *signal) {
    sigset_t copy;
    return REAL(sigwait)(without_stop(set, &copy), signal);
}

int pinfold_sigwaitinfo(const sigset_t *set, siginfo_t *info) {
    sigset_t copy;
    return REAL(sigwaitinfo)(without_stop(set, &copy), info);
}

int pinfold_sigtimedwait(const sigset_t *set, siginfo_t *info, const struct timespec *timeout) {
    sigset_t copy;
    return REAL(sigtimedwait)(without_stop(set, &copy), info, timeout);
}

int pinfold_signalfd(int descriptor, const sigset_t *set, int flags) {
    sigset_t copy;
    return REAL(signalfd)(descriptor, without_stop(set, &copy), flags);
}

/* Stable Rust has no weak references. */
__attribute__((weak, visibility("default"))) void *__asan_get_current_fake_stack(void);
__attribute__((weak, visibility("default"))) void *__asan_addr_is_in_fake_stack(void *, void *,
                                                                                void **, void **);
void *(*const pinfold_asan_current)(void) = __asan_get_current_fake_stack;
void *(*const pinfold_asan_locate)(void *, void *, void **, void **) = __asan_addr_is_in_fake_stack;
