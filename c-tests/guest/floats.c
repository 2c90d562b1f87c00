// The collector's arithmetic neither meets the program's floating-point traps nor leaves a trace.
// run: plain | pause | stress | api=boehm | pause api=boehm
#include "heap.h"

#ifdef __x86_64__
#include <xmmintrin.h>
#define set_state _mm_setcsr
#define get_state _mm_getcsr
enum { TRAPPING = _MM_ROUND_UP, QUIET = _MM_MASK_MASK };
#else
// The flags are the low byte. Few processors can trap, and the others ignore those bits.
static void set_state(uint64_t state) {
    __asm__ volatile("msr fpcr, %0\n msr fpsr, xzr" : : "r"(state));
}
static uint64_t get_state(void) {
    uint64_t control, flags;
    __asm__ volatile("mrs %0, fpcr\n mrs %1, fpsr" : "=r"(control), "=r"(flags));
    return control | flags;
}
enum { TRAPPING = 1 << 22 | 0x9f00, QUIET = 0 };
#endif

static void collect_under(unsigned state) {
    set_state(state);
    state = get_state();
    struct node *list = make_list(scaled(200000));
#if !THROUGH_BOEHM
    gc_charge(MIB), gc_collect(), gc_charge(-(intptr_t)MIB), gc_idle(100);
    CHECK_EQ(gc_private_nursery(1), 0);
    churn(4 * MIB);
    CHECK_EQ(gc_private_nursery(0), 0);
    CHECK_GE(stats().private_collections, 1);
#endif
    churn(scaled(64 * MIB));
    collect_every_way();
    check_list(list, scaled(200000));
    CHECK_GE(stats().collections, 3);
    CHECK_EQ(get_state(), state);
}

TEST(every_exception_traps) { collect_under(TRAPPING); }

TEST(no_flag_is_raised) { collect_under(QUIET); }
