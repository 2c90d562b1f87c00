// Each wrapped function still does its own job. In a static program that is a stand-in's doing.
// run: plain | link=static
#include "guest.h"
#include "heap.h"
#include <grp.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <sys/signalfd.h>
#include <threads.h>

static int stage, handled;
static sigset_t none, user;

static void count_signal(int number) { (void)number, advance(&handled); }

static void block_the_users_signal(void) {
    keep(new_node(0));
    sigemptyset(&none), sigemptyset(&user), sigaddset(&user, SIGUSR1);
    CHECK(signal(SIGUSR1, count_signal) == SIG_DFL);
    CHECK_EQ(sigprocmask(SIG_BLOCK, &user, NULL), 0);
}

TEST(signals_are_waited_for) {
    block_the_users_signal();
    int number = 0;
    siginfo_t info;
    struct signalfd_siginfo record;
    CHECK(raise(SIGUSR1) == 0 && sigwait(&user, &number) == 0 && number == SIGUSR1);
    CHECK_EQ(pthread_kill(pthread_self(), SIGUSR1), 0);
    CHECK(sigwaitinfo(&user, &info) == SIGUSR1 && info.si_pid == getpid());
    CHECK(sigtimedwait(&user, NULL, &(struct timespec){0, 1000}) == -1 && errno == EAGAIN);
    raise(SIGUSR1);
    CHECK_EQ(read(signalfd(-1, &user, 0), &record, sizeof record), sizeof record);
    CHECK(record.ssi_signo == SIGUSR1 && handled == 0);

    errno = EDOM;
    CHECK(pthread_sigmask(99, &user, NULL) == EINVAL && errno == EDOM);
    CHECK_EQ(pthread_kill(pthread_self(), 999), EINVAL);
    CHECK(signal(SIGKILL, count_signal) == SIG_ERR && errno == EINVAL);
}

static int wait_one_way(int way, const struct timespec *timeout) {
    struct epoll_event event;
    switch (way) {
    case 0: return ppoll(NULL, 0, timeout, &none);
    case 1: return pselect(0, NULL, NULL, NULL, timeout, &none);
    case 2: return epoll_pwait(epoll_create1(0), &event, 1, timeout ? 1 : -1, &none);
    case 3: return sigsuspend(&none);
    default: return sigwaitinfo(&user, NULL);
    }
}

TEST(a_wait_has_its_own_mask_and_leaves_its_timeout_alone) {
    block_the_users_signal();
    for (int way = 0; way < 4; way++) {
        struct timespec timeout = {0, 1000000};
        CHECK(way == 3 || (wait_one_way(way, &timeout) == 0 && timeout.tv_nsec == 1000000));
        CHECK(raise(SIGUSR1) == 0 && handled == way);
        CHECK(wait_one_way(way, NULL) == -1 && errno == EINTR && handled == way + 1);
    }
}

static void *wait_for_good(void *way) {
    advance(&stage);
    for (;;)
        wait_one_way((int)(intptr_t)way, NULL);
    return NULL;
}

TEST(a_wait_can_be_cancelled) {
    block_the_users_signal();
    for (intptr_t way = 0; way < 5; way++) {
        pthread_t thread = start_thread(wait_for_good, (void *)way);
        await_stage(&stage, way + 1);
        gc_collect();
        usleep(2000);
        CHECK(pthread_cancel(thread) == 0 && join_thread(thread) == PTHREAD_CANCELED);
    }
}

static void *end_when_told(void *when) {
    await_stage(&stage, (int)(intptr_t)when);
    return when;
}

TEST(a_join_may_give_up) {
    void *result = NULL;
    struct timespec until;
    pthread_t first = start_thread(end_when_told, (void *)1);
    pthread_t second = start_thread(end_when_told, (void *)2);
    clock_gettime(CLOCK_REALTIME, &until);
    CHECK_EQ(pthread_tryjoin_np(first, &result), EBUSY);
    CHECK_EQ(pthread_timedjoin_np(first, &result, &until), ETIMEDOUT);
    advance(&stage);
    until.tv_sec += 1000;
    CHECK(pthread_timedjoin_np(first, &result, &until) == 0 && result == (void *)1);
    advance(&stage);
    while (pthread_tryjoin_np(second, &result) == EBUSY)
        usleep(100);
    CHECK(result == (void *)2);
}

static int hold_a_list(void *list) {
    advance(&stage);
    await_stage(&stage, 2);
    check_list(list, 30);
    return -7;
}

static thrd_t standard;

static void start_standard(void) {
    CHECK_EQ(thrd_create(&standard, hold_a_list, make_list(30)), thrd_success);
}

TEST(a_thread_of_standard_c_is_scanned) {
    int result = 0;
    elsewhere(start_standard);
    await_stage(&stage, 1);
    collect_every_way();
    CHECK_EQ(stats().threads, 2);
    advance(&stage);
    CHECK(thrd_join(standard, &result) == thrd_success && result == -7);
}

// The kernel keeps these for each thread.
static void *check_identity(void *unused) {
    uid_t users[3];
    gid_t groups[3], more[8];
    await_stage(&stage, 1);
    CHECK(getresuid(users, users + 1, users + 2) == 0 && users[0] == 21 && users[1] == 22);
    CHECK(getresgid(groups, groups + 1, groups + 2) == 0 && groups[0] == 11 && groups[1] == 13);
    CHECK(getgroups(8, more) == 1 && more[0] == 14);
    return unused;
}

TEST(every_thread_changes_identity) {
    if (geteuid() != 0)
        test_skip("only root can do this");
    pthread_t thread = start_thread(check_identity, NULL);
    CHECK(setgid(10) == 0 && setregid(11, 12) == 0 && setegid(13) == 0);
    CHECK_EQ(initgroups("no such user", 14), 0);
    CHECK(seteuid(20) == 0 && geteuid() == 20 && setuid(0) == 0 && setreuid(21, 22) == 0);
    CHECK(setuid(0) == -1 && errno == EPERM);
    advance(&stage);
    join_thread(thread);
    check_identity(NULL);
}
