// What every C and C++ test shares: cases, checks, and ways to keep a pointer out of the roots.
// It knows no collector. Define TEST_OWN_MAIN first to write main yourself.
#ifndef PINFOLD_TEST_H
#define PINFOLD_TEST_H

#include <pthread.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#ifdef TARGET_MUSL
#define tgkill(process, thread, signal) syscall(SYS_tgkill, process, thread, signal)
#endif

#define NOINLINE __attribute__((noinline, unused))
#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

#define FAIL(...)                                       \
    do {                                                \
        fprintf(stderr, "%s:%d: ", __FILE__, __LINE__); \
        fprintf(stderr, __VA_ARGS__);                   \
        fputc('\n', stderr);                            \
        fflush(stdout);                                 \
        _exit(1);                                       \
    } while (0)

#define CHECK(condition)                          \
    do {                                          \
        if (!(condition))                         \
            FAIL("check failed: %s", #condition); \
    } while (0)

#define CHECK_COMPARE(left, relation, right)                                              \
    do {                                                                                  \
        long long left_ = (long long)(left), right_ = (long long)(right);                 \
        if (!(left_ relation right_))                                                     \
            FAIL("check failed: %s %s %s (%lld against %lld)", #left, #relation, #right,  \
                 left_, right_);                                                          \
    } while (0)
#define CHECK_EQ(left, right) CHECK_COMPARE(left, ==, right)
#define CHECK_LE(left, right) CHECK_COMPARE(left, <=, right)
#define CHECK_GE(left, right) CHECK_COMPARE(left, >=, right)

static inline void test_skip(const char *reason) {
    fprintf(stderr, "%s\n", reason);
    _exit(77);
}

// Under qemu-user the test ends here, and counts as one that does not apply.
static inline void needs_a_real_kernel(const char *reason) {
    if (getenv("TEST_EMULATOR")) {
        fprintf(stderr, "%s\n", reason);
        _exit(78);
    }
}

// A hidden address is no root, and the compiler cannot see through it.
static inline uintptr_t hide(const void *pointer) {
    uintptr_t word = ~(uintptr_t)pointer;
    __asm__ volatile("" : "+r"(word));
    return word;
}

static inline void *reveal(uintptr_t word) {
    __asm__ volatile("" : "+r"(word));
    return (void *)~word;
}

// Holds a pointer in a register or on the stack up to here.
static inline void keep(const void *pointer) { __asm__ volatile("" : : "r"(pointer) : "memory"); }

// Wipes what finished calls left below the caller's frame and in the scratch registers.
static NOINLINE __attribute__((no_sanitize_address)) void scrub_stack(void) {
    char dead[16 * 1024];
    memset(dead, 0, sizeof dead);
    keep(dead);
#ifdef __x86_64__
    __asm__ volatile(".irp r,ax,cx,dx,si,di,8,9,10,11\n xor %%r\\r, %%r\\r\n .endr\n"
                     ".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n"
                     "pxor %%xmm\\n, %%xmm\\n\n .endr"
                     :
                     :
                     : "rax", "rcx", "rdx", "rsi", "rdi", "r8", "r9", "r10", "r11", "xmm0", "xmm1",
                       "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10",
                       "xmm11", "xmm12", "xmm13", "xmm14", "xmm15", "cc");
#else
    __asm__ volatile(".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18\n mov x\\n, #0\n .endr\n"
                     ".irp n,0,1,2,3,4,5,6,7,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31\n"
                     "movi d\\n, #0\n .endr"
                     :
                     :
                     : "x0", "x1", "x2", "x3", "x4", "x5", "x6", "x7", "x8", "x9", "x10", "x11",
                       "x12", "x13", "x14", "x15", "x16", "x17", "x18", "v0", "v1", "v2", "v3", "v4",
                       "v5", "v6", "v7", "v16", "v17", "v18", "v19", "v20", "v21", "v22", "v23",
                       "v24", "v25", "v26", "v27", "v28", "v29", "v30", "v31");
#endif
}

// SplitMix64.
static inline uint64_t next_random(uint64_t *state) {
    uint64_t mixed = (*state += 0x9e3779b97f4a7c15u);
    mixed = (mixed ^ (mixed >> 30)) * 0xbf58476d1ce4e5b9u;
    mixed = (mixed ^ (mixed >> 27)) * 0x94d049bb133111ebu;
    return mixed ^ (mixed >> 31);
}

static inline pthread_t start_thread(void *(*body)(void *), void *argument) {
    pthread_t thread;
    CHECK_EQ(pthread_create(&thread, NULL, body, argument), 0);
    return thread;
}

static inline void *join_thread(pthread_t thread) {
    void *result;
    CHECK_EQ(pthread_join(thread, &result), 0);
    return result;
}

// Replaces the process with a new run of this program, in the same emulator if it is in one.
static inline void start_again(char **argv) {
    const char *emulated[16] = {"sh", "-c", "exec $TEST_EMULATOR \"$@\"", "sh"};
    for (size_t i = 0; argv[i] && i + 5 < COUNT_OF(emulated); i++)
        emulated[i + 4] = argv[i];
    if (getenv("TEST_EMULATOR"))
        execv("/bin/sh", (char **)emulated);
    else
        execv("/proc/self/exe", argv);
    FAIL("cannot start again");
}

// A counter that one thread advances and another waits for.
static inline int stage_of(const int *stage) { return __atomic_load_n(stage, __ATOMIC_SEQ_CST); }
static inline void advance(int *stage) { __atomic_add_fetch(stage, 1, __ATOMIC_SEQ_CST); }
static inline void await_stage(const int *stage, int wanted) {
    while (stage_of(stage) < wanted)
        usleep(100);
}

// A number from /proc/self/status, such as "VmRSS" (in KiB) or "Threads".
static inline size_t process_status(const char *field) {
    char line[256];
    size_t length = strlen(field), value = SIZE_MAX;
    needs_a_real_kernel("/proc describes the emulator");
    FILE *file = fopen("/proc/self/status", "r");
    CHECK(file);
    while (fgets(line, sizeof line, file))
        if (strncmp(line, field, length) == 0 && line[length] == ':')
            value = strtoull(line + length + 1, NULL, 10);
    fclose(file);
    CHECK(value != SIZE_MAX);
    return value;
}

// Bytes of anonymous memory, now and at most. Mapped files are left out: how much of them is resident
// depends on the file system and its cache.
static inline size_t resident(void) { return process_status("RssAnon") * KIB; }

static inline size_t peak_resident(void) {
    size_t files = process_status("RssFile") + process_status("RssShmem");
    return (process_status("VmHWM") - files) * KIB;
}

#ifndef TEST_OWN_MAIN
static struct test_case {
    const char *name;
    void (*body)(void);
} test_cases[128];
static size_t test_count;
static char **test_argv; // the program, the case, and the words of `args=`

// The runner finds each TEST at the start of a line, and gives it a process of its own.
#define TEST(case_name)                                                   \
    static void test_##case_name(void);                                   \
    __attribute__((constructor)) static void register_##case_name(void) { \
        CHECK(test_count < COUNT_OF(test_cases));                         \
        test_cases[test_count].name = #case_name;                         \
        test_cases[test_count++].body = test_##case_name;                 \
    }                                                                     \
    static void test_##case_name(void)

int main(int argc, char **argv) {
    test_argv = argv;
    for (size_t i = 0; argc > 1 && i < test_count; i++) {
        if (strcmp(argv[1], test_cases[i].name) == 0) {
            test_cases[i].body();
            return 0;
        }
    }
    fprintf(stderr, "usage: %s CASE, one of:\n", argv[0]);
    for (size_t i = 0; i < test_count; i++)
        fprintf(stderr, "  %s\n", test_cases[i].name);
    return 2;
}
#endif

#endif
