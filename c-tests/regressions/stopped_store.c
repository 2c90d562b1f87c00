// A thread stops inside gc_write while a major collection makes its old value young again.
// The holder is a large array, which a stack does not hold for the next collection.
#include "test.h"
#include <pinfold.h>
#include <semaphore.h>
#include <signal.h>
#include <ucontext.h>

enum { TRAP_FLAG = 0x100, NODES = 2000, LARGE = 8192, MOST_STEPS = 80 };

static gc_type node_type, vector_type;
static uint64_t **holder, **nodes;
static sem_t asked, done;
static volatile int steps_left;

static void *collect_when_asked(void *unused) {
    for (;;) {
        while (sem_wait(&asked) != 0) {}
        gc_collect();
        sem_post(&done);
    }
    return unused;
}

static void on_step(int signal, siginfo_t *info, void *context) {
    (void)signal, (void)info;
    if (steps_left-- > 0)
        return;
    ((ucontext_t *)context)->uc_mcontext.gregs[REG_EFL] &= ~TRAP_FLAG;
    sem_post(&asked);
    // The stop ends the sleep. In a critical section it only comes later.
    usleep(20 * 1000);
}

static NOINLINE void start_stepping(void) {
    __asm__ volatile("pushfq\n orq %0, (%%rsp)\n popfq" : : "i"(TRAP_FLAG) : "memory", "cc");
}

static NOINLINE void make_old_nodes(void) {
    nodes = gc_new_array(vector_type, NODES);
    for (size_t i = 0; i < NODES; i++) {
        uint64_t *node = gc_new(node_type);
        *node = i;
        gc_write(nodes, &nodes[i], node);
    }
    for (int i = 0; i < 3; i++)
        gc_collect_minor();
}

static NOINLINE void store_with_a_stop_after(int steps) {
    uint64_t *value = nodes[NODES / 2];
    nodes = NULL;
    steps_left = steps;
    start_stepping();
    (gc_write)(holder, &holder[LARGE / 2], value);
    while (steps_left >= 0) {}
    while (sem_wait(&done) != 0) {}
}

static NOINLINE void overwrite_what_is_free(void) {
    for (int round = 0; round < 3; round++) {
        gc_collect_minor();
        for (size_t i = 0; i < NODES; i++)
            *(uint64_t *)gc_new(node_type) = 0xdead;
    }
}

// Under stress a major collection tries to empty every old block.
// run: stress serial flags=-Wl,-z,now
TEST(at_every_instruction) {
    node_type = gc_define_struct("node", 32, NULL, 0);
    vector_type = gc_define_array("vector", sizeof(void *), (size_t[]){0}, 1);
    holder = gc_new_array(vector_type, LARGE);
    struct sigaction action = {.sa_sigaction = on_step, .sa_flags = SA_SIGINFO};
    CHECK(sigaction(SIGTRAP, &action, NULL) == 0);
    CHECK(sem_init(&asked, 0, 0) == 0 && sem_init(&done, 0, 0) == 0);
    start_thread(collect_when_asked, NULL);
    for (int steps = 0; steps < MOST_STEPS; steps++) {
        (gc_write)(holder, &holder[LARGE / 2], NULL);
        make_old_nodes();
        store_with_a_stop_after(steps);
        scrub_stack();
        overwrite_what_is_free();
        if (*holder[LARGE / 2] != NODES / 2)
            FAIL("a stop after %d instructions lost the value", steps);
    }
}
