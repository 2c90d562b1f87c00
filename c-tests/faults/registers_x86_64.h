// For registers.c.

// The object's address arrives in rax, and `move` takes it to its place.
#define HOLDER(name, move, ...)                                                          \
    static void name(void) {                                                             \
        __asm__ volatile("mov %[hidden], %%rax\n not %%rax\n" move "\n"                  \
                         "movl $1, %[stage]\n"                                           \
                         "1: pause\n cmpl $2, %[stage]\n jne 1b"                         \
                         : [stage] "+m"(probe.stage)                                     \
                         : [hidden] "m"(probe.hidden)                                    \
                         : "rax", "cc", "memory", ##__VA_ARGS__);                        \
    }
#define CLEAR_RAX "\n xor %%eax, %%eax"
#define GENERAL(name) HOLDER(in_##name, "mov %%rax, %%" #name CLEAR_RAX, #name)

HOLDER(in_rax, "")
GENERAL(rcx) GENERAL(rdi) GENERAL(rbp) GENERAL(r8) GENERAL(r11) GENERAL(r15)

static void (*general_holders[])(void) = {in_rax, in_rcx, in_rdi, in_rbp, in_r8, in_r11, in_r15};

HOLDER(in_xmm0, "movq %%rax, %%xmm0" CLEAR_RAX, "xmm0")
HOLDER(in_high_xmm15, "pinsrq $1, %%rax, %%xmm15" CLEAR_RAX, "xmm15")
HOLDER(in_high_ymm7,
       "vmovq %%rax, %%xmm0\n vinsertf128 $1, %%xmm0, %%ymm7, %%ymm7\n"
       "vpxor %%xmm0, %%xmm0, %%xmm0" CLEAR_RAX,
       "xmm0", "xmm7")
HOLDER(in_zmm31, "vpbroadcastq %%rax, %%zmm31" CLEAR_RAX)

static void check_vector_holders(void) {
    check_holder(in_xmm0);
    check_holder(in_high_xmm15);
    if (__builtin_cpu_supports("avx"))
        check_holder(in_high_ymm7);
    if (__builtin_cpu_supports("avx512f"))
        check_holder(in_zmm31);
}

HOLDER(in_red_zone_top, "mov %%rax, -8(%%rsp)" CLEAR_RAX)
HOLDER(in_red_zone_bottom, "mov %%rax, -128(%%rsp)" CLEAR_RAX)

#define COLLECTOR(name)                                                           \
    void collect_holding_##name(uintptr_t hidden, void (*collect)(void));         \
    __asm__(".text\n collect_holding_" #name ":\n"                                \
            "push %" #name "\n mov %rdi, %" #name "\n not %" #name "\n"           \
            "call *%rsi\n pop %" #name "\n ret");
COLLECTOR(rbx) COLLECTOR(rbp) COLLECTOR(r12) COLLECTOR(r13) COLLECTOR(r14) COLLECTOR(r15)

static void (*collectors[])(uintptr_t, void (*)(void)) = {
    collect_holding_rbx, collect_holding_rbp, collect_holding_r12,
    collect_holding_r13, collect_holding_r14, collect_holding_r15};
