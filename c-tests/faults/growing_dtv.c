// A thread is stopped after realloc has freed glibc's table of its thread-locals, and before glibc
// has installed the new one.
// run: plain | stress check | pause parallel
// each: library=libs/holder.c except="static,musl: no table is ever freed"
// On aarch64 the loader would give the modules fixed blocks, and grow the table inside dlopen.
// each: GLIBC_TUNABLES=glibc.rtld.optional_static_tls=0
#include "probe.h"
#include <dlfcn.h>
#include <fcntl.h>
#include <link.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/sendfile.h>

// More modules than a table has entries to spare.
enum { CROWD = 20 };

static __thread void (*spoil)(void *table, size_t size);
static __thread int pauses;

// The loader calls this one. A table that it has replaced is spoiled, and never used again.
void *realloc(void *old, size_t size) {
    void *fresh = spoil ? pvalloc(size) : malloc(size);
    if (!old || !fresh)
        return fresh;
    size_t old_size = malloc_usable_size(old);
    memcpy(fresh, old, old_size < size ? old_size : size);
    if (!spoil) {
        free(old);
        return fresh;
    }
    spoil(old, old_size);
    if (pauses) {
        pauses = 0;
        hold_until_released();
    }
    return fresh;
}

static void leave_alone(void *table, size_t size) { (void)table, (void)size; }

static void overwrite(void *table, size_t size) { memset(table, 0x55, size); }

// The length and the entries of the first modules still look right.
static void clear_the_late_entries(void *table, size_t size) {
    (void)size;
    void **words = table;
    for (size_t module = 1; module <= (size_t)words[0]; module++)
        if (words[2 * module + 3])
            words[2 * module + 2] = words[2 * module + 3] = NULL;
}

static void protect(void *table, size_t size) {
    (void)size;
    CHECK_EQ(mprotect(table, getpagesize(), PROT_NONE), 0);
}

static void **slot_of(void *library) {
    CHECK(library);
    return ((void **(*)(void))dlsym(library, "thread_local_slot"))();
}

// Each copy of the file is a module of its own.
static void grow_table(void *library) {
    struct link_map *map;
    CHECK_EQ(dlinfo(library, RTLD_DI_LINKMAP, &map), 0);
    for (int i = 0; i < CROWD; i++) {
        int file = open(map->l_name, O_RDONLY), copy = memfd_create("copy", 0);
        CHECK(sendfile(copy, file, NULL, 16 * MIB) > 0);
        close(file);
        char path[64];
        snprintf(path, sizeof path, "/proc/self/fd/%d", copy);
        CHECK(library = dlopen(path, RTLD_NOW));
    }
    slot_of(library);
}

static void (*fate)(void *table, size_t size);

static NOINLINE void take_probe(void *library) { *slot_of(library) = reveal(probe.hidden); }

static void hold_while_the_table_grows(void) {
    void *library = dlopen("libholder.so", RTLD_NOW);
    // The first growth gives the table a page to itself.
    spoil = leave_alone;
    grow_table(library);
    take_probe(library);
    scrub_stack();
    spoil = fate, pauses = 1;
    grow_table(library);
    CHECK(!pauses);
    spoil = NULL;
    *slot_of(library) = NULL;
}

static void check_fate(void (*chosen)(void *, size_t)) {
    fate = chosen;
    check_holder(hold_while_the_table_grows);
}

TEST(the_old_table_is_overwritten) { check_fate(overwrite); }
TEST(the_old_table_is_partly_overwritten) { check_fate(clear_the_late_entries); }
TEST(the_old_table_is_unreadable) { check_fate(protect); }
