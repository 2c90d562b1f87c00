// Memory goes back to the system, and garbage does not pile up.
// run: plain | api=boehm
// each: except="qemu-user: limits and counts of memory are the emulator's"
#include "heap.h"

static struct node **spike;

static void build_spike(void) {
    spike = new_vector(500);
    for (size_t i = 0; i < 500; i++) {
        void *piece = i % 8 == 0   ? make_list(MIB / NODE_FOOTPRINT)
                      : i % 8 == 1 ? make_untyped_list(MIB / 32)
                                   : memset(gc_alloc_atomic(MIB), 1, MIB);
        gc_write(spike, &spike[i], piece);
    }
}

TEST(a_spike_is_returned_while_the_program_idles) {
    elsewhere(build_spike);
    CHECK_GE(resident(), 480 * MIB);
    clear_vector(spike, 500);
    scrub_stack();
    gc_collect();
    EVENTUALLY(resident() < 50 * MIB);
}

// run: plain | pause | api=boehm
TEST(large_buffers_in_a_loop) {
    uint64_t random = 1;
    for (size_t i = 0; i < 600; i++) {
        size_t size = 64 * KIB + next_random(&random) % (4 * MIB);
        char *buffer = i % 3 == 0   ? gc_alloc(size)
                       : i % 3 == 1 ? gc_alloc_atomic(size)
                                    : gc_new_array(bytes_type(), size);
        for (size_t at = 0; at < size; at += 4096)
            buffer[at] = 1;
    }
    CHECK_LE(peak_resident(), 64 * MIB);
}

// run: plain | parallel | api=boehm
TEST(collecting_in_a_loop) {
    struct node *tree = make_tree(10);
    size_t early = 0;
    for (int i = 0; i < 2000; i++) {
        // Each collection pins another object, and so keeps another block.
        struct node *pinned = make_list(10);
        gc_collect();
        check_list(pinned, 10);
        if (i == 200)
            early = resident();
    }
    CHECK_LE(resident(), early + 2 * MIB);
    check_tree(tree, 10);
}

static size_t count_mappings(void) {
    size_t lines = 0;
    FILE *maps = fopen("/proc/self/maps", "r");
    for (int c; (c = getc(maps)) != EOF;)
        lines += c == '\n';
    fclose(maps);
    return lines;
}

TEST(a_fragmented_heap_keeps_few_mappings) {
    enum { PIECES = 1000, SIZE = 128 * KIB };
    struct node **pieces = new_vector(PIECES);
    size_t before = count_mappings();
    for (size_t i = 0; i < PIECES; i++)
        gc_write(pieces, &pieces[i], memset(gc_alloc_atomic(SIZE), 1, SIZE));
    for (size_t i = 0; i < PIECES; i++)
        if (i % 8)
            gc_write(pieces, &pieces[i], NULL);
    gc_collect();
    EVENTUALLY(resident() < (size_t)PIECES * SIZE / 2);
    CHECK_LE(count_mappings(), before + 50);
    keep(pieces);
}

static volatile uintptr_t integers[1000];

static void make_garbage_and_integers(void) {
    uint64_t random = 1;
    struct node **lists = new_vector(20000);
    for (size_t i = 0; i < 20000; i++)
        gc_write(lists, &lists[i], i % 2 ? make_list(20) : make_untyped_list(20));
    for (size_t i = 0; i < COUNT_OF(integers); i++)
        integers[i] = (uintptr_t)lists[next_random(&random) % 20000] - next_random(&random) % 4096;
    clear_vector(lists, 20000);
}

// An integer keeps what it happens to point at, one list here, and nothing beside it.
TEST(integers_that_look_like_addresses) {
    elsewhere(make_garbage_and_integers);
    gc_collect();
    CHECK_LE(stats().live_bytes, COUNT_OF(integers) * 20 * NODE_FOOTPRINT + 256 * KIB);
}

static struct node *volatile list;
static void build_list(void) { list = make_list(200000); }

// The first collection runs on this stack, and handles the pointers that the second must not find.
// run: serial | parallel | api=boehm
TEST(the_collectors_own_stale_frames_keep_nothing) {
    for (int round = 0; round < 3; round++) {
        elsewhere(build_list);
        gc_collect_minor();
        gc_collect();
        CHECK_GE(stats().live_bytes, 200000 * sizeof *list);
        list = NULL;
        gc_collect();
        CHECK_LE(stats().live_bytes, 64 * KIB);
    }
}

static void *allocate_a_little(void *private) {
    CHECK_EQ(gc_private_nursery(private != NULL), 0);
    for (size_t size = 16; size < 2000; size *= 2)
        keep(gc_alloc(size));
    check_list(make_list(10), 10);
    return NULL;
}

TEST(thousands_of_short_threads) {
    size_t early = 0;
    for (size_t round = 0; round < 100; round++) {
        pthread_t threads[30];
        for (size_t i = 0; i < COUNT_OF(threads); i++)
            threads[i] = start_thread(allocate_a_little, (void *)(i % 2));
        CHECK_EQ(pthread_detach(threads[0]), 0);
        for (size_t i = 1; i < COUNT_OF(threads); i++)
            join_thread(threads[i]);
        if (round == 30)
            early = resident();
    }
    EVENTUALLY((gc_collect(), stats().threads == 1));
    CHECK_LE(stats().used_bytes, 2 * MIB);
    CHECK_LE(resident(), early + 8 * MIB);
}
