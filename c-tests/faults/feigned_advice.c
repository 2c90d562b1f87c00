// qemu-user answers that it has taken any advice of madvise, and takes little or none. So does this.
// run: plain | stress check | api=boehm
// each: flags=-rdynamic
#include "coroutine.h"
#include "heap.h"
#include <sys/mman.h>

static int releases, probes;

int madvise(void *start, size_t size, int advice) {
    (void)start, (void)size;
    __atomic_add_fetch(advice == MADV_DONTNEED ? &releases : &probes, 1, __ATOMIC_SEQ_CST);
    return 0;
}

TEST(memory_that_was_given_back_is_not_taken_for_zero) {
    enum { PIECES = 150, SIZE = 300000 };
    char **pieces = gc_alloc(PIECES * sizeof *pieces);
    for (int round = 0; round < 2; round++) {
        for (size_t i = 0; i < PIECES; i++) {
            pieces[i] = gc_alloc(SIZE);
            for (size_t at = 0; at < SIZE; at += 4096)
                CHECK_EQ(pieces[i][at]++, 0);
        }
        int before = stage_of(&releases);
        memset(pieces, 0, PIECES * sizeof *pieces);
        keep(pieces);
        collect_every_way();
        EVENTUALLY(stage_of(&releases) > before);
    }
}

static void free_self_and_collect(struct coroutine *self) {
    struct node *list = make_list(10);
    CHECK_EQ(gc_fiber_free(self->fiber), 0);
    collect_every_way();
    check_list(list, 10);
}

// run: plain | stress check
TEST(the_scan_of_an_unknown_stack_ends_at_its_guard_page) {
    char *stack = mmap(NULL, MIB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(stack != MAP_FAILED && mprotect(stack, 128 * KIB, PROT_READ | PROT_WRITE) == 0);
    resume(coroutine_on(stack, 128 * KIB, free_self_and_collect, NULL));
    CHECK_GE(stage_of(&probes), 1);
}
