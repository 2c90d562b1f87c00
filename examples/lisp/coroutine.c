/* Coroutines: each runs `eval` on a C stack of its own, which the collector knows as a fiber. The
 * fiber belongs to the coroutine object, so one that is dropped half way is collected, with its
 * stack and all that the stack held. */
#include "lisp.h"

#include <ucontext.h>

enum { STACK_SIZE = 256 << 10 };

/* A ucontext_t points into itself, so it goes in an untyped object, which never moves. It need
 * not be scanned: gc_fiber_switch saves the registers where the collector sees them. */
struct contexts {
    ucontext_t own, resumer;
};

struct coroutine {
    enum kind kind;
    enum { SUSPENDED, RUNNING, DONE } state;
    gc_fiber fiber;
    uintptr_t stack_limit;
    struct contexts *contexts;
    struct coroutine *resumer;
    const void *unsavable; /* until it is done: an address with no name, which an image refuses */
    value message; /* first the procedure, then whatever is being passed in or out */
};

static gc_type coroutine_type;
static struct coroutine *running; /* null on the main stack */

static void enter(void *contexts) {
    swapcontext(&((struct contexts *)contexts)->resumer, &((struct contexts *)contexts)->own);
}

static void leave(void *contexts) {
    swapcontext(&((struct contexts *)contexts)->own, &((struct contexts *)contexts)->resumer);
}

static void switch_to(struct coroutine *target, void (*jump)(void *), struct contexts *contexts) {
    const struct call *own_call = current_call; /* each stack has its own list */
    current_call = NULL;
    if (gc_fiber_switch(target ? target->fiber : 0, jump, contexts) != 0)
        fail("cannot switch stacks: %s", gc_last_error());
    current_call = own_call;
}

/* Returning from here goes back to the resumer, through uc_link. */
static void run(void) {
    struct coroutine *self = running;
    value result = eval(compile_form(cons(self->message, NIL)), NULL);
    gc_write_value(self, &self->message, result);
    self->state = DONE;
}

static struct contexts *new_contexts(char *stack) {
    struct contexts *volatile contexts = checked(gc_alloc_atomic(sizeof *contexts));
    getcontext(&contexts->own);
    contexts->own.uc_stack = (stack_t){.ss_sp = stack, .ss_size = STACK_SIZE};
    contexts->own.uc_link = &contexts->resumer;
    makecontext(&contexts->own, run, 0);
    return contexts;
}

static value make_coroutine(const value *args, __attribute__((unused)) int count) {
    if (!is_a(args[0], CLOSURE))
        fail_on("not a lambda", args[0]);
    char *stack = checked(gc_alloc_atomic(STACK_SIZE)); /* kept alive by the fiber */
    struct coroutine *coroutine = checked(gc_new(coroutine_type));
    coroutine->kind = COROUTINE;
    coroutine->state = SUSPENDED;
    coroutine->stack_limit = (uintptr_t)stack + STACK_MARGIN;
    coroutine->contexts = new_contexts(stack);
    coroutine->unsavable = &running; /* Its stack and its fiber are this process's alone. */
    coroutine->message = args[0];
    coroutine->fiber = gc_fiber_new(stack, STACK_SIZE, NULL);
    if (!coroutine->fiber || gc_fiber_set_owner(coroutine->fiber, coroutine) != 0)
        fail("cannot make a coroutine: %s", gc_last_error());
    return (value)coroutine;
}

static struct coroutine *as_coroutine(value v) {
    if (!is_a(v, COROUTINE))
        fail_on("not a coroutine", v);
    return (struct coroutine *)v;
}

/* (resume coroutine [message]) returns what it yields next, or the result of its procedure. */
static value resume(const value *args, int count) {
    struct coroutine *coroutine = as_coroutine(args[0]);
    if (coroutine->state != SUSPENDED)
        fail("cannot resume a coroutine that is %s", coroutine->state == DONE ? "done" : "running");
    if (coroutine->message == UNBOUND) /* It waits in `yield`; otherwise it has yet to start. */
        gc_write_value(coroutine, &coroutine->message, count == 2 ? args[1] : FALSE);

    uintptr_t own_limit = stack_limit;
    gc_write(coroutine, &coroutine->resumer, running);
    coroutine->state = RUNNING;
    running = coroutine;
    stack_limit = coroutine->stack_limit;
    switch_to(coroutine, enter, coroutine->contexts);
    stack_limit = own_limit;
    running = coroutine->resumer;
    gc_write(coroutine, &coroutine->resumer, NULL);

    if (coroutine->state == DONE) {
        gc_fiber_free(coroutine->fiber);
        coroutine->contexts = NULL;
        coroutine->unsavable = NULL;
    }
    value result = coroutine->message;
    gc_write_value(coroutine, &coroutine->message, UNBOUND);
    return result;
}

/* (yield [message]) returns the message of the next `resume`. */
static value yield(const value *args, int count) {
    struct coroutine *self = running;
    if (!self)
        fail("yield outside a coroutine");
    gc_write_value(self, &self->message, count == 1 ? args[0] : FALSE);
    self->state = SUSPENDED;
    switch_to(self->resumer, leave, self->contexts);
    return self->message;
}

static value is_done(const value *args, __attribute__((unused)) int count) {
    return from_bool(as_coroutine(args[0])->state == DONE);
}

void start_coroutines(void) {
    coroutine_type = checked_type(PINFOLD_STRUCT(
        struct coroutine, PINFOLD_POINTER(contexts, resumer, unsavable), PINFOLD_VALUE(message)));
    static const struct primitive table[] = {
        {PRIMITIVE, "coroutine", 1, 1, make_coroutine},
        {PRIMITIVE, "resume", 1, 2, resume},
        {PRIMITIVE, "yield", 0, 1, yield},
        {PRIMITIVE, "done?", 1, 1, is_done},
    };
    define_primitives(table, COUNT(table));
}
