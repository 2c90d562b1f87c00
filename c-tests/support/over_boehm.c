// The native calls, defined by way of Boehm's. `api=boehm` links this file into a test, which then
// reaches the collector through GC_* alone. Tagged objects become explicitly typed ones.
#define TEST_OWN_MAIN
#include "test.h"

// The test's threads call the C library, as those of a library that knows no collector do.
#define GC_THREADS
#define GC_NO_THREAD_REDIRECTS
#include <dlfcn.h>
#include <gc/gc.h>
#include <gc/gc_mark.h>
#include <gc/gc_typed.h>
#include <stddef.h>
#include <sys/queue.h>

// These definitions must not stand in for the library's own.
#pragma GCC visibility push(hidden)
#include <pinfold.h>

static __thread char last_warning[200];

// The native interface leaves the reason for a null with the caller, and prints everything else.
static void note_warning(char *format, GC_word argument) {
    snprintf(last_warning, sizeof last_warning, format, argument);
    if (!strstr(last_warning, "memory"))
        fputs(last_warning, stderr);
}

const char *gc_last_error(void) { return last_warning; }

// This does not start the collector.
__attribute__((constructor)) static void take_warnings(void) { GC_set_warn_proc(note_warning); }

// Figures that only watch the collector, and that Boehm's statistics mostly lack.
int gc_get_stats(gc_stats *stats) {
    int (*native)(gc_stats *) = dlsym(RTLD_DEFAULT, "gc_get_stats");
    GC_INIT();
    return native(stats);
}

void *gc_alloc(size_t size) { return GC_malloc(size); }
void *gc_alloc_atomic(size_t size) { return GC_malloc_atomic(size); }
void *gc_alloc_aligned(size_t alignment, size_t size) { return GC_memalign(alignment, size); }
void *gc_realloc(void *object, size_t size) { return GC_realloc(object, size); }

struct type {
    size_t size;
    GC_descr descriptor;
};

gc_type gc_define_struct(const char *name, size_t size, const size_t *offsets, size_t count) {
    (void)name;
    GC_word bitmap[1] = {0};
    CHECK_LE(size, GC_WORDSZ * sizeof(GC_word));
    for (size_t i = 0; i < count; i++)
        GC_set_bit(bitmap, offsets[i] / sizeof(GC_word));
    struct type *type = malloc(sizeof *type);
    if (type)
        *type = (struct type){size, GC_make_descriptor(bitmap, size / sizeof(GC_word))};
    return (gc_type)type;
}

gc_type gc_define_array(const char *name, size_t size, const size_t *offsets, size_t count) {
    return gc_define_struct(name, size, offsets, count);
}

void *gc_new(gc_type type) {
    const struct type *layout = (const struct type *)type;
    return GC_malloc_explicitly_typed(layout->size, layout->descriptor);
}

void *gc_new_array(gc_type type, size_t length) {
    const struct type *layout = (const struct type *)type;
    return GC_calloc_explicitly_typed(length, layout->size, layout->descriptor);
}

void gc_write(void *object, void *slot, void *value) {
    (void)object;
    GC_ptr_store_and_dirty(slot, value);
}

// Every object is shared from the start.
void *gc_share(void *object) { return object; }

int gc_private_nursery(int enable) {
    (void)enable;
    return 0;
}

void gc_collect(void) { GC_gcollect(); }

// No call asks for one, so this brings on whichever collection the collector would choose.
void gc_collect_minor(void) {
    GC_word before = GC_get_gc_no();
    while (GC_get_gc_no() == before && !GC_get_disable_automatic_collection())
        if (!GC_malloc_atomic(4000))
            return;
}

void gc_disable(void) { GC_set_disable_automatic_collection(1); }

int gc_register_roots(void *start, size_t size) {
    GC_add_roots(start, (char *)start + size);
    return 0;
}

int gc_unregister_roots(void *start, size_t size) {
    GC_remove_roots(start, (char *)start + size);
    return 0;
}

// One slot only, since Boehm needs the size again to remove a range.
int gc_register_precise_roots(void *slots, size_t count, uint64_t flags) {
    CHECK(count == 1 && !flags);
    return gc_register_roots(slots, sizeof(void *));
}

int gc_unregister_precise_roots(void *slots) { return gc_unregister_roots(slots, sizeof(void *)); }

