// Each function of the malloc family keeps glibc's contract, and misuse gets a message.
// each: link=none flags="-fno-builtin"
// run: plain | PINFOLD_LEAKS=1 stderr="^pinfold: .*(no leaks|lost)"
#include "under_malloc.h"

#ifdef TARGET_MUSL // Only the preloaded library has it.
#define pvalloc ((void *(*)(size_t))dlsym(RTLD_DEFAULT, "pvalloc"))
#endif

static size_t opaque(size_t number) { return (size_t)reveal(~number); }

TEST(blocks_are_aligned_and_disjoint) {
    enum { COUNT = 3000 };
    static unsigned char *blocks[COUNT];
    for (int round = 0; round < 2; round++) {
        for (size_t i = 0; i < COUNT; i++) {
            size_t size = i < 2500 ? i : (i - 2500) * 401;
            CHECK((blocks[i] = malloc(size)) && (uintptr_t)blocks[i] % 16 == 0);
            CHECK_GE(malloc_usable_size(blocks[i]), size);
            memset(blocks[i], i % 251, malloc_usable_size(blocks[i]));
        }
        for (size_t i = 0; i < COUNT; i++) {
            CHECK(is_filled(blocks[i], malloc_usable_size(blocks[i]), i % 251));
            free(blocks[i]);
        }
    }
    CHECK_EQ(malloc_usable_size(NULL), 0);
}

TEST(calloc_clears_reused_memory) {
    for (size_t size = 1; size < 8 * MIB; size += size / 3 + 1) {
        free(filled(size, 0xff));
        void *block = calloc(size, 1);
        CHECK(block && is_filled(block, size, 0));
        free(block);
    }
}

TEST(realloc_keeps_the_contents) {
    char *block = NULL;
    size_t size = 0;
    while (size < 40 * MIB) {
        size_t larger = size + size / 2 + 1;
        CHECK((block = realloc(block, larger)) && is_filled(block, size, 7));
        memset(block + size, 7, larger - size);
        size = larger;
    }
    while ((size /= 3))
        CHECK((block = realloc(block, size)) && is_filled(block, size, 7));
    CHECK_LE(malloc_usable_size(block), 64);
    CHECK(realloc(block, 0) == NULL);
}

// run: plain
TEST(growing_in_small_steps_copies_little) {
    char *block = NULL;
    size_t copied = 0;
    for (size_t size = 100; size < 20 * MIB; size += 100) {
        uintptr_t before = hide(block);
        CHECK((block = realloc(block, size)));
        copied += hide(block) == before ? 0 : size;
    }
    CHECK_LE(copied, 8 * 20 * MIB);
}

TEST(alignments) {
    for (size_t alignment = 8; alignment <= 4 * MIB; alignment *= 2) {
        for (size_t size = 0; size < 3 * alignment; size += alignment / 2 + 1) {
            void *blocks[3] = {aligned_alloc(alignment, size), memalign(alignment, size)};
            CHECK_EQ(posix_memalign(&blocks[2], alignment, size), 0);
            for (int i = 0; i < 3; i++) {
                CHECK(blocks[i] && ~hide(blocks[i]) % alignment == 0);
                CHECK_GE(malloc_usable_size(blocks[i]), size);
                memset(blocks[i], 1, size);
                free(i ? blocks[i] : realloc(blocks[i], size + 1));
            }
        }
    }
    size_t page = sysconf(_SC_PAGESIZE);
    CHECK_EQ(~hide(valloc(1)) % page, 0);
    CHECK_GE(malloc_usable_size(pvalloc(1)), page);
    CHECK_EQ(~hide(memalign(opaque(48), 1)) % 64, 0);
    void *untouched = &page;
    CHECK(posix_memalign(&untouched, 24, 1) == EINVAL);
    CHECK(posix_memalign(&untouched, 4, 1) == EINVAL);
    CHECK(posix_memalign(&untouched, 64, opaque(SIZE_MAX)) == ENOMEM && untouched == &page);
}

