// glibc describes a layout that the library does not know. The program's symbols stand in for its.
// each: flags="-rdynamic" expect=abort stderr="thread-locals in an unknown way"
// run: flags="-DWIDER_ENTRIES" | flags="-DMORE_KEYS"
#include "test.h"
#include <pinfold.h>

// Bits, elements and offset.
#ifdef WIDER_ENTRIES
const uint32_t _thread_db_dtv_dtv[3] = {192, 1000, 0};
#else
const uint32_t _thread_db_pthread_specific[3] = {64 * 64, 1, 1296};
#endif

TEST(an_unknown_layout_is_refused) { gc_collect(); }
