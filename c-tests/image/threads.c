// Saving and loading beside threads that store, allocate and collect.
// run: parallel | pause parallel | stress check
#include "specimen.h"

enum { THREADS = 3, ACCOUNTS = 200 };
static struct node **accounts;
static int stop, transfers;

// Each thread replaces its own accounts in turn with new nodes that count up. So at any instant
// their counts fall by one at one place at most, which an image taken over time would not keep to.
static void *count_up(void *index) {
    size_t first = (size_t)index * ACCOUNTS;
    CHECK_EQ(gc_private_nursery(first > 0), 0);
    for (uint64_t count = 1; !stage_of(&stop); count++, advance(&transfers))
        for (size_t i = first; i < first + ACCOUNTS; i++)
            gc_write(accounts, &accounts[i], new_node(count));
    return NULL;
}

TEST(an_image_is_of_one_instant) {
    pthread_t threads[THREADS];
    enter_directory();
    accounts = new_vector(THREADS * ACCOUNTS);
    for (size_t i = 0; i < THREADS * ACCOUNTS; i++)
        gc_write(accounts, &accounts[i], new_node(0));
    for (size_t i = 0; i < THREADS; i++)
        threads[i] = start_thread(count_up, (void *)i);
    start_collecting();
    for (int round = 0; round < 8; round++) {
        int before = stage_of(&transfers);
        EVENTUALLY(stage_of(&transfers) > before);
        SAVE(IMAGE, accounts);
        struct node **copy = load(IMAGE);
        for (size_t i = 0; i < THREADS * ACCOUNTS; i++) {
            uint64_t newest = copy[i - i % ACCOUNTS]->value, count = copy[i]->value;
            CHECK_NODE(copy[i], count);
            CHECK(i % ACCOUNTS == 0 || (count <= copy[i - 1]->value && count + 1 >= newest));
        }
    }
    advance(&stop);
    stop_collecting();
    for (size_t i = 0; i < THREADS; i++)
        join_thread(threads[i]);
}

static void *load_repeatedly(void *private) {
    struct specimen *kept[4] = {0};
    CHECK_EQ(gc_private_nursery(private != NULL), 0);
    for (size_t round = 0; round < 16 || background_rounds() < 8; round++) {
        struct specimen *it = kept[round % 4] = load(IMAGE);
        WRITE(it->shared, right, make_list(50));
        churn(64 * KIB);
        for (size_t i = 0; i < 4 && kept[i]; i++) {
            check_specimen(kept[i], 1);
            check_list(kept[i]->shared->right, 50);
        }
    }
    return NULL;
}

TEST(threads_load_at_once_beside_one_that_collects) {
    enter_directory();
    define_specimen(0);
    SAVE(IMAGE, make_specimen(1));
    start_collecting();
    pthread_t first = start_thread(load_repeatedly, NULL), second = start_thread(load_repeatedly, "");
    join_thread(first), join_thread(second);
    stop_collecting();
}

TEST(private_objects_are_saved_and_a_scope_holds_the_root) {
    enter_directory();
    CHECK_EQ(gc_private_nursery(1), 0);
    SAVE(IMAGE, make_tree(8));
    CHECK_EQ(gc_scope_open(), 0);
    uintptr_t root = hide(load(IMAGE));
    collect_every_way();
    check_tree(reveal(root), 8);
    CHECK_EQ(gc_scope_close(), 0);
}

// Loading goes on through whole cycles, and is all that brings them on, so it meets every stage.
// run: pause parallel | pause check
TEST(loading_meets_concurrent_cycles) {
    enum { KEPT = 150 };
    enter_directory();
    define_specimen(0);
    struct specimen *original = make_specimen(1);
    WRITE(original->shared, left, make_list(500));
    SAVE(IMAGE, original);
    struct specimen **kept = (struct specimen **)new_vector(KEPT);
    for (size_t round = 0; stats().concurrent_cycles < 3; round++) {
        CHECK_LE(round, 100000);
        struct specimen *old = kept[round % KEPT];
        if (old) {
            check_specimen(old, 1);
            check_list(old->shared->left, 500);
            CHECK_NODE(old->shared->right, round - KEPT);
        }
        gc_write(kept, &kept[round % KEPT], load(IMAGE));
        WRITE(kept[round % KEPT]->shared, right, new_node(round));
        if (round % 100 == 99)
            SAVE(IMAGE, original);
    }
}
