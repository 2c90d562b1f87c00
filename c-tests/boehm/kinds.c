// Object kinds: descriptors, mark procedures, typed and gcj objects, and disclaim procedures.
// run: link=boehm | link=preload | link=preload stress check

#include "boehm.h"

#include <gc/gc_disclaim.h>
#include <gc/gc_gcj.h>
#include <gc/gc_inline.h>
#include <gc/gc_typed.h>

#define BITMAP_OF_WORD(index) ((GC_word)1 << (63 - (index)) | GC_DS_BITMAP)

static void *volatile held[CROWD];

// Of two words of each object that `make` returns, one keeps its target and the other does not.
static void check_layout(void **(*make)(void), size_t traced, size_t ignored) {
    for (int i = 0; i < CROWD; i++) {
        void **object = held[i] = make();
        CHECK(!object[traced] && !object[ignored]);
        object[traced] = watched();
    }
    churn();
    CHECK_EQ(deaths(), 0);
    for (int i = 0; i < CROWD; i++)
        ((void **)held[i])[ignored] = watched();
    size_t dead = deaths();
    CHECK(dead >= MOST && dead <= CROWD);
    for (int i = 0; i < CROWD; i++)
        CHECK(is_filled(((void **)held[i])[traced], 0xab, 40));
}

static unsigned kind;
static GC_descr descriptor;
static size_t object_size = 48;

static void define_kind(GC_word template, int add_size) {
    GC_INIT();
    kind = GC_new_kind(GC_new_free_list(), template, add_size, 1);
}

static void **of_kind(void) { return GC_generic_malloc(object_size, kind); }

TEST(a_length_descriptor) {
    define_kind(16 | GC_DS_LENGTH, 0);
    check_layout(of_kind, 1, 2);
    size_t size;
    CHECK_EQ(GC_get_kind_and_size(held[0], &size), kind);
    CHECK_EQ(size, GC_size(held[0]));
    CHECK_EQ(GC_get_kind_and_size(GC_realloc(held[0], 5000), NULL), kind);
}

TEST(a_collection_empties_the_free_lists_of_a_kind) {
    GC_INIT();
    void **lists = GC_new_free_list();
    kind = GC_new_kind(lists, GC_DS_LENGTH, 1, 1);
    void **object = of_kind();
    size_t granules = GC_size(object) / GC_GRANULE_BYTES;
    GC_alloc_lock();
    *object = lists[granules];
    lists[granules] = object;
    GC_alloc_unlock();
    collect();
    CHECK(!lists[granules]);
}

TEST(a_length_that_follows_the_size) {
    GC_set_all_interior_pointers(0);
    define_kind((GC_word)-16 | GC_DS_LENGTH, 1);
    check_layout(of_kind, 3, 4);
}

TEST(a_bitmap_descriptor) {
    define_kind(BITMAP_OF_WORD(3), 0);
    check_layout(of_kind, 3, 1);
}

static void **with_own_descriptor(void) {
    void **object = of_kind();
    object[1] = (void *)BITMAP_OF_WORD(4);
    return object;
}

TEST(a_descriptor_in_each_object) {
    define_kind(8 | GC_DS_PER_OBJECT, 0);
    check_layout(with_own_descriptor, 4, 2);
}

static struct GC_ms_entry *mark_one_word(GC_word *object, struct GC_ms_entry *top,
                                         struct GC_ms_entry *limit, GC_word index) {
    return GC_MARK_AND_PUSH((void *)object[index], top, limit, (void **)&object[index]);
}

TEST(a_mark_procedure_gets_its_environment) {
    GC_INIT();
    define_kind(GC_MAKE_PROC(GC_new_proc(mark_one_word), 5), 0);
    check_layout(of_kind, 5, 2);
}

// As Guile's threads do, the object owns memory outside the heap, and a list of atomic objects.
struct owner {
    void *unused, **outside, *atomic_list;
};

static struct GC_ms_entry *mark_owner(GC_word *object, struct GC_ms_entry *top,
                                      struct GC_ms_entry *limit, GC_word environment) {
    struct owner *owner = (struct owner *)object;
    (void)environment;
    for (int i = 0; owner->outside && i < CROWD; i++)
        top = GC_MARK_AND_PUSH(owner->outside[i], top, limit, NULL);
    for (void *link = owner->atomic_list; link; link = GC_NEXT(link))
        top = GC_MARK_AND_PUSH(link, top, limit, NULL);
    return top;
}

