/* Hearing of the death of every object of a kind, at less cost than a finalizer for each. */
#ifndef GC_DISCLAIM_H
#define GC_DISCLAIM_H

#include "gc.h"

PINFOLD_GC_BEGIN

/* It runs with the lock held, and spares the object by returning anything but zero. With
 * "mark_from_all", what a dead object points at outlives the call. */
typedef int (*GC_disclaim_proc)(void *object);
GC_API void GC_register_disclaim_proc(int kind, GC_disclaim_proc, int mark_from_all);

/* A ready-made kind, whose objects each name a closure. "proc" gets the object and "cd". */
struct GC_finalizer_closure {
    GC_finalization_proc proc;
    void *cd;
};
GC_API void GC_init_finalized_malloc(void);
PINFOLD_GC_NEW(1) GC_finalized_malloc(size_t, const struct GC_finalizer_closure *);

PINFOLD_GC_END

#endif
