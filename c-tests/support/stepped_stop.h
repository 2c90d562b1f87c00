// Has another thread collect when the caller has run a chosen number of instructions past STEP_ON.
#ifndef PINFOLD_TEST_STEPPED_STOP_H
#define PINFOLD_TEST_STEPPED_STOP_H

#include "stepping.h"
#include <semaphore.h>

static sem_t stop_asked, stop_done;
static volatile int steps_left;
static void (*stopping_collection)(void);

static inline void take(sem_t *semaphore) {
    while (sem_wait(semaphore) != 0) {}
}

static void *collect_when_asked(void *unused) {
    for (;;) {
        take(&stop_asked);
        stopping_collection();
        sem_post(&stop_done);
    }
    return unused;
}

static int ask_after_the_last_step(char *at) {
    (void)at;
    if (steps_left-- > 0)
        return 1;
    sem_post(&stop_asked);
    // The stop ends the sleep. In a critical section it only comes later.
    usleep(50 * 1000);
    return 0;
}

static inline void prepare_stops(void (*collection)(void)) {
    stopping_collection = collection;
    CHECK(sem_init(&stop_asked, 0, 0) == 0 && sem_init(&stop_done, 0, 0) == 0);
    step_with(ask_after_the_last_step);
    start_thread(collect_when_asked, NULL);
}

// Uses up the steps that are left, and waits for the end of the collection.
static inline void await_the_stop(void) {
    while (steps_left >= 0) {}
    take(&stop_done);
}

#endif
