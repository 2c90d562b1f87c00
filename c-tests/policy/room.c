// The heap follows the live data, and an allocation gets the room that was made for it.
// run: plain | pause | api=boehm | pause api=boehm
#include "heap.h"

static void *volatile sink;
static struct node *volatile lists[10];

static void make_garbage(size_t bytes) {
    for (size_t i = 0; i < bytes / 256; i++)
        sink = gc_new_array(bytes_type(), 240);
}

// Only anonymous memory counts. How much of the library's code a collection maps depends on the file
// system and on its cache.
TEST(a_tiny_program_has_a_tiny_heap) {
    make_garbage(1);
    size_t before = process_status("RssAnon"), most = before;
    for (int i = 0; i < 400; i++) {
        make_garbage(256 * KIB);
        size_t now = process_status("RssAnon");
        most = now > most ? now : most;
    }
    CHECK_GE(stats().collections, 10);
    // A nursery, or a concurrent cycle, takes the heap into its first huge page.
    int is_plain = THROUGH_BOEHM && !getenv("PINFOLD_PAUSE_MS");
    CHECK_LE((most - before) * KIB, is_plain ? 3 * MIB : 6 * MIB);
}

static void build_lists(void) {
    for (size_t i = 0; i < COUNT_OF(lists); i++)
        lists[i] = make_list(12 * MIB / NODE_FOOTPRINT);
}

// Nothing grows old afterwards, so no budget would ever call for a look at the old objects.
TEST(memory_follows_the_live_data_down) {
    elsewhere(build_lists);
    CHECK_GE(resident(), 120 * MIB);
    for (size_t i = 1; i < COUNT_OF(lists); i++)
        lists[i] = NULL;
    for (int round = 0; round < 60 && resident() > 60 * MIB; round++)
        make_garbage(100 * MIB);
    CHECK_LE(resident(), 60 * MIB);
    check_list(lists[0], 12 * MIB / NODE_FOOTPRINT);
}

// With one thread there is no marker, so the allocations must pay for all of the marking.
// run: pause | pause serial | pause api=boehm | pause serial api=boehm
TEST(huge_allocations_pay_for_their_size) {
    enum { NODES = 1000000, BUFFER = 16 << 20 };
    struct node *live = THROUGH_BOEHM ? make_untyped_list(NODES) : make_list(NODES);
    for (int i = 0; i < 100; i++)
        sink = memset(gc_alloc_atomic(BUFFER), 1, BUFFER);
    check_list(live, NODES);
    // The last buffer is alive while the next is made.
    size_t live_bytes = NODES * NODE_FOOTPRINT + 2 * BUFFER;
    CHECK(THROUGH_BOEHM || stats().concurrent_cycles > 1);
    CHECK_LE(peak_resident(), live_bytes * 5 / 2 + 2 * BUFFER);
}

static int done;

static void *fill_the_heap(void *unused) {
    while (!stage_of(&done))
        CHECK(gc_alloc_atomic(256 * KIB));
    return unused;
}

// each: PINFOLD_MAX_HEAP=64M
TEST(other_threads_cannot_take_the_room_that_was_made) {
    struct node *live = make_untyped_list(30 * MIB / 48);
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_thread(fill_the_heap, NULL);
    for (int i = 0; i < 30; i++)
        CHECK(gc_alloc_atomic(6 * MIB));
    advance(&done);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join_thread(threads[i]);
    CHECK_GE(stats().collections, 10);
    check_list(live, 30 * MIB / 48);
}