// run: link=boehm | link=preload | link=preload stress check | link=preload pause
TEST(a_mark_procedure_sees_changes_outside_the_heap) {
    GC_INIT();
    define_kind(GC_MAKE_PROC(GC_new_proc(mark_owner), 0), 0);
    struct owner *owner = GC_generic_malloc(sizeof *owner, kind);
    owner->outside = calloc(CROWD, 8);
    churn();
    for (int i = 0; i < 100 * CROWD; i++) {
        void **slot = &owner->outside[i % CROWD];
        CHECK(!*slot || is_filled(*slot, (i - CROWD) & 0x7f, 32));
        if (!owner->atomic_list)
            GC_generic_malloc_many(32, GC_I_PTRFREE, &owner->atomic_list);
        void *object = owner->atomic_list;
        owner->atomic_list = GC_NEXT(object);
        *slot = memset(object, i & 0x7f, 32);
        memset(GC_malloc_atomic(i % 2 ? 24 : 900), 0xff, 24);
    }
    keep(owner);
}

static void describe(size_t words, size_t pointer) {
    GC_word bitmap[8] = {0};
    GC_INIT();
    GC_set_bit(bitmap, pointer);
    descriptor = GC_make_descriptor(bitmap, words);
    object_size = 8 * words;
}

static void **typed(void) { return GC_malloc_explicitly_typed(object_size, descriptor); }
static void **typed_array(void) { return GC_calloc_explicitly_typed(40, object_size, descriptor); }

TEST(a_typed_object) {
    describe(4, 3);
    check_layout(typed, 3, 0);
}

TEST(a_typed_object_too_long_for_one_bitmap_word) {
    describe(200, 130);
    check_layout(typed, 130, 129);
}

static GC_descr descriptors[CROWD];

static void **typed_by_next_descriptor(void) {
    static int next;
    return GC_malloc_explicitly_typed(object_size, descriptors[next++]);
}

// run: link=preload
// each: except="musl,static,old-glibc: the library is linked there, not preloaded"
TEST(a_long_descriptor_outlasts_a_malloc_that_collects_leaks) {
    if (!strstr(getenv("LD_PRELOAD"), "libpinfold_malloc")) {
        char list[8192];
        const char *folder = getenv("TEST_LIBRARY_DIR");
        snprintf(list, sizeof list, "%s/libpinfold_malloc.so:%s/libpinfold.so.1", folder, folder);
        setenv("LD_PRELOAD", list, 1);
        needs_a_real_kernel("/proc describes the emulator, so nothing is reclaimed");
        start_again(test_argv);
    }
    for (int i = 0; i < CROWD; i++) {
        describe(200, 130);
        descriptors[i] = descriptor;
    }
    for (int round = 0; round < 3; round++) {
        collect();
        for (int i = 0; i < 50000; i++)
            keep(calloc(1, 24));
    }
    check_layout(typed_by_next_descriptor, 130, 129);
}

TEST(a_typed_array) {
    describe(3, 1);
    check_layout(typed_array, 39 * 3 + 1, 20 * 3 + 2);
    volatile size_t count = SIZE_MAX / 16;
    GC_set_warn_proc(GC_ignore_warn_proc);
    CHECK(!GC_calloc_explicitly_typed(count, 24, descriptor));
}

static GC_word vtable[2] = {0, BITMAP_OF_WORD(2)};
static void **with_vtable(void) { return GC_gcj_malloc(object_size, vtable); }

TEST(a_descriptor_in_the_vtable) {
    GC_init_gcj_malloc(GC_GCJ_RESERVED_MARK_PROC_INDEX, mark_one_word);
    check_layout(with_vtable, 2, 3);
    CHECK(*(void **)held[0] == vtable && GC_get_kind_and_size(held[0], NULL) == GC_gcj_kind);
}

