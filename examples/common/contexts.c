/* getcontext, makecontext and swapcontext for musl, which declares them and has none. They keep
 * only what a call must, so not the signal mask, and a context's function has at most two arguments.
 * A real program would take them from libucontext. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <ucontext.h>

#if !defined __GLIBC__ && defined __x86_64__

/* The assembly below has these places in it. */
enum { RBX, RBP, R12, R13, R14, R15, RSP, RIP };
_Static_assert(offsetof(ucontext_t, uc_mcontext.gregs) == 40, "the registers have moved");

__asm__(".macro each_register move\n"
        "   .set place, 40\n"
        "   .irp register, rbx, rbp, r12, r13, r14, r15\n"
        "       \\move %\\register\n"
        "       .set place, place + 8\n"
        "   .endr\n"
        ".endm\n"
        ".macro save register\n mov \\register, place(%rdi)\n .endm\n"
        ".macro load register\n mov place(%rsi), \\register\n .endm\n"
        ".macro save_all\n"
        "   each_register save\n"
        "   lea 8(%rsp), %rax\n mov %rax, 88(%rdi)\n"
        "   mov (%rsp), %rax\n mov %rax, 96(%rdi)\n"
        "   xor %eax, %eax\n"
        ".endm\n"
        ".pushsection .text\n"
        ".globl getcontext, swapcontext\n"
        "getcontext: save_all\n ret\n"
        "swapcontext: save_all\n"
        "1: each_register load\n"
        "   mov 88(%rsi), %rsp\n jmp *96(%rsi)\n"
        "begin_context: mov %r13, %rdi\n mov %r14, %rsi\n call *%r12\n"
        "   mov %rbx, %rsi\n xor %eax, %eax\n test %rsi, %rsi\n jnz 1b\n"
        "   xor %edi, %edi\n call exit@PLT\n"
        ".popsection");

__attribute__((visibility("hidden"))) void begin_context(void);

void makecontext(ucontext_t *context, void (*function)(), int count, ...) {
    greg_t *registers = context->uc_mcontext.gregs;
    va_list arguments;
    if (count > 2) abort();
    va_start(arguments, count);
    for (int i = 0; i < count; i++) registers[R13 + i] = va_arg(arguments, int);
    va_end(arguments);
    registers[RBX] = (greg_t)context->uc_link;
    registers[R12] = (greg_t)function;
    registers[RSP] = ((uintptr_t)context->uc_stack.ss_sp + context->uc_stack.ss_size) & -16;
    registers[RIP] = (greg_t)begin_context;
}

#endif
