// One of everything that an image can hold. version-1.image was saved from `make_specimen(1)`, and
// fuzz/images.rs defines the same types, so nothing here may change.
#ifndef PINFOLD_TEST_IMAGE_SPECIMEN_H
#define PINFOLD_TEST_IMAGE_SPECIMEN_H

#include "files.h"

// A value is an odd integer, a plain pointer, or a pointer with the tag 2.
enum { TAG = 2, LONG = 1100, BUFFER = 33000, KEPT_HASHES = 5 };
#define MARKER ((void *)1)

struct entry {
    uint64_t key;
    struct node *value;
};

struct table {
    size_t count;
    struct entry entries[];
};

struct faint {
    struct node *live, *dead, *to_marker, *to_tombstone;
    uint64_t live_value, dead_value, immediate;
};

struct cursor {
    char *in_self, *in_bytes, *in_atomic, *in_long;
    char own[8];
};

// Its callback traces the slots that `kinds` names, a letter for each.
struct variant {
    char kinds[8];
    uint64_t slots[];
};

struct __attribute__((aligned(256))) aligned {
    struct node *node;
};

struct specimen {
    struct specimen *self;
    struct node *list, *shared, *shared_again, *frozen;
    struct table *table;
    struct faint *faint;
    struct cursor *cursor;
    struct variant *variant;
    struct aligned *aligned;
    char *bytes, *empty, *atomic, *other_atomic, *aligned_atomic, *buffer;
    struct node **long_vector;
    void *weak, *dead_weak, *long_weak, *ephemerons[3], *minus_one;
    int (*function)(int);
    uint64_t values[4];
    size_t hashes[KEPT_HASHES];
};

static gc_type specimen_type, table_type, faint_type, cursor_type, variant_type, aligned_type,
    frozen_type;
static uint64_t tombstone, constant;

static int twice(int number) { return 2 * number; }

static void trace_variant(void *object, gc_visitor *visitor) {
    struct variant *variant = object;
    // The parentheses ask the library, as a caller without the header would.
    for (size_t i = 0; i < (gc_array_length)(variant) && i < sizeof variant->kinds; i++) {
        if (variant->kinds[i] == 'p')
            gc_visit(visitor, &variant->slots[i]);
        else if (variant->kinds[i] == 'v')
            gc_visit_value(visitor, &variant->slots[i]);
    }
}

static inline gc_type define_nth(int which) {
    switch (which) {
    case 0:
        return specimen_type = gc_define_fields(
                   "specimen", sizeof(struct specimen), 0, 8, 0,
                   (gc_field[]){{PINFOLD_FIELD_POINTER, 0, offsetof(struct specimen, values) / 8, 8, 0},
                                {PINFOLD_FIELD_VALUE, offsetof(struct specimen, values), 4, 8, 0}},
                   2);
    case 1:
        return table_type = PINFOLD_FLEXIBLE(struct table, entries, PINFOLD_VALUE(entries[0].key),
                                             PINFOLD_POINTER(entries[0].value));
    case 2:
        return faint_type = PINFOLD_STRUCT(struct faint, PINFOLD_WEAK(live, dead),
                                           PINFOLD_CLEARED_TO(MARKER, PINFOLD_WEAK(to_marker)),
                                           PINFOLD_CLEARED_TO(&tombstone, PINFOLD_WEAK(to_tombstone)),
                                           PINFOLD_WEAK_VALUE(live_value, immediate),
                                           PINFOLD_CLEARED_TO(7, PINFOLD_WEAK_VALUE(dead_value)));
    case 3:
        return cursor_type =
                   PINFOLD_STRUCT(struct cursor, PINFOLD_INTERIOR(in_self, in_bytes, in_atomic, in_long));
    case 4:
        return variant_type = gc_define_layout(&(gc_layout){
                   sizeof(gc_layout), "variant", 8, .element_size = 8, .trace = trace_variant});
    case 5:
        return aligned_type = PINFOLD_STRUCT(struct aligned, PINFOLD_POINTER(node));
    case 6:
        return frozen_type = gc_define_fields("frozen", sizeof(struct node), 0, 8, PINFOLD_IMMUTABLE,
                                              PINFOLD_FIELDS(struct node, PINFOLD_POINTER(left, right)));
    default:
        return node_type();
    }
}

