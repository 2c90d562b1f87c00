/* The macros of gc.h, and the functions that they call under GC_DEBUG. On pinfold each of those
 * does what its plain twin does. */
#ifndef PINFOLD_GC_MACROS_H
#define PINFOLD_GC_MACROS_H

#include "gc.h"

PINFOLD_GC_BEGIN

/* Where a call stands in the source. */
#define GC_EXTRAS __FILE__, __LINE__
#define GC_EXTRA_PARAMS const char *s, int i

PINFOLD_GC_NEW(1) GC_debug_malloc(size_t, GC_EXTRA_PARAMS);
PINFOLD_GC_NEW(1) GC_debug_malloc_atomic(size_t, GC_EXTRA_PARAMS);
PINFOLD_GC_NEW(1) GC_debug_malloc_uncollectable(size_t, GC_EXTRA_PARAMS);
PINFOLD_GC_NEW(1) GC_debug_malloc_atomic_uncollectable(size_t, GC_EXTRA_PARAMS);
PINFOLD_GC_NEW(1) GC_debug_malloc_ignore_off_page(size_t, GC_EXTRA_PARAMS);
PINFOLD_GC_NEW(1) GC_debug_malloc_atomic_ignore_off_page(size_t, GC_EXTRA_PARAMS);
PINFOLD_GC_NEW(1) GC_debug_malloc_replacement(size_t);
GC_API void *GC_debug_malloc_stubborn(size_t, GC_EXTRA_PARAMS);
GC_API GC_ATTR_MALLOC char *GC_debug_strdup(const char *, GC_EXTRA_PARAMS);
GC_API GC_ATTR_MALLOC char *GC_debug_strndup(const char *, size_t, GC_EXTRA_PARAMS);
GC_API GC_ATTR_ALLOC_SIZE(2) void *GC_debug_realloc(void *, size_t, GC_EXTRA_PARAMS);
GC_API GC_ATTR_ALLOC_SIZE(2) void *GC_debug_realloc_replacement(void *, size_t);
GC_API void GC_debug_free(void *);
GC_API void GC_debug_change_stubborn(const void *);
GC_API void GC_debug_end_stubborn_change(const void *);
GC_API void GC_debug_ptr_store_and_dirty(void *, const void *);
GC_API void GC_debug_register_displacement(size_t);
PINFOLD_GC_FINALIZER(GC_debug_register_finalizer);
PINFOLD_GC_FINALIZER(GC_debug_register_finalizer_ignore_self);
PINFOLD_GC_FINALIZER(GC_debug_register_finalizer_no_order);
PINFOLD_GC_FINALIZER(GC_debug_register_finalizer_unreachable);

/* Checks of pointers. Each returns its pointer, after calling its hook if that is wrong. */
GC_API void *GC_same_obj(void *pointer, void *other);
GC_API void *GC_pre_incr(void **pointer, ptrdiff_t bytes);
GC_API void *GC_post_incr(void **pointer, ptrdiff_t bytes);
GC_API void (*GC_same_obj_print_proc)(void *, void *);
GC_API void *GC_is_visible(void *);
GC_API void (*GC_is_visible_print_proc)(void *);
GC_API void *GC_is_valid_displacement(void *);
GC_API void (*GC_is_valid_displacement_print_proc)(void *);

PINFOLD_GC_END

/* TWIN names the function or its debugging twin, and HERE adds what only the twin takes. */
#ifdef GC_DEBUG
#define PINFOLD_GC_TWIN(name) GC_debug_##name
#define PINFOLD_GC_HERE(last) last, GC_EXTRAS
#define PINFOLD_GC_BASE(object) GC_base((void *)(object))

#define GC_PTR_ADD3(pointer, count, type) ((type)GC_same_obj((pointer) + (count), (pointer)))
#define PINFOLD_GC_STEP(how, pointer, count, type) \
    ((type)how((void **)&(pointer), (count) * sizeof *(pointer)))
#define GC_PRE_INCR3(pointer, count, type) PINFOLD_GC_STEP(GC_pre_incr, pointer, count, type)
#define GC_POST_INCR3(pointer, count, type) PINFOLD_GC_STEP(GC_post_incr, pointer, count, type)
#define GC_PTR_ADD(pointer, count) GC_PTR_ADD3(pointer, count, __typeof__(pointer))
#define GC_PRE_INCR(pointer, count) GC_PRE_INCR3(pointer, count, __typeof__(pointer))
#define GC_POST_INCR(pointer) GC_POST_INCR3(pointer, 1, __typeof__(pointer))
#define GC_POST_DECR(pointer) GC_POST_INCR3(pointer, -1, __typeof__(pointer))
#define GC_PTR_STORE(slot, value) \
    (*(void **)GC_is_visible((void *)(slot)) = GC_is_valid_displacement((void *)(value)))