static int disclaimed, spared, sparing = 1;
static int disclaim(void *object) {
    GC_word *words = object;
    if (words[1] != 77)
        return 0;
    CHECK(is_filled((void *)words[2], 0xab, 40));
    if (sparing)
        return ++spared;
    words[1] = 0;
    disclaimed++;
    return 0;
}

TEST(a_disclaim_procedure_may_spare_an_object) {
    define_kind(GC_DS_LENGTH, 1);
    GC_register_disclaim_proc(kind, disclaim, 1);
    for (int i = 0; i < CROWD; i++) {
        void **object = of_kind();
        object[0] = (void *)1; // Boehm takes an even first word for a free-list link
        object[2] = watched();
        object[1] = (void *)77;
    }
    churn();
    CHECK_GE(spared, MOST);
    sparing = 0;
    churn();
    CHECK(disclaimed >= MOST && disclaimed <= CROWD);
}

TEST(a_finalizer_comes_before_the_disclaim_procedure) {
    static int finalized;
    define_kind(GC_DS_LENGTH, 1);
    GC_register_disclaim_proc(kind, disclaim, 1);
    sparing = 0;
    for (int i = 0; i < 2 * CROWD; i++) {
        GC_finalization_proc old;
        void **object = of_kind();
        object[0] = (void *)1;
        object[2] = watched();
        object[1] = (void *)77;
        GC_register_finalizer(object, count_finalization, &finalized, &old, NULL);
        CHECK(!old);
        if (i % 2)
            GC_register_finalizer(object, NULL, NULL, NULL, NULL);
    }
    churn();
    churn();
    CHECK(finalized >= MOST && finalized <= CROWD && disclaimed >= 2 * MOST);
}

// A weak table: a procedure takes dead objects out, and a lookup marks what it finds.
static uintptr_t table[CROWD];
static int taken_back;

static int leave_table(void *object) {
    GC_word *words = object;
    if (words[0] != 1)
        return 0;
    check_lock_is_held();
    CHECK(!GC_is_marked(object) && !held[words[1]]);
    table[words[1]] = words[0] = 0;
    disclaimed++;
    return 0;
}

// It comes after the marking and before any procedure is asked, with the lock held.
static void look_up_half(GC_EventType event) {
    for (int i = 0; event == GC_EVENT_POST_START_WORLD && i < CROWD; i += 2) {
        if (table[i] && !held[i]) {
            GC_set_mark_bit(held[i] = reveal(table[i]));
            taken_back++;
        }
    }
}

// Boehm asks only when it sweeps a block, to allocate from it.
static void collect_and_sweep(void) {
    collect();
    for (int i = 0; i < 2 * CROWD; i++)
        of_kind();
}

TEST(a_mark_bit_takes_an_object_back_from_its_disclaim_procedure) {
    start_rival();
    define_kind(GC_DS_LENGTH, 1);
    GC_register_disclaim_proc(kind, leave_table, 0);
    GC_disable();
    for (GC_word i = 0; i < CROWD; i++) {
        GC_word *words = (GC_word *)of_kind();
        words[0] = 1, words[1] = i;
        table[i] = hide(words);
    }
    GC_set_on_collection_event(look_up_half);
    GC_enable();
    collect_and_sweep();
    CHECK(taken_back == CROWD / 2 && disclaimed >= MOST / 2 && disclaimed <= CROWD / 2);
    GC_set_on_collection_event(NULL);
    for (int i = 0; i < CROWD; i++)
        held[i] = NULL;
    collect_and_sweep();
    CHECK_GE(disclaimed, MOST);
}

static void check_and_count(void *object, void *counter) {
    CHECK(is_filled(*(void **)object, 0xab, 40));
    count_finalization(object, counter);
}

TEST(finalized_malloc_calls_the_closure_once) {
    static int count;
    static const struct GC_finalizer_closure closure = {check_and_count, &count};
    GC_init_finalized_malloc();
    for (int i = 0; i < CROWD; i++) {
        void **object = held[i] = GC_finalized_malloc(24, &closure);
        CHECK(GC_base(object) == object - 1);
        *object = watched();
    }
    churn();
    CHECK_EQ(count, 0);
    for (int i = 0; i < CROWD; i++)
        held[i] = NULL;
    churn();
    churn();
    CHECK(count >= MOST && count <= CROWD);
}