static inline void define_specimen(int backwards) {
    CHECK_EQ(gc_define_values(7, (uint64_t[]){backwards ? TAG : 0, backwards ? 0 : TAG}, 2), 0);
    for (int i = 0; i < 8; i++)
        CHECK(define_nth(backwards ? 7 - i : i));
    CHECK_EQ(gc_image_name("twice", twice), 0);
    CHECK_EQ(gc_image_name("constant", &constant), 0);
}

static inline char *filled(void *object, char letter) {
    CHECK(object);
    return memset(object, letter, gc_size(object));
}

static inline void *hashed_object(const struct specimen *it, int index) {
    void *all[KEPT_HASHES] = {it->shared, it->bytes, it->atomic, it->long_vector, it->buffer};
    return all[index];
}

// What only weak things in the specimen point at. It is alive in the process that saves.
static struct node *volatile outsider;

static inline void add_weak_things(struct specimen *it) {
    outsider = new_node(99);
    struct faint *faint = gc_new(faint_type);
    *faint = (struct faint){it->shared, outsider, outsider, outsider,
                            (uint64_t)it->shared + TAG, (uint64_t)outsider + TAG, 41};
    WRITE(it, faint, faint);
    WRITE(it, weak, gc_weak_new((char *)it->shared + TAG));
    WRITE(it, dead_weak, gc_weak_new(outsider));
    WRITE(it, long_weak, gc_weak_new_long(it->atomic));
    // The first waits for a key that only the second holds.
    struct node *link = new_node(20);
    WRITE(it, ephemerons[0], gc_ephemeron_new(link, (char *)new_node(21) + TAG));
    WRITE(it, ephemerons[1], gc_ephemeron_new(it->list->left, link));
    WRITE(it, ephemerons[2], gc_ephemeron_new(outsider, gc_alloc(16)));
}

static NOINLINE struct specimen *make_specimen(int with_large) {
    struct specimen *it = gc_new(specimen_type);
    WRITE(it, self, it);
    WRITE(it, list, make_list(5));
    WRITE(it, shared, new_node(1));
    WRITE(it, shared_again, it->shared);
    struct node *frozen = sealed(gc_new(frozen_type), 2);
    frozen->left = it->shared;
    WRITE(it, frozen, frozen);
    WRITE(it, bytes, filled(gc_new_array(bytes_type(), 13), 'b'));
    WRITE(it, empty, gc_new_array(bytes_type(), 0));
    WRITE(it, atomic, filled(gc_alloc_atomic(48), 'a'));
    WRITE(it, other_atomic, filled(gc_alloc_atomic(48), 'o'));
    WRITE(it, aligned_atomic, filled(gc_alloc_atomic_aligned(128, 100), 'l'));
    WRITE(it, buffer, filled(gc_alloc_atomic(with_large ? BUFFER : 16), 'u'));
    WRITE(it, long_vector, new_vector(with_large ? LONG : 4));
    gc_write(it->long_vector, &it->long_vector[gc_array_length(it->long_vector) - 1], it->shared);
    WRITE(it, minus_one, (void *)-1);
    WRITE(it, function, twice);
    uint64_t values[] = {85, (uint64_t)it->shared, (uint64_t)it->atomic + TAG, (uint64_t)&constant + TAG};
    CHECK_EQ(gc_write_range(it, it->values, values, sizeof values), 0);

    WRITE(it, table, gc_new_array(table_type, 3));
    for (size_t i = 0; i < 3; i++) {
        gc_write_value(it->table, &it->table->entries[i].key, i ? (uint64_t)new_node(i) + TAG : 1);
        WRITE(it->table, entries[i].value, new_node(10 + i));
        it->table->count++;
    }
    WRITE(it, cursor, gc_new(cursor_type));
    WRITE(it->cursor, in_self, &it->cursor->own[3]);
    WRITE(it->cursor, in_bytes, filled(gc_new_array(bytes_type(), 30), 'i') + 29);
    WRITE(it->cursor, in_atomic, it->other_atomic + 17);
    WRITE(it->cursor, in_long, (char *)&it->long_vector[gc_array_length(it->long_vector) - 1]);

    WRITE(it, variant, gc_new_array(variant_type, 5));
    memcpy(it->variant->kinds, "pivpv", 5);
    WRITE(it->variant, slots[0], new_node(30));
    it->variant->slots[1] = 0x4008;
    WRITE(it->variant, slots[2], (char *)new_node(31) + TAG);
    gc_write_value(it->variant, &it->variant->slots[4], 9);
    WRITE(it, aligned, gc_new(aligned_type));
    WRITE(it->aligned, node, new_node(40));
    add_weak_things(it);
    for (int i = 0; i < KEPT_HASHES; i++)
        it->hashes[i] = gc_hash(hashed_object(it, i));
    return it;
}

