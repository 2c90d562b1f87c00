// The program uses the stop signal too, and gets exactly the signals that were meant for it.
// run: plain | stress check | link=static
// each: timeout=120
#include "guest.h"
#include "heap.h"
#include <sys/resource.h>

static int received;
static siginfo_t last;
static int blocked_itself, blocked_as_asked, blocked_unasked;

static void note(int number, siginfo_t *info, void *context) {
    CHECK(number == SIGPWR && context);
    last = *info;
    blocked_itself = really_blocks(SIGPWR);
    blocked_as_asked = really_blocks(SIGUSR1);
    blocked_unasked = really_blocks(SIGUSR2);
    advance(&received);
}

static void install(int flags) {
    struct sigaction action = {.sa_sigaction = note, .sa_flags = SA_SIGINFO | flags};
    sigaddset(&action.sa_mask, SIGUSR1);
    CHECK_EQ(sigaction(SIGPWR, &action, NULL), 0);
}

static void expect_one(int code) {
    static int expected;
    await_stage(&received, ++expected);
    CHECK_EQ(stage_of(&received), expected);
    CHECK(last.si_code == code && last.si_pid == getpid());
    CHECK(blocked_itself && blocked_as_asked && !blocked_unasked);
}

static void send_every_way(struct sleeper *sleeper) {
    gc_collect();
    CHECK_EQ(pthread_kill(sleeper->thread, SIGPWR), 0);
    expect_one(SI_TKILL);
    CHECK_EQ(raise(SIGPWR), 0);
    expect_one(SI_TKILL);
    CHECK_EQ(tgkill(getpid(), sleeper->tid, SIGPWR), 0);
    expect_one(SI_TKILL);
    CHECK_EQ(kill(getpid(), SIGPWR), 0);
    expect_one(SI_USER);
    CHECK_EQ(sigqueue(getpid(), SIGPWR, (union sigval){.sival_int = 7}), 0);
    expect_one(SI_QUEUE);
    CHECK_EQ(last.si_value.sival_int, 7);
    gc_collect();
    CHECK_EQ(stage_of(&received), 5);
}

TEST(a_handler_from_before_the_first_stop) {
    install(0);
    send_every_way(start_sleeper());
}

TEST(a_handler_from_after_it) {
    struct sleeper *sleeper = start_sleeper();
    gc_collect();
    CHECK(really_catches(SIGPWR));
    install(0);
    send_every_way(sleeper);
}

TEST(none_is_merged_with_a_stop) {
    install(0);
    struct sleeper *sleeper = start_sleeper();
    start_collecting();
    EVENTUALLY(background_rounds() > 0);
    for (int sent = 1; sent <= 2000 || background_rounds() < 300; sent++) {
        CHECK_EQ(sent % 2 ? pthread_kill(sleeper->thread, SIGPWR) : raise(SIGPWR), 0);
        while (stage_of(&received) < sent)
            sched_yield();
        CHECK_EQ(stage_of(&received), sent);
    }
    stop_collecting();
}

static void plain_handler(int number) { (void)number, advance(&received); }

TEST(the_program_sees_only_its_own_actions) {
    struct sigaction seen;
    start_sleeper();
    gc_collect();
    CHECK(signal(SIGPWR, plain_handler) == SIG_DFL);
    gc_collect();
    CHECK(sigaction(SIGPWR, NULL, &seen) == 0 && seen.sa_handler == plain_handler);
    pid_t child = fork();
    if (child == 0)
        _exit(raise(SIGPWR) != 0 || received != 1);
    check_exits_cleanly(child);
    // The child of a vfork shares the parent's memory, but not its actions.
    child = vfork();
    if (child == 0)
        _exit(signal(SIGPWR, SIG_DFL) == SIG_ERR);
    check_exits_cleanly(child);
    CHECK(raise(SIGPWR) == 0 && received == 1);
    install(SA_RESETHAND);
    CHECK(raise(SIGPWR) == 0 && received == 2);
    CHECK(sigaction(SIGPWR, NULL, &seen) == 0 && seen.sa_handler == SIG_DFL);
}

void GC_set_suspend_signal(int);
static int lifting, collections_done, foreign_signals;
static struct rlimit usual_queue;

static void *lift_limit_later(void *must_wait) {
    advance(&lifting);
    usleep(100 * 1000);
    CHECK(!must_wait || !stage_of(&collections_done));
    CHECK_EQ(setrlimit(RLIMIT_SIGPENDING, &usual_queue), 0);
    return NULL;
}

static void count_foreign(int number) { (void)number, advance(&foreign_signals); }

static void stop_with_no_room_for_signals(int number) {
    GC_set_suspend_signal(number);
    signal(number, count_foreign);
    struct sleeper *sleeper = start_sleeper();
    CHECK_EQ(getrlimit(RLIMIT_SIGPENDING, &usual_queue), 0);
    CHECK_EQ(setrlimit(RLIMIT_SIGPENDING, &(struct rlimit){0, usual_queue.rlim_max}), 0);
    gc_leave_new_threads_alone(1);
    pthread_t lifter = start_thread(lift_limit_later, number >= SIGRTMIN ? &number : NULL);
    await_stage(&lifting, 1);
    gc_collect();
    advance(&collections_done);
    join_thread(lifter);
    CHECK_GE(wake_sleeper(sleeper), 1);
    CHECK_EQ(foreign_signals, 0);
}

// run: plain
TEST(a_signal_that_cannot_be_queued_is_sent_again) { stop_with_no_room_for_signals(SIGRTMIN + 3); }

// run: plain
TEST(a_signal_that_loses_its_mark_is_still_ours) { stop_with_no_room_for_signals(SIGPWR); }
