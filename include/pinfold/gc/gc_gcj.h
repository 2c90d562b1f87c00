/* Objects whose first word points at a table of methods, the second word of which is the object's
 * descriptor (gc_mark.h). */
#ifndef GC_GCJ_H
#define GC_GCJ_H

#include "gc.h"

PINFOLD_GC_BEGIN

/* Comes first. It installs a GC_mark_proc at this index, for descriptors that name one. */
GC_API void GC_init_gcj_malloc(int index, void *mark_proc);
GC_API int GC_gcj_kind, GC_gcj_debug_kind;

PINFOLD_GC_NEW(1) GC_gcj_malloc(size_t, void *methods);
PINFOLD_GC_NEW(1) GC_gcj_malloc_ignore_off_page(size_t, void *methods);
PINFOLD_GC_NEW(1) GC_debug_gcj_malloc(size_t, void *methods, GC_EXTRA_PARAMS);

PINFOLD_GC_END

#define GC_GCJ_MALLOC(size, methods) PINFOLD_GC_TWIN(gcj_malloc)(size, PINFOLD_GC_HERE(methods))
#ifdef GC_DEBUG
#define GC_GCJ_MALLOC_IGNORE_OFF_PAGE(size, methods) GC_GCJ_MALLOC(size, methods)
#else
#define GC_GCJ_MALLOC_IGNORE_OFF_PAGE(size, methods) GC_gcj_malloc_ignore_off_page(size, methods)
#endif

#endif