gc_handle gc_handle_new(void *object) {
    void **cell = GC_malloc_uncollectable(sizeof *cell);
    if (cell)
        *cell = object;
    return (gc_handle)cell;
}

static void *load(void *cell) { return *(void **)cell; }

void *gc_handle_get(gc_handle handle) { return load((void *)handle); }
void gc_handle_free(gc_handle handle) { GC_free((void *)handle); }

void *gc_weak_new(void *target) {
    void **link = GC_malloc_atomic(sizeof *link);
    if (!link)
        return NULL;
    *link = target;
    return GC_general_register_disappearing_link(link, target) == GC_SUCCESS ? link : NULL;
}

void *gc_weak_get(void *weak) { return GC_call_with_alloc_lock(load, weak); }

int gc_set_finalizer(void *object, gc_finalizer_fn finalizer, void *data, uint64_t flags) {
    CHECK_EQ(flags, 0);
    GC_register_finalizer_no_order(object, finalizer, data, NULL, NULL);
    return 0;
}

size_t gc_run_finalizers(void) { return GC_invoke_finalizers(); }

// Fibers, as coroutine libraries for Boehm have them: a switch moves the stack bottom, and a hook
// pushes the stacks that are not running. No other thread may collect or switch meanwhile.
struct stack {
    LIST_ENTRY(stack) link;
    char *idle_from; // null while it runs, and before that
    struct GC_stack_base base;
    void *argument;
};

static LIST_HEAD(, stack) stacks;
static __thread struct stack *running;
static GC_push_other_roots_proc earlier_hook;

static void push_idle_stacks(void) {
    struct stack *stack;
    LIST_FOREACH(stack, &stacks, link) {
        GC_push_all_eager(&stack->argument, &stack->argument + 1);
        if (stack->idle_from)
            GC_push_all_eager(stack->idle_from, stack->base.mem_base);
    }
    earlier_hook();
}

gc_fiber gc_fiber_new(void *memory, size_t size, void *argument) {
    struct stack *stack = malloc(sizeof *stack);
    if (!stack)
        return 0;
    *stack = (struct stack){.base.mem_base = (char *)memory + size, .argument = argument};
    if (!earlier_hook) {
        GC_INIT();
        earlier_hook = GC_get_push_other_roots();
        GC_set_push_other_roots(push_idle_stacks);
    }
    LIST_INSERT_HEAD(&stacks, stack, link);
    return (gc_fiber)stack;
}

int gc_fiber_free(gc_fiber fiber) {
    LIST_REMOVE((struct stack *)fiber, link);
    free((void *)fiber);
    return 0;
}

static void announce(struct stack *stack) {
    running = stack;
    stack->idle_from = NULL;
    GC_set_stackbottom(NULL, &stack->base);
}

static NOINLINE char *below_caller(void) { return __builtin_frame_address(0); }

int gc_fiber_switch(gc_fiber to, void (*jump)(void *), void *data) {
    static __thread struct stack own;
    struct stack *from = running ? running : &own;
    if (from == &own) {
        GC_get_my_stackbottom(&own.base);
        LIST_INSERT_HEAD(&stacks, &own, link);
    }
    __builtin_unwind_init();
    from->idle_from = below_caller();
    from->argument = NULL;
    announce(to ? (struct stack *)to : &own);
    jump(data);
    announce(from);
    if (from == &own)
        LIST_REMOVE(&own, link);
    return 0;
}

// A file links although some of its cases are for the native interface alone.
#define NO_COUNTERPART(name)                  \
    void missing_##name(void) __asm__(#name); \
    void missing_##name(void) { FAIL("%s has no counterpart in Boehm's interface", #name); }

NO_COUNTERPART(gc_alloc_atomic_aligned)
NO_COUNTERPART(gc_array_length)
NO_COUNTERPART(gc_declare_field)
NO_COUNTERPART(gc_ephemeron_new)
NO_COUNTERPART(gc_ephemeron_value)
NO_COUNTERPART(gc_pin)
NO_COUNTERPART(gc_resize_array)
NO_COUNTERPART(gc_scope_close)
NO_COUNTERPART(gc_scope_open)
NO_COUNTERPART(gc_type_of)
NO_COUNTERPART(gc_unpin)
