// Which words keep an object alive.
// run: link=boehm | link=preload | link=preload stress check

#include "boehm.h"

#include <ucontext.h>

static void *volatile globals[CROWD];

static NOINLINE void fill(void *volatile *slots, size_t offset) {
    for (int i = 0; i < CROWD; i++)
        slots[i] = (char *)watched() + offset;
}

TEST(interior_pointers_count_by_default) {
    void **holder = GC_malloc(8 * CROWD);
    fill(holder, 23);
    fill(globals, 40);
    CHECK(GC_get_all_interior_pointers());
    CHECK_EQ(deaths(), 0);
    keep(holder);
}

TEST(a_heap_word_just_past_the_end_counts) {
    void **holder = GC_malloc(8 * 600);
    for (size_t i = 0; i < 600; i++)
        holder[i] = (char *)watch(GC_malloc_atomic(16 * i)) + 16 * i;
    CHECK_EQ(deaths(), 0);
    keep(holder);
}

TEST(with_interior_pointers_off_only_displacements_and_stacks_count) {
    void *volatile on_stack[CROWD];
    GC_all_interior_pointers = 0;
    GC_INIT();
    GC_register_displacement(3);
    CHECK_EQ(GC_size(GC_malloc(16)), 16);
    void **holder = GC_malloc(8 * CROWD);
    fill(holder, 3);
    fill(globals, 3);
    fill(on_stack, 21);
    CHECK_EQ(deaths(), 0);
    fill(GC_malloc_uncollectable(8 * CROWD), 5);
    CHECK_GE(deaths(), MOST);
    keep(holder), keep((void *)on_stack);
}

TEST(interior_pointers_that_are_turned_on_late_count_far_into_an_object) {
    GC_set_all_interior_pointers(0);
    GC_INIT();
    GC_set_all_interior_pointers(1);
    for (int i = 0; i < 100; i++)
        globals[i] = (char *)watch(GC_malloc_atomic(20000)) + 15000 + i;
    CHECK_EQ(deaths(), 0);
}

TEST(added_roots_count_until_removed) {
    void **slots = calloc(CROWD + 2, 8);
    GC_INIT();
    GC_add_roots((char *)slots + 3, (char *)(slots + CROWD + 1) + 2);
    GC_add_roots(slots + 1, slots + 9);
    fill(slots + 1, 0);
    GC_remove_roots(slots + 20, slots + 500); // holds no whole range
    CHECK_EQ(deaths(), 0);
    GC_remove_roots(slots, slots + CROWD + 2);
    CHECK_GE(deaths(), MOST);
}

TEST(a_range_is_removed_by_its_whole_words) {
    void **slots = calloc(CROWD + 2, 8);
    GC_add_roots((char *)slots + 3, (char *)(slots + CROWD + 1) + 2);
    fill(slots + 1, 0);
    GC_remove_roots(slots + 1, slots + CROWD + 1);
    CHECK_GE(deaths(), MOST);
}

TEST(excluded_data_is_not_scanned) {
    static void *volatile later[CROWD];
    GC_INIT();
    GC_exclude_static_roots((void *)globals, (void *)(globals + CROWD));
    fill(later, 0);
    fill(globals, 0);
    size_t dead = deaths();
    CHECK(dead >= MOST && dead <= CROWD);
}

TEST(no_dls_and_clear_roots_leave_no_static_roots) {
    void **slots = calloc(CROWD, 8);
    GC_INIT();
    GC_add_roots(slots, slots + CROWD);
    GC_no_dls = 1;
    GC_clear_roots();
    fill(slots, 0);
    fill(globals, 0);
    CHECK_GE(deaths(), 2 * MOST);
}

static int libraries_seen;
static int only_the_executable(const char *name, void *start, size_t size) {
    libraries_seen += strstr(name, "libholder.so") && start && size;
    return !strstr(name, "libholder.so");
}

// each: library=libs/holder.c except="static: it opens a library"
TEST(a_library_is_scanned_unless_the_callback_declines) {
    GC_INIT();
    void *library = dlopen("libholder.so", RTLD_NOW);
    if (!library) {
        // GC_dlopen searches as its own library would, not by this executable's run path.
        char path[4096];
        snprintf(path, sizeof path, "%.*s/libholder.so",
                 (int)(strrchr(test_argv[0], '/') - test_argv[0]), test_argv[0]);
        library = dlopen(path, RTLD_NOW);
    }
    CHECK(library);
    void **slots = dlsym(library, "holder_slots");
    fill(slots, 0);
    CHECK_EQ(deaths(), 0);
    CHECK(GC_is_tmp_root(slots) && !GC_is_tmp_root(&library));
    GC_register_has_static_roots_callback(only_the_executable);
    CHECK_GE(deaths(), MOST);
    CHECK(libraries_seen);
}

