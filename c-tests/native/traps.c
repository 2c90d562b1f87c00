// Under PINFOLD_STRESS, touching an object that has moved or died stops the program there.
// run: stress | stress check
#include "heap.h"
#include <errno.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>

void GC_free(void *object);

static uintptr_t hidden;
static gc_handle handle;
static struct node *volatile neighbours[2];

static void make_mover(void) {
    neighbours[0] = new_node(1);
    struct node *node = new_node(2);
    neighbours[1] = new_node(3);
    handle = gc_handle_new(node);
    hidden = hide(node);
}

static void make_garbage(void) { hidden = hide(new_node(2)); }

static void make_untyped_garbage(void) {
    neighbours[0] = gc_alloc(48);
    hidden = hide(gc_alloc(48));
    neighbours[1] = gc_alloc(48);
}

static void make_large_garbage(void) { hidden = hide(new_vector(20000)); }
static void note_place(void) { hidden = hide(gc_handle_get(handle)); }

static NOINLINE void touch(size_t offset) {
    keep((void *)*(volatile uintptr_t *)((char *)reveal(hidden) + offset));
    FAIL("the access went through");
}

static void leave_behind(void (*make)(void)) {
    elsewhere(make);
    gc_collect();
}

// each: expect=-11 stderr="^pinfold: stress: .*offset 16 of the .node. .* has moved$"
TEST(a_young_object_that_has_moved_from_between_pinned_ones) {
    elsewhere(make_mover);
    gc_collect_minor();
    touch(16);
}

// each: expect=-11 stderr="^pinfold: stress: .*offset 24 of the .node. .* has moved$"
TEST(an_old_object_that_has_moved) {
    leave_behind(make_mover);
    leave_behind(note_place);
    ((struct node *)reveal(hidden))->seal = 0;
}

// each: expect=-11 stderr="^pinfold: stress: .*offset 8 of the .node. .* has died$"
TEST(an_object_that_died_long_ago) {
    leave_behind(make_garbage);
    for (size_t i = 0; i < 300000; i++)
        keep(new_node(i));
    touch(8);
}

// each: expect=-11 stderr="^pinfold: stress: .*offset 40 of the untyped object of 48 .* has died$"
TEST(an_untyped_object_that_has_died_between_live_ones) {
    leave_behind(make_untyped_garbage);
    touch(40);
}

// each: expect=-11 stderr="^pinfold: stress: .*offset 100000 of the .vector. .* has died$"
TEST(a_large_object_that_has_died) {
    leave_behind(make_large_garbage);
    touch(100000);
}

// each: expect=-11 stderr="^pinfold: stress: .*offset 0 of the untyped .* has been freed$"
TEST(an_object_that_has_just_been_freed) {
    neighbours[0] = gc_alloc(48);
    void *object = gc_alloc(48);
    neighbours[1] = gc_alloc(48);
    hidden = hide(object);
    GC_free(object);
    touch(0);
}

// each: expect=-11 stderr="^pinfold: stress: .*offset 50000 of the untyped .* has been freed$"
TEST(a_large_buffer_that_gc_free_has_freed) {
    void *buffer = gc_alloc(100000);
    hidden = hide(buffer);
    gc_free(buffer);
    touch(50000);
}

// each: expect=-11 stderr="^pinfold: stress: .*offset 8 of the .node. .* has moved$"
TEST(a_store_through_the_barrier) {
    leave_behind(make_mover);
    WRITE((struct node *)reveal(hidden), right, NULL);
}

static struct node **crowd;

static void make_crowd(void) {
    // By then objects share their blocks.
    while (stats().collections < 1100)
        gc_collect_minor();
    crowd = make_nodes(200);
    gc_collect();
    neighbours[0] = crowd[100];
    hidden = hide(crowd[101]);
}

// each: expect=-11 stderr="^pinfold: stress: a register holds what was read from an object"
TEST(poison_beside_a_pinned_object_is_explained) {
    leave_behind(make_crowd);
    struct node *stale = reveal(hidden);
    CHECK_EQ(stale->seal, 0xdbdbdbdbdbdbdbdb);
    keep(((volatile struct node *)stale->right)->left);
}

TEST(a_system_call_is_refused) {
    leave_behind(make_garbage);
    int ends[2];
    CHECK_EQ(pipe(ends), 0);
    CHECK(write(ends[1], reveal(hidden), 8) == -1 && errno == EFAULT);
}

static void register_garbage(void) {
    void *object = gc_alloc(64);
    hidden = hide(object);
    CHECK_EQ(gc_register_roots(object, 64), 0);
}

#ifdef TARGET_MUSL
// The kernel's action is a handler, flags, where to return to, and a mask. None of these returns.
static sighandler_t sysv_signal(int number, sighandler_t handler) {
    enum { HAS_RESTORER = 0x4000000 };
    uintptr_t action[] = {(uintptr_t)handler, HAS_RESTORER, (uintptr_t)abort, 0};
    return syscall(SYS_rt_sigaction, number, action, NULL, 8) ? SIG_ERR : SIG_DFL;
}
#endif

