// Operations on an object and its twin together. Each fails the test where the two disagree.
#ifndef PINFOLD_TEST_OBJECTS_H
#define PINFOLD_TEST_OBJECTS_H

#include "model.h"

static int heap_is_limited, regions_are_limited;

// Only a limit excuses a call that fails.
static int succeeded(int success) {
    if (!success && !(heap_is_limited && strstr(gc_last_error(), "memory")) &&
        !(regions_are_limited && strstr(gc_last_error(), "region")))
        FAIL("a call failed: %s", gc_last_error());
    return success;
}

static void verify_contents(struct reference it) {
    struct twin *twin = it.twin;
    if (!it.object != !twin)
        FAIL("found %p where the model has twin %p", it.object, (void *)twin);
    if (!twin || is_opaque(twin))
        return;
    lock(twin);
    if (*(uintptr_t *)it.object != stamp(twin))
        FAIL("object %p of shape %d has stamp %#lx, not %#lx", it.object, twin->shape,
             *(uintptr_t *)it.object, stamp(twin));
    unlock(twin);
    if (twin->degree)
        CHECK_EQ(edge_slot(it.object, twin->degree - 1)[-1], filler(twin, twin->degree - 1));
    if (is_array(twin->shape))
        CHECK_EQ(gc_array_length(it.object), twin->degree);
    if (twin->shape == ALIGNED)
        CHECK_EQ((uintptr_t)it.object % 64, 0);
}

// For an object that was reached through strong references.
static struct reference verified(struct reference it) {
    verify_contents(it);
    if (it.twin && stage_of(&it.twin->seen_dead) && !stage_of(&it.twin->revived))
        FAIL("object %p of shape %d is reachable, but was taken for dead", it.object,
             it.twin->shape);
    gc_keep_alive(it.object);
    return it;
}

static int has_pointers(const struct twin *twin) {
    return twin && twin->degree && !is_opaque(twin) && twin->shape != BYTES &&
           twin->shape != ATOMIC;
}

static int is_writable(const struct twin *twin) {
    return has_pointers(twin) && twin->shape != IMMUTABLE;
}

static uint64_t encode(uint64_t kind, struct reference child) {
    if (!is_value(kind))
        return (uintptr_t)child.object + displacement(kind, child.twin);
    return child.object ? (uintptr_t)child.object | POINTER_TAG : IMMEDIATE_TAG;
}

// Half of the objects go to handles, weak references and ephemerons as values.
static void *as_word(struct reference it) {
    if (!it.twin)
        return (void *)IMMEDIATE_TAG;
    return (char *)it.object + ((uintptr_t)it.twin / 16 % 2 ? POINTER_TAG : 0);
}

static struct reference from_word(void *word, struct twin *twin) {
    struct reference it = {(void *)((uintptr_t)word & ~(uintptr_t)7), twin};
    CHECK(!word || word == as_word(it));
    return it;
}

static struct reference load_weakly(struct reference weak) {
    struct twin *twin = weak.twin;
    if (twin->shape == LASTING) {
        CHECK(gc_ephemeron_key(weak.object) == as_word(NOTHING));
        return verified(from_word(gc_ephemeron_value(weak.object), twin->edges[1]));
    }
    void *to_target = twin->shape == EPHEMERON ? gc_handle_get(twin->witness) : weak.object;
    struct reference target = from_word(gc_weak_get(to_target), twin->edges[0]);
    if (!target.object) {
        advance(&target.twin->seen_dead);
        return NOTHING;
    }
    if (twin->shape == LONG_WEAK) {
        // It may be waiting for a finalizer, and is not for the program to keep.
        verify_contents(target);
        return NOTHING;
    }
    if (twin->shape == WEAK)
        return verified(target);
    struct reference value = from_word(gc_ephemeron_value(weak.object), twin->edges[1]);
    CHECK(gc_ephemeron_key(weak.object) == as_word(verified(target)));
    return verified(value);
}

