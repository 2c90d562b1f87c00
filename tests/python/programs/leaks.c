/* A program that knows no collector, loses memory, and prints which library served it. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

int main(void) {
    for (int i = 0; i < 100; i++) {
        void *volatile lost = malloc(1000);
        if (!lost) return 1;
    }
    Dl_info info;
    if (!dladdr(dlsym(RTLD_DEFAULT, "malloc"), &info)) return 1;
    puts(info.dli_fname);
    return 0;
}
