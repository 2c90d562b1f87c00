// What a thread of a random program can do in one step.
#ifndef PINFOLD_TEST_STEPS_H
#define PINFOLD_TEST_STEPS_H

#include "buffers.h"
#include "coroutine.h"
#include "images.h"
#include "observers.h"
#include "regions.h"
#include "threads.h"

static void make_object(struct worker *self) {
    struct reference parent = any_new(self);
    for (uint64_t i = below(self, 5); i > 0; i--) {
        struct reference child = below(self, 2) ? pick(self) : finished(any_new(self));
        initialise(parent, any(self), child);
    }
    put(self, finished(parent));
}

static void make_chain(struct worker *self) {
    enum shape shapes[] = {any_shape(self), any_shape(self)};
    size_t variant = below(self, 3), mix = below(self, 50) + 1;
    struct reference chain = pick(self);
    for (uint64_t i = below(self, stressed() ? 100 : 1000); i > 0; i--) {
        struct reference link = allocate(shapes[i % mix == 0], variant, 2);
        if (!link.twin)
            break;
        initialise(link, 0, chain);
        chain = link;
    }
    put(self, chain);
}

static void copy_reference(struct worker *self) { put(self, pick(self)); }
static void drop_reference(struct worker *self) { put(self, NOTHING); }
static void hash_object(struct worker *self) { verify_hash(pick(self)); }

// For a moment a register holds the only reference.
static void move_reference(struct worker *self) {
    struct reference parent = pick(self);
    uint64_t edge = any(self);
    struct reference child = load(parent, edge);
    store(parent, edge, NOTHING);
    put(self, child);
}

static void shift_elements(struct worker *self) {
    struct reference array = pick(self);
    uint64_t from = any(self);
    shift(array, from, any(self));
}

static void make_weak(struct worker *self) {
    struct reference target = below(self, 2) ? pick(self) : finished(any_new(self));
    struct reference value = below(self, 2) ? pick(self) : finished(any_new(self));
    put(self, refer_weakly(WEAK + below(self, SHAPES - WEAK), target, value));
}

static int finalizers_due, reviving = 1;

// Only the object itself is revived, so all that it reached may stay dead.
static void finalize(void *object, void *data) {
    struct reference it = {object, data};
    struct twin *twin = data;
    CHECK_EQ(__atomic_exchange_n(&twin->finalizable, 2, __ATOMIC_SEQ_CST), 1);
    verify_contents(it);
    int revive = stage_of(&reviving) && is_writable(twin) && (uintptr_t)twin / 16 % 4 == 0;
    for (size_t edge = 0; has_pointers(twin) && edge < twin->degree; edge++) {
        verify_contents(load_unverified(it, edge));
        if (revive)
            store(it, edge, NOTHING);
    }
    advance(revive ? &twin->revived : &twin->seen_dead);
    if (revive)
        set_global((uintptr_t)twin / 64, it);
    __atomic_sub_fetch(&finalizers_due, 1, __ATOMIC_SEQ_CST);
}

static void add_finalizer(struct worker *self) {
    struct reference it = pick(self);
    uint64_t flags = below(self, 2) ? PINFOLD_QUEUED : 0;
    if (!it.twin || !it.twin->has_identity ||
        !__sync_bool_compare_and_swap(&it.twin->finalizable, 0, 1))
        return;
    // The model does not look for cycles, so only leaves are ordered.
    if (!has_pointers(it.twin) && !is_opaque(it.twin))
        flags |= PINFOLD_ORDERED;
    if (succeeded(gc_set_finalizer(it.object, finalize, it.twin, flags) == 0))
        advance(&finalizers_due);
}

static void run_finalizers(struct worker *self) {
    (void)self;
    gc_run_finalizers();
}

// Everything here is held by hidden words and the scope alone.
static void use_scope(struct worker *self) {
    uintptr_t hidden[8];
    struct twin *twins[8];
    if (!succeeded(gc_scope_open() == 0))
        return;
    for (size_t i = 0; i < 8; i++) {
        struct reference it = i % 2 ? pick(self) : finished(any_new(self));
        void *word = it.object;
        hidden[i] = hide(i % 2 ? gc_read(&word, &word) : word);
        twins[i] = it.twin;
    }
    drop_reference(self);
    scrub_stack();
    make_garbage(self);
    for (size_t i = 0; i < 8; i++)
        verified((struct reference){reveal(hidden[i]), twins[i]});
    CHECK_EQ(gc_scope_close(), 0);
}

enum { FIBERS = 12, FIBER_STACK = 96 * KIB };

// A fiber brings its own stack slots, and takes a few steps for whichever worker resumes it.
static struct shared_fiber {
    int taken;
    struct coroutine *coroutine;
    struct worker *worker;
    gc_handle owner;
} fibers[FIBERS];

static void fiber_main(struct coroutine *coroutine) {
    struct shared_fiber *fiber = coroutine->data;
    struct slot slots[SLOTS] = {0};
    for (;;) {
        struct worker *self = fiber->worker;
        self->roots.places[STACK] = slots;
        for (size_t i = 0; i < SLOTS; i++)
            get_root(&self->roots, STACK + i * PLACES);
        set_root(&self->roots, STACK + below(self, SLOTS) * PLACES, pick(self));
        for (uint64_t i = below(self, 6); i > 0; i--)
            take_step(self);
        yield(coroutine);
    }
}

