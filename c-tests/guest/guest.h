// What the tests of being a good guest share.
#ifndef PINFOLD_TEST_GUEST_H
#define PINFOLD_TEST_GUEST_H

#include "test.h"
#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <sys/syscall.h>

// A thread asleep in poll, which any handler ends early. It never calls the collector.
struct sleeper {
    pthread_t thread;
    int channel[2], tid, interruptions;
};

static inline void *sleep_until_woken(void *argument) {
    struct sleeper *self = argument;
    struct pollfd ready = {.fd = self->channel[0], .events = POLLIN};
    __atomic_store_n(&self->tid, gettid(), __ATOMIC_SEQ_CST);
    while (poll(&ready, 1, -1) < 0)
        advance(&self->interruptions);
    return NULL;
}

static inline void await_sleep(int tid) {
    char path[64], text[512];
    snprintf(path, sizeof path, "/proc/self/task/%d/stat", tid);
    for (;; usleep(200)) {
        FILE *file = fopen(path, "r");
        CHECK(file && fgets(text, sizeof text, file));
        fclose(file);
        if (strrchr(text, ')')[2] == 'S')
            return;
    }
}

typedef int thread_starter(pthread_t *, const pthread_attr_t *, void *(*)(void *), void *);

static inline struct sleeper *start_sleeper_with(thread_starter *start, void *(*body)(void *)) {
    struct sleeper *self = calloc(1, sizeof *self);
    CHECK(self && pipe(self->channel) == 0);
    CHECK_EQ(start(&self->thread, NULL, body, self), 0);
    await_stage(&self->tid, 1);
    await_sleep(self->tid);
    return self;
}

static inline struct sleeper *start_sleeper(void) {
    return start_sleeper_with(pthread_create, sleep_until_woken);
}

// Returns how often its sleep was cut short.
static inline int wake_sleeper(struct sleeper *self) {
    await_sleep(self->tid);
    CHECK_EQ(write(self->channel[1], "x", 1), 1);
    join_thread(self->thread);
    return self->interruptions;
}

// The calling thread's mask, as the kernel has it.
static inline int really_blocks(int number) {
    uint64_t mask;
    syscall(SYS_rt_sigprocmask, SIG_BLOCK, NULL, &mask, sizeof mask);
    return mask >> (number - 1) & 1;
}

static inline void really_block_all(void) {
    uint64_t all = UINT64_MAX;
    syscall(SYS_rt_sigprocmask, SIG_BLOCK, &all, NULL, sizeof all);
}

// Whether the kernel has a handler for the signal.
static inline int really_catches(int number) {
    uintptr_t action[4];
    CHECK_EQ(syscall(SYS_rt_sigaction, number, NULL, action, sizeof(uint64_t)), 0);
    return action[0] > (uintptr_t)SIG_IGN;
}

#endif
