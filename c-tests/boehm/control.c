// Settings, the environment, statistics and notifications.
// run: link=boehm | link=preload

#include "boehm.h"

static void make_garbage(size_t bytes) {
    for (size_t i = 0; i < bytes / 1000; i++)
        CHECK(GC_malloc_atomic(1000));
}

#define CHECK_SETTING(name, initial, value) \
    do {                                    \
        CHECK_EQ(GC_get_##name(), initial); \
        GC_set_##name(value);               \
        CHECK_EQ(GC_get_##name(), value);   \
    } while (0)

#define CHECK_VARIABLE(name, initial, value) \
    do {                                     \
        CHECK_SETTING(name, initial, value); \
        CHECK_EQ(GC_##name, value);          \
    } while (0)

TEST(settings_start_at_their_defaults_and_read_back) {
    CHECK_VARIABLE(all_interior_pointers, 1, 0);
    CHECK_VARIABLE(dont_expand, 0, 1);
    CHECK_VARIABLE(dont_precollect, 0, 1);
    CHECK_VARIABLE(finalize_on_demand, 0, 1);
    CHECK_VARIABLE(free_space_divisor, 3, 7);
    CHECK_VARIABLE(full_freq, 19, 4);
    CHECK_VARIABLE(java_finalization, 1, 0);
    CHECK_VARIABLE(max_retries, 0, 2);
    CHECK_VARIABLE(no_dls, 0, 1);
    CHECK_VARIABLE(non_gc_bytes, 0, 64);
    CHECK_VARIABLE(time_limit, GC_TIME_UNLIMITED, 9);
    CHECK_SETTING(allocd_bytes_per_finalizer, 10000, 5);
    CHECK_SETTING(disable_automatic_collection, 0, 1);
    CHECK_SETTING(force_unmap_on_gcollect, 0, 1);
    CHECK_SETTING(manual_vdb_allowed, 0, 1);
    CHECK_SETTING(max_prior_attempts, 1, 3);
    CHECK_SETTING(min_bytes_allocd, 1, 4096);
    CHECK_SETTING(rate, 10, 20);
    GC_set_time_limit_tv((struct GC_timeval_s){4, 500});
    CHECK(GC_get_time_limit() == 4 && GC_get_time_limit_tv().tv_nsec == 500);
}

static void check_collects(int automatically, int on_request) {
    GC_word before = GC_get_gc_no();
    make_garbage(GC_get_heap_size() + 24 * MIB);
    CHECK_EQ(GC_get_gc_no() != before, automatically);
    before = GC_gc_no;
    GC_gcollect();
    CHECK_EQ(GC_gc_no != before, on_request);
}

TEST(disabling_nests) {
    GC_INIT();
    GC_disable();
    GC_disable();
    GC_enable();
    CHECK(GC_is_disabled());
    check_collects(0, 0);
    GC_enable();
    CHECK(!GC_is_disabled());
    check_collects(1, 1);
}

TEST(the_variable_disables_too) {
    GC_INIT();
    GC_dont_gc = 1;
    check_collects(0, 0);
    GC_dont_gc = 0;
    GC_set_disable_automatic_collection(1);
    check_collects(0, 1);
}

static int always(void) { return 1; }
static int never(void) { return 0; }

TEST(a_stop_function_calls_a_collection_off) {
    GC_INIT();
    GC_word before = GC_get_gc_no();
    CHECK(!GC_try_to_collect(always));
    GC_set_stop_func(always);
    GC_gcollect();
    CHECK(GC_get_stop_func() == always && GC_get_gc_no() == before);
    CHECK(GC_try_to_collect(never) && GC_get_gc_no() > before);
    before = GC_get_gc_no();
    GC_gcollect_and_unmap();
    CHECK(GC_get_gc_no() > before);
}

TEST(an_expanded_heap_is_used_before_a_collection) {
    GC_INIT();
    CHECK(GC_expand_hp(64 * MIB));
    CHECK(GC_get_heap_size() >= 64 * MIB && GC_get_free_bytes() >= 60 * MIB);
    GC_word before = GC_get_gc_no();
    make_garbage(32 * MIB);
    CHECK_EQ(GC_get_gc_no(), before);
    GC_set_max_heap_size(100 * MIB);
    CHECK(!GC_expand_hp(64 * MIB));
}

// each: GC_INITIAL_HEAP_SIZE=20M GC_MAXIMUM_HEAP_SIZE=40960k GC_FREE_SPACE_DIVISOR=5
// each: GC_FULL_FREQUENCY=6 GC_MARKERS=1 GC_FORCE_UNMAP_ON_GCOLLECT=1
TEST(the_environment_is_read_at_init) {
    setenv("GC_DONT_GC", "1", 1);
    GC_set_warn_proc(GC_ignore_warn_proc);
    GC_INIT();
    GC_start_mark_threads();
    CHECK(GC_get_heap_size() >= 20 * MIB && GC_is_disabled() && GC_get_parallel() == 0);
    CHECK(GC_free_space_divisor == 5 && GC_full_freq == 6 && GC_get_force_unmap_on_gcollect());
    CHECK(GC_malloc_atomic(10 * MIB) && !GC_malloc_atomic(50 * MIB));
    CHECK_EQ(GC_get_max_retries(), 2);
}

TEST(a_switch_that_is_set_to_nothing_is_on) {
    setenv("GC_DONT_GC", "", 1);
    setenv("GC_ALL_INTERIOR_POINTERS", "", 1);
    setenv("GC_FORCE_UNMAP_ON_GCOLLECT", "", 1);
    GC_set_all_interior_pointers(0);
    GC_INIT();
    CHECK(GC_is_disabled() && GC_get_all_interior_pointers() && GC_get_force_unmap_on_gcollect());
}

void GC_printf(const char *format, ...);

TEST(output_goes_to_the_log_file_when_only_log_is_0) {
    char path[] = "/tmp/boehm-log-XXXXXX", text[8] = "";
    int log = mkstemp(path);
    setenv("GC_LOG_FILE", path, 1);
    setenv("GC_ONLY_LOG_TO_FILE", "0", 1);
    GC_INIT();
    unlink(path);
    GC_printf("ewe");
    CHECK(read(log, text, sizeof text - 1) == 3 && strcmp(text, "ewe") == 0);
}

// run: link=preload GC_INITIAL_HEAP_SIZE=plenty stderr="^pinfold: .*HEAP_SIZE.*plenty"
TEST(a_bad_value_in_the_environment_is_named) { CHECK(GC_malloc(1)); }

// run: link=preload GC_PRINT_STATS=1 stderr="^pinfold: "
TEST(print_stats_turns_the_log_on) { GC_gcollect(); }

TEST(statistics_follow_the_heap) {
    GC_word heap, free_bytes, unmapped, since, total;
    struct GC_prof_stats_s stats[2];
    GC_INIT();
    void *large = GC_malloc(8 * MIB);
    make_garbage(20 * MIB);
    collect();
    CHECK(GC_get_total_bytes() >= 27 * MIB && GC_get_total_bytes() < 40 * MIB);
    CHECK(GC_get_memory_use() >= 8 * MIB && GC_get_bytes_since_gc() < MIB);
    GC_disable();
    make_garbage(2 * MIB);
    GC_get_heap_usage_safe(&heap, &free_bytes, &unmapped, &since, &total);
    GC_get_heap_usage_safe(NULL, NULL, NULL, NULL, NULL);
    CHECK(heap == GC_get_heap_size() && heap - free_bytes >= 10 * MIB - 100 * KIB);
    CHECK(since > MIB && since < 3 * MIB && total == GC_get_total_bytes());
    CHECK_EQ(GC_get_prof_stats(stats, sizeof stats), sizeof *stats);
    CHECK(stats->heapsize_full == heap + unmapped && stats->gc_no == GC_gc_no);
    CHECK(stats->allocd_bytes_before_gc + since == total && stats[1].gc_no == (GC_word)-1);
    CHECK_GE(stats->reclaimed_bytes_before_gc + stats->bytes_reclaimed_since_gc, 10 * MIB);
    CHECK_EQ(GC_get_prof_stats(stats, 16), 16);
    CHECK_GE(GC_get_obtained_from_os_bytes(), heap);
    CHECK(GC_least_plausible_heap_addr <= large && large < GC_greatest_plausible_heap_addr);
    keep(GC_malloc(100));
    CHECK(GC_get_size_map_at(100) > 100 && GC_get_size_map_at(1 << 20) == (size_t)-1);
}

static char events[64];
static int thread_events[2], stage;
static GC_word largest_heap;

static void note_event(GC_EventType event) { events[strlen(events)] = "SmMrREpPqQ"[event]; }
static void note_heap(GC_word size) { largest_heap = size > largest_heap ? size : largest_heap; }
static void note_thread(GC_EventType event, void *id) {
    thread_events[event == GC_EVENT_THREAD_UNSUSPENDED] += id != NULL;
}

static void *wait_for_the_end(void *argument) {
    advance(&stage);
    await_stage(&stage, 2);
    return argument;
}

TEST(events_come_in_order) {
    pthread_t thread;
    GC_INIT();
    pthread_create(&thread, NULL, wait_for_the_end, NULL);
    await_stage(&stage, 1);
    GC_set_on_collection_event(note_event);
    GC_set_on_thread_event(note_thread);
    GC_gcollect();
    GC_set_on_collection_event(NULL);
    CHECK(strcmp(events, "SpPmMqQrRE") == 0);
    CHECK(thread_events[0] == 1 && thread_events[1] == 1);
    GC_set_on_heap_resize(note_heap);
    keep(GC_malloc(30 * MIB));
    CHECK_GE(largest_heap, 30 * MIB);
}

static GC_word number_at[GC_EVENT_THREAD_SUSPENDED];
static size_t allocated_at_end;

static void note_figures(GC_EventType event) {
    number_at[event] = GC_get_gc_no();
    if (event == GC_EVENT_END)
        allocated_at_end = GC_get_bytes_since_gc();
}

TEST(listeners_see_the_figures_of_their_own_collection) {
    GC_INIT();
    GC_disable();
    make_garbage(MIB);
    GC_enable();
    GC_set_on_collection_event(note_figures);
    GC_gcollect();
    CHECK_EQ(number_at[GC_EVENT_MARK_START] + 1, GC_get_gc_no());
    CHECK_EQ(number_at[GC_EVENT_MARK_END], GC_get_gc_no());
    CHECK_LE(allocated_at_end, 64 * KIB);
}

static void resize_under_lock(GC_word size) {
    check_lock_is_held();
    note_heap(size);
}

TEST(the_resize_listener_runs_with_the_lock) {
    start_rival();
    GC_disable();
    GC_set_on_heap_resize(resize_under_lock);
    keep(GC_malloc(30 * MIB));
    CHECK_GE(largest_heap, 30 * MIB);
}

// run: link=boehm | link=preload | link=preload check
TEST(incremental_mode_keeps_what_is_written_meanwhile) {
    GC_INIT();
    GC_set_time_limit(2);
    GC_enable_incremental();
    void ***table = GC_malloc(8 * 20000);
    for (uintptr_t i = 0; i < 600000; i++) {
        void ***slot = &table[i * 7919 % 20000];
        CHECK(!*slot || *(void **)**slot == slot);
        void **box = GC_malloc(60), **inner = GC_malloc(60);
        *inner = slot;
        *box = inner;
        GC_ptr_store_and_dirty(slot, box);
        if (i % 100000 == 0)
            GC_start_incremental_collection();
    }
    while (GC_collect_a_little())
        continue;
}

TEST(code_runs_in_executable_pages) {
    GC_set_pages_executable(1);
    GC_INIT();
    CHECK(GC_get_pages_executable());
    for (size_t size = 16; size <= 16 * MIB; size *= 32) {
#ifdef __x86_64__
        static const char code[] = "\xb8\x2a\0\0\0\xc3";
#else
        static const uint32_t code[] = {0x52800540, 0xd65f03c0};
#endif
        char *start = memcpy(GC_malloc_atomic(size), code, sizeof code);
        __builtin___clear_cache(start, start + sizeof code);
        int (*answer)(void) = (void *)start;
        CHECK_EQ(answer(), 42);
    }
}

static void last_words(const char *message) { printf("last words: %d\n", !message); }

// each: expect=1 stdout="last words: 1" stderr="memory"
TEST(abort_on_oom_exits) {
    GC_set_abort_func(last_words);
    GC_abort_on_oom();
}