struct part {
    struct part *next;
    int closed;
};

static void close_before_next(void *object, void *counter) {
    struct part *part = object;
    CHECK(!part->next || !part->next->closed);
    part->closed = 1;
    count_finalization(object, counter);
}

TEST(a_closure_runs_before_those_of_the_objects_that_it_can_reach) {
    static int count;
    static const struct GC_finalizer_closure closure = {close_before_next, &count};
    GC_init_finalized_malloc();
    for (int i = 0; i < 3 * CROWD; i++) {
        struct part *part = GC_finalized_malloc(sizeof *part, &closure);
        part->next = held[i % CROWD];
        held[i % CROWD] = part;
    }
    for (int i = 0; i < CROWD; i++)
        held[i] = NULL;
    for (int i = 0; i < 4; i++)
        churn();
    CHECK_GE(count, 3 * MOST);
}

static void count_reachable(void *object, size_t size, void *count) {
    *(int *)count += GC_get_kind_and_size(object, NULL) == (int)kind && size >= object_size;
}

static void *inspect_marks(void *count) {
    CHECK(GC_is_marked(held[0]));
    GC_clear_mark_bit(held[0]);
    CHECK(!GC_is_marked(held[0]));
    GC_set_mark_bit(held[0]);
    GC_enumerate_reachable_objects_inner(count_reachable, count);
    return NULL;
}

TEST(marked_objects_can_be_listed) {
    int count = 0;
    define_kind(GC_DS_LENGTH, 1);
    for (int i = 0; i < 3 * CROWD; i++)
        held[i % CROWD] = of_kind();
    collect();
    GC_call_with_alloc_lock(inspect_marks, &count);
    CHECK(count >= CROWD && count < 2 * CROWD);
}

// Its links are in atomic objects, so each needs a mark of its own.
static NOINLINE uintptr_t hidden_ring(void) {
    GC_disable();
    void **first = watch(GC_malloc_atomic(24)), **last = first;
    for (int i = 1; i < CROWD; i++)
        last = *last = watch(GC_malloc_atomic(24));
    *last = first;
    GC_enable();
    return hide(first);
}

static uintptr_t ring;

static void set_bits_of_ring(void) {
    void **link = ring ? reveal(ring) : NULL;
    for (int i = 0; link && i < CROWD; i++, link = *link) {
        if (!GC_is_marked(link))
            GC_set_mark_bit(link);
        CHECK(GC_is_marked(link));
    }
}

static void check_ring_is_kept(void) {
    ring = hidden_ring();
    CHECK_EQ(deaths(), 0);
    churn();
    CHECK_EQ(deaths(), 0);
    ring = 0;
    CHECK_GE(deaths(), MOST);
}

static struct GC_ms_entry *mark_ring(GC_word *object, struct GC_ms_entry *top,
                                     struct GC_ms_entry *limit, GC_word environment) {
    (void)object, (void)limit, (void)environment;
    set_bits_of_ring();
    return top;
}

TEST(a_mark_procedure_sets_the_bits_that_are_clear) {
    GC_INIT();
    define_kind(GC_MAKE_PROC(GC_new_proc(mark_ring), 0), 0);
    held[0] = of_kind();
    check_ring_is_kept();
}

static GC_push_other_roots_proc earlier_hook;
static void push_ring(void) {
    set_bits_of_ring();
    earlier_hook();
}

TEST(the_roots_hook_sets_the_bits_that_are_clear) {
    GC_INIT();
    earlier_hook = GC_get_push_other_roots();
    GC_set_push_other_roots(push_ring);
    check_ring_is_kept();
}

static void set_bits_as_marking_starts(GC_EventType event) {
    if (event == GC_EVENT_MARK_START)
        set_bits_of_ring();
}

TEST(a_listener_sets_bits_as_marking_starts) {
    GC_set_on_collection_event(set_bits_as_marking_starts);
    check_ring_is_kept();
}

static void *is_marked(void *object) { return GC_is_marked(object) ? object : NULL; }

TEST(an_uncollectable_object_is_marked_from_the_start) {
    CHECK(GC_call_with_alloc_lock(is_marked, GC_malloc_uncollectable(24)));
}