TEST(a_root_range_in_a_dead_object_is_scanned_without_a_fault) {
    leave_behind(register_garbage);
    // Past the wrapper, so that a fault would end the process.
    CHECK(sysv_signal(SIGSEGV, SIG_DFL) != SIG_ERR);
    gc_collect();
}

static sigjmp_buf recovery;
static void *volatile faulted_at;
static volatile int on_alternate_stack, had_mask;

static void on_fault(int number, siginfo_t *info, void *context) {
    (void)number, (void)context;
    stack_t stack;
    sigset_t mask;
    sigaltstack(NULL, &stack);
    sigprocmask(SIG_BLOCK, NULL, &mask);
    on_alternate_stack = stack.ss_flags & SS_ONSTACK;
    had_mask = sigismember(&mask, SIGUSR1);
    faulted_at = info->si_addr;
    siglongjmp(recovery, 1);
}

static void handle_faults(void) {
    static char room[64 * KIB];
    CHECK_EQ(sigaltstack(&(stack_t){.ss_sp = room, .ss_size = sizeof room}, NULL), 0);
    struct sigaction action = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO | SA_ONSTACK}, old;
    sigaddset(&action.sa_mask, SIGUSR1);
    CHECK_EQ(sigaction(SIGSEGV, &action, &old), 0);
    CHECK(old.sa_handler == SIG_DFL);
}

static void check_gets_own_fault(void) {
    struct sigaction now;
    CHECK_EQ(sigaction(SIGSEGV, NULL, &now), 0);
    CHECK(now.sa_sigaction == on_fault);
    volatile char *page = mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (!sigsetjmp(recovery, 1))
        *page = 1;
    CHECK(faulted_at == page && on_alternate_stack && had_mask);
    fputs("recovered\n", stderr);
}

// each: expect=-11 stderr=^recovered stderr="^pinfold: stress: .*has died$"
TEST(an_earlier_handler_gets_its_own_faults_only) {
    handle_faults();
    leave_behind(make_garbage);
    check_gets_own_fault();
    touch(0);
}

// each: expect=-11 stderr=^recovered stderr="^pinfold: stress: .*has died$"
TEST(a_later_handler_gets_its_own_faults_only) {
    leave_behind(make_garbage);
    handle_faults();
    check_gets_own_fault();
    touch(0);
}

// each: expect=-11
TEST(another_fault_ends_the_program_as_ever) {
    gc_collect();
    hidden = hide(NULL);
    scrub_stack();
    touch(0);
}

// each: expect=-11
TEST(so_does_the_signal_when_it_is_sent) {
    gc_collect();
    raise(SIGSEGV);
}

static void check_is_poisoned(void) {
    leave_behind(make_garbage);
    CHECK_EQ(((volatile struct node *)reveal(hidden))->seal, 0xdbdbdbdbdbdbdbdb);
}

TEST(a_handler_that_gets_past_the_wrapper_ends_the_traps) {
    gc_collect();
    CHECK(sysv_signal(SIGSEGV, _exit) != SIG_ERR);
    check_is_poisoned();
}

// each: except="qemu-user: it ignores RLIMIT_AS"
TEST(so_does_a_limit_on_addresses) {
    gc_collect();
    CHECK_EQ(setrlimit(RLIMIT_AS, &(struct rlimit){1ul << 44, RLIM_INFINITY}), 0);
    check_is_poisoned();
}

static size_t count_shut(size_t *mappings) {
    FILE *list = fopen("/proc/self/maps", "r");
    uintptr_t start, end, heap = (uintptr_t)new_node(0);
    size_t bytes = 0;
    char access[5];
    for (*mappings = 0; fscanf(list, "%lx-%lx %4s%*[^\n]", &start, &end, access) == 3; ++*mappings)
        if (access[0] == '-' && start - heap + (1ul << 32) < 1ul << 33)
            bytes += end - start;
    fclose(list);
    return bytes;
}

// run: stress | stress PINFOLD_MAX_HEAP=8M
// each: except="qemu-user: /proc describes the emulator"
TEST(the_quarantine_is_bounded) {
    struct node *list = make_list(1000);
    for (size_t i = 0; i < 20000; i++)
        keep(gc_new_array(bytes_type(), 7000));
    check_list(list, 1000);
    size_t mappings, shut = count_shut(&mappings);
    CHECK(shut >= 512 * KIB && shut <= (getenv("PINFOLD_MAX_HEAP") ? MIB : 64 * MIB));
    CHECK_LE(mappings, 1000);
    CHECK_LE(stats().resident_bytes, getenv("PINFOLD_MAX_HEAP") ? 8 * MIB : 24 * MIB);
}
