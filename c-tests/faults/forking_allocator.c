// The program has an allocator of its own, which locks itself for a fork.
// each: timeout=60 except="musl,static: it cannot reach the C library's malloc"
#include "test.h"
#include <link.h>
#include <pinfold.h>

void *__libc_malloc(size_t size);

static pthread_mutex_t arena = PTHREAD_MUTEX_INITIALIZER;
static int stage;

static void lock_arena(void) { pthread_mutex_lock(&arena); }
static void unlock_arena(void) { pthread_mutex_unlock(&arena); }

void *malloc(size_t size) {
    lock_arena();
    void *block = __libc_malloc(size);
    unlock_arena();
    return block;
}

static void start_allocator(void) { pthread_atfork(lock_arena, unlock_arena, unlock_arena); }
__attribute__((used, section(".preinit_array"))) static void (*early)(void) = start_allocator;

static int allocate_late(struct dl_phdr_info *module, size_t size, void *data) {
    (void)module, (void)size, (void)data;
    advance(&stage);
    for (int i = 0; i < 200; i++)
        usleep(1000);
    void *(*volatile allocate)(size_t) = malloc;
    free(allocate(16));
    return 1;
}

static void *hold_the_loaders_lock(void *unused) {
    dl_iterate_phdr(allocate_late, NULL);
    return unused;
}

// The library's handler waits for that thread, so the allocator's must not have run yet.
TEST(the_allocators_handlers_stay_closest_to_the_fork) {
    pthread_t thread = start_thread(hold_the_loaders_lock, NULL);
    await_stage(&stage, 1);
    pid_t child = fork();
    if (child == 0) {
        gc_collect();
        _exit(0);
    }
    int status;
    CHECK_EQ(waitpid(child, &status, 0), child);
    CHECK_EQ(status, 0);
    join_thread(thread);
}
