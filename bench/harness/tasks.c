#include "tasks.h"

#include "bench.h"

#include <stdlib.h>
#include <sys/mman.h>

/* Room for a collection to start on a task's stack. The odd part keeps the tops of the stacks
 * from all falling into the same cache sets. */
enum { STACK_SIZE = (64 << 10) + 320, TOUCHED = 1 << 10, SAVED_REGISTERS = 6 };

struct task {
    void *stack_pointer;
    gc_fiber fiber;
};

static char *stacks;
static struct task *tasks, scheduler;
static long running;
static void (*first_call)(long index);

/* Saves the callee-saved registers and the stack pointer in ends[0], and resumes ends[1]. */
void switch_stacks(void *ends);
__asm__(".pushsection .text\n"
        "switch_stacks:\n"
        "  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "  mov (%rdi), %rax; mov %rsp, (%rax)\n"
        "  mov 8(%rdi), %rax; mov (%rax), %rsp\n"
        "  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp\n"
        "  ret\n"
        ".popsection");

static void transfer(struct task *from, struct task *to) {
    void **ends[] = {&from->stack_pointer, &to->stack_pointer};
    if (gc_fiber_switch(to->fiber, switch_stacks, ends) != 0)
        bench_fail(gc_last_error());
}

static void enter(void) {
    first_call(running);
    bench_fail("a task returned");
}

void tasks_reserve(long count) {
    tasks = bench_checked(calloc(count, sizeof *tasks));
    stacks = mmap(NULL, count * STACK_SIZE, PROT_READ | PROT_WRITE,
                  MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (stacks == MAP_FAILED)
        bench_fail("cannot map the stacks");
    madvise(stacks, count * STACK_SIZE, MADV_NOHUGEPAGE);
    for (long i = 1; i <= count; i++)
        stacks[i * STACK_SIZE - 1] = stacks[i * STACK_SIZE - TOUCHED] = 0;
}

void task_spawn(long index, void (*body)(long index)) {
    char *stack = stacks + index * STACK_SIZE;
    /* `enter` is returned into, with the stack aligned as if it had been called. */
    uintptr_t *return_address = (uintptr_t *)(stack + STACK_SIZE) - 2;
    *return_address = (uintptr_t)enter;
    tasks[index].stack_pointer = return_address - SAVED_REGISTERS;
    tasks[index].fiber = gc_fiber_new(stack, STACK_SIZE, NULL);
    if (!tasks[index].fiber)
        bench_fail(gc_last_error());
    first_call = body;
    task_resume(index);
}

void task_resume(long index) {
    running = index;
    transfer(&scheduler, &tasks[index]);
}

void task_wait(void) { transfer(&tasks[running], &scheduler); }
