// A library whose only pointer to a block is in a thread-local that the loader allocates lazily.
#include <string.h>

static __thread char *text;

const char *greeting(void) {
    if (!text)
        text = strdup("thread-local");
    return text;
}
