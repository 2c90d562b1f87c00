// A stop is safe on any stack, and ends whatever has become of a thread or of its signal.
// run: plain | stress check | api=boehm PINFOLD_STOP_ALL=1
// each: timeout=60
#include "guest.h"
#include "probe.h"
#include <sys/mman.h>

static struct {
    unsigned char neighbour[16 * KIB], stack[256];
} *tiny;

static void use_alternate_stack(void) {
    stack_t alternate = {.ss_sp = malloc(64 * KIB), .ss_size = 64 * KIB};
    CHECK_EQ(sigaltstack(&alternate, NULL), 0);
    scrub_stack();
}

// Moves to the stack at `sp`, puts the probe in one place there, and spins until it is released.
#ifdef __x86_64__
#define SPIN_HOLDING(sp, take, drop)                                                       \
    __asm__ volatile("mov %%rsp, %%r12\n mov %2, %%rsp\n"                                  \
                     "mov %1, %%rax\n not %%rax\n" take "\n xor %%eax, %%eax\n"            \
                     "lock incl %0\n 1: pause\n cmpl %3, %0\n jl 1b\n" drop "\n"           \
                     "mov %%r12, %%rsp"                                                    \
                     : "+m"(probe.stage)                                                   \
                     : "m"(probe.hidden), "r"(sp), "i"(RELEASED)                           \
                     : "rax", "rbx", "r12", "xmm7", "memory", "cc")
#define IN_A_REGISTER "mov %%rax, %%rbx", "xor %%ebx, %%ebx"
#define IN_A_VECTOR "movq %%rax, %%xmm7", "pxor %%xmm7, %%xmm7"
#define AT_OFFSET(bytes) "mov %%rax, " #bytes "(%%rsp)", "movq $0, " #bytes "(%%rsp)"
enum { RED_ZONE = 1 };
#else
#define SPIN_HOLDING(sp, take, drop)                                                       \
    __asm__ volatile("mov x20, sp\n mov sp, %2\n"                                          \
                     "ldr x0, %1\n mvn x0, x0\n" take "\n mov x0, #1\n stlr w0, %0\n"      \
                     "1: yield\n ldar w0, %0\n cmp w0, %3\n b.lt 1b\n" drop "\n"           \
                     "mov sp, x20"                                                         \
                     : "+Q"(probe.stage)                                                   \
                     : "Q"(probe.hidden), "r"(sp), "i"(RELEASED)                           \
                     : "x0", "x19", "x20", "v7", "memory", "cc")
#define IN_A_REGISTER "mov x19, x0", "mov x19, #0"
#define IN_A_VECTOR "fmov d7, x0", "movi d7, #0"
#define AT_OFFSET(bytes) "str x0, [sp, " #bytes "]", "str xzr, [sp, " #bytes "]"
enum { RED_ZONE = 0 };
#endif
#define SPIN(sp, place) SPIN_HOLDING(sp, place)

static unsigned char *tiny_sp(void) { return tiny->stack + 192; }

static void hold_in_a_register(void) {
    use_alternate_stack();
    SPIN(tiny_sp(), IN_A_REGISTER);
}

static void hold_in_a_vector_register(void) {
    use_alternate_stack();
    SPIN(tiny_sp(), IN_A_VECTOR);
}

static void hold_in_the_red_zone(void) {
    use_alternate_stack();
    SPIN(tiny_sp(), AT_OFFSET(-128));
}

static void hold_in_a_frame(void) {
    use_alternate_stack();
    SPIN(tiny_sp(), AT_OFFSET(56));
}