#else
#define PINFOLD_GC_TWIN(name) GC_##name
#define PINFOLD_GC_HERE(last) last
#define PINFOLD_GC_BASE(object) object

#define GC_PTR_ADD(pointer, count) ((pointer) + (count))
#define GC_PRE_INCR(pointer, count) ((pointer) += (count))
#define GC_POST_INCR(pointer) ((pointer)++)
#define GC_POST_DECR(pointer) ((pointer)--)
#define GC_PTR_STORE(slot, value) (*(void **)(slot) = (void *)(value))
#endif

#ifdef GC_DEBUG_REPLACEMENT
#define GC_MALLOC(size) GC_debug_malloc_replacement(size)
#define GC_REALLOC(object, size) GC_debug_realloc_replacement(object, size)
#else
#define GC_MALLOC(size) PINFOLD_GC_TWIN(malloc)(PINFOLD_GC_HERE(size))
#define GC_REALLOC(object, size) PINFOLD_GC_TWIN(realloc)(object, PINFOLD_GC_HERE(size))
#endif

#define GC_MALLOC_ATOMIC(size) PINFOLD_GC_TWIN(malloc_atomic)(PINFOLD_GC_HERE(size))
#define GC_MALLOC_UNCOLLECTABLE(size) PINFOLD_GC_TWIN(malloc_uncollectable)(PINFOLD_GC_HERE(size))
#define GC_MALLOC_ATOMIC_UNCOLLECTABLE(size) \
    PINFOLD_GC_TWIN(malloc_atomic_uncollectable)(PINFOLD_GC_HERE(size))
#define GC_MALLOC_IGNORE_OFF_PAGE(size) \
    PINFOLD_GC_TWIN(malloc_ignore_off_page)(PINFOLD_GC_HERE(size))
#define GC_MALLOC_ATOMIC_IGNORE_OFF_PAGE(size) \
    PINFOLD_GC_TWIN(malloc_atomic_ignore_off_page)(PINFOLD_GC_HERE(size))
#define GC_STRDUP(text) PINFOLD_GC_TWIN(strdup)(PINFOLD_GC_HERE(text))
#define GC_STRNDUP(text, most) PINFOLD_GC_TWIN(strndup)(text, PINFOLD_GC_HERE(most))
#define GC_FREE(object) PINFOLD_GC_TWIN(free)(object)

#define GC_NEW(type) ((type *)GC_MALLOC(sizeof(type)))
#define GC_NEW_ATOMIC(type) ((type *)GC_MALLOC_ATOMIC(sizeof(type)))
#define GC_NEW_UNCOLLECTABLE(type) ((type *)GC_MALLOC_UNCOLLECTABLE(sizeof(type)))

#define GC_MALLOC_STUBBORN(size) GC_MALLOC(size)
#define GC_NEW_STUBBORN(type) GC_NEW(type)
#define GC_CHANGE_STUBBORN(object) GC_change_stubborn(object)
#define GC_END_STUBBORN_CHANGE(object) PINFOLD_GC_TWIN(end_stubborn_change)(object)
#define GC_PTR_STORE_AND_DIRTY(slot, value) PINFOLD_GC_TWIN(ptr_store_and_dirty)(slot, value)
#define GC_REGISTER_DISPLACEMENT(bytes) PINFOLD_GC_TWIN(register_displacement)(bytes)

#define GC_REGISTER_FINALIZER(object, proc, data, old_proc, old_data) \
    PINFOLD_GC_TWIN(register_finalizer)(object, proc, data, old_proc, old_data)
#define GC_REGISTER_FINALIZER_IGNORE_SELF(object, proc, data, old_proc, old_data) \
    PINFOLD_GC_TWIN(register_finalizer_ignore_self)(object, proc, data, old_proc, old_data)
#define GC_REGISTER_FINALIZER_NO_ORDER(object, proc, data, old_proc, old_data) \
    PINFOLD_GC_TWIN(register_finalizer_no_order)(object, proc, data, old_proc, old_data)
#define GC_REGISTER_FINALIZER_UNREACHABLE(object, proc, data, old_proc, old_data) \
    PINFOLD_GC_TWIN(register_finalizer_unreachable)(object, proc, data, old_proc, old_data)
#define GC_GENERAL_REGISTER_DISAPPEARING_LINK(link, object) \
    GC_general_register_disappearing_link(link, PINFOLD_GC_BASE(object))
#define GC_REGISTER_LONG_LINK(link, object) GC_register_long_link(link, PINFOLD_GC_BASE(object))

