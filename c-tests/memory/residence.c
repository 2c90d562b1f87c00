// Only what is used is resident, and the statistics know it.
// run: plain | api=boehm
// each: except="qemu-user: limits and counts of memory are the emulator's"
#include "pages.h"
#include <signal.h>
#include <sys/prctl.h>
#include <sys/time.h>

void GC_free(void *);

static char *volatile buffers[4000];

static void check_statistics(size_t before) {
    size_t kernels = resident() - before, own = stats().resident_bytes;
    CHECK_GE(own, kernels - kernels / 10);
    CHECK_LE(own, kernels + kernels / 10);
    CHECK_GE(stats().peak_resident_bytes, own);
    // The kernel records a peak from counts that each processor reports late, so it can fall.
    CHECK_LE(stats().peak_resident_bytes, process_status("VmHWM") * KIB + own / 10 + 2 * MIB);
}

// A buffer costs its one page, and at most two more in the side tables.
// run: args=atomic | args=scanned | pause args=atomic
// run: api=boehm args=atomic | api=boehm args=scanned
TEST(barely_touched_buffers_are_barely_resident) {
    const size_t sizes[] = {20000, 70000, 300000, 3 * MIB};
    void *(*allocate)(size_t) = strcmp(test_argv[2], "atomic") ? gc_alloc : gc_alloc_atomic;
    size_t before = resident(), count = 0;
    for (size_t i = allocate == gc_alloc ? 2 : 0; i < COUNT_OF(sizes); i++) {
        size_t start = resident(), these = sizes[i] < MIB ? 800 : 20;
        for (size_t j = 0; j < these; j++) {
            buffers[count++] = touched(allocate(sizes[i]), 1);
            keep(make_untyped_list(2));
        }
        CHECK_LE(resident() - start, these * 3 * PAGE + these * sizes[i] / 150 + 5 * MIB);
    }
    gc_collect();
    check_statistics(before);
}

TEST(a_huge_table_is_resident_where_it_is_touched) {
    size_t before = resident();
    buffers[1] = (char *)make_untyped_list(20 * MIB / 32);
    size_t start = resident();
    buffers[0] = gc_alloc_atomic(1024 * MIB);
    for (size_t at = 0; at < 1024 * MIB; at += MIB)
        buffers[0][at] = 1;
    CHECK_LE(resident() - start, 1024 * PAGE + 6 * MIB);
    check_statistics(before);
    touched(buffers[0], 40 * MIB);
    check_statistics(before);
}

static volatile sig_atomic_t delays;

static void delay(int signal) {
    (void)signal;
    usleep(100 * 1000);
    delays++;
}

// The library takes its time from the clock, by which a thread that waits for a processor is slow.
TEST(the_count_is_current_after_one_that_was_held_up) {
    size_t before = resident();
    char *table = buffers[0] = gc_alloc_atomic(1024 * MIB);
    signal(SIGALRM, delay);
    for (int round = 1; round <= 3; round++) {
        CHECK_EQ(setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 2000}, NULL), 0);
        while (delays < round)
            stats();
        touched(table, (10 * MIB) << round);
        check_statistics(before);
    }
}

// Zeroing the memory of dead buffers for new ones must not make all of it resident.
TEST(barely_touched_buffers_stay_so_when_they_are_reused) {
    size_t before = resident();
    for (size_t i = 0; i < 1500; i++) {
        char *buffer = gc_alloc(MIB / 2);
        CHECK_EQ(buffer[MIB / 4] + buffer[0], 0);
        buffer[0] = buffer[MIB / 4] = 1;
        buffers[i % 100] = buffer;
        if (i == 100)
            gc_disable();
        if (i > 100)
            GC_free(buffers[(i + 1) % 100]);
    }
    CHECK_LE(resident() - before, 12 * MIB);
}

// Where there are none, the tests of what stays small still apply.
static int has_huge_pages(void) {
    char *place = mmap(NULL, 4 * MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    madvise(place, 4 * MIB, MADV_HUGEPAGE);
    size_t huge_bytes = mapping_of(touched(place, 4 * MIB)).huge_bytes;
    munmap(place, 4 * MIB);
    return huge_bytes > 0;
}

static size_t bytes_in_huge_pages(void) {
    static struct mapping all[1000];
    size_t bytes = 0;
    for (size_t i = read_mappings(all, COUNT_OF(all)); i-- > 0;)
        bytes += all[i].huge_bytes;
    return bytes;
}

// run: serial | api=boehm serial
TEST(what_is_filled_gets_huge_pages) {
    int are_given = has_huge_pages();
    size_t before = resident();
    gc_disable();
    buffers[0] = (char *)make_list(20 * MIB / NODE_FOOTPRINT);
    size_t for_small = bytes_in_huge_pages();
    CHECK_GE(for_small, are_given * 14 * MIB);
    for (size_t i = 1; i <= 400; i++)
        buffers[i] = touched(gc_alloc_atomic(200 * KIB), 200 * KIB);
    CHECK_GE(bytes_in_huge_pages() - for_small, are_given * 50 * MIB);
    check_statistics(before);
    // The habit does not outlast its cause by much.
    size_t dense = resident();
    for (size_t i = 401; i <= 2400; i++)
        buffers[i] = touched(gc_alloc_atomic(200 * KIB), 1);
    CHECK_LE(resident() - dense, dense / 4 + 2000 * 3 * PAGE);
}

// khugepaged takes minutes to come round, so this checks that it is told to keep away.
TEST(part_of_a_huge_page_stays_given_back) {
    int are_given = has_huge_pages();
    size_t before = resident();
    for (size_t i = 0; i < 1000; i++)
        buffers[i] = touched(gc_alloc_atomic(128000), 128000);
    CHECK_GE(bytes_in_huge_pages(), are_given * 32 * MIB);
    for (size_t i = 0; i < 1000; i++)
        if (i % 16)
            buffers[i] = NULL;
    gc_collect();
    EVENTUALLY(resident() - before < 40 * MIB);
    for (size_t i = 0; i < 1000; i += 16)
        CHECK(!are_given || !mapping_of(buffers[i]).wants_huge_pages);
    check_statistics(before);
}

static NOINLINE void double_an_array(void) {
    for (size_t size = PAGE; size <= 32 * MIB; size *= 2)
        buffers[0] = touched(gc_alloc_atomic(size), size);
    buffers[0] = NULL;
}

TEST(doubling_arrays_keep_their_pages_for_as_long_as_that_goes_on) {
    // With huge pages, few faults would prove nothing.
    CHECK_EQ(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0), 0);
    for (int round = 0; round < 4; round++)
        double_an_array();
    size_t faults = page_faults();
    for (int round = 0; round < 20; round++)
        double_an_array();
    CHECK_LE(page_faults() - faults, 64 * MIB / PAGE);
    scrub_stack();
    for (size_t i = 0; i < 20000 && resident() > 40 * MIB; i++)
        keep(gc_alloc_atomic(200 * KIB));
    CHECK_LE(resident(), 40 * MIB);
}
