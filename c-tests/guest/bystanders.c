// In a program built for Boehm, threads that Boehm would not know are left alone.
// run: link=boehm | link=preload | link=preload stress check
#define GC_NO_THREAD_REDIRECTS
#include "../boehm/boehm.h"
#include "guest.h"

thread_starter GC_pthread_create;
int GC_pthread_join(pthread_t, void **);

static void *block_all_and_sleep(void *self) {
    sigset_t all;
    sigfillset(&all);
    CHECK_EQ(pthread_sigmask(SIG_BLOCK, &all, NULL), 0);
    CHECK(really_blocks(SIGPWR));
    return sleep_until_woken(self);
}

static void *return_object(void *unused) { return unused ? NULL : GC_malloc(16); }

// None of these is a call of the collector.
static void *do_chores_and_sleep(void *self) {
    pthread_t thread;
    CHECK_EQ(pthread_create(&thread, NULL, return_object, NULL), 0);
    join_thread(thread);
    pid_t child = fork();
    if (child == 0)
        _exit(0);
    CHECK_EQ(waitpid(child, NULL, 0), child);
    return sleep_until_woken(self);
}

TEST(a_librarys_threads_get_no_signal) {
    struct sleeper *early = start_sleeper();
    GC_INIT();
    struct sleeper *late = start_sleeper();
    struct sleeper *deaf = start_sleeper_with(pthread_create, block_all_and_sleep);
    struct sleeper *ours = start_sleeper_with(GC_pthread_create, sleep_until_woken);
    churn();
    CHECK_EQ(wake_sleeper(early) + wake_sleeper(late) + wake_sleeper(deaf), 0);
    await_stage(&ours->interruptions, 1);
}

// Boehm would abort on the thread that allocates.
// run: link=preload | link=preload stress check
TEST(joining_and_forking_do_not_make_a_thread_known) {
    GC_INIT();
    struct sleeper *sleeper = start_sleeper_with(pthread_create, do_chores_and_sleep);
    churn();
    CHECK_EQ(wake_sleeper(sleeper), 0);
}

static void *allocate_and_sleep(void *self) {
    really_block_all();
    void *object = watched();
    sleep_until_woken(self);
    CHECK(is_filled(object, 0xab, 40));
    return NULL;
}

// run: link=preload | link=preload stress check
TEST(a_thread_is_scanned_from_its_first_call) {
    GC_INIT();
    struct sleeper *sleeper = start_sleeper_with(pthread_create, allocate_and_sleep);
    churn();
    CHECK_EQ(deaths(), 0);
    CHECK_GE(wake_sleeper(sleeper), 1);
}

static void *volatile handed_over;

static void *take_object_and_sleep(void *self) {
    void *object = handed_over;
    handed_over = NULL;
    sleep_until_woken(self);
    CHECK(is_filled(object, 0xab, 40));
    return NULL;
}

static NOINLINE void hand_over(void) { handed_over = watched(); }

// run: link=preload PINFOLD_STOP_ALL=1 | link=preload PINFOLD_STOP_ALL=yes stress check
// run: link=shared
TEST(a_setting_or_linking_pinfold_stops_them_all) {
    GC_INIT();
    hand_over();
    struct sleeper *sleeper = start_sleeper_with(pthread_create, take_object_and_sleep);
    churn();
    CHECK_EQ(deaths(), 0);
    CHECK_GE(wake_sleeper(sleeper), 1);
}

// Older headers lack these.
#if GC_VERSION_MAJOR * 10000 + GC_VERSION_MINOR * 100 + GC_VERSION_MICRO < 80204
typedef void corrector(void **sp, void *thread);
__attribute__((weak)) void GC_set_sp_corrector(corrector *);
__attribute__((weak)) corrector *GC_get_sp_corrector(void);
#endif

static void **hiding_place;
static pthread_t hider;
static int corrections;

static void lower_sp(void **sp, void *thread) {
    corrections++;
    if (pthread_equal((pthread_t)thread, hider)) {
        CHECK((void **)*sp > hiding_place);
        *sp = hiding_place;
    }
}

static NOINLINE void leave_objects_far_below(void) {
    void *volatile deep[64 * KIB];
    for (size_t i = 0; i < CROWD; i++)
        deep[i] = watched();
    hiding_place = reveal(hide((void *)deep));
}

static void *hide_and_sleep(void *self) {
    leave_objects_far_below();
    return sleep_until_woken(self);
}

// run: link=preload | link=preload stress check
TEST(a_corrector_moves_the_start_of_a_stack) {
    GC_INIT();
    GC_disable();
    hider = start_sleeper_with(GC_pthread_create, hide_and_sleep)->thread;
    GC_enable();
    CHECK(!GC_get_sp_corrector());
    GC_set_sp_corrector(lower_sp);
    CHECK(GC_get_sp_corrector() == lower_sp);
    CHECK_EQ(deaths(), 0);
    CHECK_GE(corrections, 2);
    GC_set_sp_corrector(NULL);
    CHECK_GE(deaths(), MOST);
}
