// The addresses that the heap prefers are taken, so it lies where the kernel puts it. On aarch64
// that is above 47 bits.
// run: plain | stress check | pause
// each: except="qemu-user: it keeps a record for each page of the 40 TB that the test reserves"
// each: except="musl: it runs no .preinit_array"
#include "heap.h"
#include <sys/mman.h>

#define FAR ((uintptr_t)1 << 45)

static void take_far_addresses(void) {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED_NOREPLACE;
    // It fails where the kernel has no such addresses, which serves as well.
    mmap((void *)FAR, FAR + FAR / 4, PROT_NONE, flags, -1, 0);
}
__attribute__((section(".preinit_array"), used)) static void (*taker)(void) = take_far_addresses;

TEST(a_tag_may_use_the_bits_that_the_heap_does_not) {
    uintptr_t address = (uintptr_t)new_node(0);
    CHECK(address - FAR >= FAR);
    uint64_t mask = ~(uint64_t)0 << 47;
    if (address & mask) {
        CHECK_EQ(gc_define_values(mask, &mask, 1), -1);
        CHECK(strstr(gc_last_error(), "bit 47"));
        mask <<= 1;
    }
    CHECK_EQ(gc_define_values(mask, &mask, 1), 0);
    uint64_t *values = gc_alloc(100 * sizeof *values);
    for (size_t i = 0; i < 100; i++)
        values[i] = (uintptr_t)make_list(i + 1) | mask;
    churn(16 * MIB);
    collect_every_way();
    for (size_t i = 0; i < 100; i++)
        check_list((struct node *)(values[i] & ~mask), i + 1);
}