static inline void check_filled(const char *object, char letter, size_t least) {
    CHECK_GE(gc_size(object), least);
    for (size_t i = 0; i < least; i++)
        CHECK_EQ(object[i], letter);
}

static inline void check_weak_things(const struct specimen *it) {
    const struct faint *faint = it->faint;
    CHECK(faint->live == it->shared && faint->live_value == (uint64_t)it->shared + TAG);
    CHECK(!faint->dead && faint->to_marker == MARKER && faint->to_tombstone == (void *)&tombstone);
    CHECK(faint->dead_value == 7 && faint->immediate == 41);
    CHECK(gc_weak_get(it->weak) == (char *)it->shared + TAG && !gc_weak_get(it->dead_weak));
    CHECK(gc_weak_get(it->long_weak) == it->atomic);
    CHECK(strcmp(gc_type_name(gc_type_of(it->long_weak)), "long weak reference") == 0);
    CHECK(gc_ephemeron_key(it->ephemerons[1]) == it->list->left);
    CHECK(gc_ephemeron_key(it->ephemerons[0]) == gc_ephemeron_value(it->ephemerons[1]));
    CHECK_NODE(gc_ephemeron_key(it->ephemerons[0]), 20);
    CHECK_NODE((void *)((char *)gc_ephemeron_value(it->ephemerons[0]) - TAG), 21);
    CHECK(!gc_ephemeron_key(it->ephemerons[2]) && !gc_ephemeron_value(it->ephemerons[2]));
}

// Checks one that has been loaded.
static NOINLINE void check_specimen(const struct specimen *it, int with_large) {
    CHECK(it->self == it && gc_type_of(it) == specimen_type);
    check_list(it->list, 5);
    CHECK_NODE(it->shared, 1);
    CHECK_NODE(it->frozen, 2);
    CHECK(it->shared_again == it->shared && it->frozen->left == it->shared);
    CHECK(gc_type_of(it->frozen) == frozen_type && gc_type_of(it->shared) == node_type());
    CHECK(gc_array_length(it->bytes) == 13 && gc_array_length(it->empty) == 0);
    check_filled(it->bytes, 'b', 13);
    check_filled(it->atomic, 'a', 48);
    check_filled(it->other_atomic, 'o', 48);
    check_filled(it->aligned_atomic, 'l', 100);
    check_filled(it->buffer, 'u', with_large ? BUFFER : 16);
    CHECK(gc_type_of(it->atomic) == 0 && (uintptr_t)it->aligned_atomic % 128 == 0);
    size_t last = with_large ? LONG - 1 : 3;
    CHECK_EQ(gc_array_length(it->long_vector), last + 1);
    CHECK(!it->long_vector[last - 1] && it->long_vector[last] == it->shared);
    CHECK(it->minus_one == (void *)-1 && it->function(21) == 42);
    CHECK(it->values[0] == 85 && it->values[1] == (uint64_t)it->shared);
    CHECK(it->values[2] == (uint64_t)it->atomic + TAG && it->values[3] == (uint64_t)&constant + TAG);

    CHECK(it->table->count == 3 && gc_array_length(it->table) == 3 && it->table->entries[0].key == 1);
    CHECK_NODE((void *)(it->table->entries[2].key - TAG), 2);
    for (size_t i = 0; i < 3; i++)
        CHECK_NODE(it->table->entries[i].value, 10 + i);
    CHECK(it->cursor->in_self == &it->cursor->own[3] && it->cursor->in_atomic == it->other_atomic + 17);
    CHECK(it->cursor->in_long == (char *)&it->long_vector[last]);
    check_filled(it->cursor->in_bytes - 29, 'i', 30);
    CHECK_NODE((void *)it->variant->slots[0], 30);
    CHECK_NODE((void *)(it->variant->slots[2] - TAG), 31);
    CHECK(it->variant->slots[1] == 0x4008 && !it->variant->slots[3] && it->variant->slots[4] == 9);
    CHECK_EQ((uintptr_t)it->aligned % 256, 0);
    CHECK_NODE(it->aligned->node, 40);
    check_weak_things(it);
    for (int i = 0; i < KEPT_HASHES; i++)
        CHECK_EQ(gc_hash(hashed_object(it, i)), it->hashes[i]);
}

#endif
