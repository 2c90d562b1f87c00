/* The harness on Boehm's interface, whether libgc or a preloaded pinfold is behind it. */
#define _GNU_SOURCE
#include "bench.h"
#include "collector.h"

#include <dlfcn.h>
#include <gc/gc_mark.h>
#include <stdlib.h>

static bool parallel;
static uint64_t pause_started, total_pause, longest_pause;

static void time_pause(GC_EventType event) {
    if (event == GC_EVENT_START) {
        pause_started = bench_now_ns();
    } else if (event == GC_EVENT_END) {
        uint64_t pause = bench_now_ns() - pause_started;
        total_pause += pause;
        if (pause > longest_pause)
            longest_pause = pause;
    }
}

void collector_prepare(void) { parallel = bench_option("parallel", 0, 0); }

void collector_start(void) {
    GC_INIT();
    if (parallel) /* Otherwise Boehm marks on one core until the program starts a thread. */
        GC_start_mark_threads();
    GC_set_on_collection_event(time_pause);
}

void collector_start_thread(void) {}

double collector_live_bytes(void) {
    GC_gcollect();
    return GC_get_memory_use();
}

void collector_report(void) {
    bench_report("preloaded", dlsym(RTLD_DEFAULT, "gc_get_stats") != NULL);
    bench_report("allocated_bytes", GC_get_total_bytes());
    bench_report("collections", GC_get_gc_no());
    bench_report("total_pause_ms", total_pause / 1e6);
    bench_report("longest_pause_ms", longest_pause / 1e6);
}

void gc_collect(void) { GC_gcollect(); }

void *gc_weak_new(void *target) {
    void **link = bench_checked(GC_MALLOC_ATOMIC(sizeof *link));
    *link = target;
    return GC_general_register_disappearing_link(link, target) == GC_SUCCESS ? link : NULL;
}

/* Fibers, in the way that Boehm's documentation offers: move the thread's stack bottom at each
 * switch, and push the used part of every suspended stack as a root. */
struct fiber {
    void *stack, *argument; /* roots; keep them first */
    char *top, *bottom;
    struct fiber *previous, *next;
};

static struct fiber own_stack = {.previous = &own_stack, .next = &own_stack};
static struct fiber *running = &own_stack;
static void *this_thread;
static GC_push_other_roots_proc push_threads;

static void push_fibers(void) {
    struct fiber *fiber = &own_stack;
    do {
        GC_push_all_eager(&fiber->stack, &fiber->top);
        if (fiber != running && fiber->top)
            GC_push_all_eager(fiber->top, fiber->bottom);
    } while ((fiber = fiber->next) != &own_stack);
    if (push_threads)
        push_threads();
}

gc_fiber gc_fiber_new(void *stack, size_t size, void *argument) {
    if (!own_stack.bottom) {
        struct GC_stack_base base;
        this_thread = GC_get_my_stackbottom(&base);
        own_stack.bottom = base.mem_base;
        push_threads = GC_get_push_other_roots();
        GC_set_push_other_roots(push_fibers);
    }
    struct fiber *fiber = bench_checked(malloc(sizeof *fiber));
    *fiber = (struct fiber){
        stack, argument, NULL, (char *)stack + size, own_stack.previous, &own_stack,
    };
    fiber->previous->next = fiber->next->previous = fiber;
    return (gc_fiber)fiber;
}

int gc_fiber_free(gc_fiber handle) {
    struct fiber *fiber = (struct fiber *)handle;
    fiber->previous->next = fiber->next;
    fiber->next->previous = fiber->previous;
    free(fiber);
    return 0;
}

static void run_on(struct fiber *fiber) {
    running = fiber;
    GC_alloc_lock();
    GC_set_stackbottom(this_thread, &(struct GC_stack_base){fiber->bottom});
    GC_alloc_unlock();
}

static __attribute__((noinline)) char *below_caller(void) { return __builtin_frame_address(0); }

int gc_fiber_switch(gc_fiber to, void (*jump)(void *data), void *data) {
    __builtin_unwind_init(); /* spills the callee-saved registers into this frame */
    struct fiber *self = running;
    self->top = below_caller();
    self->argument = NULL;
    run_on(to ? (struct fiber *)to : &own_stack);
    jump(data);
    if (running != self) /* The other fiber ended, and came back without this function. */
        run_on(self);
    return 0;
}
