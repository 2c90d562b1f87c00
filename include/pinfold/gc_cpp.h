/* Programs ask for this header by either name. */
#include "gc/gc_cpp.h"
