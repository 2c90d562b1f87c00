// The collector's arithmetic neither meets the program's floating-point traps nor leaves a trace.
// run: plain | pause | stress | api=boehm | pause api=boehm
#include "heap.h"
#include <xmmintrin.h>

static void collect_under(unsigned state) {
    _mm_setcsr(state);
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
    CHECK_EQ(_mm_getcsr(), state);
}

TEST(every_exception_traps) { collect_under(_MM_ROUND_UP); }

TEST(no_flag_is_raised) { collect_under(_MM_MASK_MASK); }
