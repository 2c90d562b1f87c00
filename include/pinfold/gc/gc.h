/* The interface of Boehm's collector, release 8.2, as pinfold provides it. A program that includes
 * this needs nothing of Boehm's to build or to run. docs/boehm.md says where the behaviour differs.
 *
 * Define GC_THREADS first in a program with threads, and call GC_INIT() as main begins. */
#ifndef GC_H
#define GC_H

#include "gc_config_macros.h"
#include "gc_version.h"

PINFOLD_GC_BEGIN

typedef unsigned long GC_word;
typedef long GC_signed_word;
typedef void *GC_PTR;
typedef void *(*GC_fn_type)(void *argument);

/* What the calls that register something return. */
#define GC_SUCCESS 0
#define GC_DUPLICATE 1
#define GC_NO_MEMORY 2
#define GC_NO_THREADS 2
#define GC_UNIMPLEMENTED 3
#define GC_NOT_FOUND 4

/* ---- Starting ---- */

GC_API void GC_init(void);
GC_API int GC_is_init_called(void);
GC_API void GC_deinit(void);
/* A byte each for the major, minor and micro number. */
GC_API unsigned GC_get_version(void);

/* ---- Allocating ----
 * An "atomic" object is neither scanned nor zeroed. An "uncollectable" one is a root until it is
 * freed. All of these give what the out-of-memory handler does when there is no room. */

PINFOLD_GC_NEW(1) GC_malloc(size_t);
PINFOLD_GC_NEW(1) GC_malloc_atomic(size_t);
PINFOLD_GC_NEW(1) GC_malloc_uncollectable(size_t);
PINFOLD_GC_NEW(1) GC_malloc_atomic_uncollectable(size_t);
PINFOLD_GC_NEW(1) GC_malloc_ignore_off_page(size_t);
PINFOLD_GC_NEW(1) GC_malloc_atomic_ignore_off_page(size_t);
PINFOLD_GC_NEW(2) GC_memalign(size_t alignment, size_t);
GC_API int GC_posix_memalign(void **result, size_t alignment, size_t);
GC_API GC_ATTR_MALLOC char *GC_strdup(const char *);
GC_API GC_ATTR_MALLOC char *GC_strndup(const char *, size_t most);
GC_API GC_ATTR_ALLOC_SIZE(2) void *GC_realloc(void *, size_t);
GC_API void GC_free(void *);

/* Several objects of one size. The first word of each leads to the next. */
GC_API GC_ATTR_MALLOC void *GC_malloc_many(size_t);
#define GC_NEXT(object) (*(void **)(object))

/* The start of the object that an address points into, or null. */
GC_API void *GC_base(void *);
GC_API size_t GC_size(const void *start);
GC_API int GC_is_heap_ptr(const void *);

typedef void *(*GC_oom_func)(size_t wanted);
GC_API GC_oom_func GC_oom_fn;
GC_API GC_oom_func GC_get_oom_fn(void);
GC_API void GC_set_oom_fn(GC_oom_func);
GC_API void GC_abort_on_oom(void);

/* pinfold needs no word of stores. The first is GC_malloc, and the last a plain store. */
GC_API void *GC_malloc_stubborn(size_t);
GC_API void GC_change_stubborn(const void *);
GC_API void GC_end_stubborn_change(const void *);
GC_API void GC_ptr_store_and_dirty(void *slot, const void *value);

/* ---- Roots ----
 * A range ends just before its second address. */

GC_API void GC_add_roots(void *start, void *end);
GC_API void GC_remove_roots(void *start, void *end);
GC_API void GC_clear_roots(void);
GC_API void GC_exclude_static_roots(void *start, void *end);
GC_API void GC_clear_exclusion_table(void);
/* With interior pointers off, lets a pointer this far into an object keep it alive. */
GC_API void GC_register_displacement(size_t);

/* It says whether a segment of a library is to be scanned. */
typedef int (*GC_has_static_roots_func)(const char *library, void *start, size_t);
GC_API void GC_register_has_static_roots_callback(GC_has_static_roots_func);

/* ---- Collecting ---- */

GC_API void GC_gcollect(void);
GC_API void GC_gcollect_and_unmap(void);

/* A collection is given up if it returns anything but zero. */
typedef int (*GC_stop_func)(void);
GC_API int GC_try_to_collect(GC_stop_func);
GC_API GC_stop_func GC_get_stop_func(void);
GC_API void GC_set_stop_func(GC_stop_func);

/* These two nest, and the variable counts them. */
GC_API void GC_disable(void);
GC_API void GC_enable(void);
GC_API int GC_dont_gc;
GC_API int GC_is_disabled(void);

GC_API int GC_expand_hp(size_t more);
GC_API void GC_set_max_heap_size(GC_word);

GC_API void GC_enable_incremental(void);
GC_API int GC_is_incremental_mode(void);
GC_API void GC_start_incremental_collection(void);
/* Zero once there is nothing left to do. */
GC_API int GC_collect_a_little(void);

