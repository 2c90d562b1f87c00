/* The settings of gc.h. Where one has a variable, a program may write that instead. */
#ifndef PINFOLD_GC_SETTINGS_H
#define PINFOLD_GC_SETTINGS_H

#include "gc.h"

PINFOLD_GC_BEGIN

/* Whether a pointer to any byte of an object keeps it alive. Set it before GC_INIT. */
GC_API int GC_all_interior_pointers;
GC_API int GC_get_all_interior_pointers(void);
GC_API void GC_set_all_interior_pointers(int);

/* Whether the static data of the program and its libraries is left unscanned. */
GC_API int GC_no_dls;
GC_API int GC_get_no_dls(void);
GC_API void GC_set_no_dls(int);

/* Whether objects may hold code. Set it before GC_INIT. */
GC_API int GC_get_pages_executable(void);
GC_API void GC_set_pages_executable(int);

/* A larger divisor gives a smaller heap and more collections. */
GC_API GC_word GC_free_space_divisor;
GC_API GC_word GC_get_free_space_divisor(void);
GC_API void GC_set_free_space_divisor(GC_word);

/* At least so many bytes are allocated between collections. */
GC_API size_t GC_get_min_bytes_allocd(void);
GC_API void GC_set_min_bytes_allocd(size_t);

/* Whether the heap grows only when a collection has not made room. */
GC_API int GC_dont_expand;
GC_API int GC_get_dont_expand(void);
GC_API void GC_set_dont_expand(int);

/* Zero keeps finalizers from bringing collections closer. */
GC_API GC_word GC_get_allocd_bytes_per_finalizer(void);
GC_API void GC_set_allocd_bytes_per_finalizer(GC_word);

/* How many more collections are tried before an allocation fails. */
GC_API GC_word GC_max_retries;
GC_API GC_word GC_get_max_retries(void);
GC_API void GC_set_max_retries(GC_word);

/* Whether GC_gcollect gives free memory back to the kernel too. */
GC_API int GC_get_force_unmap_on_gcollect(void);
GC_API void GC_set_force_unmap_on_gcollect(int);

/* Whether collections wait to be asked for. */
GC_API int GC_get_disable_automatic_collection(void);
GC_API void GC_set_disable_automatic_collection(int);

/* Whether finalizers wait for GC_invoke_finalizers. */
GC_API int GC_finalize_on_demand;
GC_API int GC_get_finalize_on_demand(void);
GC_API void GC_set_finalize_on_demand(int);

/* The goal for a pause after GC_enable_incremental, in milliseconds. */
#define GC_TIME_UNLIMITED 999999
GC_API unsigned long GC_time_limit;
GC_API unsigned long GC_get_time_limit(void);
GC_API void GC_set_time_limit(unsigned long);

/* The same, with the nanoseconds beyond those. */
struct GC_timeval_s {
    unsigned long tv_ms, tv_nsec;
};
GC_API struct GC_timeval_s GC_get_time_limit_tv(void);
GC_API void GC_set_time_limit_tv(struct GC_timeval_s);

#ifdef GC_THREADS
/* The threads that mark, less one; and how many there are to be in all. */
GC_API int GC_parallel;
GC_API int GC_get_parallel(void);
GC_API void GC_set_markers_count(unsigned);

/* The signals for stopping threads. Set them before GC_INIT. */
GC_API int GC_get_suspend_signal(void);
GC_API void GC_set_suspend_signal(int);
GC_API int GC_get_thr_restart_signal(void);
GC_API void GC_set_thr_restart_signal(int);
#endif

/* The rest have no effect on pinfold. They read back as they were set. */
GC_API int GC_dont_precollect;
GC_API int GC_get_dont_precollect(void);
GC_API void GC_set_dont_precollect(int);
GC_API int GC_find_leak;
GC_API int GC_get_find_leak(void);
GC_API void GC_set_find_leak(int);
GC_API int GC_full_freq;
GC_API int GC_get_full_freq(void);
GC_API void GC_set_full_freq(int);
GC_API int GC_java_finalization;
GC_API int GC_get_java_finalization(void);
GC_API void GC_set_java_finalization(int);
GC_API GC_word GC_non_gc_bytes;
GC_API GC_word GC_get_non_gc_bytes(void);
GC_API void GC_set_non_gc_bytes(GC_word);
GC_API int GC_get_manual_vdb_allowed(void);
GC_API void GC_set_manual_vdb_allowed(int);
GC_API int GC_get_max_prior_attempts(void);
GC_API void GC_set_max_prior_attempts(int);
GC_API int GC_get_rate(void);
GC_API void GC_set_rate(int);
GC_API int GC_use_entire_heap;

PINFOLD_GC_END

#endif
