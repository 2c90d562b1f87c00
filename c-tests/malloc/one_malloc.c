// Code that looks in the C library first gets the same malloc as the rest of the process.
// each: link=none flags="-fno-builtin -rdynamic" library=libs/deep.c library=libs/deep_cxx.cpp
// each: timeout=60 except="musl: it has no RTLD_DEEPBIND"
// run: plain | stress | PINFOLD_LEAKS=1 stderr="no leaks|lost"
#include "under_malloc.h"

const char *whose(void) { return "the host's"; }

static void *plugin;
#define CALL(result, name, ...) ((result(*)(__VA_ARGS__))symbol(#name))

static void *symbol(const char *name) {
    void *found = dlsym(plugin, name);
    CHECK(found);
    return found;
}

// By its bare name, which only this program's own run path leads to.
static void open_deeply(const char *name, int binding) {
    plugin = dlopen(name, binding | RTLD_DEEPBIND);
    if (!plugin)
        FAIL("%s", dlerror());
}

static void trade_blocks(void) {
    CHECK(strcmp(CALL(const char *, ask_whose, void)(), "the plug-in's") == 0);
    char *constructed = *(char **)symbol("from_constructor");
    CHECK(strcmp(constructed, "constructed") == 0);
    free(constructed);
    int way = 0;
    for (void *block; (block = CALL(void *, make, int)(way)); way++)
        free(memset(block, 1, 100));
    CHECK_EQ(way, 9);
    CHECK_GE(CALL(size_t, grow_and_free, void *)(malloc(300)), 300);
}

TEST(a_plugin_that_is_bound_at_once) {
    open_deeply("libdeep.so", RTLD_NOW);
    trade_blocks();
}

TEST(a_plugin_that_is_bound_lazily) {
    open_deeply("$ORIGIN/libdeep.so", RTLD_LAZY);
    trade_blocks();
}

static void open_before_any_constructor(int argc, char **argv, char **environment) {
    environ = environment;
    if (getenv("LD_PRELOAD") && argc > 1 && strstr(argv[1], "before_the_libraries"))
        open_deeply("libdeep.so", RTLD_NOW);
    // A dlopen this early runs the C library's constructor, without the environment.
    environ = environment;
}
__attribute__((section(".preinit_array"), used)) static void *early = open_before_any_constructor;

TEST(a_plugin_that_is_opened_before_the_libraries_start) { trade_blocks(); }

TEST(new_and_delete_in_a_dependency) {
    CHECK(!dlopen("libstdc++.so.6", RTLD_NOLOAD | RTLD_NOW));
    open_deeply("libdeep_cxx.so", RTLD_NOW);
    free(CALL(void *, with_new, size_t)(100));
    CALL(void, with_delete, void *)(malloc(100));
    churn(1001);
    char *text = CALL(char *, through_an_exception, void)();
    CHECK(strlen(text) == 1000 && is_filled(text, 1000, 'g'));
    free(text);
}

void *__libc_malloc(size_t size);
void __libc_free(void *block);

TEST(the_c_library_by_its_handle_and_by_its_own_names) {
    plugin = dlopen("libc.so.6", RTLD_NOW);
    CALL(void, free, void *)(strdup("text"));
    free(CALL(void *, malloc, size_t)(10));
    free(CALL(void *, __libc_calloc, size_t, size_t)(1, 10));
    __libc_free(malloc(10));
    free(__libc_malloc(10));
}

static uintptr_t handed_over;
static int stage;

// It never calls malloc, and its registers alone hold the block.
static void *hold_in_a_register(void *unused) {
    uintptr_t word = handed_over;
#ifdef __x86_64__
    __asm__ volatile("not %0\n lock incl %1\n 1: pause\n cmpl $2, %1\n jne 1b"
                     : "+r"(word), "+m"(stage)
                     :
                     : "memory");
#else
    __asm__ volatile("mvn %0, %0\n mov w0, #1\n stlr w0, %1\n 1: ldar w0, %1\n cmp w0, #2\n b.ne 1b"
                     : "+r"(word), "+Q"(stage)
                     :
                     : "x0", "cc", "memory");
#endif
    CHECK(is_filled((void *)word, 88, 5));
    return unused;
}

static NOINLINE void make_for_handing_over(void) { handed_over = hide(filled(88, 5)); }

// run: plain
TEST(a_thread_of_the_plugin_is_stopped_and_scanned) {
    open_deeply("libdeep.so", RTLD_NOW);
    pthread_t thread;
    make_for_handing_over();
    scrub_stack();
    CHECK(!CALL(int, start, pthread_t *, void *(*)(void *), void *)(&thread, hold_in_a_register, 0));
    await_stage(&stage, 1);
    churn(88);
    advance(&stage);
    join_thread(thread);
}
