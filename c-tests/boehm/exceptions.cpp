// C++ clients: Nix throws std::bad_alloc from its out-of-memory handler, through the library.
// run: link=boehm | link=preload

#include "boehm.h"

#include <gc/gc_allocator.h>
#include <new>
#include <vector>

static void *throw_bad_alloc(size_t) { throw std::bad_alloc(); }

template <typename Action> static bool throws(Action action) {
    try {
        action();
    } catch (const std::bad_alloc &) {
        return true;
    }
    return false;
}

TEST(the_handler_may_throw) {
    GC_INIT();
    GC_set_warn_proc(GC_ignore_warn_proc);
    GC_set_oom_fn(throw_bad_alloc);
    GC_set_max_heap_size(32 * MIB);
    void *small = GC_malloc(8);
    CHECK(throws([] { keep(GC_malloc(64 * MIB)); }));
    CHECK(throws([] { keep(GC_malloc_uncollectable(64 * MIB)); }));
    CHECK(throws([&] { keep(GC_realloc(small, 64 * MIB)); }));
    churn();
}

// The runtime keeps an exception in memory from malloc, which no collector scans.
struct Failure {
    std::vector<void *, traceable_allocator<void *>> objects;
};

struct CollectWhileUnwinding {
    ~CollectWhileUnwinding() { CHECK_EQ(deaths(), 0); }
};

// run: link=boehm | link=preload | link=preload stress check
TEST(a_traceable_member_carries_pointers_in_an_exception) {
    try {
        CollectWhileUnwinding collector;
        throw Failure{{watched(), watched()}};
    } catch (const Failure &failure) {
        CHECK(is_filled(failure.objects[1], 0xab, 40));
    }
}
