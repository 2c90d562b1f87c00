// No word that the library has finished with keeps an object: not in its frames, not below the
// program's, and not in the frame of the signal that stops a thread.
#include "heap.h"
#include "coroutine.h"
#include <gc/gc.h>
#include <gc/gc_disclaim.h>
#include <gc/gc_typed.h>

enum { PAINTED = 32 << 10 };

struct call {
    void *function;
    uintptr_t arguments[4];
    uintptr_t hidden_paint;
    uintptr_t *left; // if not null, gets what lies below the stack pointer afterwards
};

// Fills the dead stack, and the scratch registers that carry no argument, with the paint. The other
// registers are zero.
void call_over_paint(const struct call *call);
#ifdef __x86_64__
__asm__(".text\n"
        "call_over_paint:\n"
        ".irp r,rbx,rbp,r12,r13,r14,r15,rdi\n push %\\r\n .endr\n"
        "mov %rdi, %rbx\n"
        "mov 40(%rbx), %rax\n not %rax\n"
        "sub $32768, %rsp\n mov %rsp, %rdi\n mov $4096, %ecx\n rep stosq\n add $32768, %rsp\n"
        "mov 8(%rbx), %rdi\n mov 16(%rbx), %rsi\n mov 24(%rbx), %rdx\n mov 32(%rbx), %rcx\n"
        ".irp r,r8,r9,r10,r11\n mov %rax, %\\r\n .endr\n"
        ".irp r,rbp,r12,r13,r14,r15\n xor %\\r, %\\r\n .endr\n"
        "call *(%rbx)\n"
        "mov 48(%rbx), %rdi\n test %rdi, %rdi\n jz 1f\n"
        "lea -32768(%rsp), %rsi\n mov $4096, %ecx\n rep movsq\n"
        "1: xor %eax, %eax\n"
        ".irp r,rdi,r15,r14,r13,r12,rbp,rbx\n pop %\\r\n .endr\n"
        "ret\n");
#else
__asm__(".text\n"
        "call_over_paint:\n"
        ".irp n,30,29,28,27,26,25,24,23,22,21,20,19\n stp x\\n, xzr, [sp, -16]!\n .endr\n"
        "mov x19, x0\n ldr x4, [x19, 40]\n mvn x4, x4\n"
        "mov x5, sp\n sub sp, sp, 32768\n mov x6, sp\n"
        "1: stp x4, x4, [x6], 16\n cmp x6, x5\n b.ne 1b\n mov sp, x5\n"
        "ldp x0, x1, [x19, 8]\n ldp x2, x3, [x19, 24]\n"
        ".irp n,5,6,7,8,9,10,11,12,13,14,15,16,17,18\n mov x\\n, x4\n .endr\n"
        ".irp n,20,21,22,23,24,25,26,27,28,29\n mov x\\n, 0\n .endr\n"
        "ldr x30, [x19]\n blr x30\n"
        "ldr x0, [x19, 48]\n cbz x0, 3f\n mov x1, sp\n sub x2, x1, 32768\n"
        "2: ldr x3, [x2], 8\n str x3, [x0], 8\n cmp x2, x1\n b.ne 2b\n"
        "3: .irp n,0,3,4\n mov x\\n, 0\n .endr\n"
        ".irp n,19,20,21,22,23,24,25,26,27,28,29,30\n ldr x\\n, [sp], 16\n .endr\n"
        "ret\n");
#endif

static uintptr_t victim;
static void *fate;

static void make_victim(void) {
    keep(new_node(0));
    struct node *node = new_node(1);
    keep(new_node(0));
    victim = hide(node);
    fate = gc_weak_new(node);
}

static uint64_t collections(void) { return stats().collections; }

static NOINLINE void check_nothing_left(const char *name, const struct call *call) {
    for (size_t i = 0; i < PAINTED / sizeof(void *); i++)
        if (~call->left[i] != call->hidden_paint && GC_is_heap_ptr((void *)call->left[i]))
            FAIL("%s leaves an address %zu bytes below its caller", name, PAINTED - i * sizeof(void *));
}

// Repeats the call until it collects. Nothing but the paint points at the victim.
static NOINLINE void check_call(const char *name, struct call call, void (*prepare)(struct call *)) {
    gc_collect();
    elsewhere(make_victim);
    call.hidden_paint = victim;
    call.left = malloc(PAINTED);
    for (uint64_t before = collections(); collections() == before;) {
        if (prepare)
            prepare(&call);
        call_over_paint(&call);
    }
    if (gc_weak_get(fate))
        FAIL("a stale word in the frames of %s keeps an object", name);
    check_nothing_left(name, &call);
    free(call.left);
}

