// Allocation, explicit release, and asking about objects.
// run: link=boehm | link=preload | link=preload check

#include "boehm.h"

#include <errno.h>
#include <gc/gc_inline.h>

static const size_t sizes[] = {0, 1, 15, 16, 17, 255, 256, 1000, 2048, 4096, 8192, 40000, MIB};

// run: link=boehm | link=preload | link=preload stress check
TEST(objects_are_cleared_aligned_and_large_enough) {
    GC_INIT();
    for (size_t i = 0; i < 40 * COUNT_OF(sizes); i++) {
        size_t size = sizes[i % COUNT_OF(sizes)];
        char *object = i % 2 ? GC_malloc(size) : GC_malloc_ignore_off_page(size);
        CHECK(object && (uintptr_t)object % 16 == 0 && is_filled(object, 0, size));
        CHECK_GE(GC_size(object), size);
        CHECK(GC_base(object) == object && GC_base(object + size / 2) == object);
        CHECK(GC_base(object + size) == object && GC_is_heap_ptr(object));
        memset(object, 0xee, size);
        if (i % 3 == 0)
            GC_free(object);
    }
    CHECK(!GC_base((void *)sizes) && !GC_base(NULL) && !GC_is_heap_ptr(sizes));
}

TEST(no_call_to_init_is_needed) {
    CHECK(!GC_is_init_called());
    CHECK(strcmp(GC_strdup("first"), "first") == 0);
    CHECK(GC_is_init_called());
    CHECK_EQ(GC_get_version() >> 8, 0x802);
    CHECK_GE(GC_get_version() & 0xff, GC_VERSION_MICRO);
}

TEST(strings_are_copied) {
    CHECK(!GC_strdup(NULL));
    CHECK(strcmp(GC_strndup("hurdle", 3), "hur") == 0);
    CHECK(strcmp(GC_strndup("ewe", 30), "ewe") == 0);
    CHECK_EQ(GC_get_kind_and_size(GC_strdup("ewe"), NULL), GC_I_PTRFREE);
}

TEST(atomic_objects_are_not_scanned) {
    void **small = GC_malloc_atomic(8 * CROWD);
    void **large = GC_malloc_atomic_ignore_off_page(MIB);
    void **lasting = GC_malloc_atomic_uncollectable(8 * CROWD);
    for (int i = 0; i < CROWD; i++)
        small[i] = large[i] = lasting[i] = watched();
    CHECK_GE(deaths(), MOST);
    keep(small), keep(large), keep(lasting);
}

// run: link=boehm | link=preload | link=preload stress check
TEST(uncollectable_objects_are_roots_until_freed) {
    static uintptr_t holders[CROWD];
    for (int i = 0; i < CROWD; i++) {
        void **holder = GC_malloc_uncollectable(i % 100 ? 24 : 50000);
        holder[2] = watched();
        holders[i] = hide(holder);
    }
    uintptr_t text = hide(memset(GC_malloc_atomic_uncollectable(24), 'x', 24));
    CHECK_GE(GC_get_non_gc_bytes(), 24 * CROWD);
    churn();
    CHECK_EQ(deaths(), 0);
    CHECK(is_filled(reveal(text), 'x', 24));
    GC_free(reveal(text));
    for (int i = 0; i < CROWD; i++)
        GC_free(reveal(holders[i]));
    CHECK_GE(deaths(), MOST);
    CHECK_LE(GC_get_non_gc_bytes(), 0); // signed: Boehm counts large ones only when they are freed
}

TEST(freed_memory_is_reused_without_a_collection) {
    GC_INIT();
    GC_disable();
    GC_free(NULL);
    for (int i = 0; i < 200000; i++) {
        size_t size = i % 500 ? 500 : 300000;
        char *object = i % 3 ? GC_malloc(size) : GC_malloc_uncollectable(size);
        CHECK(object[0] == 0 && object[size - 1] == 0);
        object[0] = object[size - 1] = 1;
        GC_free(object);
    }
    CHECK_LE(GC_get_heap_size(), 16 * MIB);
    CHECK_GE(GC_get_expl_freed_bytes_since_gc(), 100 * MIB);
}

