// The guide's programs check their own results.
#ifndef GUIDE_EXPECT_H
#define GUIDE_EXPECT_H

#include <pinfold.h>
#include <stdio.h>
#include <stdlib.h>

#define EXPECT(condition)                                                                  \
    do {                                                                                   \
        if (!(condition)) {                                                                \
            fprintf(stderr, "%s:%d: expected %s (last error: \"%s\")\n", __FILE__, __LINE__, \
                    #condition, gc_last_error());                                          \
            exit(1);                                                                       \
        }                                                                                  \
    } while (0)

#endif
