// The reports of PINFOLD_AUDIT.
// each: link=none flags="-fno-builtin -fno-optimize-sibling-calls" PINFOLD_AUDIT=1
// run: plain | stress
#include "under_malloc.h"
#include <sys/epoll.h>

static uintptr_t hidden;

static NOINLINE void make_hidden(void) { hidden = hide(filled(777, 3)); }
static NOINLINE void release_hidden(void) { free(reveal(hidden)); }
static NOINLINE void grow_hidden(void) { free(realloc(reveal(hidden), 778)); }
static NOINLINE void change_hidden(void) { ((char *)reveal(hidden))[776] ^= 1; }

// Frees all that it allocates, so `--malloc` would not collect here.
static NOINLINE void work(void) {
    scrub_stack();
    for (int i = 0; i < 2000; i++)
        free(filled(777, 0));
}

// each: stderr="^pinfold: .* freed a block of 777 bytes that had been unreachable; allocated at\n.* filled.*\n.* make_hidden"
// each: stderr="and freed at\n.* release_hidden" stderr="not safe for it: 1 use of"
TEST(a_hidden_block_is_freed) {
    make_hidden();
    work();
    CHECK(is_filled(reveal(hidden), 777, 3));
    release_hidden();
}

// each: stderr="reallocated a block of 777 bytes" stderr="and reallocated at\n.* grow_hidden"
// each: stderr=": 1 use of"
TEST(a_hidden_block_is_reallocated) {
    make_hidden();
    work();
    grow_hidden();
}

// each: stderr="wrote to a block of 777 bytes.*\n.* filled.*\n.* make_hidden" stderr=": 1 use of"
TEST(a_hidden_block_is_written_to_and_never_freed) {
    make_hidden();
    work();
    change_hidden();
}

// each: expect=3 stderr="freed a block of 777 bytes"
TEST(the_report_does_not_wait_for_an_exit_nor_forget_a_block_that_came_back) {
    make_hidden();
    work();
    void *volatile back = reveal(hidden);
    work();
    free(back);
    _exit(3);
}

static NOINLINE void give_to_the_kernel(int poller) {
    int ends[2];
    CHECK(pipe(ends) == 0);
    void **connection = malloc(40);
    *connection = malloc(50);
    struct epoll_event event = {EPOLLOUT, {.ptr = connection}};
    CHECK(epoll_ctl(poller, EPOLL_CTL_ADD, ends[1], &event) == 0);
    // The padding of the next frame could keep it.
    explicit_bzero(&event, sizeof event);
}

// each: stderr="50 bytes that had been unreachable, held only by other such blocks;"
// each: stderr="40 bytes that had been unreachable;.*\n.* give_to_the_kernel"
TEST(a_pointer_in_the_kernel_and_what_it_holds) {
    int poller = epoll_create1(0);
    give_to_the_kernel(poller);
    work();
    struct epoll_event event;
    CHECK_EQ(epoll_wait(poller, &event, 1, 0), 1);
    free(*(void **)event.data.ptr);
    free(event.data.ptr);
}

static void *exchanged[64];

static void *exchange(void *unused) {
    uint64_t seed = (uintptr_t)&seed;
    for (int i = 0; i < 5000; i++) {
        void *block = filled(1 + next_random(&seed) % 2000, 1);
        block = __atomic_exchange_n(&exchanged[next_random(&seed) % 64], block, __ATOMIC_ACQ_REL);
        if (i % 100)
            free(realloc(block, 1 + next_random(&seed) % 2000));
    }
    return unused;
}

// each: stderr="^pinfold: [^\n]*: no hidden pointer found in \d\d+ looks\n$"
TEST(leaks_and_blocks_that_pass_between_threads_are_no_findings) {
    pthread_t threads[] = {start_thread(exchange, NULL), start_thread(exchange, NULL)};
    exchange(NULL);
    join_thread(threads[0]);
    join_thread(threads[1]);
}

// each: PINFOLD_LEAKS=1 stderr="lost 777 bytes in 1 block" stderr="no hidden pointer"
TEST(leaks_can_be_reported_as_well) {
    make_hidden();
    work();
}