#define CHECK_NO_MEMORY(call) CHECK((errno = 0, (call) == NULL && errno == ENOMEM))

TEST(impossible_sizes) {
    void *block = filled(100, 3);
    for (size_t size = SIZE_MAX; size > (size_t)1 << 50; size -= SIZE_MAX - size + 1) {
        CHECK_NO_MEMORY(malloc(opaque(size)));
        CHECK_NO_MEMORY(calloc(opaque(size), 2));
        CHECK_NO_MEMORY(pvalloc(opaque(size)));
        CHECK_NO_MEMORY(realloc(reveal(hide(block)), opaque(size)));
        CHECK_NO_MEMORY(reallocarray(reveal(hide(block)), opaque(size), 2));
        if (size <= SIZE_MAX / 2 + 1)
            break;
    }
    CHECK(is_filled(block, 100, 3));
}

TEST(errno_is_kept) {
    errno = EDOM;
    for (size_t size = 1; size < 200 * MIB; size *= 3)
        free(malloc(size));
    free(NULL);
    CHECK_EQ(errno, EDOM);
}

// With collections held off, only free can keep the process small.
// run: plain
TEST(free_frees_at_once) {
    ((void (*)(void))dlsym(RTLD_DEFAULT, "gc_disable"))();
    static void *blocks[16 * MIB / 24];
    for (size_t size = 24; size < 16 * MIB; size = size * 3 / 2) {
        for (size_t i = 0; i < 16 * MIB / size; i++)
            blocks[i] = filled(size, 1);
        for (size_t i = 0; i < 16 * MIB / size; i++)
            free(blocks[i]);
    }
    CHECK_LE(peak_resident(), 56 * MIB);
}

// run: plain
TEST(a_freed_spike_goes_back_to_the_system) {
    free(filled(200 * MIB, 1));
    CHECK_LE(resident(), 40 * MIB);
}

// run: args=24 | args=3000 | args=5000000 | args=24 PINFOLD_LEAKS=1
// each: expect=abort stderr="^pinfold: free\(0x\w+\): .*freed"
TEST(double_free) {
    void *block = malloc(atoi(test_argv[2])), *neighbour = malloc(atoi(test_argv[2]));
    uintptr_t again = hide(block);
    free(block);
    keep(neighbour);
    free(reveal(again));
}

// run: expect=abort stderr="^pinfold: free\(0x\w+\): .*freed"
TEST(double_free_after_many_others) {
    static void *blocks[100000];
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = malloc(40);
    for (size_t i = 0; i < COUNT_OF(blocks); i += 2)
        free(blocks[i]);
    free(blocks[50000]);
}

static void *free_it(void *block) {
    free(block);
    return NULL;
}

// run: expect=abort stderr="^pinfold: free\(0x\w+\): .*freed"
TEST(double_free_from_another_thread) {
    void *block = malloc(24);
    uintptr_t again = hide(block);
    free(block);
    join_thread(start_thread(free_it, reveal(again)));
}

// run: expect=abort stderr="^pinfold: realloc\(0x\w+\): .*freed"
TEST(realloc_after_free) {
    void *block = malloc(24);
    uintptr_t again = hide(block);
    free(block);
    keep(realloc(reveal(again), 20));
}

// run: args=stack | args=global | args=small | args=large
// each: expect=abort stderr="^pinfold: free\(0x\w+\): .*not .*malloc"
TEST(foreign_pointer) {
    static _Alignas(16) char global[32];
    _Alignas(16) char local[32];
    const char *kind = test_argv[2];
    char *pointer = !strcmp(kind, "stack")    ? local
                    : !strcmp(kind, "global") ? global
                    : !strcmp(kind, "small")  ? (char *)malloc(100) + 16
                                              : (char *)malloc(MIB) + MIB / 2;
    free(reveal(hide(pointer)));
}