extern GC_push_other_roots_proc GC_push_other_roots;
static GC_push_other_roots_proc earlier_hook;
static void **pushed;
static int starts, pushes;

static void count_start(void) { starts++; }

static void push_slots(void) {
    CHECK_EQ(++pushes, starts);
    GC_push_all(pushed, pushed + CROWD);
    GC_push_conditional(pushed + CROWD, pushed + 2 * CROWD, 1);
    GC_push_all_eager(pushed + 2 * CROWD, pushed + 3 * CROWD);
    if (pushed[3 * CROWD])
        GC_set_mark_bit(pushed[3 * CROWD]);
    earlier_hook();
}

TEST(a_hook_written_to_the_variable_pushes_roots) {
    GC_set_all_interior_pointers(0);
    GC_INIT();
    pushed = calloc(3 * CROWD + 1, 8);
    earlier_hook = GC_get_push_other_roots();
    GC_set_start_callback(count_start);
    GC_push_other_roots = push_slots;
    CHECK(GC_get_push_other_roots() == push_slots && GC_get_start_callback() == count_start);
    fill(pushed, 0);
    fill(pushed + CROWD, 0);
    fill(pushed + 2 * CROWD, 9); // an eager push reads words as it would on a stack
    pushed[3 * CROWD] = watch(GC_malloc_atomic(100));
    churn();
    CHECK_EQ(deaths(), 0);
    GC_set_push_other_roots(earlier_hook);
    CHECK_GE(deaths(), 3 * MOST);
}

// A coroutine library in Crystal's manner: it moves the stack bottom at each switch, and pushes
// the stacks that are not running.
static ucontext_t main_context, coroutine_context;
static char *idle_top, *idle_bottom;
static int through_the_variable;

static void push_idle_stack(void) {
    GC_push_all_eager(idle_top, idle_bottom);
    earlier_hook();
}

static void *set_bottom(void *bottom) {
    struct GC_stack_base base = {bottom};
    if (through_the_variable)
        GC_stackbottom = bottom;
    else
        GC_set_stackbottom(NULL, &base);
    return NULL;
}

static NOINLINE void switch_stacks(ucontext_t *from, ucontext_t *to) {
    struct GC_stack_base base;
    CHECK(GC_get_my_stackbottom(&base));
    GC_call_with_alloc_lock(set_bottom, idle_bottom);
    idle_top = (char *)&base;
    idle_bottom = base.mem_base;
    swapcontext(from, to);
}

static void coroutine(void) {
    void *volatile own[CROWD];
    fill(own, 0);
    for (;;) {
        CHECK_EQ(deaths(), 0);
        switch_stacks(&coroutine_context, &main_context);
    }
}

static void run_coroutine(void) {
    void *volatile own[CROWD];
    GC_INIT();
    fill(own, 0);
    getcontext(&coroutine_context);
    coroutine_context.uc_stack = (stack_t){.ss_sp = malloc(MIB), .ss_size = MIB};
    makecontext(&coroutine_context, coroutine, 0);
    idle_top = idle_bottom = (char *)coroutine_context.uc_stack.ss_sp + MIB;
    earlier_hook = GC_get_push_other_roots();
    GC_set_push_other_roots(push_idle_stack);
    for (int i = 0; i < 3; i++) {
        switch_stacks(&main_context, &coroutine_context);
        CHECK_EQ(deaths(), 0);
    }
    keep((void *)own);
}

TEST(a_coroutine_library_writes_the_stack_bottom) {
    through_the_variable = 1;
    run_coroutine();
}

TEST(a_coroutine_library_sets_the_stack_bottom) { run_coroutine(); }

static NOINLINE void *deep_in_the_stack(void *(*work)(void *)) {
    char depth[64 * KIB];
    keep(depth);
    void *result = work(depth);
    keep(depth);
    return result;
}

static void *collect_from_deeper_still(void *argument) {
    char depth[8 * KIB];
    keep(depth);
    CHECK_EQ(deaths(), 0);
    keep(depth);
    return argument;
}

static void *hold_and_collect(void *argument) {
    void *volatile own[CROWD];
    fill(own, 0);
    deep_in_the_stack(collect_from_deeper_still);
    keep((void *)own);
    return argument;
}

TEST(becoming_active_raises_a_stack_bottom_that_is_too_low) {
    GC_INIT();
    through_the_variable = 1;
    deep_in_the_stack(set_bottom);
    GC_call_with_gc_active(hold_and_collect, NULL);
}