static struct reference load_unverified(struct reference parent, size_t edge) {
    lock(parent.twin);
    uint64_t word = *(volatile uint64_t *)edge_slot(parent.object, edge);
    struct twin *twin = parent.twin->edges[edge];
    unlock(parent.twin);
    uint64_t kind = kind_of(parent.twin, edge);
    if (is_weak(kind) && twin && word == cleared(kind)) {
        advance(&twin->seen_dead);
        return NOTHING;
    }
    if (is_value(kind)) {
        CHECK_EQ(word & 7, twin ? POINTER_TAG : IMMEDIATE_TAG);
        word &= ~(uint64_t)7;
    }
    return (struct reference){(void *)(word - displacement(kind, twin)), twin};
}

// Any number picks an edge.
static struct reference load(struct reference parent, uint64_t choice) {
    if (parent.twin && is_opaque(parent.twin))
        return load_weakly(parent);
    if (!has_pointers(parent.twin))
        return NOTHING;
    return verified(load_unverified(parent, choice % parent.twin->degree));
}

static void store(struct reference parent, uint64_t choice, struct reference child) {
    struct twin *twin = parent.twin;
    if (!is_writable(twin) || !may_hold(twin, choice % twin->degree, child.twin))
        return;
    size_t edge = choice % twin->degree;
    uint64_t *slot = edge_slot(parent.object, edge), kind = kind_of(twin, edge);
    lock(twin);
    if (is_value(kind))
        gc_write_value(parent.object, slot, encode(kind, child));
    else if (twin->shape == UNTYPED && choice >> 63)
        *slot = (uintptr_t)gc_share(child.object);
    else
        gc_write(parent.object, slot, (void *)encode(kind, child));
    twin->edges[edge] = child.twin;
    twin->version++;
    *(uintptr_t *)parent.object = stamp(twin);
    unlock(twin);
}

// Moves edges within an array as memmove does.
static void shift(struct reference array, uint64_t from, uint64_t to) {
    struct twin *twin = array.twin;
    if (!is_writable(twin) || !is_array(twin->shape))
        return;
    from %= twin->degree;
    to %= twin->degree;
    // Other threads read the last edge's number without the lock, so that edge stays.
    size_t count = twin->degree - 1 - (from > to ? from : to);
    lock(twin);
    CHECK_EQ(gc_write_range(array.object, edge_slot(array.object, to) - 1,
                            edge_slot(array.object, from) - 1, 16 * count), 0);
    memmove(&twin->edges[to], &twin->edges[from], count * sizeof *twin->edges);
    for (size_t edge = to; edge < to + count; edge++)
        edge_slot(array.object, edge)[-1] = filler(twin, edge);
    twin->shifts++;
    unlock(twin);
}

static struct twin *new_twin(enum shape shape, gc_type type, size_t degree) {
    struct twin *twin = calloc(1, sizeof *twin + degree * sizeof *twin->edges);
    CHECK(twin);
    *twin = (struct twin){.shape = shape, .type = type, .degree = degree};
    twin->has_identity = shape != IMMUTABLE;
    return twin;
}

static void *new_untyped(enum shape shape, size_t variant, size_t size) {
    if (variant != VARIANTS - 1)
        return shape == ATOMIC ? gc_alloc_atomic(size) : gc_alloc(size);
    void *object = (shape == ATOMIC ? gc_alloc_atomic_aligned : gc_alloc_aligned)(256, size);
    CHECK((uintptr_t)object % 256 == 0 && (!object || gc_size(object) >= size));
    return object;
}

