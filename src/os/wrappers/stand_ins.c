/* The wrapped functions of signals and threads, made from system calls and from the functions that
 * a static program still has. real.h says when they serve. */
#include "real.h"
#include <poll.h>
#include <stdint.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <threads.h>
#include <time.h>

#ifndef SYS_epoll_pwait2
#define SYS_epoll_pwait2 441
#endif

#define KERNELS_SET sizeof(uint64_t)
#define FIRST_OF_THE_LIBRARYS_SIGNALS 32

__typeof__(pthread_create) STAND_IN(pthread_create);
__typeof__(pthread_join) STAND_IN(pthread_join);

#define CANCELLABLE(call, ...) pinfold_cancellable(call, (long[6]){__VA_ARGS__})

/* The kernel changes some timeouts that POSIX calls constant. */
#define COPY_OF(time) (time ? (long)&(struct timespec){time->tv_sec, time->tv_nsec} : 0)

/* The error of a call that has just returned `result`, with errno put back to `saved`. */
static int error_of(long result, int saved) {
    int error = result < 0 ? errno : 0;
    errno = saved;
    return error;
}

int STAND_IN(sigprocmask)(int how, const sigset_t *set, sigset_t *old) {
    uint64_t bits = 0;
    if (set) memcpy(&bits, set, sizeof bits);
    if (pinfold_guards_own_signals)
        for (int number = FIRST_OF_THE_LIBRARYS_SIGNALS; number < SIGRTMIN; number++)
            bits &= ~((uint64_t)1 << (number - 1));
    return syscall(SYS_rt_sigprocmask, how, set ? &bits : NULL, old, KERNELS_SET);
}

int STAND_IN(pthread_sigmask)(int how, const sigset_t *set, sigset_t *old) {
    int saved = errno;
    return error_of(STAND_IN(sigprocmask)(how, set, old), saved);
}

int STAND_IN(sigsuspend)(const sigset_t *set) {
    return CANCELLABLE(SYS_rt_sigsuspend, (long)set, KERNELS_SET);
}

int STAND_IN(sigtimedwait)(const sigset_t *set, siginfo_t *info, const struct timespec *timeout) {
    int number =
        CANCELLABLE(SYS_rt_sigtimedwait, (long)set, (long)info, (long)timeout, KERNELS_SET);
    /* POSIX has no other code for a signal from raise. */
    if (number > 0 && info && info->si_code == SI_TKILL) info->si_code = SI_USER;
    return number;
}

int STAND_IN(sigwaitinfo)(const sigset_t *set, siginfo_t *info) {
    return STAND_IN(sigtimedwait)(set, info, NULL);
}

int STAND_IN(sigwait)(const sigset_t *set, int *number) {
    int saved = errno, taken;
    do taken = STAND_IN(sigwaitinfo)(set, NULL);
    while (taken < 0 && errno == EINTR);
    if (taken > 0) *number = taken;
    return error_of(taken, saved);
}

int STAND_IN(signalfd)(int descriptor, const sigset_t *set, int flags) {
    return syscall(SYS_signalfd4, descriptor, set, KERNELS_SET, flags);
}

int STAND_IN(ppoll)(struct pollfd *files, nfds_t count, const struct timespec *timeout,
                    const sigset_t *set) {
    return CANCELLABLE(SYS_ppoll, (long)files, count, COPY_OF(timeout), (long)set, KERNELS_SET);
}

int STAND_IN(pselect)(int count, fd_set *reading, fd_set *writing, fd_set *failing,
                      const struct timespec *timeout, const sigset_t *set) {
    uintptr_t mask[2] = {(uintptr_t)set, KERNELS_SET};
    return CANCELLABLE(SYS_pselect6, count, (long)reading, (long)writing, (long)failing,
                       COPY_OF(timeout), (long)mask);
}

int STAND_IN(epoll_pwait)(int poller, struct epoll_event *events, int most, int timeout,
                          const sigset_t *set) {
    return CANCELLABLE(SYS_epoll_pwait, poller, (long)events, most, timeout, (long)set,
                       KERNELS_SET);
}

int STAND_IN(epoll_pwait2)(int poller, struct epoll_event *events, int most,
                           const struct timespec *timeout, const sigset_t *set) {
    return CANCELLABLE(SYS_epoll_pwait2, poller, (long)events, most, (long)timeout,
                       (long)set, KERNELS_SET);
}

int STAND_IN(sigaction)(int number, const struct sigaction *action, struct sigaction *old) {
    return pinfold_true_sigaction(number, action, old);
}

sighandler_t STAND_IN(signal)(int number, sighandler_t handler) {
    struct sigaction action = {.sa_handler = handler, .sa_flags = SA_RESTART}, old;
    if (handler == SIG_ERR) errno = EINVAL;
    else if (pinfold_true_sigaction(number, &action, &old) == 0) return old.sa_handler;
    return SIG_ERR;
}

/* The kernel's id for a thread, or zero if it has ended. */
int pinfold_thread_id(pthread_t thread);

int STAND_IN(pthread_kill)(pthread_t thread, int number) {
    int saved = errno, tid = pinfold_thread_id(thread);
    int error = error_of(tid ? syscall(SYS_tgkill, getpid(), tid, number) : 0, saved);
    return error == ESRCH ? 0 : error;
}

int STAND_IN(raise)(int number) {
    /* With no handler between the calls, which might fork. */
    uint64_t all = UINT64_MAX, before;
    syscall(SYS_rt_sigprocmask, SIG_BLOCK, &all, &before, KERNELS_SET);
    int result = syscall(SYS_tgkill, getpid(), syscall(SYS_gettid), number);
    syscall(SYS_rt_sigprocmask, SIG_SETMASK, &before, NULL, KERNELS_SET);
    return result;
}

/* thrd_join takes the low half of the result, which is where the function leaves its own. */
int STAND_IN(thrd_create)(thrd_t *thread, thrd_start_t start, void *argument) {
    void *(*as_posix)(void *) = (void *(*)(void *))(void (*)(void))start;
    int error = STAND_IN(pthread_create)((pthread_t *)thread, NULL, as_posix, argument);
    return error == 0 ? thrd_success : error == ENOMEM ? thrd_nomem : thrd_error;
}

int STAND_IN(pthread_tryjoin_np)(pthread_t thread, void **result) {
    return pinfold_thread_id(thread) ? EBUSY : STAND_IN(pthread_join)(thread, result);
}

/* It looks for the thread's end every millisecond, and more often at first. */
int STAND_IN(pthread_clockjoin_np)(pthread_t thread, void **result, clockid_t clock,
                                   const struct timespec *until) {
    if (clock != CLOCK_REALTIME && clock != CLOCK_MONOTONIC) return EINVAL;
    if (pthread_equal(thread, pthread_self())) return EDEADLK;
    for (long pause = 15625; until && pinfold_thread_id(thread); pause *= pause < 1000000 ? 2 : 1) {
        struct timespec now;
        if (until->tv_nsec < 0 || until->tv_nsec >= 1000000000) return EINVAL;
        clock_gettime(clock, &now);
        if (now.tv_sec > until->tv_sec ||
            (now.tv_sec == until->tv_sec && now.tv_nsec >= until->tv_nsec))
            return ETIMEDOUT;
        clock_nanosleep(CLOCK_MONOTONIC, 0, &(struct timespec){.tv_nsec = pause}, NULL);
    }
    return STAND_IN(pthread_join)(thread, result);
}

int STAND_IN(pthread_timedjoin_np)(pthread_t thread, void **result, const struct timespec *until) {
    return STAND_IN(pthread_clockjoin_np)(thread, result, CLOCK_REALTIME, until);
}