/* GC_INIT applies each of these settings that the program has defined as a macro. */
#ifdef GC_DONT_EXPAND
#define PINFOLD_GC_DONT_EXPAND GC_set_dont_expand(1);
#else
#define PINFOLD_GC_DONT_EXPAND
#endif
#ifdef GC_FORCE_UNMAP_ON_GCOLLECT
#define PINFOLD_GC_FORCE_UNMAP_ON_GCOLLECT GC_set_force_unmap_on_gcollect(1);
#else
#define PINFOLD_GC_FORCE_UNMAP_ON_GCOLLECT
#endif
#ifdef GC_DONT_GC
#define PINFOLD_GC_DONT_GC GC_dont_gc = 1;
#else
#define PINFOLD_GC_DONT_GC
#endif
#if defined(GC_MAX_RETRIES) && !defined(GC_DONT_GC)
#define PINFOLD_GC_MAX_RETRIES GC_set_max_retries(GC_MAX_RETRIES);
#else
#define PINFOLD_GC_MAX_RETRIES
#endif
#ifdef GC_ALLOCD_BYTES_PER_FINALIZER
#define PINFOLD_GC_ALLOCD_BYTES_PER_FINALIZER \
    GC_set_allocd_bytes_per_finalizer(GC_ALLOCD_BYTES_PER_FINALIZER);
#else
#define PINFOLD_GC_ALLOCD_BYTES_PER_FINALIZER
#endif
#ifdef GC_FREE_SPACE_DIVISOR
#define PINFOLD_GC_FREE_SPACE_DIVISOR GC_set_free_space_divisor(GC_FREE_SPACE_DIVISOR);
#else
#define PINFOLD_GC_FREE_SPACE_DIVISOR
#endif
#ifdef GC_FULL_FREQ
#define PINFOLD_GC_FULL_FREQ GC_set_full_freq(GC_FULL_FREQ);
#else
#define PINFOLD_GC_FULL_FREQ
#endif
#ifdef GC_TIME_LIMIT
#define PINFOLD_GC_TIME_LIMIT GC_set_time_limit(GC_TIME_LIMIT);
#else
#define PINFOLD_GC_TIME_LIMIT
#endif
#if defined(GC_MARKERS) && defined(GC_THREADS)
#define PINFOLD_GC_MARKERS GC_set_markers_count(GC_MARKERS);
#else
#define PINFOLD_GC_MARKERS
#endif
#if defined(GC_SIG_SUSPEND) && defined(GC_THREADS)
#define PINFOLD_GC_SIG_SUSPEND GC_set_suspend_signal(GC_SIG_SUSPEND);
#else
#define PINFOLD_GC_SIG_SUSPEND
#endif
#if defined(GC_SIG_THR_RESTART) && defined(GC_THREADS)
#define PINFOLD_GC_SIG_THR_RESTART GC_set_thr_restart_signal(GC_SIG_THR_RESTART);
#else
#define PINFOLD_GC_SIG_THR_RESTART
#endif
#ifdef GC_MAXIMUM_HEAP_SIZE
#define PINFOLD_GC_MAXIMUM_HEAP_SIZE GC_set_max_heap_size(GC_MAXIMUM_HEAP_SIZE);
#else
#define PINFOLD_GC_MAXIMUM_HEAP_SIZE
#endif
#ifdef GC_IGNORE_WARN
#define PINFOLD_GC_IGNORE_WARN GC_set_warn_proc(GC_ignore_warn_proc);
#else
#define PINFOLD_GC_IGNORE_WARN
#endif
#ifdef GC_INITIAL_HEAP_SIZE
#define PINFOLD_GC_INITIAL_HEAP_SIZE \
    do { \
        size_t pinfold_has = GC_get_heap_size(), pinfold_wants = (GC_INITIAL_HEAP_SIZE); \
        if (pinfold_has < pinfold_wants) (void)GC_expand_hp(pinfold_wants - pinfold_has); \
    } while (0);
#else
#define PINFOLD_GC_INITIAL_HEAP_SIZE
#endif

/* A block and not a statement, since programs leave out the semicolon after it. */
#define GC_INIT() \
    { \
        PINFOLD_GC_DONT_EXPAND PINFOLD_GC_FORCE_UNMAP_ON_GCOLLECT PINFOLD_GC_DONT_GC \
        PINFOLD_GC_MAX_RETRIES PINFOLD_GC_ALLOCD_BYTES_PER_FINALIZER \
        PINFOLD_GC_FREE_SPACE_DIVISOR PINFOLD_GC_FULL_FREQ PINFOLD_GC_TIME_LIMIT \
        PINFOLD_GC_MARKERS PINFOLD_GC_SIG_SUSPEND PINFOLD_GC_SIG_THR_RESTART \
        PINFOLD_GC_MAXIMUM_HEAP_SIZE \
        GC_init(); \
        PINFOLD_GC_IGNORE_WARN PINFOLD_GC_INITIAL_HEAP_SIZE \
    }

#endif
