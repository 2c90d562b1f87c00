#if defined(__GNUC__) && (defined(__x86_64__) || defined(__aarch64__)) && !defined(PINFOLD_NO_INLINE)

#define PINFOLD_INLINE static inline __attribute__((always_inline, unused))

/* Each processor has these.
 *
 *   pinfold_locals         the distance from the thread pointer to the five words
 *   pinfold_bump           takes size bytes of the buffer: the header first, and the bump last. The
 *                          prefetch is of what the next refill is likely to zero.
 *   pinfold_misses_window  the compiler moves no access to memory across it
 *   pinfold_store          other threads see it after all that this thread has stored before
 *   pinfold_header         the word before an object
 */
#ifdef __x86_64__
#include "x86_64/inline.h"
#else
#include "aarch64/inline.h"
#endif

PINFOLD_INLINE void pinfold_keep_alive(const void *object) {
    __asm__ __volatile__("" : : "r"(object) : "memory");
}

#endif
