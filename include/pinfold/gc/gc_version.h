/* The release of Boehm's interface that pinfold offers; GC_get_version gives the same. */
#ifndef PINFOLD_GC_VERSION_H
#define PINFOLD_GC_VERSION_H

/* Some build scripts search this file for these three. */
#define GC_TMP_VERSION_MAJOR 8
#define GC_TMP_VERSION_MINOR 2
#define GC_TMP_VERSION_MICRO 12

#ifndef GC_VERSION_MAJOR
#define GC_VERSION_MAJOR GC_TMP_VERSION_MAJOR
#define GC_VERSION_MINOR GC_TMP_VERSION_MINOR
#define GC_VERSION_MICRO GC_TMP_VERSION_MICRO
#endif

#endif
