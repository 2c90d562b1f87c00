/* What follows from the macros that a program defines before it includes gc.h, and the decorations
 * that programs borrow for declarations of their own. The compiler is gcc or clang, on Linux. */
#ifndef PINFOLD_GC_CONFIG_MACROS_H
#define PINFOLD_GC_CONFIG_MACROS_H

/* Any of three spellings asks for threads. */
#undef GC_PTHREADS
#if defined(GC_THREADS) || defined(GC_LINUX_THREADS) || defined(LINUX_THREADS)
#define GC_PTHREADS
#ifndef GC_THREADS
#define GC_THREADS
#endif
#ifndef GC_LINUX_THREADS
#define GC_LINUX_THREADS
#endif
#ifndef _REENTRANT
#define _REENTRANT 1
#endif
#ifndef GC_HAVE_PTHREAD_EXIT
#define GC_HAVE_PTHREAD_EXIT
#define GC_PTHREAD_EXIT_ATTRIBUTE __attribute__((__noreturn__))
#endif
#endif

#include <features.h>
#include <stddef.h>

#define __GC
#define GC_GNUC_PREREQ(major, minor) \
    (__GNUC__ > (major) || (__GNUC__ == (major) && __GNUC_MINOR__ >= (minor)))

#ifndef GC_API
#define GC_API extern
#endif
#ifndef GC_CALL
#define GC_CALL
#endif
#ifndef GC_CALLBACK
#define GC_CALLBACK
#endif

/* The program says that its out-of-memory handler returns memory that is pointed at already. */
#if defined(GC_OOM_FUNC_RETURNS_ALIAS) && !defined(GC_ATTR_MALLOC)
#define GC_ATTR_MALLOC
#endif
#ifndef GC_ATTR_MALLOC
#define GC_ATTR_MALLOC __attribute__((__malloc__))
#endif

/* A program that turns the first off turns both off. */
#ifdef GC_ATTR_ALLOC_SIZE
#ifndef GC_ATTR_CALLOC_SIZE
#define GC_ATTR_CALLOC_SIZE(count, size)
#endif
#else
#undef GC_ATTR_CALLOC_SIZE
#define GC_ATTR_ALLOC_SIZE(size) __attribute__((__alloc_size__(size)))
#define GC_ATTR_CALLOC_SIZE(count, size) __attribute__((__alloc_size__(count, size)))
#endif

#ifndef GC_ATTR_NONNULL
#define GC_ATTR_NONNULL(position) __attribute__((__nonnull__(position)))
#endif
#ifndef GC_ATTR_CONST
#define GC_ATTR_CONST __attribute__((__const__))
#endif
#ifndef GC_ATTR_DEPRECATED
#define GC_ATTR_DEPRECATED __attribute__((__deprecated__))
#endif

/* Declares a function that returns a new object, whose size is the argument at this position. */
#define PINFOLD_GC_NEW(size) GC_API GC_ATTR_MALLOC GC_ATTR_ALLOC_SIZE(size) void *

#ifdef __cplusplus
#define PINFOLD_GC_BEGIN extern "C" {
#define PINFOLD_GC_END }

#ifndef GC_NOEXCEPT
#if __cplusplus < 201103L
#define GC_NOEXCEPT throw()
#else
#define GC_NOEXCEPT noexcept
#endif
#endif

#ifndef GC_CONSTEXPR
#if __cplusplus < 202002L
#define GC_CONSTEXPR
#else
#define GC_CONSTEXPR constexpr
#endif
#endif

#ifndef GC_ATTR_EXPLICIT
#define GC_ATTR_EXPLICIT
#endif

#else
#define PINFOLD_GC_BEGIN
#define PINFOLD_GC_END
#endif

#endif
