// Random graphs against a model, which works out by plain rounds what an image must hold. The loaded
// graph must be the model's, before and after collections, and must give the same file again.
// run: plain | stress check
#include "files.h"

enum sort { STRONG, WEAK, INTERIOR, EPHEMERON, REFERENCE, ATOMIC, SORTS };
enum { MOST = 300, EDGES = 3, NONE = -1 };

// The first three sorts are arrays whose last elements are the edges.
static struct twin {
    enum sort sort;
    size_t length, hash;
    int edges[EDGES], is_kept, is_hashed;
    void *loaded;
} twins[MOST];
static int count;
static gc_type types[3];

static int edges_of(const struct twin *twin) {
    return twin->sort <= INTERIOR ? EDGES : twin->sort == EPHEMERON ? 2 : twin->sort == REFERENCE;
}

static int is_live(int index) { return index == NONE || twins[index].is_kept; }

static int is_strong(const struct twin *twin, int edge) {
    return twin->sort == EPHEMERON ? edge == 1 && is_live(twin->edges[0])
                                   : twin->sort == STRONG || twin->sort == INTERIOR;
}

static void find_kept(void) {
    for (int changed = twins[count - 1].is_kept = 1; changed;) {
        changed = 0;
        for (struct twin *twin = twins; twin < twins + count; twin++)
            for (int edge = 0; twin->is_kept && edge < edges_of(twin); edge++)
                if (is_strong(twin, edge) && !is_live(twin->edges[edge]))
                    changed = twins[twin->edges[edge]].is_kept = 1;
    }
}

static size_t offset_of_edge(const struct twin *twin, int edge) { return twin->sort == INTERIOR ? 3 * edge : 0; }

static char **slot_of(const struct twin *twin, void *object, int edge) {
    return (char **)object + 1 + twin->length - EDGES + edge;
}

static void *make_graph(uint64_t *seed) {
    count = 1 + next_random(seed) % MOST;
    char **all = (char **)new_vector(count + 1) + 1;
    for (int i = 0; i < count; i++) {
        struct twin *twin = &twins[i];
        uint64_t sort = next_random(seed) % (SORTS + 2), size = next_random(seed);
        *twin = (struct twin){.sort = sort >= SORTS || i == count - 1 ? STRONG : sort,
                              .length = EDGES + size / 16 % (size % 16 ? 12 : 3000)};
        // The collector's own objects cannot be changed, so they point backwards.
        int range = twin->sort <= INTERIOR ? count : i;
        for (int edge = 0; edge < EDGES; edge++)
            twin->edges[edge] = next_random(seed) % 16 && range ? (int)(next_random(seed) % range) : NONE;
        void *object = twin->sort <= INTERIOR    ? gc_new_array(types[twin->sort], twin->length)
                       : twin->sort == EPHEMERON ? gc_ephemeron_new(all[twin->edges[0]], all[twin->edges[1]])
                       : twin->sort == REFERENCE ? gc_weak_new(all[twin->edges[0]])
                                                 : gc_alloc_atomic(8 * twin->length);
        if (twin->sort <= INTERIOR || twin->sort == ATOMIC)
            *(uint64_t *)object = i;
        gc_write(all, &all[i], object);
        twin->is_hashed = next_random(seed) % 4 == 0;
        twin->hash = twin->is_hashed ? gc_hash(object) : 0;
        if (next_random(seed) % 128 == 0)
            gc_collect_minor();
    }
    for (int i = 0; i < count; i++) {
        for (int edge = 0; twins[i].sort <= INTERIOR && edge < EDGES; edge++) {
            char *target = all[twins[i].edges[edge]];
            gc_write(all[i], slot_of(&twins[i], all[i], edge),
                     target ? target + offset_of_edge(&twins[i], edge) : NULL);
        }
    }
    return all - 1;
}

static void *follow(const struct twin *twin, int edge) {
    if (twin->sort > INTERIOR)
        return (twin->sort == REFERENCE ? gc_weak_get : edge ? gc_ephemeron_value : gc_ephemeron_key)(twin->loaded);
    char *word = *slot_of(twin, twin->loaded, edge);
    return word ? word - offset_of_edge(twin, edge) : NULL;
}

// Returns how many edges were cleared.
static size_t compare(void *root) {
    int pending[MOST] = {count - 1}, found = 1, kept = 0;
    size_t cleared = 0;
    twins[count - 1].loaded = root;
    for (int next = 0; next < found; next++) {
        const struct twin *twin = &twins[pending[next]];
        if (twin->sort <= INTERIOR)
            CHECK(gc_type_of(twin->loaded) == types[twin->sort] && gc_array_length(twin->loaded) == twin->length);
        if (twin->sort <= INTERIOR || twin->sort == ATOMIC)
            CHECK_EQ(*(uint64_t *)twin->loaded, pending[next]);
        CHECK(!twin->is_hashed || gc_hash(twin->loaded) == twin->hash);
        for (int edge = 0; edge < edges_of(twin); edge++) {
            int target = twin->edges[edge];
            int is_cleared = !is_live(target) || (twin->sort == EPHEMERON && !is_live(twin->edges[0]));
            void *object = follow(twin, edge);
            cleared += is_cleared;
            CHECK_EQ(!object, target == NONE || is_cleared);
            if (object && !twins[target].loaded)
                twins[pending[found++] = target].loaded = object;
            CHECK(!object || twins[target].loaded == object);
        }
    }
    // They are roots, and would keep the objects in place.
    for (int i = 0; i < count; i++)
        kept += twins[i].is_kept, twins[i].loaded = NULL;
    CHECK_EQ(found, kept);
    return cleared;
}

TEST(a_loaded_graph_is_the_models) {
    static const uint64_t kinds[] = {PINFOLD_FIELD_POINTER, PINFOLD_FIELD_WEAK, PINFOLD_FIELD_INTERIOR};
    size_t cleared = 0;
    enter_directory();
    for (int i = 0; i < 3; i++)
        types[i] = gc_define_fields("edges", 8, 8, 8, 0, &(gc_field){kinds[i], 8, 1, 0, 0}, 1);
    for (uint64_t round = 0, seed = stressed(); round < (stressed() ? 8 : 120); round++) {
        void **all = make_graph(&seed);
        find_kept();
        SAVE(IMAGE, all[count]);
        keep(all);
        void *root = load(IMAGE);
        cleared += compare(root);
        gc_collect();
        compare(root);
        SAVE("again", root);
        CHECK(same_files(IMAGE, "again"));
    }
    CHECK_GE(cleared, 10);
}
