/* The wrappers that only glibc has or needs, and its threads in a static program. */
#include "../../wrappers/real.h"
#include <poll.h>
#include <stdlib.h>
#include <threads.h>

/* Before 2.34 the threads have a library of their own. */
const char *const pinfold_c_libraries[] = {"libc.so.6", "libpthread.so.0", NULL};
const bool pinfold_guards_own_signals = true;

/* A weak reference makes the linker fetch nothing from libc.a, and a strong one would fail against
 * libc.so. These make it fetch the files with the second names. The last name is not referred to,
 * so it may stay undefined. */
void (*const pinfold_fetched[])(void) = {
    (void (*)(void))thrd_join, (void (*)(void))thrd_detach, (void (*)(void))thrd_exit,
    (void (*)(void))fork};
__asm__(".globl __pthread_create");

SECOND_NAME(pthread_create, __pthread_create_2_1);
SECOND_NAME(pthread_join, __pthread_join);
SECOND_NAME(pthread_detach, __pthread_detach);
SECOND_NAME(pthread_exit, __pthread_exit);
/* What thrd_join calls instead, from 2.31 to 2.33. */
int old_join(pthread_t, void **, clockid_t, const struct timespec *, bool waits);
SECOND_NAME(old_join, __pthread_clockjoin_ex);

int STAND_IN(pthread_create)(pthread_t *thread, const pthread_attr_t *attributes,
                             void *(*start)(void *), void *argument) {
    return LINKED(__pthread_create_2_1)(thread, attributes, start, argument);
}

int STAND_IN(pthread_join)(pthread_t thread, void **result) {
    if (__pthread_join) return __pthread_join(thread, result);
    return LINKED(__pthread_clockjoin_ex)(thread, result, CLOCK_REALTIME, NULL, true);
}

int STAND_IN(pthread_detach)(pthread_t thread) { return LINKED(__pthread_detach)(thread); }
void STAND_IN(pthread_exit)(void *result) { LINKED(__pthread_exit)(result); }

__typeof__(sigaction) __sigaction;

int pinfold_true_sigaction(int number, const struct sigaction *action, struct sigaction *old) {
    return __sigaction(number, action, old);
}

long pinfold_cancellable(long call, const long arguments[6]) {
    int type;
    pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, &type);
    long result = syscall(call, arguments[0], arguments[1], arguments[2], arguments[3],
                          arguments[4], arguments[5]);
    pthread_setcanceltype(type, &type);
    return result;
}

/* What _FORTIFY_SOURCE makes of ppoll. */
_Noreturn void __chk_fail(void);
__typeof__(ppoll) pinfold_ppoll;

int pinfold_ppoll_chk(struct pollfd *files, nfds_t count, const struct timespec *timeout,
                      const sigset_t *set, size_t room) {
    if (room / sizeof *files < count) __chk_fail();
    return pinfold_ppoll(files, count, timeout, set);
}

bool pinfold_handles_forks(void);
void pinfold_handle_forks(void);

/* What pthread_atfork calls. That function itself is linked into each of its callers. This is weak
 * because libc.a has it in one file with parts of fork. */
__attribute__((weak, visibility("default"))) int
__register_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void), void *module);

static bool lies_beside_malloc(void (*function)(void)) {
    Dl_info its, mallocs;
    return dladdr((void *)function, &its) && dladdr((void *)malloc, &mallocs) &&
           its.dli_fbase == mallocs.dli_fbase;
}

/* The library's own registration comes here only if the program's calls come to the wrappers. */
static bool in_the_way;

bool pinfold_wrappers_are_in_the_way(void) {
    return __atomic_load_n(&in_the_way, __ATOMIC_RELAXED) || pinfold_is_static();
}

/* Puts the library's handlers ahead of those of a module that is initialised before it. Only an
 * allocator's stay ahead, since ours wait for threads that may be in malloc; it registers them
 * when it is first used. A static program has no such module, and glibc's own function. */
int __register_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void),
                      void *module) {
    static void *cache;
    __atomic_store_n(&in_the_way, true, __ATOMIC_RELAXED);
    if (!pinfold_handles_forks() &&
        !lies_beside_malloc(prepare ? prepare : child ? child : parent)) {
        void *volatile first_use = malloc(1);
        free(first_use);
        pinfold_handle_forks();
    }
    __typeof__(__register_atfork) *glibcs = real(&cache, "__register_atfork", NULL);
    if (!glibcs) pinfold_missing("__register_atfork");
    return glibcs(prepare, parent, child, module);
}

/* A private structure. It buys setuid and its kin in a static program, which has no other way to
 * have every thread make a call. */
struct command {
    int call;
    unsigned long arguments[3];
    long room_for_glibc[8];
};
int broadcast(struct command *);
SECOND_NAME(broadcast, __nptl_setxid);

int pinfold_in_every_thread(int call, unsigned long first, unsigned long second,
                            unsigned long third) {
    struct command command = {.call = call, .arguments = {first, second, third}};
    return LINKED(__nptl_setxid)(&command);
}
