/* The sizes of small objects. A program's array of free lists is indexed by size in granules. */
#ifndef GC_TINY_FL_H
#define GC_TINY_FL_H

#ifndef GC_GRANULE_BYTES
#define GC_GRANULE_BYTES 16
#define GC_GRANULE_WORDS 2
#endif

/* The length of such an array. */
#ifndef GC_TINY_FREELISTS
#define GC_TINY_FREELISTS 25
#endif

#define GC_WORDS_TO_GRANULES(words) ((words) >> 1)
#define GC_RAW_BYTES_FROM_INDEX(granules) (GC_GRANULE_BYTES * (granules))

#endif
