// Faults that only this interface can meet. The rest are in faults/, and run with `api=boehm`.
// run: link=preload | link=preload stress check

#include "boehm.h"

#include <signal.h>

static void collect_in_handler(int signal) {
    void *volatile own = watched();
    CHECK(signal == SIGUSR1 && deaths() == 0 && own);
}

TEST(both_stacks_are_roots_in_a_handler_that_collects) {
    void *volatile own = watched();
    stack_t alternate = {.ss_sp = malloc(MIB), .ss_size = MIB};
    struct sigaction action = {.sa_handler = collect_in_handler, .sa_flags = SA_ONSTACK};
    CHECK(sigaltstack(&alternate, NULL) == 0 && sigaction(SIGUSR1, &action, NULL) == 0);
    GC_register_altstack(NULL, 0, alternate.ss_sp, MIB);
    raise(SIGUSR1);
    CHECK(own && watch_count == 2);
}

// run: link=preload
TEST(unmapping_gives_a_spike_back_at_once) {
    static void *volatile spike[200];
    for (size_t i = 0; i < COUNT_OF(spike); i++)
        spike[i] = memset(GC_malloc_atomic(MIB), 1, MIB);
    CHECK_GE(resident(), 190 * MIB);
    for (size_t i = 0; i < COUNT_OF(spike); i++)
        spike[i] = NULL;
    scrub_stack();
    GC_gcollect_and_unmap();
    CHECK_LE(resident(), 40 * MIB);
}

static pthread_mutex_t lock;

__attribute__((constructor)) static void make_lock(void) {
    pthread_mutexattr_t checking;
    pthread_mutexattr_init(&checking);
    pthread_mutexattr_settype(&checking, PTHREAD_MUTEX_ERRORCHECK);
    pthread_mutex_init(&lock, &checking);
}

static void *volatile revived[CROWD];
static int finalized;

static void lock_and_revive(void *object, void *data) {
    (void)data;
    CHECK_EQ(pthread_mutex_lock(&lock), 0);
    CHECK_EQ((*(int *)object)++, 0);
    revived[finalized++] = watch(object);
    pthread_mutex_unlock(&lock);
}

// A finalizer runs in the thread that collected, so one that shares a lock with it has to wait
// until it is asked for.
// run: link=boehm | link=preload | link=preload stress check
TEST(an_on_demand_finalizer_takes_the_programs_lock_and_runs_once) {
    GC_set_finalize_on_demand(1);
    pthread_mutex_lock(&lock);
    for (int i = 0; i < CROWD; i++)
        GC_register_finalizer(GC_NEW(int), lock_and_revive, NULL, NULL, NULL);
    churn();
    pthread_mutex_unlock(&lock);
    CHECK_GE(GC_invoke_finalizers(), MOST);
    CHECK_EQ(deaths(), 0);
    for (int i = 0; i < CROWD; i++)
        revived[i] = NULL;
    CHECK_GE(deaths(), MOST);
    GC_invoke_finalizers();
}
