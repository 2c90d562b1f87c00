// A directory for a test's images, and their bytes as docs/images.md describes them.
#ifndef PINFOLD_TEST_IMAGE_FILES_H
#define PINFOLD_TEST_IMAGE_FILES_H

#include "heap.h"
#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>

#define IMAGE "image"

#define SAVE(path, root)                                    \
    do {                                                    \
        if (gc_image_save(path, root) != 0)                 \
            FAIL("saving has failed: %s", gc_last_error()); \
    } while (0)

static NOINLINE void *load(const char *path) {
    void *root = gc_image_load(path);
    if (!root)
        FAIL("loading has failed: %s", gc_last_error());
    return root;
}

static char directory[256];
static pid_t directory_owner;

// Counts the files here, and removes them if asked to.
static inline size_t list_files(int removing) {
    size_t count = 0;
    DIR *listing = opendir(".");
    CHECK(listing);
    for (struct dirent *entry; (entry = readdir(listing));) {
        if (strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0)
            continue;
        count++;
        CHECK(!removing || remove(entry->d_name) == 0);
    }
    closedir(listing);
    return count;
}

static inline void leave_directory(void) {
    if (getpid() == directory_owner && chdir(directory) == 0) {
        list_files(1);
        CHECK_EQ(rmdir(directory), 0);
    }
}

// Moves into a new directory, which is removed if the test passes.
static inline void enter_directory(void) {
    const char *parent = getenv("TMPDIR");
    snprintf(directory, sizeof directory, "%s/pinfold-image-XXXXXX", parent ? parent : "/tmp");
    CHECK(mkdtemp(directory) && chdir(directory) == 0);
    directory_owner = getpid();
    atexit(leave_directory);
}

// Runs body in a process that shares no types or objects with this one, if it has none yet.
static inline void in_another_process(void (*body)(void)) {
    pid_t child = fork();
    if (child == 0) {
        body();
        _exit(0);
    }
    check_exits_cleanly(child);
}

enum { MAGIC, VERSION, PAGE_BYTES, LOOSE_BYTES, TABLE_BYTES, OBJECTS_SUM, TABLES_SUM, HEAD_SUM, HEAD };

struct file {
    uint64_t *words;
    size_t size;
};

static inline struct file read_file(const char *path) {
    struct stat status;
    int descriptor = open(path, O_RDONLY);
    CHECK(descriptor >= 0 && fstat(descriptor, &status) == 0);
    struct file file = {calloc(status.st_size + 8, 1), status.st_size};
    CHECK_EQ(read(descriptor, file.words, file.size), file.size);
    close(descriptor);
    return file;
}

// It overwrites in place, since some file systems flush a file that is emptied and written again.
static inline void write_file(const char *path, const void *bytes, size_t size) {
    int descriptor = open(path, O_WRONLY | O_CREAT, 0600);
    CHECK_EQ(write(descriptor, bytes, size), size);
    CHECK(ftruncate(descriptor, size) == 0 && close(descriptor) == 0);
}

static inline int same_files(const char *one, const char *other) {
    struct file a = read_file(one), b = read_file(other);
    int same = a.size == b.size && memcmp(a.words, b.words, a.size) == 0;
    free(a.words), free(b.words);
    return same;
}

static inline uint32_t crc32_of(const void *start, size_t size) {
    static uint32_t table[256];
    for (uint32_t byte = table[255] ? 256 : 0; byte < 256; byte++) {
        table[byte] = byte;
        for (int bit = 0; bit < 8; bit++)
            table[byte] = table[byte] >> 1 ^ (table[byte] & 1 ? 0xedb88320 : 0);
    }
    uint32_t sum = ~0u;
    for (const unsigned char *byte = start; size--; byte++)
        sum = sum >> 8 ^ table[(sum ^ *byte) & 255];
    return ~sum;
}

// Makes the checksums right, whatever the contents.
static inline void seal(struct file file) {
    uint64_t *head = file.words, objects = head[PAGE_BYTES] + head[LOOSE_BYTES];
    size_t body = file.size - 8 * HEAD;
    objects = objects < body ? objects : body;
    head[OBJECTS_SUM] = crc32_of(head + HEAD, objects);
    head[TABLES_SUM] = crc32_of((char *)(head + HEAD) + objects, body - objects);
    head[HEAD_SUM] = crc32_of(head, 8 * HEAD_SUM);
}

#endif
