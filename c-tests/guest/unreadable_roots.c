// A root range that cannot be read is refused, and never makes a collection fault.
#include "probe.h"
#include <sys/mman.h>

#define PAGE ((size_t)getpagesize())

// Three pages, with the given protection on the second.
static char *map_with(int protection) {
    char *pages = mmap(NULL, 3 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(pages != MAP_FAILED && mprotect(pages + PAGE, PAGE, protection) == 0);
    return pages;
}

TEST(a_guard_page_or_a_hole_is_refused) {
    char *guarded = map_with(PROT_NONE), *holed = map_with(PROT_READ);
    CHECK_EQ(gc_register_roots(holed, 3 * PAGE), 0);
    CHECK_EQ(gc_unregister_roots(holed, 3 * PAGE), 0);
    CHECK_EQ(munmap(holed + PAGE, PAGE), 0);
    CHECK_REFUSED(gc_register_roots(holed, 3 * PAGE) == -1, "cannot be read");
    CHECK_REFUSED(gc_register_roots(guarded, PAGE + 8) == -1, "cannot be read");
    CHECK_REFUSED(gc_register_precise_roots(guarded + PAGE, 1, 0) == -1, "cannot be read");
    CHECK_EQ(gc_register_roots(guarded, PAGE), 0);
    collect_every_way();
}

TEST(a_mapping_past_the_end_of_its_file_is_refused) {
    int file = memfd_create("short", 0);
    CHECK_EQ(ftruncate(file, PAGE), 0);
    char *pages = mmap(NULL, 2 * PAGE, PROT_READ, MAP_SHARED, file, 0);
    CHECK_REFUSED(gc_register_roots(pages, 2 * PAGE) == -1, "cannot be read");
}

void GC_add_roots(void *start, void *end), GC_remove_roots(void *start, void *end);

static void check_range_holds(char *pages, size_t offset) {
    plant(0);
    store_probe((void **)(pages + offset));
    expect_kept();
    GC_remove_roots(pages, pages + 3 * PAGE);
    expect_freed();
}

// run: stderr="GC_add_roots: refusing the part of 0x.* that cannot be read"
TEST(boehms_call_cannot_fail_and_so_keeps_what_can_be_read) {
    char *pages = map_with(PROT_NONE);
    GC_add_roots(pages, pages + 3 * PAGE);
    check_range_holds(pages, 2 * PAGE);
}

TEST(boehms_range_may_become_readable_before_it_is_needed) {
    char *pages = map_with(PROT_NONE);
    GC_add_roots(pages, pages + 3 * PAGE);
    CHECK_EQ(mprotect(pages + PAGE, PAGE, PROT_READ | PROT_WRITE), 0);
    check_range_holds(pages, PAGE);
}
