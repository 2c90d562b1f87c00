// A step that saves part of the heap as an image, and goes on with what it loads.
#ifndef PINFOLD_TEST_IMAGES_H
#define PINFOLD_TEST_IMAGES_H

#include "observers.h"

enum { MOST_SAVED = 48 };

// Other threads change what is shared, so the graph that is saved is a copy of some of it. On the
// stack, it keeps its weak targets alive until the comparison is done.
struct graph {
    size_t count;
    struct reference sources[MOST_SAVED], saved[MOST_SAVED], loaded[MOST_SAVED];
};

static size_t index_of(const struct reference *all, size_t count, const struct twin *twin) {
    size_t index = 0;
    while (index < count && all[index].twin != twin)
        index++;
    return index;
}

// An image refuses untyped memory that is scanned, and an immutable object cannot be linked later.
static struct reference copy_of(struct graph *graph, struct reference source) {
    if (!source.twin || is_opaque(source.twin))
        return NOTHING;
    size_t index = index_of(graph->sources, graph->count, source.twin);
    if (index < graph->count)
        return graph->saved[index];
    enum shape shape = source.twin->shape;
    shape = shape == UNTYPED ? ARRAY : shape == IMMUTABLE ? STRUCT : shape;
    size_t degree = source.twin->degree, variant = 0;
    while (variant < VARIANTS - 1 && struct_degree(shape, variant) != degree)
        variant++;
    struct reference copy = index < MOST_SAVED ? allocate(shape, variant, degree) : NOTHING;
    if (copy.twin)
        graph->sources[graph->count] = source, graph->saved[graph->count++] = copy;
    return copy;
}

// The root is an array of a few copies.
static void build_graph(struct worker *self, struct graph *graph, struct reference root) {
    graph->saved[graph->count++] = root;
    for (size_t edge = 0; edge < root.twin->degree; edge++)
        store(root, edge, copy_of(graph, pick(self)));
    for (size_t i = 1; i < graph->count; i++) {
        for (size_t edge = 0; edge < graph->saved[i].twin->degree; edge += 1 + edge / 8)
            store(graph->saved[i], edge, copy_of(graph, load(graph->sources[i], edge)));
        if (below(self, 3) == 0)
            verify_hash(graph->saved[i]);
    }
}

// Gives a loaded object a twin, and its children theirs. Each saved object has one copy.
static void adopt(struct graph *graph, size_t index, uint64_t *object) {
    struct twin *old = graph->saved[index].twin;
    CHECK(!graph->loaded[index].twin || graph->loaded[index].object == object);
    if (graph->loaded[index].twin)
        return;
    CHECK(object != graph->saved[index].object && gc_type_of(object) == old->type);
    verify_contents((struct reference){object, old});
    struct twin *twin = new_twin(old->shape, old->type, old->degree);
    CHECK(!old->hash || gc_hash(object) == old->hash);
    twin->hash = old->hash;
    graph->loaded[index] = (struct reference){object, twin};
    for (size_t edge = 0; has_pointers(old) && edge < old->degree; edge++) {
        if (is_weak(kind_of(old, edge)))
            continue;
        struct reference child = load_unverified((struct reference){object, old}, edge);
        CHECK(!child.object == !child.twin);
        if (child.twin)
            adopt(graph, index_of(graph->saved, graph->count, child.twin), child.object);
    }
}

// A weak field is kept if its target was adopted, and is cleared if not. Then the object is
// rewritten to suit its own twin.
static void settle(struct graph *graph, size_t index) {
    struct reference it = graph->loaded[index];
    struct twin *old = graph->saved[index].twin;
    for (size_t edge = 0; edge < old->degree; edge++) {
        uint64_t *slot = edge_slot(it.object, edge), kind = kind_of(old, edge);
        CHECK_EQ(slot[-1], filler(old, edge));
        slot[-1] = filler(it.twin, edge);
        if (!has_pointers(old) || !old->edges[edge])
            continue;
        struct twin *target = old->edges[edge];
        struct reference child = graph->loaded[index_of(graph->saved, graph->count, target)];
        struct reference as_saved = {child.object, target};
        CHECK_EQ(*slot, child.twin ? encode(kind, as_saved) : cleared(kind));
        store(it, edge, child);
    }
    *(uintptr_t *)it.object = stamp(it.twin);
}

static void save_and_load(struct worker *self) {
    char path[4096];
    struct graph graph = {0};
    struct reference root = allocate(below(self, 2) ? ARRAY : VALUES, 0, 1 + below(self, 6));
    if (!root.twin)
        return;
    build_graph(self, &graph, root);
    if (!succeeded(gc_image_save(scratch_path(path), as_word(root)) == 0))
        return;
    void *loaded = gc_image_load(path);
    check_and_remove(path, "pinfold");
    if (!succeeded(loaded != NULL))
        return;
    if (below(self, 2))
        make_garbage(self);
    adopt(&graph, 0, from_word(loaded, root.twin).object);
    for (size_t i = 0; i < graph.count; i++)
        if (graph.loaded[i].twin)
            settle(&graph, i);
    put(self, verified(graph.loaded[0]));
    keep(&graph);
}

#endif