#define CALL(function, ...) ((struct call){(void *)(function), {__VA_ARGS__}, 0, NULL})
#define CHECK_CALL(function, ...) check_call(#function, CALL(function, __VA_ARGS__), NULL)

static gc_type wide_type(void) { return gc_define_struct("wide", 800, NULL, 0); }

TEST(native_entries_that_collect) {
    void *array = new_vector(1), *untyped = gc_alloc(16);
    CHECK_CALL(gc_collect, 0);
    CHECK_CALL(gc_collect_minor, 0);
    CHECK_CALL(gc_new, wide_type());
    CHECK_CALL(gc_new_array, vector_type(), 100);
    CHECK_CALL(gc_new_array, vector_type(), 100000);
    CHECK_CALL(gc_resize_array, (uintptr_t)array, 100);
    CHECK_CALL(gc_alloc, 800);
    CHECK_CALL(gc_alloc, 800000);
    CHECK_CALL(gc_alloc_atomic, 800);
    CHECK_CALL(gc_alloc_aligned, 256, 800);
    CHECK_CALL(gc_realloc, (uintptr_t)untyped, 800);
    CHECK_CALL(gc_weak_new, (uintptr_t)untyped);
    CHECK_CALL(gc_ephemeron_new, (uintptr_t)untyped, 0);
    CHECK_CALL(gc_charge, 100000);
}

static void ignore(void *object, void *data) { (void)object, (void)data; }
static void give_small_object(struct call *call) {
    static void *small[4096];
    static size_t used;
    // All are made at once, so that none of the later collections falls here.
    if (!small[0])
        for (size_t i = 0; i < COUNT_OF(small); i++)
            small[i] = GC_malloc(16);
    CHECK(used < COUNT_OF(small));
    call->arguments[0] = (uintptr_t)small[used++];
}

TEST(boehm_entries_that_collect) {
    static const struct GC_finalizer_closure closure = {ignore, NULL};
    static char text[800];
    GC_INIT();
    GC_init_finalized_malloc();
    GC_descr descriptor = GC_make_descriptor((GC_word[]){1}, 1);
    memset(text, 'x', sizeof text - 1);
    CHECK_CALL(GC_gcollect, 0);
    CHECK_CALL(GC_try_to_collect, (uintptr_t)GC_get_stop_func());
    CHECK_CALL(GC_malloc, 200);
    CHECK_CALL(GC_malloc, 800000);
    CHECK_CALL(GC_malloc_atomic, 800);
    CHECK_CALL(GC_malloc_uncollectable, 8000);
    CHECK_CALL(GC_memalign, 256, 800);
    CHECK_CALL(GC_malloc_many, 100);
    CHECK_CALL(GC_malloc_explicitly_typed, 800, descriptor);
    CHECK_CALL(GC_calloc_explicitly_typed, 100, 8, descriptor);
    CHECK_CALL(GC_finalized_malloc, 800, (uintptr_t)&closure);
    CHECK_CALL(GC_strdup, (uintptr_t)text);
    check_call("GC_realloc", CALL(GC_realloc, 0, 80000), give_small_object);
}

static struct node **old_vector, *young_node;
static size_t next_slot;
enum { SLOTS = 4 << 20 };

static void aim_at_next_slot(struct call *call) {
    if (!young_node)
        young_node = new_node(2);
    CHECK(next_slot < SLOTS);
    call->arguments[1] = (uintptr_t)&old_vector[next_slot++];
    call->arguments[2] = call->arguments[3] ? (uintptr_t)&young_node : (uintptr_t)young_node;
}

// A pause goal keeps the remembered set short.
// run: pause serial
TEST(stores_that_collect) {
    old_vector = new_vector(SLOTS);
    check_call("gc_write", CALL(gc_write, (uintptr_t)old_vector), aim_at_next_slot);
    young_node = NULL;
    check_call("gc_write_range", CALL(gc_write_range, (uintptr_t)old_vector, 0, 0, 8), aim_at_next_slot);
}

TEST(a_private_collection) {
    struct call call = CALL(gc_new, wide_type());
    call.left = malloc(PAINTED);
    gc_private_nursery(1);
    keep(new_node(0));
    call.hidden_paint = hide(new_node(1));
    gc_stats before = stats();
    while (stats().private_collections == before.private_collections)
        call_over_paint(&call);
    CHECK_EQ(stats().pinned_objects, before.pinned_objects);
    check_nothing_left("a private collection", &call);
}

