/* Keeping the stop signal open in the threads that are stopped, and sharing it with the program. */
#include "real.h"
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <sys/signalfd.h>

int pinfold_stop_signal(void);
bool pinfold_stops_this_thread(void);
bool pinfold_stops_every_thread(void);
bool pinfold_exchange_action(int number, const struct sigaction *action, struct sigaction *old);
bool pinfold_send_for_program(pthread_t thread, int number);

/* It came with glibc 2.35. */
int epoll_pwait2(int poller, struct epoll_event *events, int most, const struct timespec *timeout,
                 const sigset_t *set);

#define EARLY(X)                                                                                  \
    X(pthread_sigmask) X(sigprocmask) X(sigsuspend) X(sigaction) X(signal) X(pthread_kill)        \
    X(raise) X(pselect) X(ppoll)
RESOLVE_EARLY(EARLY)
CACHE(sigwait) CACHE(sigwaitinfo) CACHE(sigtimedwait) CACHE(signalfd)
CACHE(epoll_pwait) CACHE(epoll_pwait2)

static const sigset_t *without_stop(const sigset_t *set, sigset_t *copy) {
    *copy = *set;
    sigdelset(copy, pinfold_stop_signal());
    return copy;
}

/* A thread that the collector knows may neither block the stop signal nor wait for it. */
#define OPEN(set) (set && pinfold_stops_this_thread() ? without_stop(set, &(sigset_t){0}) : set)

int pinfold_pthread_sigmask(int how, const sigset_t *set, sigset_t *old) {
    return REAL(pthread_sigmask)(how, how == SIG_UNBLOCK ? set : OPEN(set), old);
}

int pinfold_sigprocmask(int how, const sigset_t *set, sigset_t *old) {
    return REAL(sigprocmask)(how, how == SIG_UNBLOCK ? set : OPEN(set), old);
}

int pinfold_sigsuspend(const sigset_t *set) { return REAL(sigsuspend)(OPEN(set)); }

int pinfold_sigwait(const sigset_t *set, int *number) { return REAL(sigwait)(OPEN(set), number); }

int pinfold_sigwaitinfo(const sigset_t *set, siginfo_t *info) {
    return REAL(sigwaitinfo)(OPEN(set), info);
}

int pinfold_sigtimedwait(const sigset_t *set, siginfo_t *info, const struct timespec *timeout) {
    return REAL(sigtimedwait)(OPEN(set), info, timeout);
}

/* Any thread may come to read the descriptor. */
int pinfold_signalfd(int descriptor, const sigset_t *set, int flags) {
    sigset_t copy;
    bool anywhere = set && pinfold_stops_every_thread();
    return REAL(signalfd)(descriptor, anywhere ? without_stop(set, &copy) : OPEN(set), flags);
}

int pinfold_ppoll(struct pollfd *files, nfds_t count, const struct timespec *timeout,
                  const sigset_t *set) {
    return REAL(ppoll)(files, count, timeout, OPEN(set));
}

int pinfold_pselect(int count, fd_set *reading, fd_set *writing, fd_set *failing,
                    const struct timespec *timeout, const sigset_t *set) {
    return REAL(pselect)(count, reading, writing, failing, timeout, OPEN(set));
}

int pinfold_epoll_pwait(int poller, struct epoll_event *events, int most, int timeout,
                        const sigset_t *set) {
    return REAL(epoll_pwait)(poller, events, most, timeout, OPEN(set));
}

int pinfold_epoll_pwait2(int poller, struct epoll_event *events, int most,
                         const struct timespec *timeout, const sigset_t *set) {
    return REAL(epoll_pwait2)(poller, events, most, timeout, OPEN(set));
}

int pinfold_sigaction(int number, const struct sigaction *action, struct sigaction *old) {
    return pinfold_exchange_action(number, action, old) ? 0 : REAL(sigaction)(number, action, old);
}

sighandler_t pinfold_signal(int number, sighandler_t handler) {
    struct sigaction action = {.sa_handler = handler, .sa_flags = SA_RESTART}, old;
    if (handler != SIG_ERR && pinfold_exchange_action(number, &action, &old)) return old.sa_handler;
    return REAL(signal)(number, handler);
}

int pinfold_pthread_kill(pthread_t thread, int number) {
    return pinfold_send_for_program(thread, number) ? 0 : REAL(pthread_kill)(thread, number);
}

int pinfold_raise(int number) {
    return pinfold_send_for_program(pthread_self(), number) ? 0 : REAL(raise)(number);
}
