// The library comes after the C library, so that none of the program's calls reach its wrappers.
// run: link=none parallel
// each: except="qemu-user: it has threads of its own"
#include "guest.h"
#include <dlfcn.h>
#include <pinfold.h>

static void *library;
#define LOADED(name) ((__typeof__(name) *)dlsym(library, #name))

static void **make_tree(void *(*allocate)(size_t), int depth) {
    void **node = allocate(2 * sizeof *node);
    for (int side = 0; side < 2 && depth > 0; side++)
        node[side] = make_tree(allocate, depth - 1);
    return node;
}

static int most_threads;

static void count_threads(void *data, gc_visitor *visitor) {
    (void)data, (void)visitor;
    int threads = process_status("Threads");
    most_threads = threads > most_threads ? threads : most_threads;
}

TEST(helpers_of_a_program_with_one_thread_do_not_outlast_a_collection) {
    char path[4096];
    snprintf(path, sizeof path, "%s/libpinfold.so", getenv("TEST_LIBRARY_DIR"));
    CHECK((library = dlopen(path, RTLD_NOW)));
    CHECK_EQ(LOADED(gc_register_root_callback)(count_threads, NULL), 0);
    void **tree = make_tree(LOADED(gc_alloc), 20);
    for (int i = 0; i < 3; i++) {
        LOADED(gc_collect)();
        CHECK_EQ(unshare(CLONE_THREAD), 0);
    }
    CHECK_GE(most_threads, 2);
    keep(tree);
}
