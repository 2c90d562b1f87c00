// The library is loaded late, as a foreign-function interface does it, and closed again.
// run: plain | stress check | pause parallel | TEST_BOEHM_NAMES=1
// each: link=none
#include "test.h"
#include <dlfcn.h>
#include <pinfold.h>

static void *library;
static void *(*allocate)(size_t);
static void (*collect)(void);
static int stage, ready;

static void open_library(void) {
    char path[4096];
    snprintf(path, sizeof path, "%s/libpinfold.so", getenv("TEST_LIBRARY_DIR"));
    library = dlopen(path, RTLD_NOW);
    if (!library)
        FAIL("%s", dlerror());
    int boehm = getenv("TEST_BOEHM_NAMES") != NULL;
    allocate = dlsym(library, boehm ? "GC_malloc" : "gc_alloc");
    collect = dlsym(library, boehm ? "GC_gcollect" : "gc_collect");
}

struct link {
    struct link *next;
    size_t value;
};

static void build_collect_and_check(void) {
    struct link *list = NULL;
    for (size_t i = 1; i <= 20000; i++) {
        struct link *link = allocate(sizeof *link);
        *link = (struct link){list, i};
        list = link;
        if (i % 5000 == 0)
            collect();
    }
    for (size_t i = 20000; i > 0; i--, list = list->next)
        CHECK_EQ(list->value, i);
}

static void *work_then_linger(void *unused) {
    await_stage(&stage, 1);
    build_collect_and_check();
    advance(&ready);
    await_stage(&stage, 2);
    return unused;
}

// The threads are older than the library, and they end after it was closed.
TEST(older_threads_and_dlclose) {
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_thread(work_then_linger, NULL);
    open_library();
    advance(&stage);
    await_stage(&ready, COUNT_OF(threads));
    CHECK_EQ(dlclose(library), 0);
    advance(&stage);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join_thread(threads[i]);
    open_library();
    build_collect_and_check();
}

static void *open_and_work(void *unused) {
    open_library();
    build_collect_and_check();
    return unused;
}

TEST(the_thread_that_loaded_it_ends) {
    join_thread(start_thread(open_and_work, NULL));
    build_collect_and_check();
}

static void **(*librarys_slot)(void);
static __thread void *volatile own_slot;

static NOINLINE void *numbered(size_t value) {
    struct link *link = allocate(sizeof *link);
    link->value = value;
    return link;
}

static NOINLINE void fill_slots(void) { own_slot = numbered(-1), *librarys_slot() = numbered(-2); }

static void *hold_in_thread_locals(void *unused) {
    await_stage(&stage, 1);
    fill_slots();
    scrub_stack();
    advance(&ready);
    await_stage(&stage, 2);
    CHECK_EQ(((struct link *)own_slot)->value, -1);
    CHECK_EQ(((struct link *)*librarys_slot())->value, -2);
    return unused;
}

// A thread that starts after a dlopen has that library's thread-locals in another place than an
// older one has, and here it is such a thread that loads the collector.
// each: library=libs/holder.c
TEST(thread_locals_are_roots_in_threads_of_every_age) {
    pthread_t threads[3] = {start_thread(hold_in_thread_locals, NULL)};
    CHECK((librarys_slot = dlsym(dlopen("libholder.so", RTLD_NOW), "thread_local_slot")));
    threads[1] = start_thread(hold_in_thread_locals, NULL);
    join_thread(start_thread(open_and_work, NULL));
    threads[2] = start_thread(hold_in_thread_locals, NULL);
    advance(&stage);
    await_stage(&ready, COUNT_OF(threads));
    build_collect_and_check();
    advance(&stage);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join_thread(threads[i]);
}

// run: plain
TEST(a_jit_gets_offsets_only_if_they_hold_in_every_thread) {
    open_library();
    __typeof__(gc_get_fast_paths) *get = dlsym(library, "gc_get_fast_paths");
    __typeof__(gc_last_error) *reason = dlsym(library, "gc_last_error");
    int result = get(&(gc_fast_paths){.struct_size = sizeof(gc_fast_paths)});
#ifdef TARGET_MUSL
    CHECK(result != 0 && strstr(reason(), "dlopen"));
#else
    CHECK(result == 0 && !*reason());
#endif
}
