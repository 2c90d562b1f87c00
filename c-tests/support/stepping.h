// Calls a function before each instruction that the thread runs between STEP_ON and STEP_OFF.
#ifndef PINFOLD_TEST_STEPPING_H
#define PINFOLD_TEST_STEPPING_H

#include "test.h"
#include <signal.h>
#include <ucontext.h>

// It runs in a handler of SIGTRAP, gets the instruction's address, and says whether to go on. If
// not, the handler returns to that very instruction.
static int (*before_each_step)(char *at);

#ifdef __x86_64__

// The trap flag raises the signal after every instruction.
static void on_trap(int signal, siginfo_t *info, void *context) {
    (void)signal, (void)info;
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    if (!before_each_step((char *)registers[REG_RIP]))
        registers[REG_EFL] &= ~0x100;
}

// The flags are pushed below the red zone.
#define CHANGE_FLAGS(instruction)                                                   \
    __asm__ volatile("lea -128(%%rsp), %%rsp\n pushf\n" instruction ", (%%rsp)\n"   \
                     "popf\n lea 128(%%rsp), %%rsp" ::: "memory", "cc")
#define STEP_ON() CHANGE_FLAGS("orl $0x100")
#define STEP_OFF() CHANGE_FLAGS("andl $~0x100")

#else

// A program cannot step itself here. So each instruction is copied to a page of its own, with two
// breakpoints after it, and those that depend on their address are carried out by hand.
#include <sys/mman.h>

#define STEP_ON() __asm__ volatile("brk #0" ::: "memory")
// An instruction that does nothing, and that no compiler emits.
#define STEP_OFF() __asm__ volatile("orr xzr, xzr, xzr" ::: "memory")
enum { BREAKPOINT = 0xd4200000, END_OF_STEPS = 0xaa1f03ff };

static inline int64_t signed_bits(uint32_t word, int lowest, int count) {
    return (int64_t)((uint64_t)(word >> lowest) << (64 - count)) >> (64 - count);
}

static inline int carry_out(uint32_t code, mcontext_t *state) {
    uint64_t at = state->pc;
    if ((code & 0x7c000000) == 0x14000000) { // b, bl
        state->pc = at + 4 * signed_bits(code, 0, 26);
        state->regs[30] = code >> 31 ? at + 4 : state->regs[30];
    } else if ((code & 0xff9ffc1f) == 0xd61f0000) { // br, blr, ret
        state->pc = state->regs[code >> 5 & 31];
        state->regs[30] = code >> 21 & 1 ? at + 4 : state->regs[30];
    } else if ((code & 0x1f000000) == 0x10000000) { // adr, adrp
        int64_t offset = 4 * signed_bits(code, 5, 19) + (code >> 29 & 3);
        state->regs[code & 31] = code >> 31 ? (at & ~0xfffull) + offset * 4096 : at + offset;
        state->pc = at + 4;
    } else {
        CHECK((code & 0x3b000000) != 0x18000000); // a load from beside the code
        return 0;
    }
    return 1;
}

static void on_trap(int signal, siginfo_t *info, void *context) {
    (void)signal, (void)info;
    static uint32_t *copy;
    static uint64_t next, target;
    if (!copy)
        copy = mmap(NULL, 1, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(copy != MAP_FAILED);
    mcontext_t *state = &((ucontext_t *)context)->uc_mcontext;
    uint32_t *at = (uint32_t *)state->pc, code;
    state->pc = at == copy + 1 ? next : at == copy + 2 ? target : state->pc + 4;
    do {
        code = *(uint32_t *)state->pc;
        if (code == END_OF_STEPS || !before_each_step((char *)state->pc))
            return;
    } while (carry_out(code, state));
    // A conditional branch is aimed at the second breakpoint: tbz and tbnz, or b.cond, cbz and cbnz.
    int is_long = (code & 0xff000000) == 0x54000000 || (code & 0x7e000000) == 0x34000000;
    int bits = (code & 0x7e000000) == 0x36000000 ? 14 : is_long ? 19 : 0;
    if (bits) {
        target = state->pc + 4 * signed_bits(code, 5, bits);
        code = (code & ~(((1u << bits) - 1) << 5)) | 2 << 5;
    }
    next = state->pc + 4;
    copy[0] = code, copy[1] = copy[2] = BREAKPOINT;
    __builtin___clear_cache((char *)copy, (char *)(copy + 3));
    state->pc = (uintptr_t)copy;
}

#endif

static inline void step_with(int (*function)(char *at)) {
    struct sigaction action = {.sa_sigaction = on_trap, .sa_flags = SA_SIGINFO};
    before_each_step = function;
    CHECK(sigaction(SIGTRAP, &action, NULL) == 0);
}

#endif