/* The memory that system calls may find protected. On pinfold that is none. */
GC_API int GC_incremental_protection_needs(void);
#define GC_PROTECTS_NONE 0
#define GC_PROTECTS_POINTER_HEAP 1
#define GC_PROTECTS_PTRFREE_HEAP 2
#define GC_PROTECTS_STATIC_DATA 4
#define GC_PROTECTS_STACK 8

/* ---- Finalizers ----
 * An object has one, which a null procedure removes. The last two arguments, unless null, receive
 * the one that it had. The plain one waits until no other finalizable object leads to its own. */

typedef void (*GC_finalization_proc)(void *object, void *data);
#define PINFOLD_GC_FINALIZER(name) \
    GC_API void name(void *, GC_finalization_proc, void *data, GC_finalization_proc *, void **)
PINFOLD_GC_FINALIZER(GC_register_finalizer);
/* The same, but the object's pointers to itself do not count. */
PINFOLD_GC_FINALIZER(GC_register_finalizer_ignore_self);
/* What the object leads to need not wait for it. */
PINFOLD_GC_FINALIZER(GC_register_finalizer_no_order);
/* It waits even for finalizers that ask for no order. */
PINFOLD_GC_FINALIZER(GC_register_finalizer_unreachable);

GC_API int GC_should_invoke_finalizers(void);
/* Returns how many it ran. */
GC_API int GC_invoke_finalizers(void);

/* Told that some are due, while they run only on demand. */
typedef void (*GC_finalizer_notifier_proc)(void);
GC_API GC_finalizer_notifier_proc GC_finalizer_notifier;
GC_API GC_finalizer_notifier_proc GC_get_finalizer_notifier(void);
GC_API void GC_set_finalizer_notifier(GC_finalizer_notifier_proc);

/* Told of each object whose finalizer becomes due. */
typedef void (*GC_await_finalize_proc)(void *object);
GC_API GC_await_finalize_proc GC_get_await_finalize_proc(void);
GC_API void GC_set_await_finalize_proc(GC_await_finalize_proc);

/* Keeps the object alive up to this point of the program. */
#define GC_reachable_here(object) __asm__ __volatile__("" : : "X"(object) : "memory")

/* ---- Weak links ----
 * A link is a word that is zeroed when its object dies: before finalizers run, or if it is "long",
 * only when none can bring the object back. It must be hidden, or lie where nothing scans. */

GC_API int GC_general_register_disappearing_link(void **link, const void *object);
/* The object is the one that the link lies in. */
GC_API int GC_register_disappearing_link(void **link);
GC_API int GC_move_disappearing_link(void **from, void **to);
GC_API int GC_unregister_disappearing_link(void **link);
GC_API int GC_register_long_link(void **link, const void *object);
GC_API int GC_move_long_link(void **from, void **to);
GC_API int GC_unregister_long_link(void **link);

typedef GC_word GC_hidden_pointer;
#define GC_HIDE_POINTER(pointer) (~(GC_hidden_pointer)(pointer))
#define GC_REVEAL_POINTER(hidden) ((void *)~(GC_hidden_pointer)(hidden))
#if defined(GC_I_HIDE_POINTERS) || defined(I_HIDE_POINTERS)
#define HIDE_POINTER(pointer) GC_HIDE_POINTER(pointer)
#define REVEAL_POINTER(hidden) GC_REVEAL_POINTER(hidden)
#endif

/* Each collection asks the function how firmly to hold each object that was added. */
typedef enum { GC_TOGGLE_REF_DROP, GC_TOGGLE_REF_STRONG, GC_TOGGLE_REF_WEAK } GC_ToggleRefStatus;
typedef GC_ToggleRefStatus (*GC_toggleref_func)(void *object);
GC_API GC_toggleref_func GC_get_toggleref_func(void);
GC_API void GC_set_toggleref_func(GC_toggleref_func);
GC_API int GC_toggleref_add(void *object, int is_strong);

/* ---- Threads and stacks ---- */

/* The end of a stack at which its oldest frame lies. */
struct GC_stack_base {
    void *mem_base;
};
GC_API char *GC_stackbottom;
GC_API int GC_get_stack_base(struct GC_stack_base *);
/* Returns the handle of the calling thread, for the next. There null means the caller. */
GC_API void *GC_get_my_stackbottom(struct GC_stack_base *);
GC_API void GC_set_stackbottom(void *thread, const struct GC_stack_base *);
typedef void *(*GC_stack_base_func)(struct GC_stack_base *, void *argument);
GC_API void *GC_call_with_stack_base(GC_stack_base_func, void *argument);

/* The function promises to leave the heap alone, except within the second call. */
GC_API void *GC_do_blocking(GC_fn_type, void *argument);
GC_API void *GC_call_with_gc_active(GC_fn_type, void *argument);
/* No collection runs while the function does. */
GC_API void *GC_call_with_alloc_lock(GC_fn_type, void *argument);
GC_API void GC_start_mark_threads(void);

#ifdef GC_THREADS
GC_API void GC_alloc_lock(void);
GC_API void GC_alloc_unlock(void);
GC_API void GC_allow_register_threads(void);
GC_API int GC_register_my_thread(const struct GC_stack_base *);
GC_API int GC_unregister_my_thread(void);
GC_API int GC_thread_is_registered(void);
GC_API void GC_register_altstack(void *stack, GC_word size, void *alternate, GC_word its_size);
GC_API void GC_stop_world_external(void);
GC_API void GC_start_world_external(void);