// `length` is the degree of an array or an untyped object.
static struct reference allocate(enum shape shape, size_t variant, size_t length) {
    int untyped = shape == UNTYPED || shape == ATOMIC;
    size_t degree = untyped || is_array(shape) ? length : struct_degree(shape, variant);
    gc_type type = untyped ? 0 : type_for(shape, variant);
    if (!untyped && !succeeded(type != 0))
        return NOTHING;
    uint64_t *object = untyped           ? new_untyped(shape, variant, object_size(degree))
                       : is_array(shape) ? gc_new_array(type, degree)
                                         : gc_new(type);
    if (!succeeded(object != NULL))
        return NOTHING;
    for (size_t word = 0; shape != ATOMIC && word < object_size(degree) / 8; word++)
        CHECK_EQ(object[word], 0);
    struct twin *twin = new_twin(shape, type, degree);
    object[0] = stamp(twin);
    for (size_t edge = 0; edge < degree; edge++) {
        edge_slot(object, edge)[-1] = filler(twin, edge);
        if (is_value(kind_of(twin, edge)))
            gc_write_value(object, edge_slot(object, edge), IMMEDIATE_TAG);
    }
    return (struct reference){object, twin};
}

// For an object that has not been stored anywhere yet: a struct takes a plain store.
static void initialise(struct reference parent, uint64_t choice, struct reference child) {
    struct twin *twin = parent.twin;
    if (!has_pointers(twin) || !may_hold(twin, choice % twin->degree, child.twin))
        return;
    if (is_array(twin->shape) || twin->shape == UNTYPED) {
        store(parent, choice, child);
        return;
    }
    size_t edge = choice % twin->degree;
    *edge_slot(parent.object, edge) = encode(kind_of(twin, edge), child);
    twin->edges[edge] = child.twin;
}

static unsigned changes(struct twin *twin) { return twin->version + twin->shifts; }

// The copy is dropped if another thread changes the array meanwhile.
static struct reference resized(struct reference array, size_t length) {
    struct twin *old = array.twin;
    if (!old || !is_array(old->shape))
        return NOTHING;
    struct twin *twin = new_twin(old->shape, old->type, length);
    size_t kept = length < old->degree ? length : old->degree;
    lock(old);
    unsigned before = changes(old);
    memcpy(twin->edges, old->edges, kept * sizeof *twin->edges);
    unlock(old);
    uint64_t *object = gc_resize_array(array.object, length);
    lock(old);
    int is_unchanged = changes(old) == before;
    unlock(old);
    if (!succeeded(object != NULL) || !is_unchanged)
        return NOTHING;
    object[0] = stamp(twin);
    for (size_t edge = 0; edge < length; edge++) {
        CHECK_EQ(edge_slot(object, edge)[-1], edge < kept ? filler(old, edge) : 0);
        edge_slot(object, edge)[-1] = filler(twin, edge);
        if (edge >= kept && is_value(kind_of(twin, edge)))
            gc_write_value(object, edge_slot(object, edge), IMMEDIATE_TAG);
    }
    return (struct reference){object, twin};
}

static struct reference refer_weakly(enum shape shape, struct reference target,
                                     struct reference value) {
    if (shape == LASTING)
        target = NOTHING;
    else if (!target.twin || !target.twin->has_identity)
        return NOTHING;
    void *weak = shape == WEAK        ? gc_weak_new(as_word(target))
                 : shape == LONG_WEAK ? gc_weak_new_long(as_word(target))
                                      : gc_ephemeron_new(as_word(target), as_word(value));
    if (!succeeded(weak != NULL))
        return NOTHING;
    struct twin *twin = new_twin(shape, 0, 2);
    twin->edges[0] = target.twin;
    twin->edges[1] = value.twin;
    if (shape == EPHEMERON) {
        void *witness = gc_weak_new(as_word(target));
        if (!succeeded(witness && (twin->witness = gc_handle_new(witness))))
            return NOTHING;
    }
    return (struct reference){weak, twin};
}

static void verify_hash(struct reference it) {
    if (!it.twin || !it.twin->has_identity)
        return;
    uintptr_t hash = gc_hash(it.object);
    uintptr_t known = __atomic_exchange_n(&it.twin->hash, hash, __ATOMIC_SEQ_CST);
    CHECK(!known || known == hash);
}

#endif
