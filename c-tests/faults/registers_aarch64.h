// For registers.c.
#include <sys/auxv.h>
#include <sys/prctl.h>

// The object's address arrives in x0, and `move` takes it to its place.
#define HOLDER(name, move, ...)                                                \
    static void name(void) {                                                   \
        __asm__ volatile("ldr x0, %[hidden]\n mvn x0, x0\n" move "\n"          \
                         "mov w1, #1\n stlr w1, %[stage]\n"                    \
                         "1: yield\n ldar w1, %[stage]\n cmp w1, #2\n b.ne 1b" \
                         : [stage] "+Q"(probe.stage)                           \
                         : [hidden] "Q"(probe.hidden)                          \
                         : "x0", "x1", "cc", "memory", ##__VA_ARGS__);         \
    }
#define CLEAR_X0 "\n mov x0, #0"
#define GENERAL(name) HOLDER(in_##name, "mov " #name ", x0" CLEAR_X0, #name)

HOLDER(in_x0, "")
GENERAL(x8) GENERAL(x16) GENERAL(x18) GENERAL(x19) GENERAL(x28) GENERAL(x30)

static void (*general_holders[])(void) = {in_x0, in_x8, in_x16, in_x18, in_x19, in_x28, in_x30};

HOLDER(in_v0, "fmov d0, x0" CLEAR_X0, "v0")
HOLDER(in_high_v8, "mov v8.d[1], x0" CLEAR_X0, "v8")
HOLDER(in_high_v31, "mov v31.d[1], x0" CLEAR_X0, "v31")
// In the last lane alone, which is no part of v31 if the vectors are longer than 16 bytes.
HOLDER(in_last_of_z31,
       ".arch_extension sve\n mov z31.d, #0\n insr z31.d, x0\n rev z31.d, z31.d" CLEAR_X0, "v31")

static void check_vector_holders(void) {
    check_holder(in_v0);
    check_holder(in_high_v8);
    check_holder(in_high_v31);
    // New threads inherit the length. The longest vectors overflow the usual frame of a signal.
    for (int bytes = 32; getauxval(AT_HWCAP) & HWCAP_SVE && bytes <= 256; bytes *= 8) {
        CHECK(prctl(PR_SVE_SET_VL, bytes) >= 0);
        check_holder(in_last_of_z31);
    }
}

#define COLLECTOR(name, move)                                                       \
    void collect_holding_##name(uintptr_t hidden, void (*collect)(void));           \
    __asm__(".text\n collect_holding_" #name ":\n"                                  \
            "stp xzr, x30, [sp, #-16]!\n str " #name ", [sp]\n"                     \
            "mvn x0, x0\n" move " " #name ", x0\n mov x0, #0\n"                     \
            "blr x1\n ldr " #name ", [sp]\n ldp xzr, x30, [sp], #16\n ret");
#define EACH_SAVED(X, D) \
    X(x19) X(x20) X(x21) X(x22) X(x23) X(x24) X(x25) X(x26) X(x27) X(x28) X(x29) \
    D(d8) D(d9) D(d10) D(d11) D(d12) D(d13) D(d14) D(d15)
#define IN_GENERAL(name) COLLECTOR(name, "mov")
#define IN_VECTOR(name) COLLECTOR(name, "fmov")
#define NAMED(name) collect_holding_##name,
EACH_SAVED(IN_GENERAL, IN_VECTOR)

static void (*collectors[])(uintptr_t, void (*)(void)) = {EACH_SAVED(NAMED, NAMED)};
