// Collection that is held off through one interface is not started through another.
// run: plain | stress | pause
#include "heap.h"

void GC_init(void), GC_disable(void), GC_enable(void), *GC_malloc(size_t);
int GC_collect_a_little(void);

static void ignore(void *object, void *data) { (void)object, (void)data; }

static uint64_t collections_of_any_kind(void) {
    return stats().collections + stats().private_collections;
}

// All that starts a collection that nobody has asked for.
static void provoke(void) {
    static struct node **old;
    churn(8 * MIB);
    for (int i = 0; i < 2000; i++)
        CHECK_EQ(gc_set_finalizer(GC_malloc(4000), ignore, NULL, 0), 0);
    gc_charge(100 * MIB);
    gc_idle(1000);
    GC_collect_a_little();
    gc_charge(-100 * (intptr_t)MIB);
    old = new_vector(400000);
    for (size_t i = 0; i < 400000; i++)
        gc_write(old, &old[i], new_node(i));
    CHECK_EQ(gc_private_nursery(1), 0);
    churn(8 * MIB);
    CHECK_EQ(gc_private_nursery(0), 0);
}

TEST(by_boehms_interface) {
    GC_init();
    GC_disable();
    uint64_t before = collections_of_any_kind();
    provoke();
    gc_collect_minor();
    gc_collect();
    CHECK_EQ(collections_of_any_kind(), before);
    GC_enable();
    churn(MIB);
    CHECK_GE(collections_of_any_kind(), before + 1);
}

TEST(by_the_native_interface) {
    GC_init();
    gc_disable();
    uint64_t before = collections_of_any_kind();
    provoke();
    CHECK_EQ(collections_of_any_kind(), before);
    CHECK_EQ(gc_enable(), 0);
    churn(MIB);
    CHECK_GE(collections_of_any_kind(), before + 1);
}