// An owned fiber runs on collected memory, and is left to die with its owner.
static void start_fiber(struct shared_fiber *fiber, int owned) {
    if (!owned) {
        fiber->coroutine = coroutine_on(malloc(FIBER_STACK), FIBER_STACK, fiber_main, fiber);
        return;
    }
    void *stack = gc_alloc_atomic(FIBER_STACK), *owner = allocate(STRUCT, 0, 0).object;
    if (!succeeded(stack && owner && (fiber->owner = gc_handle_new(owner))))
        return;
    fiber->coroutine = coroutine_on(stack, FIBER_STACK, fiber_main, fiber);
    CHECK_EQ(gc_fiber_set_owner(fiber->coroutine->fiber, owner), 0);
}

static void retire_fiber(struct shared_fiber *fiber) {
    if (fiber->owner)
        gc_handle_free(fiber->owner);
    else if (fiber->coroutine)
        coroutine_free(fiber->coroutine);
    fiber->owner = 0;
    fiber->coroutine = NULL;
}

static void run_fiber(struct worker *self) {
    struct shared_fiber *fiber = &fibers[below(self, below(self, FIBERS) + 1)];
    if (self->in_fiber || __atomic_exchange_n(&fiber->taken, 1, __ATOMIC_ACQUIRE))
        return;
    if (!fiber->coroutine)
        start_fiber(fiber, self->random % 2);
    if (fiber->coroutine) {
        struct slot *own = self->roots.places[STACK];
        fiber->worker = self;
        self->in_fiber = 1;
        resume(fiber->coroutine);
        self->in_fiber = 0;
        self->roots.places[STACK] = own;
    }
    if (below(self, 20) == 0)
        retire_fiber(fiber);
    __atomic_store_n(&fiber->taken, 0, __ATOMIC_RELEASE);
}

static void switch_nursery(struct worker *self) {
    int wanted = below(self, 4) != 0;
    if (chosen.private_nurseries)
        succeeded(gc_private_nursery(wanted) == 0);
}

static void fork_and_audit(struct worker *self) {
    for (size_t i = 0; i < LOCKS; i++)
        pthread_mutex_lock(&locks[i]);
    pid_t child = fork();
    for (size_t i = 0; i < LOCKS; i++)
        pthread_mutex_unlock(&locks[i]);
    if (child == 0) {
        // Another thread may have been between the two callbacks.
        gc_on_collection(NULL, NULL, NULL);
        make_chain(self);
        gc_collect_minor();
        gc_collect();
        audit(&self->roots, 5000);
        _exit(0);
    }
    check_exits_cleanly(child);
}

// Runs a limited heap out of memory under the other threads' feet.
static void hoard(struct worker *self) {
    void **hoard = NULL, **piece;
    size_t size = (size_t)2048 << below(self, 8);
    // The limit may be lifted meanwhile.
    size_t pieces = heap_is_limited && !stressed() ? 32 * MIB / size : 0;
    for (; pieces > 0 && (piece = gc_alloc(size)); pieces--) {
        *piece = hoard;
        hoard = piece;
    }
    for (; hoard; hoard = piece) {
        piece = *hoard;
        *hoard = NULL;
    }
}

static void collect(struct worker *self) {
    uint64_t way = below(self, 10);
    if (way == 0) {
        gc_collect();
    } else if (way == 1) {
        gc_idle(200);
    } else if (way == 2) {
        gc_charge(16 * MIB);
        make_garbage(self);
        gc_charge(-(ptrdiff_t)(16 * MIB));
    } else if (way == 3 && !heap_is_limited) {
        gc_disable();
        make_chain(self);
        CHECK_EQ(gc_enable(), 0);
    } else {
        gc_collect_minor();
    }
}

static void retune(struct worker *self) {
    gc_set_pause_goal(below(self, 3) * 1000);
    size_t limit = below(self, 2) * 16 * MIB;
    if (heap_is_limited)
        succeeded(gc_set_heap_limit(limit) == 0);
}

static void audit_some(struct worker *self) { audit(&self->roots, 3000); }

// The first ALWAYS are in every program.
enum { ALWAYS = 4 };
static const struct {
    void (*run)(struct worker *self);
    unsigned weight;
} steps[] = {
    {make_object, 3000},   {copy_reference, 1000}, {make_garbage, 300},  {audit_some, 10},
    {make_chain, 200},     {move_reference, 1500}, {drop_reference, 300}, {shift_elements, 300},
    {hash_object, 400},    {make_weak, 600},       {add_finalizer, 300}, {run_finalizers, 30},
    {use_scope, 100},      {run_fiber, 400},       {switch_nursery, 10}, {use_short_thread, 15},
    {fork_and_audit, 1},   {hoard, 2},             {collect, 40},        {grow_and_free, 100},
    {walk, 4},             {retune, 6},            {resize_array, 100},  {block, 20},
    {inspect, 2},          {take_snapshot, 1},     {use_profile, 2},
    {use_thread_left_alone, 8}, {listen_to_collections, 4}, {prepare_to_run_out, 4},
    {enter_region, 60},    {replace_region, 8},    {use_short_region, 12},
    {save_and_load, 6},
};

// Not inlined: a fiber may come back on another thread, and must find that thread's fast paths.
static NOINLINE void take_step(struct worker *self) {
    uint64_t total = 0;
    for (size_t i = 0; i < COUNT_OF(steps); i++)
        total += (chosen.steps >> i & 1) * steps[i].weight;
    uint64_t ticket = below(self, total);
    for (size_t i = 0;; i++) {
        uint64_t weight = (chosen.steps >> i & 1) * steps[i].weight;
        if (ticket < weight) {
            steps[i].run(self);
            return;
        }
        ticket -= weight;
    }
}

#endif
