// Pages of 16 and 64 KiB. x86-64 has none, so this program stands between the library and the
// kernel: it reports the larger size, and acts on whole pages of that size as such a kernel would.
// each: except="musl: its getauxval has no second name"
// run: TEST_PAGE=16384 | TEST_PAGE=65536 | pause TEST_PAGE=65536
// run: api=boehm TEST_PAGE=16384 | api=boehm TEST_PAGE=65536
// each: flags=-rdynamic
#include "heap.h"
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/syscall.h>

unsigned long __getauxval(unsigned long type);
static int releases;

static size_t page(void) { return atol(getenv("TEST_PAGE")); }

unsigned long getauxval(unsigned long type) {
    return type == AT_PAGESZ ? page() : __getauxval(type);
}

static size_t whole_pages(void *start, size_t size) {
    CHECK_EQ((uintptr_t)start % page(), 0);
    return (size + page() - 1) / page() * page();
}

int mprotect(void *start, size_t size, int access) {
    return syscall(SYS_mprotect, start, whole_pages(start, size), access);
}

int madvise(void *start, size_t size, int advice) {
    if (advice == MADV_DONTNEED) {
        advance(&releases);
        size = whole_pages(start, size);
    }
    return syscall(SYS_madvise, start, size, advice);
}

// Small live objects lie right beside the large ones whose memory is given back.
TEST(memory_is_given_back_in_whole_pages) {
    enum { PIECES = 150 };
    struct node **pieces = new_vector(2 * PIECES);
    for (int round = 0; round < 2; round++) {
        for (size_t i = 0; i < PIECES; i++) {
            char *large = gc_alloc(200000 + i * 1000);
            for (size_t at = 0; at < 200000; at += 4096)
                CHECK_EQ(large[at]++, 0);
            gc_write(pieces, &pieces[PIECES + i], large);
            gc_write(pieces, &pieces[i], sealed(gc_alloc(20000), i));
        }
        for (size_t i = 0; i < PIECES; i++)
            gc_write(pieces, &pieces[PIECES + i], NULL);
        int before = stage_of(&releases);
        collect_every_way();
        EVENTUALLY(stage_of(&releases) > before);
        check_nodes(pieces, PIECES);
    }
}