// run: link=boehm | link=preload | link=preload stress check
TEST(realloc_keeps_contents_and_kind) {
    void *(*allocators[])(size_t) = {GC_malloc, GC_malloc_atomic, GC_malloc_uncollectable};
    for (size_t a = 0; a < COUNT_OF(allocators); a++) {
        size_t size = 5;
        char *object = memset(allocators[a](size), 7, size);
        int kind = GC_get_kind_and_size(object, NULL);
        for (size_t next = 6; next < MIB; size = next, next += next / 3) {
            object = GC_realloc(object, next);
            CHECK(is_filled(object, 7, size));
            CHECK(kind == GC_I_PTRFREE || is_filled(object + size, 0, next - size));
            CHECK_EQ(GC_get_kind_and_size(object, NULL), kind);
            memset(object, 7, next);
        }
        object = GC_realloc(GC_realloc(GC_realloc(object, 100), 90), 100);
        CHECK(is_filled(object, 7, 90) && (kind == GC_I_PTRFREE || is_filled(object + 90, 0, 10)));
        CHECK(!GC_realloc(object, 0));
    }
    CHECK(is_filled(GC_realloc(NULL, 30), 0, 30));
}

TEST(alignment_is_honoured) {
    for (size_t alignment = 8; alignment <= 4096; alignment *= 2) {
        void *object = NULL;
        CHECK_EQ((uintptr_t)GC_memalign(alignment, 24) % alignment, 0);
        CHECK_EQ(GC_posix_memalign(&object, alignment, 5000), 0);
        CHECK((uintptr_t)object % alignment == 0 && is_filled(object, 0, 5000));
    }
    void *untouched = NULL;
    CHECK_EQ(GC_posix_memalign(&untouched, 24, 8), EINVAL);
    CHECK_EQ(GC_posix_memalign(&untouched, 4, 8), EINVAL);
    CHECK(!untouched);
}

static size_t refused;
static void *note_refusal(size_t size) {
    refused = size;
    return NULL;
}

TEST(impossible_sizes_give_null) {
    GC_set_warn_proc(GC_ignore_warn_proc);
    GC_set_oom_fn(note_refusal);
    char *old = GC_strdup("kept");
    for (volatile size_t size = SIZE_MAX; size > SIZE_MAX - 40; size--) {
        CHECK(!GC_malloc(size) && !GC_malloc_atomic(size) && !GC_malloc_uncollectable(size));
        CHECK(!GC_realloc(old, size) && !GC_memalign(64, size));
    }
    CHECK(refused > SIZE_MAX / 2 && strcmp(old, "kept") == 0);
}

TEST(a_refusal_names_the_size_that_was_asked_for) {
    void *result = &result;
    GC_set_warn_proc(GC_ignore_warn_proc);
    GC_set_oom_fn(note_refusal);
    GC_set_max_heap_size(32 * MIB);
    CHECK(!GC_malloc(64 * MIB) && refused == 64 * MIB);
    CHECK_EQ(GC_posix_memalign(&result, 64, 65 * MIB), ENOMEM);
    CHECK(!result && refused == 65 * MIB);
}

TEST(a_full_heap_calls_the_handler_and_recovers) {
    static void *volatile held[4096];
    size_t count = 0;
    GC_set_warn_proc(GC_ignore_warn_proc);
    GC_INIT();
    GC_set_max_heap_size(32 * MIB);
    GC_oom_fn = note_refusal;
    CHECK(GC_get_oom_fn() == note_refusal);
    while ((held[count] = GC_malloc(60000)))
        CHECK(++count < COUNT_OF(held));
    CHECK(refused >= 60000 && count > 256 && count * 60000 <= 32 * MIB);
    while (count)
        held[--count] = NULL;
    collect();
    CHECK(GC_malloc(60000));
    GC_set_max_heap_size(0);
    CHECK(GC_malloc_atomic(64 * MIB));
}

