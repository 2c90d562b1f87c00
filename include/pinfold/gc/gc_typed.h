/* Objects in which only some words are scanned. */
#ifndef GC_TYPED_H
#define GC_TYPED_H

#include "gc.h"

PINFOLD_GC_BEGIN

/* A bit for each word of a struct, set where that may be a pointer. */
typedef GC_word *GC_bitmap;

#define GC_WORDSZ (sizeof(GC_word) * 8)
#define GC_WORD_LEN(type) (sizeof(type) / sizeof(GC_word))
#define GC_WORD_OFFSET(type, field) (offsetof(type, field) / sizeof(GC_word))
/* The length of the array that holds a type's bitmap. */
#define GC_BITMAP_SIZE(type) ((GC_WORD_LEN(type) + (GC_WORDSZ - 1)) / GC_WORDSZ)
#define GC_get_bit(bitmap, word) (1 & (bitmap)[(word) / GC_WORDSZ] >> (word) % GC_WORDSZ)
#define GC_set_bit(bitmap, word) ((bitmap)[(word) / GC_WORDSZ] |= (GC_word)1 << (word) % GC_WORDSZ)

/* Make one for each type, and keep it. */
typedef GC_word GC_descr;
GC_API GC_descr GC_make_descriptor(const GC_word *bitmap, size_t words);

PINFOLD_GC_NEW(1) GC_malloc_explicitly_typed(size_t, GC_descr);
PINFOLD_GC_NEW(1) GC_malloc_explicitly_typed_ignore_off_page(size_t, GC_descr);
/* An array, of which the descriptor describes one element. */
GC_API GC_ATTR_MALLOC GC_ATTR_CALLOC_SIZE(1, 2) void *
GC_calloc_explicitly_typed(size_t count, size_t, GC_descr);

PINFOLD_GC_END

#ifndef GC_DEBUG
#define GC_MALLOC_EXPLICITLY_TYPED(size, descr) GC_malloc_explicitly_typed(size, descr)
#define GC_CALLOC_EXPLICITLY_TYPED(count, size, descr) \
    GC_calloc_explicitly_typed(count, size, descr)
#else
#define GC_MALLOC_EXPLICITLY_TYPED(size, descr) ((void)(descr), GC_MALLOC(size))
#define GC_CALLOC_EXPLICITLY_TYPED(count, size, descr) \
    GC_MALLOC_EXPLICITLY_TYPED((count) * (size), descr)
#endif

#endif
