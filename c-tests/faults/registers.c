// The only pointer to an object is in a register, or below the stack pointer.
// The holders never call the collector, so Boehm's interface scans them only when it is told to.
// run: plain | stress check
// run: api=boehm PINFOLD_STOP_ALL=1
// run: api=boehm PINFOLD_STOP_ALL=1 stress check
#include "probe.h"

// Each has general_holders and check_vector_holders, for a thread that is stopped, and collectors,
// which call `collect` with ~hidden in one callee-saved register and nowhere else.
#ifdef __x86_64__
#include "registers_x86_64.h"
#else
#include "registers_aarch64.h"
#endif

TEST(a_general_register_of_a_stopped_thread) {
    for (size_t i = 0; i < COUNT_OF(general_holders); i++)
        check_holder(general_holders[i]);
}

TEST(a_vector_register_of_a_stopped_thread) { check_vector_holders(); }

// each: except="aarch64: it has no red zone"
TEST(the_red_zone_of_a_stopped_thread) {
#ifdef __x86_64__
    check_holder(in_red_zone_top);
    check_holder(in_red_zone_bottom);
#endif
}

static void collect_by_allocating(void) {
    for (uint64_t before = stats().collections; stats().collections == before;)
        churn(64 * KIB);
}

TEST(a_callee_saved_register_of_the_collecting_thread) {
    void (*ways[])(void) = {gc_collect, gc_collect_minor, collect_by_allocating};
    for (size_t i = 0; i < COUNT_OF(collectors) * COUNT_OF(ways) * 2; i++) {
        plant(i % 2);
        probe.anchor = NULL;
        scrub_stack();
        collectors[i / 6](probe.hidden, ways[i / 2 % 3]);
        elsewhere(check_probe_here);
        expect_freed();
    }
}
