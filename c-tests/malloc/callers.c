// malloc works wherever it is called from: the unwinder, the loader, a sanitizer, or a function of
// the C library that holds a lock, also as the first call of a process or of a thread.
// each: link=none flags="-fno-builtin" library=libs/plugin.c timeout=60
// run: plain | PINFOLD_LEAKS=1 stderr="no leaks|lost" | PINFOLD_AUDIT=1 stderr="no hidden"
#include "under_malloc.h"
#include <locale.h>
#include <signal.h>
#include <time.h>
#include <unwind.h>

#ifndef TARGET_MUSL
void __register_frame(void *tables);
void __deregister_frame(void *tables);
const void *_Unwind_Find_FDE(void *address, void *bases);

// Unwind tables for one function that does not exist, as a JIT would make them.
struct tables {
    uint32_t common_length, common_id;
    uint8_t version, augmentation, code_factor, data_factor, return_column, padding[3];
    uint32_t length, back_to_common;
    uint64_t start, size;
    uint32_t end;
};

static _Unwind_Reason_Code count_frame(struct _Unwind_Context *context, void *count) {
    (void)context;
    ++*(int *)count;
    return _URC_NO_REASON;
}

// libgcc 12 sorts new tables at the next walk, and 14 grows a tree as they come, under its locks.
static void *play_jit(void *unused) {
    enum { FUNCTIONS = 100 };
    struct tables *all = calloc(FUNCTIONS, sizeof *all);
    char *code = malloc(FUNCTIONS * 16);
    for (int i = 0; i < FUNCTIONS; i++) {
        uintptr_t start = (uintptr_t)code + i * 16;
        all[i] = (struct tables){12, 0, 1, 0, 1, 0x78, 16, {0}, 20, 20, start, 16, 0};
        __register_frame(&all[i]);
        void *bases[3];
        CHECK(_Unwind_Find_FDE(code + i * 16 + 1, bases) == &all[i].length);
        int frames = 0;
        _Unwind_Backtrace(count_frame, &frames);
        CHECK_GE(frames, 2);
    }
    for (int i = 0; i < FUNCTIONS; i++)
        __deregister_frame(&all[i]);
    free(code);
    free(all);
    return unused;
}

// each: except="musl: the unwinder that musl-gcc links is built for glibc"
TEST(the_unwinder_with_its_locks_held) {
    pthread_t other = start_thread(play_jit, NULL);
    play_jit(NULL);
    join_thread(other);
}
#endif

static void nothing(void) {}

static void call_into(const char *place) {
    pthread_attr_t attributes;
    if (strcmp(place, "dlopen") == 0)
        CHECK(dlopen("libplugin.so", RTLD_NOW));
    else if (strcmp(place, "dlerror") == 0)
        CHECK(!dlsym(RTLD_DEFAULT, "no_such_symbol") && strstr(dlerror(), "no_such_symbol"));
    else if (strcmp(place, "getattr") == 0)
        CHECK(!pthread_getattr_np(pthread_self(), &attributes) && !pthread_attr_destroy(&attributes));
    else if (strcmp(place, "atexit") == 0)
        for (int i = 0; i < 100; i++)
            CHECK(atexit(nothing) == 0);
    else if (strcmp(place, "atfork") == 0)
        for (int i = 0; i < 100; i++)
            CHECK(pthread_atfork(nothing, nothing, nothing) == 0);
    else if (strcmp(place, "setenv") == 0)
        CHECK(setenv("SOME_NAME", "value", 1) == 0);
    else if (strcmp(place, "key") == 0)
        for (pthread_key_t key = 0; key < 40;)
            CHECK(!pthread_key_create(&key, NULL) && (key < 40 || !pthread_setspecific(key, place)));
    else
        FAIL("no such place: %s", place);
    free(filled(100, 1));
}

static const char *first_place;

static void call_early(int argc, char **argv, char **environment) {
    char **entry = environment;
    while (*entry && strncmp(*entry, "LD_PRELOAD=", 11) != 0)
        entry++;
    if (*entry && argc > 2 && strstr(argv[1], "of_the_process"))
        call_into(first_place = argv[2]);
    // A dlopen this early runs the C library's constructor, without the environment.
    environ = environment;
}
__attribute__((section(".preinit_array"), used)) static void *early = call_early;

// The settings count, although the C library has not yet set `environ`.
// each: PINFOLD_LOG=1 stderr="major"
// run: args=dlopen | args=dlerror | args=getattr | args=atexit | args=atfork | args=key
// each: except="musl: it runs no .preinit_array"
TEST(the_first_call_of_the_process) {
    CHECK(first_place);
    void *block = filled(100, 7);
    churn(100);
    CHECK(is_filled(block, 100, 7));
}

static int finished;

static void notified(union sigval place) {
    call_into(place.sival_ptr);
    advance(&finished);
}

// The C library starts these threads itself, past any wrapper.
TEST(the_first_call_of_a_thread_that_no_one_announced) {
    char *places[] = {"dlopen", "dlerror", "getattr", "atexit", "atfork", "setenv", "key"};
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_value.sival_ptr = places[i]};
        event.sigev_notify_function = notified;
        timer_t timer;
        CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
        CHECK(timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 1}, NULL) == 0);
        await_stage(&finished, i + 1);
        collect();
        CHECK(timer_delete(timer) == 0);
    }
}

static void *use_every_allocator(void *unused) {
    char *text = realloc(strdup("text"), 100000);
    CHECK(strcmp(text, "text") == 0 && malloc_usable_size(text) >= 100000);
    free(text);
    free(aligned_alloc(256, 256));
    free(calloc(10, 10));
    return unused;
}

// each: stderr="malloc is not replaced" ASAN_OPTIONS=verify_asan_link_order=0:detect_leaks=0
// each: except="qemu-user: it has no room for a sanitizer's shadow"
// each: except="musl: the sanitizer's library is for glibc"
// run: flags=-fsanitize=thread except="47-bit: the sanitizer refuses that width of address"
// run: flags=-fsanitize=address | flags=-fsanitize=leak LSAN_OPTIONS=detect_leaks=0
TEST(a_sanitizer_keeps_its_own) {
    use_every_allocator(NULL);
    join_thread(start_thread(use_every_allocator, NULL));
}
