// The only pointer to an object is in a frame that AddressSanitizer has moved off the stack.
// gcc's runtime refuses to follow a preloaded library, so there Boehm's interface is linked.
// The holders never call the collector, so Boehm's interface scans them only when it is told to.
// each: except="musl,static,old-glibc: the sanitizer's library is for a shared, newer glibc"
// run: plain | cc=clang except="aarch64: Debian has no cross build of its sanitizers"
// run: api=boehm link=shared
// run: api=boehm PINFOLD_STOP_ALL=1 cc=clang except="aarch64: the same"
// each: flags=-fsanitize=address ASAN_OPTIONS=detect_stack_use_after_return=1:detect_leaks=0
// each: except="qemu-user: it has no room for a sanitizer's shadow"
#include "probe.h"

void *__asan_get_current_fake_stack(void);
void *__asan_addr_is_in_fake_stack(void *fake_stack, void *address, void **start, void **end);

// clang moves no frame of a function that has inline assembly, so this one does without `keep`.
static NOINLINE void hold_in_moved_frame(void (*meanwhile)(void)) {
    void *volatile slot;
    store_probe(&slot);
    CHECK(__asan_addr_is_in_fake_stack(__asan_get_current_fake_stack(), (void *)&slot, NULL, NULL));
    meanwhile();
    CHECK(slot);
}

static void hold_while_stopped(void) { hold_in_moved_frame(hold_until_released); }

TEST(a_moved_frame_of_a_stopped_thread) { check_holder(hold_while_stopped); }

static void hold_while_collecting(void) { hold_in_moved_frame(expect_kept); }

TEST(a_moved_frame_of_the_collecting_thread) {
    for (int tagged = 0; tagged < 2; tagged++) {
        plant(tagged);
        elsewhere(hold_while_collecting);
        expect_freed();
    }
}
