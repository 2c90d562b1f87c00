// Steps that resize and free memory.
#ifndef PINFOLD_TEST_BUFFERS_H
#define PINFOLD_TEST_BUFFERS_H

#include "worker.h"

static void resize_array(struct worker *self) {
    struct reference array = pick(self);
    struct reference copy = resized(array, below(self, below(self, 20) ? 20 : 2000));
    if (copy.twin)
        put(self, copy);
}

// Fields that go on pointing at freed blocks, which must do the collector no harm.
static void **dangling;

static void leave_dangling(struct worker *self, void *block) {
    enum { FIELDS = 16 };
    gc_type type = type_for(ARRAY, 0);
    void **fields = __atomic_load_n(&dangling, __ATOMIC_ACQUIRE);
    if (type && (!fields || below(self, 30) == 0) && (fields = gc_new_array(type, FIELDS)))
        __atomic_store_n(&dangling, gc_share(fields), __ATOMIC_RELEASE);
    if (fields)
        gc_write(fields, edge_slot(fields, below(self, FIELDS)), block);
}

// The block alone holds a new object as it grows and shrinks. It is in no one's model, so it may be
// freed.
static void grow_and_free(struct worker *self) {
    struct reference held = finished(any_new(self));
    store(held, any(self), pick(self));
    void **block = NULL;
    size_t used = 0;
    for (uint64_t i = below(self, 6) + 1; i > 0; i--) {
        size_t words = (2 << below(self, 13)) + below(self, 8);
        void **grown = (below(self, 4) ? gc_realloc_free : gc_realloc)(block, 8 * words);
        if (!succeeded(grown != NULL))
            break;
        if (!block)
            *grown = gc_share(held.object);
        held.object = NULL;
        block = grown;
        for (size_t word = 1; word < words; word += 1 + word / 8) {
            CHECK(word >= used || block[word] == (void *)word);
            block[word] = (void *)word;
        }
        used = words;
        if (below(self, 8) == 0)
            make_garbage(self);
        verified((struct reference){*block, held.twin});
    }
    if (chosen.dangles && below(self, 2))
        leave_dangling(self, block);
    gc_free(block);
}

#endif
