// Pages of 16 and 64 KiB. Most kernels have none, so this program stands between the library and the
// kernel: it reports the larger size, and acts on whole pages of that size as such a kernel would.
// each: except="musl: its getauxval has no second name"
// each: except="old-glibc: its headers lack the newer requests"
// run: TEST_PAGE=16384 | TEST_PAGE=65536 | pause TEST_PAGE=65536
// run: api=boehm TEST_PAGE=16384 | api=boehm TEST_PAGE=65536
// each: flags=-rdynamic
#include "heap.h"
#include <linux/ioctl.h>
#include <linux/userfaultfd.h>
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
    // The real mappings begin anywhere within a page, and then that page counts as mapped.
    if (advice == MADV_POPULATE_READ && size && size <= page()) {
        start = (void *)(((uintptr_t)start + size - 1) & -__getauxval(AT_PAGESZ));
        size = 1;
    }
    return syscall(SYS_madvise, start, size, advice);
}

static int reports, protections;

int ioctl(int descriptor, unsigned long request, void *argument) {
    int result = syscall(SYS_ioctl, descriptor, request, argument);
    struct uffdio_writeprotect *change = argument;
    if (request == UFFDIO_WRITEPROTECT) {
        CHECK_EQ(whole_pages((void *)change->range.start, change->range.len), change->range.len);
        protections += change->mode != 0;
    }
    // PAGEMAP_SCAN, with the flag that only a look at the written pages has.
    uint64_t *scan = argument;
    if (request == 0xc0606610 && scan[1] == 2 && result >= 0) {
        reports++;
        whole_pages((void *)scan[2], 0);
        for (uint64_t *run = (uint64_t *)scan[5]; run < (uint64_t *)scan[5] + 3 * result; run += 3) {
            run[0] -= run[0] % page();
            run[1] = run[0] + whole_pages((void *)run[0], run[1] - run[0]);
        }
    }
    return result;
}

// Whether the kernel can report written pages, which needs asynchronous write protection.
static int kernel_can_watch(void) {
    struct uffdio_api api = {.api = UFFD_API, .features = 1 << 15 | 1 << 13};
    int faults = syscall(SYS_userfaultfd, UFFD_USER_MODE_ONLY);
    return faults >= 0 && syscall(SYS_ioctl, faults, UFFDIO_API, &api) == 0 &&
           access("/proc/thread-self/pagemap", R_OK) == 0;
}

// Old untyped objects share pages with blocks of every other sort, and get the only pointers to new
// objects.
// run: stress check TEST_PAGE=16384 | stress check TEST_PAGE=65536 | stress pause TEST_PAGE=65536
TEST(no_write_is_missed_on_a_page_that_several_blocks_share) {
    enum { HOLDERS = 40, WORDS = 1500 };
    static struct node **holders[HOLDERS];
    static void *neighbours[HOLDERS];
    for (size_t i = 0; i < HOLDERS; i++) {
        holders[i] = gc_alloc(WORDS * sizeof(void *));
        neighbours[i] = gc_alloc_atomic(9000 + 700 * i);
    }
    uint64_t random = 1;
    for (int round = 0; round < 60; round++) {
        for (int i = 0; i < 10; i++) {
            size_t word = next_random(&random) % WORDS, which = next_random(&random) % HOLDERS;
            holders[which][word] = i % 2 ? new_node(word) : new_untyped_node(word);
            neighbours[which] = gc_alloc(9000 + 700 * i);
            keep(neighbours[which]);
        }
        churn(256 * KIB);
        gc_collect_minor();
        for (size_t i = 0; i < HOLDERS * WORDS; i++)
            if (holders[i / WORDS][i % WORDS])
                CHECK_NODE(holders[i / WORDS][i % WORDS], i % WORDS);
    }
    if (kernel_can_watch())
        CHECK(reports > 10 && protections > 10);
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
