// Where copying cannot pay, collections leave the survivors where they are.
// run: serial | parallel | check
// each: PINFOLD_LOG=1 stderr="(minor|major).*, in place"
#include "heap.h"

enum { SLOTS = 32000 };

static size_t random_below(size_t bound) {
    static __thread uint64_t state = 1;
    state = state * 6364136223846793005 + 1442695040888963407;
    return (state >> 33) % bound;
}

// Each entry has a tagged child and an untyped one, which points at a tagged one again.
static NOINLINE struct node *new_entry(size_t value) {
    struct node *left = new_node(value + 1), *right = new_untyped_node(value + 2);
    struct node *entry = new_node(value);
    entry->left = left;
    entry->right = right;
    right->left = new_node(value + 3);
    return entry;
}

static void check_entry(const struct node *entry, size_t value) {
    CHECK_NODE(entry, value);
    CHECK_NODE(entry->left, value + 1);
    CHECK_NODE(entry->right, value + 2);
    CHECK_NODE(entry->right->left, value + 3);
}

static void *rewrite_a_table(void *slots_as_pointer) {
    size_t slots = (size_t)slots_as_pointer;
    struct node **table = gc_alloc(slots * sizeof *table);
    for (size_t step = 0; step < 12 * slots; step++) {
        size_t at = step < slots ? step : random_below(slots);
        if (table[at])
            check_entry(table[at], at);
        if (table[at] && step % 4 == 0)
            WRITE(table[at], left, new_node(at + 1));
        else
            table[at] = new_entry(at);
    }
    for (size_t at = 0; at < slots; at++)
        check_entry(table[at], at);
    return NULL;
}

TEST(an_untyped_table_of_tagged_objects_stays_small) {
    rewrite_a_table((void *)SLOTS);
    size_t live = SLOTS * (4 * NODE_FOOTPRINT + sizeof(void *));
    CHECK_LE(stats().copied_bytes, stats().allocated_bytes / 10);
    CHECK_LE(stats().used_bytes, 3 * live + 4 * MIB);
}

TEST(threads_keep_their_buffers_meanwhile) {
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_thread(rewrite_a_table, (void *)(SLOTS / 4));
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join_thread(threads[i]);
}

static int finalized;

static void count_finalized(void *object, void *data) {
    CHECK_NODE((struct node *)object, (size_t)data);
    advance(&finalized);
}

TEST(weakness_and_hashes_hold) {
    enum { WATCHED = 2000 };
    struct node **table = gc_alloc(SLOTS * sizeof *table), **kept = make_nodes(WATCHED);
    void **weaks = gc_alloc(WATCHED * sizeof *weaks), **pairs = gc_alloc(WATCHED * sizeof *pairs);
    static size_t hashes[WATCHED];
    for (size_t step = 0; step < 400 * WATCHED; step++) {
        table[random_below(SLOTS)] = new_node(step);
        size_t i = step / 100;
        if (step % 100 == 0 && i < WATCHED) {
            struct node *target = new_node(i);
            CHECK_EQ(gc_set_finalizer(target, count_finalized, (void *)i, 0), 0);
            weaks[i] = gc_weak_new(target);
            pairs[i] = gc_ephemeron_new(target, new_node(i + 1));
            hashes[i] = gc_hash(target);
            gc_write(kept, &kept[i], i % 2 ? target : NULL);
        }
    }
    CHECK_GE(count_cleared(weaks, WATCHED), WATCHED / 2 - STRAGGLERS);
    EVENTUALLY(stage_of(&finalized) >= WATCHED / 2 - STRAGGLERS);
    CHECK_LE(stage_of(&finalized), WATCHED / 2);
    for (size_t i = 1; i < WATCHED; i += 2) {
        CHECK(gc_weak_get(weaks[i]) == kept[i] && gc_hash(kept[i]) == hashes[i]);
        CHECK_NODE((struct node *)gc_ephemeron_value(pairs[i]), i + 1);
    }
    keep(table);
}

// The parent takes its plain stores long after it has become old.
static NOINLINE struct node *descend(size_t depth) {
    struct node *node = new_node(depth);
    churn(depth ? 200 : 8 * MIB);
    node->left = depth ? descend(depth - 1) : NULL;
    node->right = new_node(depth + 1);
    churn(200);
    return node;
}

TEST(a_deep_stack_takes_plain_stores) {
    size_t depth = 40000;
    const struct node *node = descend(depth);
    age();
    for (; node; node = node->left, depth--) {
        CHECK_NODE(node, depth);
        CHECK_NODE(node->right, depth + 1);
    }
}

TEST(what_all_survives_is_not_copied_until_it_stops_doing_so) {
    size_t length = 32 * MIB / NODE_FOOTPRINT;
    struct node *list = make_list(length), **sparse = new_vector(10000);
    CHECK_LE(stats().copied_bytes, 4 * MIB);
    uint64_t copied = stats().copied_bytes;
    for (size_t i = 0; i < 10000; i++) {
        keep(make_list(200));
        gc_write(sparse, &sparse[i], new_node(i));
    }
    CHECK_GE(stats().copied_bytes - copied, 10000 * NODE_FOOTPRINT / 2);
    check_list(list, length);
    check_nodes(sparse, 10000);
}
