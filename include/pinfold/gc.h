/* Programs ask for this header by either name. */
#include "gc/gc.h"