// run: link=boehm | link=preload | link=preload stress check
TEST(malloc_many_gives_a_list_of_separate_objects) {
    void **kept = GC_malloc(8 * 3000), *list = NULL;
    for (int i = 0; i < 3000; i++) {
        if (!list)
            list = GC_malloc_many(24);
        if (i % 500 == 0)
            churn();
        void **object = kept[i] = list;
        list = GC_NEXT(object);
        CHECK(GC_base(object) == object && GC_size(object) > 24 && is_filled(object + 1, 0, 16));
        memset(object, i & 0x7f, 24);
    }
    for (int i = 0; i < 3000; i++)
        CHECK(is_filled(kept[i], i & 0x7f, 24));
    CHECK(GC_size(GC_malloc_many(100000)) >= 100000);
}

// run: link=boehm | link=preload | link=preload stress check
TEST(inline_free_lists_build_a_list) {
    static void *free_lists[GC_TINY_FREELISTS];
    void **list = NULL;
    GC_set_all_interior_pointers(0);
    GC_INIT();
    for (uintptr_t i = 1; i <= 50000; i++) {
        void *cell, *garbage;
        GC_CONS(cell, i, list, free_lists);
        GC_MALLOC_WORDS(garbage, 2 + i % 9, free_lists);
        list = cell;
    }
    churn();
    for (uintptr_t i = 50000; i > 0; i--, list = list[1])
        CHECK_EQ(list[0], i);
}

// run: link=preload stderr="GC_free.*not the start of an object" expect=abort
TEST(freeing_a_foreign_pointer_is_reported) {
    GC_INIT();
    GC_free(malloc(16));
}

// run: link=preload stderr="GC_free.*freed already" expect=abort
TEST(freeing_twice_is_reported) {
    void *volatile object = GC_malloc(40);
    GC_free(object);
    GC_free(object);
}

// run: link=preload stderr="GC_free.*freed already" expect=abort
TEST(freeing_a_large_object_twice_is_reported) {
    void *volatile object = GC_malloc(3000), *volatile other = GC_malloc(3000);
    GC_free(object);
    GC_free(other);
    GC_free(object);
}

// Boehm's large objects begin above 2 KiB. There are more at once than a thread keeps for itself.
// run: link=boehm | link=preload | link=preload stress check
TEST(a_freed_large_object_keeps_its_contents_until_it_is_reused) {
    void *(*allocators[])(size_t) = {GC_malloc, GC_malloc_atomic, GC_malloc_uncollectable};
    for (size_t a = 0; a < COUNT_OF(allocators); a++) {
        for (size_t size = 2049; size < 5 * MIB; size += size / 2) {
            void *objects[40];
            int count = size < 40000 ? 40 : 2;
            for (int round = 0; round < 2; round++) {
                for (int i = 0; i < count; i++) {
                    objects[i] = allocators[a](size);
                    CHECK(allocators[a] == GC_malloc_atomic || is_filled(objects[i], 0, size));
                    memset(objects[i], i + 1, size);
                }
                for (int i = 0; i < count; i++)
                    GC_free(objects[i]);
                for (int i = 0; i < count; i++)
                    CHECK(is_filled(objects[i], i + 1, size));
            }
        }
    }
}

static void *free_and_reuse(void *seed) {
    uint64_t random = (uintptr_t)seed;
    unsigned char *objects[300] = {0};
    for (int i = 0; i < 300000; i++) {
        size_t index = next_random(&random) % (i % 8 ? 3 : COUNT_OF(objects));
        size_t size = 1 + index % 5 * 30;
        CHECK(!objects[index] || is_filled(objects[index], index & 0xff, size));
        if (next_random(&random) % 4)
            GC_free(objects[index]);
        objects[index] = index % 2 ? GC_malloc(size) : GC_malloc_atomic(size);
        CHECK(index % 2 == 0 || is_filled(objects[index], 0, size));
        memset(objects[index], index & 0xff, size);
    }
    return NULL;
}

TEST(threads_free_and_reuse_while_others_collect) {
    pthread_t threads[3];
    GC_INIT();
    for (uintptr_t i = 0; i < COUNT_OF(threads); i++)
        CHECK_EQ(pthread_create(&threads[i], NULL, free_and_reuse, (void *)i), 0);
    for (int i = 0; i < 30; i++, usleep(500))
        GC_gcollect();
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        CHECK_EQ(pthread_join(threads[i], NULL), 0);
}
