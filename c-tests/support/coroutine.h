// Coroutines on makecontext, registered as fibers.
#ifndef PINFOLD_TEST_COROUTINE_H
#define PINFOLD_TEST_COROUTINE_H

#include "test.h"
#include <pinfold.h>
#include <ucontext.h>

// It lives in malloc's memory, so the registers that swapcontext saves in it are no roots.
struct coroutine {
    ucontext_t context, caller;
    gc_fiber fiber;
    void (*body)(struct coroutine *self);
    void *stack, *data;
};

static inline void coroutine_main(unsigned high, unsigned low) {
    struct coroutine *self = (struct coroutine *)((uintptr_t)high << 32 | low);
    self->body(self);
}

static inline struct coroutine *coroutine_on(void *stack, size_t size,
                                             void (*body)(struct coroutine *), void *data) {
    struct coroutine *self = calloc(1, sizeof *self);
    CHECK(self && stack);
    CHECK_EQ(getcontext(&self->context), 0);
    self->context.uc_stack = (stack_t){.ss_sp = stack, .ss_size = size};
    self->context.uc_link = &self->caller;
    makecontext(&self->context, (void (*)(void))coroutine_main, 2,
                (unsigned)((uintptr_t)self >> 32), (unsigned)(uintptr_t)self);
    self->body = body;
    self->stack = stack;
    self->data = data;
    self->fiber = gc_fiber_new(stack, size, data);
    if (!self->fiber)
        FAIL("gc_fiber_new: %s", gc_last_error());
    return self;
}

static inline struct coroutine *coroutine_new(void (*body)(struct coroutine *), void *data) {
    return coroutine_on(malloc(128 * KIB), 128 * KIB, body, data);
}

static inline void jump_in(void *data) {
    struct coroutine *self = data;
    swapcontext(&self->caller, &self->context);
}

static inline void jump_out(void *data) {
    struct coroutine *self = data;
    swapcontext(&self->context, &self->caller);
}

static inline void resume(struct coroutine *self) {
    CHECK_EQ(gc_fiber_switch(self->fiber, jump_in, self), 0);
}

static inline void yield(struct coroutine *self) {
    CHECK_EQ(gc_fiber_switch(0, jump_out, self), 0);
}

static inline void coroutine_free(struct coroutine *self) {
    CHECK_EQ(gc_fiber_free(self->fiber), 0);
    free(self->stack);
    free(self);
}

#endif
