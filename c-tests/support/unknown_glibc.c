// Linked into a program and exported, this hides one of glibc's descriptions of itself behind one
// that the library does not know. The library then takes the public way.
#include <stdint.h>

// Bits, elements and offset.
__attribute__((weak)) const uint32_t _thread_db_dtv_dtv[3] = {192, 1000, 0};
