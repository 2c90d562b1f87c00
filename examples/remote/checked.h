/* What this example cannot recover from ends the process, which its peers are built to survive. */
#ifndef CHECKED_H
#define CHECKED_H

#include <pinfold.h>
#include <stdio.h>
#include <stdlib.h>

static inline _Noreturn void fail(const char *what, const char *why) {
    fprintf(stderr, "remote: %s: %s\n", what, why);
    exit(1);
}

static inline void *checked(void *allocated) {
    if (!allocated)
        fail("cannot allocate", gc_last_error());
    return allocated;
}

static inline gc_type checked_type(gc_type type) {
    if (!type)
        fail("cannot define a type", gc_last_error());
    return type;
}

#endif
