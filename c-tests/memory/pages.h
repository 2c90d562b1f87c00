// What the kernel says about the process's memory.
#ifndef PINFOLD_TEST_PAGES_H
#define PINFOLD_TEST_PAGES_H

#include "heap.h"
#include <sys/mman.h>
#include <sys/resource.h>

#define PAGE ((size_t)getpagesize())

static inline size_t address_space(void) { return process_status("VmSize") * KIB; }

static inline size_t page_faults(void) {
    struct rusage usage;
    CHECK_EQ(getrusage(RUSAGE_SELF, &usage), 0);
    return usage.ru_minflt;
}

static inline char *touched(char *buffer, size_t size) {
    CHECK(buffer);
    for (size_t at = 0; at < size; at += PAGE)
        ((volatile char *)buffer)[at] = 1;
    return buffer;
}

struct mapping {
    char *start, *end;
    size_t huge_bytes;
    int anonymous, wants_huge_pages;
};

// Fills in at most `room` mappings, and returns how many there are.
static NOINLINE size_t read_mappings(struct mapping *all, size_t room) {
    char line[512], name[256];
    size_t count = 0, kilobytes;
    needs_a_real_kernel("/proc describes the emulator");
    FILE *file = fopen("/proc/self/smaps", "r");
    CHECK(file);
    while (fgets(line, sizeof line, file)) {
        void *start, *end;
        int fields = sscanf(line, "%p-%p %*s %*s %*s %*s %255s", &start, &end, name);
        if (fields >= 2) {
            CHECK_LE(++count, room);
            all[count - 1] = (struct mapping){start, end, 0, fields == 2, 0};
        } else if (sscanf(line, "AnonHugePages: %zu", &kilobytes) == 1) {
            all[count - 1].huge_bytes = kilobytes * KIB;
        } else if (strncmp(line, "VmFlags:", 8) == 0) {
            all[count - 1].wants_huge_pages = strstr(line, " nh") == NULL;
        }
    }
    fclose(file);
    return count;
}

static NOINLINE struct mapping mapping_of(const void *address) {
    struct mapping *all = malloc(1000 * sizeof *all), found = {0};
    for (size_t i = read_mappings(all, 1000); i-- > 0;)
        if (all[i].start <= (char *)address && (char *)address < all[i].end)
            found = all[i];
    free(all);
    CHECK(found.start);
    return found;
}

#endif
