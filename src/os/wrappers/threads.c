/* Starting and joining threads. */
#include "real.h"
#include <pthread.h>
#include <stdint.h>
#include <threads.h>

struct launch {
    void *start, *argument;
};

/* The ticket is zero for a thread that is none of the collector's business. */
uintptr_t pinfold_launch_prepare(void *start, void *argument);
void pinfold_launch_cancel(uintptr_t ticket);
struct launch pinfold_launch_arrive(uintptr_t ticket);
void pinfold_result_keep(pthread_t thread, void *result);
void pinfold_result_drop(pthread_t thread, void *const *expected);

/* Only glibc has it. */
int pthread_clockjoin_np(pthread_t thread, void **result, clockid_t clock,
                         const struct timespec *until);

#define EARLY(X) X(pthread_create)
RESOLVE_EARLY(EARLY)
CACHE(pthread_exit) CACHE(pthread_join) CACHE(pthread_tryjoin_np) CACHE(pthread_timedjoin_np)
CACHE(pthread_clockjoin_np) CACHE(pthread_detach) CACHE(thrd_create)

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
    if (!ticket) return REAL(pthread_create)(thread, attributes, start, argument);
    int error = REAL(pthread_create)(thread, attributes, run_posix, (void *)ticket);
    if (error) pinfold_launch_cancel(ticket);
    return error;
}

int pinfold_thrd_create(thrd_t *thread, thrd_start_t start, void *argument) {
    uintptr_t ticket = pinfold_launch_prepare((void *)start, argument);
    if (!ticket) return REAL(thrd_create)(thread, start, argument);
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

/* These three call the functions as a program would, so that a sanitizer sees them. The wrappers
 * may then come next, or not be in the way at all. */
int pinfold_start_thread(pthread_t *thread, const pthread_attr_t *attributes,
                         void *(*start)(void *), void *argument) {
    return pthread_create(thread, attributes, start, argument);
}

int pinfold_boehm_join(pthread_t thread, void **result) {
    void *value = NULL;
    return joined(pthread_join(thread, &value), thread, &value, result);
}

int pinfold_boehm_detach(pthread_t thread) {
    pinfold_result_drop(thread, NULL);
    return pthread_detach(thread);
}
