// The malloc tests never call the collector: they find it only to ask for a collection.
#ifndef UNDER_MALLOC_H
#define UNDER_MALLOC_H

#include "test.h"
#include <dlfcn.h>
#include <errno.h>
#include <malloc.h>
#include <sys/mman.h>

// musl does not pass them to constructors.
static char **arguments_of_main(void) {
    static char text[4096], *words[16];
    FILE *file = fopen("/proc/self/cmdline", "re");
    CHECK(file);
    size_t length = fread(text, 1, sizeof text - 1, file), count = 0;
    for (size_t at = 0; at < length && count + 1 < COUNT_OF(words); at += strlen(text + at) + 1)
        words[count++] = text + at;
    return words;
}

// Starts again, with the libraries preloaded.
__attribute__((constructor)) static void preload(void) {
    if (getenv("LD_PRELOAD"))
        return;
    needs_a_real_kernel("/proc describes the emulator, so nothing is reclaimed");
    char path[4096];
    const char *folder = getenv("TEST_LIBRARY_DIR");
    snprintf(path, sizeof path, "%s/libpinfold_malloc.so:%s/libpinfold.so.1", folder, folder);
    CHECK(setenv("LD_PRELOAD", path, 1) == 0);
    start_again(arguments_of_main());
}

static NOINLINE void collect(void) {
    void (*gc_collect)(void) = (void (*)(void))dlsym(RTLD_DEFAULT, "gc_collect");
    CHECK(gc_collect);
    scrub_stack();
    gc_collect();
}

static NOINLINE void *filled(size_t size, int byte) {
    void *block = malloc(size);
    CHECK(block);
    return memset(block, byte, size);
}

static NOINLINE int is_filled(const void *block, size_t size, int byte) {
    for (size_t i = 0; i < size; i++)
        if (((const unsigned char *)block)[i] != byte)
            return 0;
    return 1;
}

// Collects, then overwrites every free block of this size.
static NOINLINE void churn(size_t size) {
    collect();
    for (size_t i = 0; i < 2 * MIB / size; i++)
        filled(size, 0xee);
}

#endif