/* It may change where the scan of a stopped thread's stack begins. */
typedef void (*GC_sp_corrector_proc)(void **stack_pointer, void *pthread);
GC_API GC_sp_corrector_proc GC_get_sp_corrector(void);
GC_API void GC_set_sp_corrector(GC_sp_corrector_proc);
#else
#define GC_alloc_lock() ((void)0)
#define GC_alloc_unlock() ((void)0)
#endif

/* pinfold handles every fork, so these do nothing. */
GC_API void GC_set_handle_fork(int);
GC_API void GC_atfork_prepare(void);
GC_API void GC_atfork_parent(void);
GC_API void GC_atfork_child(void);

/* ---- Events and messages ---- */

typedef enum {
    GC_EVENT_START,
    GC_EVENT_MARK_START, GC_EVENT_MARK_END,
    GC_EVENT_RECLAIM_START, GC_EVENT_RECLAIM_END,
    GC_EVENT_END,
    GC_EVENT_PRE_STOP_WORLD, GC_EVENT_POST_STOP_WORLD,
    GC_EVENT_PRE_START_WORLD, GC_EVENT_POST_START_WORLD,
    GC_EVENT_THREAD_SUSPENDED, GC_EVENT_THREAD_UNSUSPENDED
} GC_EventType;

typedef void (*GC_on_collection_event_proc)(GC_EventType);
GC_API GC_on_collection_event_proc GC_get_on_collection_event(void);
GC_API void GC_set_on_collection_event(GC_on_collection_event_proc);

#ifdef GC_THREADS
typedef void (*GC_on_thread_event_proc)(GC_EventType, void *pthread);
GC_API GC_on_thread_event_proc GC_get_on_thread_event(void);
GC_API void GC_set_on_thread_event(GC_on_thread_event_proc);
#endif

typedef void (*GC_on_heap_resize_proc)(GC_word size);
GC_API GC_on_heap_resize_proc GC_on_heap_resize;
GC_API GC_on_heap_resize_proc GC_get_on_heap_resize(void);
GC_API void GC_set_on_heap_resize(GC_on_heap_resize_proc);

/* A warning is a format for printf and one argument. */
typedef void (*GC_warn_proc)(char *format, GC_word);
GC_API GC_warn_proc GC_get_warn_proc(void);
GC_API void GC_set_warn_proc(GC_warn_proc);
GC_API void GC_ignore_warn_proc(char *format, GC_word);

typedef void (*GC_abort_func)(const char *reason);
GC_API GC_abort_func GC_get_abort_func(void);
GC_API void GC_set_abort_func(GC_abort_func);

GC_API void GC_set_log_fd(int);
GC_API void GC_dump(void);
GC_API void GC_dump_named(const char *);
GC_API void GC_dump_regions(void);
GC_API void GC_dump_finalization(void);

/* ---- Statistics ----
 * Sizes are in bytes. */

/* The collections so far. */
GC_API GC_word GC_gc_no;
GC_API GC_word GC_get_gc_no(void);

GC_API size_t GC_get_heap_size(void);
GC_API size_t GC_get_free_bytes(void);
GC_API size_t GC_get_unmapped_bytes(void);
GC_API size_t GC_get_memory_use(void);
GC_API size_t GC_get_obtained_from_os_bytes(void);
GC_API size_t GC_get_total_bytes(void);
GC_API size_t GC_get_bytes_since_gc(void);
GC_API size_t GC_get_expl_freed_bytes_since_gc(void);
/* Any of the five may be null. */
GC_API void GC_get_heap_usage_safe(GC_word *heap_size, GC_word *free_bytes, GC_word *unmapped,
                                   GC_word *since_gc, GC_word *total);
/* What a request for so many bytes is rounded up to. */
GC_API size_t GC_get_size_map_at(int);

struct GC_prof_stats_s {
    GC_word heapsize_full, free_bytes_full, unmapped_bytes;
    GC_word bytes_allocd_since_gc, allocd_bytes_before_gc, non_gc_bytes;
    GC_word gc_no, markers_m1;
    GC_word bytes_reclaimed_since_gc, reclaimed_bytes_before_gc, expl_freed_bytes_since_gc;
    GC_word obtained_from_os_bytes;
};
/* It is told the size of the struct, and returns how much of it was filled. */
GC_API size_t GC_get_prof_stats(struct GC_prof_stats_s *, size_t);
#ifdef GC_THREADS
/* The same for a caller that holds the lock. */
GC_API size_t GC_get_prof_stats_unsafe(struct GC_prof_stats_s *, size_t);
#endif

/* Milliseconds in full collections since the first of these was called. */
GC_API void GC_start_performance_measurement(void);
GC_API unsigned long GC_get_full_gc_total_time(void);

PINFOLD_GC_END

#include "gc_macros.h"
#include "gc_settings.h"
#ifdef GC_THREADS
#include "gc_pthread_redirects.h"
#endif

#endif
