// Statistics, pacing, and the published fast paths.
#include "heap.h"

TEST(statistics_count_what_happened) {
    enum { LENGTH = 100000, BYTES = LENGTH * sizeof(struct node) };
    struct node *list = make_list(LENGTH);
    gc_stats before = stats();
    gc_collect_minor();
    gc_collect();
    gc_stats after = stats();
    CHECK_EQ(after.minor_collections, before.minor_collections + 1);
    CHECK_EQ(after.major_collections, before.major_collections + 1);
    CHECK_EQ(after.collections, before.collections + 2);
    CHECK(after.allocated_bytes >= BYTES && after.allocated_bytes <= 2 * BYTES);
    CHECK(after.live_bytes >= BYTES && after.live_bytes <= 2 * BYTES);
    CHECK_GE(after.used_bytes, after.live_bytes);
    CHECK_GE(after.resident_bytes, after.used_bytes);
    CHECK_GE(after.peak_resident_bytes, after.resident_bytes);
    CHECK(after.longest_pause_ns > 0 && after.total_pause_ns >= after.longest_pause_ns);
    CHECK_EQ(after.threads, 1);
    check_list(list, LENGTH);
}

TEST(statistics_for_older_and_newer_programs) {
    struct {
        gc_stats known;
        uint64_t future;
    } wide;
    gc_collect();
    memset(&wide, 0xff, sizeof wide);
    wide.known.struct_size = offsetof(gc_stats, minor_collections);
    CHECK_EQ(gc_get_stats(&wide.known), 0);
    CHECK_EQ(wide.known.collections, 1);
    CHECK_EQ(wide.known.minor_collections, UINT64_MAX);
    wide.known.struct_size = sizeof wide;
    CHECK_EQ(gc_get_stats(&wide.known), 0);
    CHECK_EQ(wide.known.minor_collections, 0);
    wide.known.struct_size = 0;
    CHECK_REFUSED(gc_get_stats(&wide.known) == -1, "struct_size");
    CHECK_REFUSED(gc_get_stats(NULL) == -1, "null");
}

// run: plain | pause
TEST(collection_can_be_held_off) {
    gc_disable();
    gc_disable();
    churn(24 * MIB);
    CHECK_EQ(gc_enable(), 0);
    churn(24 * MIB);
    CHECK_EQ(stats().collections, 0);
    CHECK_EQ(gc_enable(), 0);
    churn(24 * MIB);
    CHECK_GE(stats().collections, 1);
    CHECK_REFUSED(gc_enable() == -1, "not disabled");
}

TEST(an_explicit_collection_runs_while_held_off) {
    gc_disable();
    gc_collect();
    CHECK_EQ(stats().major_collections, 1);
}

static size_t outstanding;

static void release_buffer(void *object, void *data) {
    (void)object, (void)data;
    outstanding--;
    gc_charge(-(ptrdiff_t)MIB);
}

// The wrappers are far too small to bring on a collection by themselves.
TEST(outside_memory_paces_collections) {
    for (int i = 0; i < 3000; i++) {
        CHECK_EQ(gc_set_finalizer(new_node(i), release_buffer, NULL, PINFOLD_QUEUED), 0);
        gc_charge(MIB);
        outstanding++;
        gc_run_finalizers();
        CHECK_LE(outstanding, 300);
    }
    CHECK_LE(stats().collections, 1500);
}

TEST(absurd_charges_do_no_harm) {
    struct node *list = make_list(1000);
    gc_charge(PTRDIFF_MIN);
    gc_charge(PTRDIFF_MAX);
    gc_charge(PTRDIFF_MAX);
    churn(16 * MIB);
    CHECK_LE(stats().collections, 100);
    check_list(list, 1000);
}

// run: plain | pause check
TEST(idle_time_is_used_and_the_work_ends) {
    gc_disable();
    struct node *list = make_list(400000);
    CHECK_EQ(gc_enable(), 0);
    for (int calls = 0; gc_idle(100000); calls++)
        CHECK_LE(calls, 10000);
    uint64_t collections = stats().collections;
    CHECK_GE(collections, 1);
    CHECK_EQ(gc_idle(100000), 0);
    CHECK_EQ(stats().collections, collections);
    check_list(list, 400000);
}

static gc_fast_paths paths = {.struct_size = sizeof paths};

static uintptr_t thread_word(ptrdiff_t offset) {
    uintptr_t word;
#ifdef __x86_64__
    __asm__ volatile("mov %%fs:(%1), %0" : "=r"(word) : "r"(offset) : "memory");
#else
    __asm__ volatile("mrs %0, tpidr_el0\n ldr %0, [%0, %1]" : "=&r"(word) : "r"(offset) : "memory");
#endif
    return word;
}

static void check_fast_paths(void) {
    keep(new_node(0));
    uintptr_t cursor = thread_word(paths.cursor);
    struct node *node = new_node(1);
    CHECK_EQ((uintptr_t)node, cursor + 8);
    CHECK_EQ(thread_word(paths.cursor), (uintptr_t)(node + 1));
    CHECK_LE(thread_word(paths.cursor), thread_word(paths.limit));
    CHECK((uintptr_t)node - thread_word(paths.window_start) < thread_word(paths.window_size));
}

TEST(the_fast_paths_are_where_they_are_said_to_be) {
    CHECK_EQ(gc_get_fast_paths(&paths), 0);
    check_fast_paths();
    elsewhere(check_fast_paths);
    CHECK_REFUSED(gc_get_fast_paths(NULL) == -1, "null");
}

TEST(version) {
    unsigned major, minor, patch;
    CHECK_EQ(sscanf(gc_version(), "%u.%u.%u", &major, &minor, &patch), 3);
    CHECK(major == PINFOLD_VERSION_MAJOR && minor == PINFOLD_VERSION_MINOR);
}
