// The kernel gives no more memory, and what the collector had mapped ahead is used up. Each case
// then needs one of a collection's lists to be long, and the log must say that it was refused.
// run: serial | pause parallel
// each: PINFOLD_LOG=1 stderr="(?s)starved.*refused"
// each: except="qemu-user: limits and counts of memory are the emulator's"
#include "heap.h"
#include <sys/resource.h>

enum { MANY = 150000 };

// The heap keeps some free blocks, and the helpers have started.
static void begin(void) {
    keep(make_list(600000));
    gc_collect();
    gc_disable();
}

static void starve(void) {
    struct rlimit limit;
    CHECK_EQ(getrlimit(RLIMIT_AS, &limit), 0);
    scrub_stack();
    limit.rlim_cur = process_status("VmSize") * KIB;
    CHECK_EQ(setrlimit(RLIMIT_AS, &limit), 0);
    while (gc_handle_new(NULL))
        ;
    CHECK_REFUSED(1, "out of memory");
    fputs("starved\n", stderr);
    gc_enable();
}

// Minor and major collections, and with a pause goal whole concurrent cycles.
static void collect_starved(void) {
    age();
    for (int i = 0; i < 30; i++) {
        // An allocation may be refused.
        for (int j = 0; j < 400; j++)
            keep(j % 2 ? gc_new_array(bytes_type(), 1000) : gc_alloc(1000));
        gc_idle(1000);
    }
    collect_every_way();
}

// In whatever order it is traced, half of each row waits while the next row is.
enum { ROW = 501, ROWS = MANY / ROW };

static void **make_comb(int tagged) {
    void **comb = NULL;
    for (size_t i = 0; i < ROWS; i++) {
        void **row = tagged ? (void **)new_vector(ROW) : gc_alloc(ROW * sizeof *row);
        for (size_t j = 0; j < ROW; j++) {
            struct node *node = tagged ? new_node(j) : new_untyped_node(j);
            node->left = tagged ? new_node(i) : new_untyped_node(i);
            gc_write(row, &row[j], j == ROW / 2 ? (void *)comb : node);
        }
        comb = row;
    }
    return comb;
}

static void check_comb(void **comb) {
    for (size_t i = ROWS; i-- > 0; comb = comb[ROW / 2]) {
        for (size_t j = 0; j < ROW; j += 1 + (j + 1 == ROW / 2)) {
            CHECK_NODE(comb[j], j);
            CHECK_NODE(((struct node *)comb[j])->left, i);
        }
    }
}

TEST(the_stack_of_the_tracer) {
    begin();
    void **tagged = make_comb(1), **untyped = make_comb(0);
    starve();
    collect_starved();
    check_comb(tagged);
    check_comb(untyped);
    // The count of live bytes has lost nothing.
    CHECK_GE(stats().live_bytes, (size_t)ROWS * (ROW - 1) * 2 * (NODE_FOOTPRINT + sizeof(struct node)));
}

// With no tagged type there is a marking loop of its own.
TEST(the_stack_with_untyped_objects_alone) {
    void **comb = make_comb(0);
    gc_collect();
    gc_disable();
    starve();
    for (int round = 0; round < 3; round++) {
        gc_collect();
        for (size_t i = 0; i < MANY; i++)
            keep(gc_alloc(sizeof(struct node)));
    }
    check_comb(comb);
}

TEST(the_words_of_the_roots_and_the_objects_that_they_pin) {
    begin();
    struct node **roots = calloc(MANY, sizeof *roots);
    CHECK_EQ(gc_register_roots(roots, MANY * sizeof *roots), 0);
    for (size_t i = 0; i < MANY; i++) {
        roots[i] = i % 4 ? new_node(i) : new_untyped_node(i);
        WRITE(roots[i], left, new_node(~i));
    }
    starve();
    collect_starved();
    for (size_t i = 0; i < MANY; i++) {
        CHECK_NODE(roots[i], i);
        CHECK_NODE(roots[i]->left, ~i);
    }
}

