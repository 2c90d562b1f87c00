// A generator on a stack of its own.
#include "expect.h"
#include <ucontext.h>

struct box {
    long number;
};

struct coroutine {
    ucontext_t context;
    gc_fiber fiber; // 0 is the thread's own stack
};

static struct coroutine caller, generator, *running = &caller;

static void jump(void *target) {
    struct coroutine *from = running;
    running = target;
    swapcontext(&from->context, &running->context);
}

static void switch_to(struct coroutine *target) {
    EXPECT(gc_fiber_switch(target->fiber, jump, target) == 0);
}

static void start(struct coroutine *coroutine, void (*body)(void), void *stack, size_t size) {
    getcontext(&coroutine->context);
    coroutine->context.uc_stack = (stack_t){.ss_sp = stack, .ss_size = size};
    makecontext(&coroutine->context, body, 0);
    coroutine->fiber = gc_fiber_new(stack, size, NULL);
    EXPECT(coroutine->fiber);
}

static gc_type box_type;
static long yielded;

static void count_up(void) {
    struct box *count = gc_new(box_type); // only this stack holds it
    EXPECT(count);
    for (;;) {
        yielded = ++count->number;
        switch_to(&caller);
    }
}

int main(void) {
    enum { STACK_SIZE = 128 * 1024 };
    void *stack = malloc(STACK_SIZE);
    box_type = PINFOLD_STRUCT(struct box);
    EXPECT(stack && box_type);
    start(&generator, count_up, stack, STACK_SIZE);

    for (long expected = 1; expected <= 10; expected++) {
        switch_to(&generator);
        EXPECT(yielded == expected);
        gc_collect();
    }
    EXPECT(gc_fiber_free(generator.fiber) == 0);
    free(stack);
}
