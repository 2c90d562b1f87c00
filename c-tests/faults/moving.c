// Ways in which moving objects goes wrong.
// run: plain | stress check
#include "heap.h"
#include <pthread.h>

enum { COUNT = 1000 };
static uintptr_t *dead;
static struct node **nodes, **victims;
static void **weaks;

static void make_future_corpses(void) {
    nodes = make_nodes(2 * COUNT);
    victims = make_nodes(COUNT);
    for (size_t i = 0; i < COUNT; i++)
        WRITE(nodes[2 * i], left, victims[i]);
}

static void drop_even_nodes(void) {
    dead = addresses_of(nodes, 2 * COUNT);
    for (size_t i = 0; i < COUNT; i++)
        gc_write(nodes, &nodes[2 * i], NULL);
}

static void watch_and_drop_victims(void) {
    weaks = watch(victims, COUNT);
    clear_vector(victims, COUNT);
}

// The dead lie between pinned neighbours, so their block stays, with their old fields in it.
static void check_stale_words(int aged) {
    struct node *volatile words[2 * COUNT] = {0};
    elsewhere(make_future_corpses);
    if (aged)
        collect_every_way();
    for (size_t i = 1; i < 2 * COUNT; i += 2)
        words[i] = nodes[i];
    elsewhere(drop_even_nodes);
    scrub_stack();
    aged ? gc_collect() : gc_collect_minor();
    for (size_t i = 0; i < 2 * COUNT; i += 2)
        words[i] = reveal(dead[i]);
    collect_every_way();
    elsewhere(watch_and_drop_victims);
    churn(8 * MIB);
    collect_every_way();
    // With stress the holes are filled again at once, so a stale word may hold a new tenant.
    if (!stressed())
        CHECK_GE(count_cleared(weaks, COUNT), COUNT / 2);
    for (size_t i = 1; i < 2 * COUNT; i += 2)
        CHECK_NODE(words[i], i);
}

// run: plain | check | stress check | api=boehm check
TEST(a_stale_word_does_not_revive_a_dead_young_object) { check_stale_words(0); }

// run: plain | check | stress check | api=boehm check
TEST(a_stale_word_does_not_revive_a_dead_old_object) { check_stale_words(1); }

// run: check | stress check | pause check | api=boehm check
TEST(words_that_point_anywhere_in_the_heap) {
    volatile uintptr_t words[2000] = {0};
    uint64_t random = 1;
    nodes = new_vector(50);
    for (size_t round = 0; round < 100; round++) {
        struct node **list = &nodes[round % 50];
        if (*list)
            check_list(*list, 200);
        gc_write(nodes, list, round % 3 ? make_list(200) : make_untyped_list(200));
        // Payloads of random bits, which make convincing headers.
        uint64_t *noise = gc_new_array(bytes_type(), 2000);
        for (size_t i = 0; i < 250; i++)
            noise[i] = i % 2 ? next_random(&random) : node_type();
        for (size_t i = 0; i < 100; i++)
            words[next_random(&random) % 2000] =
                (uintptr_t)*list - 50000 + next_random(&random) % 100000;
        round % 8 ? gc_collect_minor() : gc_collect();
    }
    (void)words;
}

static int compare_ints(const void *a, const void *b) { return *(int *)a - *(int *)b; }

TEST(qsort_on_a_tagged_array) {
    start_collecting();
    while (background_rounds() < 60) {
        struct node **holder = new_vector(1);
        int *numbers = gc_new_array(bytes_type(), 499 * sizeof(int));
        for (int i = 0; i < 499; i++)
            numbers[i] = i * 173 % 499;
        gc_write(holder, holder, numbers);
        qsort(holder[0], 499, sizeof(int), compare_ints);
        for (int i = 0; i < 499; i++)
            CHECK_EQ(((int *)holder[0])[i], i);
    }
    stop_collecting();
}

static int channel[2];

static void *collect_then_write(void *unused) {
    collect_every_way();
    collect_every_way();
    CHECK_EQ(write(channel[1], "from the kernel", 16), 16);
    return unused;
}

static void make_buffer(void) {
    nodes = new_vector(1);
    gc_write(nodes, nodes, gc_new_array(bytes_type(), 64));
}

TEST(read_into_a_tagged_array) {
    CHECK_EQ(pipe(channel), 0);
    for (int round = 0; round < 5; round++) {
        elsewhere(make_buffer);
        pthread_t writer = start_thread(collect_then_write, NULL);
        CHECK_EQ(read(channel[0], nodes[0], 64), 16);
        join_thread(writer);
        CHECK_EQ(strcmp((char *)nodes[0], "from the kernel"), 0);
    }
}

// Speed is counted in collections: pins that ate the nursery would bring them on sooner.
// run: plain
TEST(thousands_of_pins_in_the_nursery) {
    enum { PINS = 20000 };
    churn(64 * MIB);
    uint64_t start = stats().collections;
    churn(128 * MIB);
    uint64_t without_pins = stats().collections - start;
    struct node **pinned = malloc(PINS * sizeof *pinned);
    for (size_t i = 0; i < PINS; i++) {
        CHECK_EQ(gc_pin(pinned[i] = new_node(i)), 0);
        churn(320);
    }
    start = stats().collections;
    churn(128 * MIB);
    CHECK_LE(stats().collections - start, without_pins * 3 / 2 + 4);
    check_nodes(pinned, PINS);
}
