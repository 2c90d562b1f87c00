// Steps that open, enter and close regions. Any thread may close one that others are in.
#ifndef PINFOLD_TEST_REGIONS_H
#define PINFOLD_TEST_REGIONS_H

#include "worker.h"

enum { REGIONS = 6 };
static gc_region regions[REGIONS];

static void close_region(gc_region region) {
    if (!region)
        return;
    CHECK_GE(gc_region_close(region), 0);
    CHECK_EQ(gc_region_close(region), -1);
}

static gc_region new_region(struct worker *self) {
    size_t limit = regions_are_limited && below(self, 2) ? (512 * KIB) << below(self, 4) : 0;
    gc_region region = gc_region_new("random", limit);
    succeeded(region != 0);
    return region;
}

// What a closed region leaves must still agree with the model.
static void replace_region(struct worker *self) {
    struct reference held = pick(self);
    gc_region *place = &regions[below(self, REGIONS)];
    gc_region old = __atomic_exchange_n(place, new_region(self), __ATOMIC_ACQ_REL);
    close_region(old);
    CHECK(!old || !verified(held).twin || gc_region_of(held.object) != old);
    audit(&self->roots, 500);
}

static void enter_region(struct worker *self) {
    uint64_t which = below(self, REGIONS + 1);
    gc_region region = which < REGIONS ? __atomic_load_n(&regions[which], __ATOMIC_ACQUIRE) : 0;
    gc_region_enter(region);
    struct reference it = finished(any_new(self));
    // Another thread may have closed it by now.
    CHECK(!it.twin || gc_region_of(it.object) == region || gc_region_of(it.object) == 0);
    put(self, it);
}

static void count_bytes(void *total, gc_type type, const char *name, size_t objects, size_t bytes) {
    (void)type, (void)name, (void)objects;
    *(size_t *)total += bytes;
}

// A region that no other thread knows, and that is young when it is closed.
static void use_short_region(struct worker *self) {
    gc_region region = new_region(self);
    if (!region)
        return;
    gc_region before = gc_region_enter(region);
    struct reference kept = allocate(STRUCT, below(self, VARIANTS), 0);
    for (uint64_t i = below(self, 30); i > 0; i--) {
        struct reference it = finished(any_new(self));
        store(it, any(self), pick(self));
        if (below(self, 2))
            store(kept, any(self), it);
        else if (below(self, 2))
            put(self, it);
        if (below(self, 20) == 0)
            gc_collect_minor();
    }
    gc_region_enter(before);
    size_t least = kept.twin ? object_size(kept.twin->degree) : 0, counted = 0;
    CHECK(!kept.twin || gc_region_of(kept.object) == region);
    CHECK_GE(gc_region_bytes(region), least);
    if (below(self, 8) == 0 && succeeded(gc_region_census(region, count_bytes, &counted) == 0))
        CHECK_GE(counted, least);
    CHECK_GE(gc_region_close(region), least);
    CHECK(!kept.twin || gc_region_of(kept.object) == 0);
    put(self, verified(kept));
}

static void close_all_regions(void) {
    for (size_t i = 0; i < REGIONS; i++)
        close_region(__atomic_exchange_n(&regions[i], 0, __ATOMIC_ACQ_REL));
}

#endif