// The first call of each starts something, and a later one takes memory from the system.
TEST(allocations_that_collect_nothing) {
    gc_disable();
    struct call calls[] = {CALL(gc_new, wide_type()), CALL(gc_new_array, vector_type(), 10000),
                           CALL(gc_alloc, 800),       CALL(gc_alloc, 80000),
                           CALL(GC_malloc, 100),      CALL(GC_malloc_atomic, 3000)};
    uintptr_t *left = malloc(PAINTED);
    for (size_t i = 0; i < 400 * COUNT_OF(calls); i++) {
        struct call *call = &calls[i % COUNT_OF(calls)];
        call->hidden_paint = hide(NULL);
        call->left = left;
        call_over_paint(call);
        check_nothing_left("an allocation", call);
    }
    CHECK_EQ(collections(), 0);
}

static int stage;

// Wipes its red zone and its registers, which are the program's own business, and then spins.
void spin_until_second_stage(int *stage);
#ifdef __x86_64__
__asm__(".text\n"
        "spin_until_second_stage:\n"
        ".irp r,rax,rcx,rdx,rsi,r8,r9,r10,r11\n xor %\\r, %\\r\n .endr\n"
        ".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n"
        "movq $0, -8-8*\\n(%rsp)\n pxor %xmm\\n, %xmm\\n\n .endr\n"
        "lock incl (%rdi)\n"
        "1: pause\n cmpl $2, (%rdi)\n jl 1b\n"
        "ret\n");
#else
__asm__(".text\n"
        ".globl spin_until_second_stage\n"
        "spin_until_second_stage:\n"
        ".irp n,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18\n mov x\\n, 0\n .endr\n"
        ".irp n,0,1,2,3,4,5,6,7,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31\n"
        "movi d\\n, 0\n .endr\n"
        "mov x1, 1\n stlr w1, [x0]\n"
        "1: yield\n ldar w1, [x0]\n cmp w1, 2\n b.lt 1b\n"
        "ret\n");
#endif

static void *call_painted(void *call) {
    call_over_paint(call);
    return NULL;
}

static void check_waiting_thread(const char *name, struct call call) {
    stage = 0;
    elsewhere(make_victim);
    call.hidden_paint = victim;
    pthread_t thread = start_thread(call_painted, &call);
    await_stage(&stage, 1);
    struct call collect = CALL(gc_collect, 0);
    collect.hidden_paint = victim;
    call_over_paint(&collect);
    if (gc_weak_get(fate))
        FAIL("a stale word in the frames of %s keeps an object", name);
    advance(&stage);
    join_thread(thread);
}

TEST(threads_that_are_stopped_or_blocked) {
    uintptr_t spin = (uintptr_t)spin_until_second_stage;
    GC_INIT();
    check_waiting_thread("the stop signal", CALL(spin_until_second_stage, (uintptr_t)&stage));
    check_waiting_thread("gc_blocking", CALL(gc_blocking, spin, (uintptr_t)&stage));
    check_waiting_thread("GC_do_blocking", CALL(GC_do_blocking, spin, (uintptr_t)&stage));
}

static void yield_over_paint(struct coroutine *self) {
    struct call call = CALL(gc_fiber_switch, 0, (uintptr_t)jump_out, (uintptr_t)self);
    call.hidden_paint = victim;
    call_over_paint(&call);
}

TEST(a_suspended_fiber) {
    elsewhere(make_victim);
    struct coroutine *coroutine = coroutine_new(yield_over_paint, NULL);
    resume(coroutine);
    scrub_stack();
    gc_collect();
    CHECK(!gc_weak_get(fate));
}

static void count_and_scatter(void *object, void *count) {
    void *volatile copies[300];
    for (size_t i = 0; i < COUNT_OF(copies); i++)
        copies[i] = object;
    advance(count);
}

static void make_finalizable_victim(void) {
    make_victim();
    fate = gc_weak_new_long(reveal(victim));
    CHECK_EQ(gc_set_finalizer(reveal(victim), count_and_scatter, &stage, 0), 0);
}

TEST(the_finalizer_thread_forgets_its_last_object) {
    for (int round = 1; round <= 20; round++) {
        elsewhere(make_finalizable_victim);
        gc_collect();
        await_stage(&stage, round);
        gc_run_finalizers();
        gc_collect();
        CHECK(!gc_weak_get(fate));
    }
}
