/* Kinds of objects that the program defines, procedures that mark them, and more roots. */
#ifndef GC_MARK_H
#define GC_MARK_H

#include "gc.h"

PINFOLD_GC_BEGIN

/* ---- Descriptors ----
 * One says where an object's pointers are. Its two low bits say how the rest is to be read. */

#define GC_DS_TAG_BITS 2
#define GC_DS_TAGS 3
/* So many bytes from the start may hold pointers. */
#define GC_DS_LENGTH 0
/* A bit for each word, from the top bit down. */
#define GC_DS_BITMAP 1
/* A procedure marks it: see GC_MAKE_PROC. */
#define GC_DS_PROC 2
/* The object holds its descriptor at this offset. A negative one, which has the bias added, is
 * into what its first word points at. */
#define GC_DS_PER_OBJECT 3
#define GC_INDIR_PER_OBJ_BIAS 16

/* ---- Mark procedures ---- */

/* A procedure only passes these on. */
#if defined(GC_BUILD) || defined(NOT_GCBUILD)
struct GC_ms_entry;
#else
struct GC_ms_entry {
    void *opaque;
};
#endif

/* It calls GC_MARK_AND_PUSH for each pointer in the object, and returns the last top. The world is
 * stopped, and the object may be dead or still zero. */
typedef struct GC_ms_entry *(*GC_mark_proc)(GC_word *object, struct GC_ms_entry *top,
                                            struct GC_ms_entry *limit, GC_word environment);

#define GC_PROC_BYTES 100
#define GC_LOG_MAX_MARK_PROCS 6
#define GC_MAX_MARK_PROCS 64
#define GC_RESERVED_MARK_PROCS 8
#define GC_GCJ_RESERVED_MARK_PROC_INDEX 0

/* Returns its index. Here and below, "inner" is for a caller that holds the lock. */
GC_API unsigned GC_new_proc(GC_mark_proc);
GC_API unsigned GC_new_proc_inner(GC_mark_proc);
#define GC_MAKE_PROC(index, environment) \
    (GC_DS_PROC | ((index) | (GC_word)(environment) << GC_LOG_MAX_MARK_PROCS) << GC_DS_TAG_BITS)

/* No object lies outside these. */
GC_API void *GC_least_plausible_heap_addr;
GC_API void *GC_greatest_plausible_heap_addr;

GC_API struct GC_ms_entry *GC_mark_and_push(void *pointer, struct GC_ms_entry *top,
                                            struct GC_ms_entry *limit, void **slot);
#define GC_MARK_AND_PUSH(pointer, top, limit, slot) \
    ((GC_word)(pointer) < (GC_word)GC_least_plausible_heap_addr || \
             (GC_word)(pointer) > (GC_word)GC_greatest_plausible_heap_addr \
         ? (top) \
         : GC_mark_and_push(pointer, top, limit, slot))

/* ---- Kinds ---- */

GC_API void **GC_new_free_list(void);
GC_API void **GC_new_free_list_inner(void);
/* If the kind "adds_size", each object's size is added to the descriptor. */
GC_API unsigned GC_new_kind(void **free_list, GC_word descriptor, int adds_size, int zeroed);
GC_API unsigned GC_new_kind_inner(void **free_list, GC_word descriptor, int adds_size, int zeroed);
/* The size is stored unless that pointer is null. */
GC_API int GC_get_kind_and_size(const void *object, size_t *size);

PINFOLD_GC_NEW(1) GC_generic_malloc(size_t, int kind);
PINFOLD_GC_NEW(1) GC_generic_malloc_ignore_off_page(size_t, int kind);
PINFOLD_GC_NEW(1) GC_generic_malloc_uncollectable(size_t, int kind);
/* For any kind that GC_get_kind_and_size gives. */
PINFOLD_GC_NEW(1) GC_generic_or_special_malloc(size_t, int kind);
PINFOLD_GC_NEW(1) GC_debug_generic_or_special_malloc(size_t, int kind, GC_EXTRA_PARAMS);
#define GC_GENERIC_OR_SPECIAL_MALLOC(size, kind) \
    PINFOLD_GC_TWIN(generic_or_special_malloc)(size, PINFOLD_GC_HERE(kind))

/* pinfold puts nothing before an object, so this is zero. */
GC_API size_t GC_debug_header_size;
GC_API GC_ATTR_CONST size_t GC_get_debug_header_size(void);
#define GC_USR_PTR_FROM_BASE(base) ((void *)((char *)(base) + GC_get_debug_header_size()))

/* It would name an object in a report of leaks, which pinfold does not make. */
#define GC_TYPE_DESCR_LEN 40
typedef void (*GC_describe_type_fn)(void *object, char *name);
GC_API void GC_register_describe_type_fn(int kind, GC_describe_type_fn);

/* ---- Roots and marks ---- */

/* Each collection calls it, and it reports ranges with the three functions below. */
typedef void (*GC_push_other_roots_proc)(void);
GC_API GC_push_other_roots_proc GC_get_push_other_roots(void);
GC_API void GC_set_push_other_roots(GC_push_other_roots_proc);
GC_API void GC_push_all(void *start, void *end);
GC_API void GC_push_all_eager(void *start, void *end);
GC_API void GC_push_conditional(void *start, void *end, int all);
GC_API void GC_push_finalizer_structures(void);
GC_API int GC_is_tmp_root(void *);

/* Called with the lock held as a collection begins. */
typedef void (*GC_start_callback_proc)(void);
GC_API GC_start_callback_proc GC_get_start_callback(void);
GC_API void GC_set_start_callback(GC_start_callback_proc);

/* These four need the lock. */
GC_API int GC_is_marked(const void *object);
GC_API void GC_set_mark_bit(const void *object);
GC_API void GC_clear_mark_bit(const void *object);
typedef void (*GC_reachable_object_proc)(void *object, size_t, void *data);
GC_API void GC_enumerate_reachable_objects_inner(GC_reachable_object_proc, void *data);

/* Wipes stale words below the caller's frame, and returns its argument. */
GC_API void *GC_clear_stack(void *);

PINFOLD_GC_END

#endif
