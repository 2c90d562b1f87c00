/* What a Java runtime needs besides. */
#ifndef GC_JAVAXFC_H
#define GC_JAVAXFC_H

#include "gc.h"

PINFOLD_GC_BEGIN

/* Runs every finalizer, of live objects too. */
GC_API void GC_finalize_all(void);

#ifdef GC_THREADS
#ifndef GC_SUSPEND_THREAD_ID
#define GC_SUSPEND_THREAD_ID void *
#endif
/* Holds one thread, through any number of collections. */
GC_API void GC_suspend_thread(GC_SUSPEND_THREAD_ID);
GC_API int GC_is_thread_suspended(GC_SUSPEND_THREAD_ID);
GC_API void GC_resume_thread(GC_SUSPEND_THREAD_ID);
#endif

PINFOLD_GC_END

#endif