TEST(the_remembered_set) {
    struct node **old = new_vector(MANY);
    begin();
    struct node **young = make_nodes(MANY);
    starve();
    gc_disable();
    for (size_t i = 0; i < MANY; i++)
        gc_write(old, &old[i], young[i]);
    clear_vector(young, MANY);
    gc_enable();
    collect_starved();
    check_nodes(old, MANY);
}

TEST(weak_references) {
    begin();
    struct node **nodes = make_nodes(MANY);
    void **weaks = watch(nodes, MANY);
    for (size_t i = 0; i < MANY; i++)
        if (i % 8)
            gc_write(nodes, &nodes[i], NULL);
    starve();
    collect_starved();
    CHECK_GE(count_cleared(weaks, MANY), MANY / 8 * 7 - STRAGGLERS);
    for (size_t i = 0; i < MANY; i += 8)
        CHECK_NODE(gc_weak_get(weaks[i]), i);
}

TEST(weak_and_interior_fields) {
    struct entry {
        struct node *weak;
        uint64_t *inside;
    } *entries;
    gc_type type = PINFOLD_ARRAY(struct entry, PINFOLD_WEAK(weak), PINFOLD_INTERIOR(inside));
    begin();
    CHECK(entries = gc_new_array(type, MANY));
    for (size_t i = 0; i < MANY; i++) {
        struct node *node = new_node(i);
        gc_write(entries, &entries[i].weak, node);
        gc_write(entries, &entries[MANY - 1 - i].inside, i % 8 ? NULL : &node->value);
    }
    starve();
    collect_starved();
    size_t cleared = 0;
    for (size_t i = 0; i < MANY; i++) {
        cleared += !entries[i].weak;
        if (i % 8 == 0) {
            CHECK_NODE(entries[i].weak, i);
            CHECK(entries[MANY - 1 - i].inside == &entries[i].weak->value);
        }
    }
    CHECK_GE(cleared, MANY / 8 * 7 - STRAGGLERS);
}

// Each value is the key of the next.
TEST(ephemerons) {
    begin();
    void **chain = (void **)new_vector(MANY);
    struct node *key = new_node(MANY);
    for (size_t i = MANY; i-- > 0;) {
        struct node *value = key;
        key = new_node(i);
        gc_write(chain, &chain[i], gc_ephemeron_new(key, value));
    }
    starve();
    collect_starved();
    for (size_t i = 0; i < MANY; i++)
        CHECK_NODE(gc_ephemeron_value(chain[i]), i + 1);
    CHECK_NODE(key, 0);
}

enum { FINALIZABLE = MANY / 5 };
static int finalized;

static void check_and_count(void *object, void *value) {
    CHECK_NODE(object, (uintptr_t)value);
    advance(&finalized);
}

static void make_finalizable_garbage(void) {
    for (size_t i = 0; i < FINALIZABLE; i++)
        CHECK_EQ(gc_set_finalizer(new_node(i), check_and_count, (void *)i, PINFOLD_QUEUED), 0);
}

// run: serial
TEST(the_queue_of_finalizers) {
    begin();
    elsewhere(make_finalizable_garbage);
    starve();
    for (int round = 0; stage_of(&finalized) < FINALIZABLE - STRAGGLERS; round++) {
        CHECK_LE(round, 100);
        gc_collect();
        gc_run_finalizers();
    }
    CHECK_LE(stage_of(&finalized), FINALIZABLE);
}

// Its lists could not be made up for, so its objects become shared instead.
// run: serial
TEST(a_private_collection) {
    begin();
    gc_private_nursery(1);
    struct node *list = make_list(1000);
    starve();
    for (size_t i = 0; i < MANY; i++)
        keep(new_node(i));
    CHECK_EQ(stats().private_collections, 0);
    check_list(list, 1000);
}