// Inaccessible pages lie on both sides.
static void *map_fenced(size_t size) {
    size_t page = getpagesize();
    char *all = mmap(NULL, size + 2 * page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(all != MAP_FAILED && mprotect(all + page, size, PROT_READ | PROT_WRITE) == 0);
    return all + page;
}

TEST(a_tiny_stack_is_scanned_and_not_overrun) {
    tiny = map_fenced(20 * KIB);
    memset(tiny->neighbour, 0x55, sizeof tiny->neighbour);
    check_holder(hold_in_a_register);
    check_holder(hold_in_a_vector_register);
    if (RED_ZONE)
        check_holder(hold_in_the_red_zone);
    check_holder(hold_in_a_frame);
    for (size_t i = 0; i < sizeof tiny->neighbour; i++)
        CHECK_EQ(tiny->neighbour[i], 0x55);
}

static void hold_at_the_very_end(void) {
    use_alternate_stack();
    SPIN((char *)map_fenced(4 * KIB) + 16, AT_OFFSET(-16));
}

// each: except="aarch64: it has no red zone"
TEST(a_red_zone_may_end_at_a_guard_page) { check_holder(hold_at_the_very_end); }

static void hold_on_its_own_stack(void) {
    void *volatile held;
    use_alternate_stack();
    store_probe(&held);
    hold_until_released();
    keep(held);
}

TEST(the_usual_stack_is_scanned_though_the_handler_runs_on_another) {
    check_holder(hold_on_its_own_stack);
}

// The kernel gives up on a list of robust mutexes that leads to memory that is gone.
static void break_robust_list(void) {
    pthread_mutexattr_t robust;
    pthread_mutex_t *mutex = map_fenced(4 * KIB);
    pthread_mutexattr_init(&robust);
    pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST);
    CHECK(pthread_mutex_init(mutex, &robust) == 0 && pthread_mutex_lock(mutex) == 0);
    CHECK_EQ(mprotect(mutex, 4 * KIB, PROT_NONE), 0);
}

static void allocate_and_die_unnoticed(void) {
    keep(make_list(10));
    break_robust_list();
}

static void *outlive_main(void *main_thread) {
    join_thread((pthread_t)main_thread);
    elsewhere(allocate_and_die_unnoticed);
    collect_every_way();
    CHECK_EQ(stats().threads, 1);
    exit(0);
}

// each: except="musl: it walks the broken list itself"
TEST(threads_that_died_without_notice_are_not_awaited) {
    start_thread(outlive_main, (void *)pthread_self());
    allocate_and_die_unnoticed();
    pthread_exit(NULL);
}

static pthread_mutex_t contended = PTHREAD_MUTEX_INITIALIZER;
static int stage, sleeping;

static void *hold_lock_for_a_while(void *unused) {
    pthread_mutex_lock(&contended);
    sleeping = gettid();
    advance(&stage);
    // The first stop ends this sleep, and holds the thread with the lock.
    CHECK(poll(NULL, 0, -1) < 0);
    pthread_mutex_unlock(&contended);
    return unused;
}

static void *wait_for_lock_deafly(void *unused) {
    uint64_t none = 0;
    really_block_all();
    sleeping = gettid();
    advance(&stage);
    pthread_mutex_lock(&contended);
    syscall(SYS_rt_sigprocmask, SIG_SETMASK, &none, NULL, sizeof none);
    return unused;
}

// run: plain
TEST(a_deaf_thread_waits_for_a_lock_that_a_stopped_one_holds) {
    pthread_t holder = start_thread(hold_lock_for_a_while, NULL);
    await_stage(&stage, 1);
    await_sleep(sleeping);
    pthread_t waiter = start_thread(wait_for_lock_deafly, NULL);
    await_stage(&stage, 2);
    await_sleep(sleeping);
    gc_collect();
    join_thread(holder), join_thread(waiter);
}

static void *collect_deafly(void *unused) {
    struct node *list = make_list(100);
    really_block_all();
    for (int i = 0; i < 50; i++)
        gc_collect();
    check_list(list, 100);
    return unused;
}

// run: plain | stress check
TEST(deaf_threads_that_wait_for_the_collector_stop_by_themselves) {
    pthread_t threads[] = {start_thread(collect_deafly, NULL), start_thread(collect_deafly, NULL)};
    join_thread(threads[0]), join_thread(threads[1]);
    CHECK_GE(stats().major_collections, 100);
}
