/* Allocating from free lists that the program keeps: an array of GC_TINY_FREELISTS for each thread
 * and kind, zero at first, and in memory that is scanned. */
#ifndef GC_INLINE_H
#define GC_INLINE_H

#include "gc.h"
#include "gc_tiny_fl.h"

#if defined(NDEBUG) && !defined(GC_ASSERT)
#define GC_ASSERT(condition)
#endif
#ifndef GC_ASSERT
#include <assert.h>
#define GC_ASSERT(condition) assert(condition)
#endif

#define GC_EXPECT(value, usual) __builtin_expect(value, usual)
#if defined(GC_NO_PREFETCH_FOR_WRITE) && !defined(GC_PREFETCH_FOR_WRITE)
#define GC_PREFETCH_FOR_WRITE(address) ((void)0)
#endif
#ifndef GC_PREFETCH_FOR_WRITE
#define GC_PREFETCH_FOR_WRITE(address) __builtin_prefetch(address, 1)
#endif

PINFOLD_GC_BEGIN

/* The kinds of GC_malloc_atomic and of GC_malloc. */
#define GC_I_PTRFREE 0
#define GC_I_NORMAL 1

PINFOLD_GC_NEW(1) GC_malloc_kind(size_t, int kind);
#ifdef GC_THREADS
PINFOLD_GC_NEW(1) GC_malloc_kind_global(size_t, int kind);
#else
#define GC_malloc_kind_global GC_malloc_kind
#endif

/* Stores a list of new objects, or null. The size is a whole number of granules. */
GC_API void GC_generic_malloc_many(size_t, int kind, void **list);
GC_API void GC_print_free_list(int kind, size_t granules);

/* An entry of the array may also be a small number. From 1 to "direct" it counts granules that were
 * allocated without a list, so that a rare size gets none; just above that, a list is due. This
 * says whether the entry is still counting, and if so counts one more object. */
static __inline__ int pinfold_gc_counts(void **entry, size_t granules, GC_word direct) {
    GC_word count = (GC_word)*entry;
    if (count == 0 || count > direct) return 0;
    *entry = (void *)(count + granules + 1);
    return 1;
}

/* Takes the first object, from a new list if need be. Null if memory is out. */
static __inline__ void *pinfold_gc_pop(void **entry, size_t granules, GC_word direct, int kind) {
    void *first = *entry, *second;
    if (GC_EXPECT((GC_word)first <= direct + GC_TINY_FREELISTS + 1, 0)) {
        GC_generic_malloc_many(GC_RAW_BYTES_FROM_INDEX(granules + !granules), kind, entry);
        if (!(first = *entry)) return first;
    }
    *entry = second = GC_NEXT(first);
    GC_PREFETCH_FOR_WRITE(second);
    /* The rest is on the list before the caller overwrites the link. */
    GC_reachable_here(second);
    return first;
}

PINFOLD_GC_END

/* Sets "result" to an object from "lists" and runs "prepare", which must overwrite its first word.
 * Where no list serves, it is set to "otherwise". */
#define GC_FAST_MALLOC_GRANS(result, granules, lists, direct, kind, otherwise, prepare) \
    do { \
        size_t pinfold_index = (granules); \
        void *pinfold_first; \
        if (GC_EXPECT(pinfold_index >= GC_TINY_FREELISTS, 0) || \
            pinfold_gc_counts((lists) + pinfold_index, pinfold_index, direct)) { \
            result = (otherwise); \
            break; \
        } \
        pinfold_first = pinfold_gc_pop((lists) + pinfold_index, pinfold_index, direct, kind); \
        if (GC_EXPECT(!pinfold_first, 0)) { \
            result = GC_get_oom_fn()(GC_RAW_BYTES_FROM_INDEX(pinfold_index)); \
            break; \
        } \
        result = pinfold_first; \
        prepare; \
    } while (0)

#define GC_WORDS_TO_WHOLE_GRANULES(words) GC_WORDS_TO_GRANULES((words) + (GC_GRANULE_WORDS - 1))

#define GC_MALLOC_WORDS_KIND(result, words, lists, kind, prepare) \
    do { \
        size_t pinfold_granules = GC_WORDS_TO_WHOLE_GRANULES(words); \
        GC_FAST_MALLOC_GRANS(result, pinfold_granules, lists, 0, kind, \
                             GC_malloc_kind(GC_RAW_BYTES_FROM_INDEX(pinfold_granules), kind), \
                             prepare); \
    } while (0)

#define GC_MALLOC_WORDS(result, words, lists) \
    GC_MALLOC_WORDS_KIND(result, words, lists, GC_I_NORMAL, GC_NEXT(result) = 0)
#define GC_MALLOC_ATOMIC_WORDS(result, words, lists) \
    GC_MALLOC_WORDS_KIND(result, words, lists, GC_I_PTRFREE, (void)0)

/* An object of these two words. */
#define GC_CONS(result, head, tail, lists) \
    do { \
        void *pinfold_head = (void *)(head); \
        void *pinfold_tail = (void *)(tail); \
        GC_MALLOC_WORDS_KIND(result, 2, lists, GC_I_NORMAL, (void)0); \
        if (!(result)) break; \
        ((void **)(result))[0] = pinfold_head; \
        ((void **)(result))[1] = pinfold_tail; \
    } while (0)

#endif
