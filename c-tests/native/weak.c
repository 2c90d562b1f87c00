// Weak references and ephemerons.
// run: plain | stress check | pause check parallel
#include "heap.h"

enum { COUNT = 1000 };
static struct node **targets;
static void **weaks, **ephemerons;

static void make_targets(void) {
    targets = new_vector(COUNT);
    for (size_t i = 0; i < COUNT; i++) {
        void *object = i % 3 == 0    ? gc_alloc(32)
                       : i % 50 == 1 ? gc_new_array(bytes_type(), 50000)
                                     : gc_new(node_type());
        gc_write(targets, &targets[i], sealed(object, i));
    }
    weaks = watch(targets, COUNT);
}

static void check_and_drop_odd_targets(void) {
    for (size_t i = 0; i < COUNT; i++) {
        CHECK(gc_weak_get(weaks[i]) == targets[i]);
        if (i % 2)
            gc_write(targets, &targets[i], NULL);
    }
}

TEST(follows_its_target_and_is_cleared_with_it) {
    elsewhere(make_targets);
    collect_every_way();
    elsewhere(check_and_drop_odd_targets);
    gc_collect();
    CHECK_GE(count_cleared(weaks, COUNT), COUNT / 2 - STRAGGLERS);
    for (size_t i = 0; i < COUNT; i += 2)
        CHECK_NODE(gc_weak_get(weaks[i]), i);
}

static void watch_young_garbage(void) { weaks = watch(make_nodes(COUNT), COUNT); }

// run: plain | check
TEST(a_minor_collection_clears_young_targets) {
    elsewhere(watch_young_garbage);
    gc_collect_minor();
    CHECK_GE(count_cleared(weaks, COUNT), COUNT - STRAGGLERS);
}

TEST(is_never_seen_dangling_while_another_thread_collects) {
    weaks = (void **)new_vector(COUNT);
    start_collecting();
    for (size_t i = 0; background_rounds() < 40; i = (i + 1) % COUNT) {
        struct node *target = weaks[i] ? gc_weak_get(weaks[i]) : NULL;
        if (target) {
            CHECK_NODE(target, i);
            CHECK_NODE(target->left, i + 1);
        } else {
            target = new_node(i);
            target->left = new_node(i + 1);
            gc_write(weaks, &weaks[i], gc_weak_new(target));
        }
    }
    stop_collecting();
}

// run: plain
TEST(bad_arguments) {
    int local;
    CHECK_REFUSED(!gc_weak_new(&local), "object");
    CHECK_REFUSED(!gc_weak_get(new_node(1)), "weak");
    CHECK_REFUSED(!gc_weak_get(&local), "weak");
    CHECK_REFUSED(!gc_ephemeron_new(&local, NULL), "object");
    CHECK_REFUSED(!gc_ephemeron_value(gc_alloc(32)), "ephemeron");
    CHECK_REFUSED(!gc_ephemeron_key(NULL), "ephemeron");
    collect_every_way();
}

// Each value points back at its key, which must not keep the pair alive.
static void make_ephemerons(void) {
    make_targets();
    ephemerons = (void **)new_vector(COUNT);
    for (size_t i = 0; i < COUNT; i++) {
        struct node *value = i % 4 ? new_node(i + 1) : new_untyped_node(i + 1);
        value->left = targets[i];
        gc_write(ephemerons, &ephemerons[i], gc_ephemeron_new(targets[i], value));
    }
}

TEST(an_ephemeron_holds_its_value_while_the_key_lives) {
    elsewhere(make_ephemerons);
    collect_every_way();
    elsewhere(check_and_drop_odd_targets);
    collect_every_way();
    size_t broken = 0;
    for (size_t i = 0; i < COUNT; i++) {
        struct node *key = gc_ephemeron_key(ephemerons[i]);
        struct node *value = gc_ephemeron_value(ephemerons[i]);
        if (i % 2 && !key && !value) {
            broken++;
            continue;
        }
        CHECK_NODE(key, i);
        CHECK_NODE(value, i + 1);
        CHECK(value->left == key);
    }
    CHECK_GE(broken, COUNT / 2 - STRAGGLERS);
}

static void make_unheld_ephemerons(void) {
    struct node **values = make_nodes(COUNT);
    for (size_t i = 0; i < COUNT; i++)
        CHECK(gc_ephemeron_new(targets[i], values[i]));
    weaks = watch(values, COUNT);
}

TEST(a_dead_ephemeron_holds_nothing) {
    targets = make_nodes(COUNT);
    elsewhere(make_unheld_ephemerons);
    gc_collect();
    CHECK_GE(count_cleared(weaks, COUNT), COUNT - STRAGGLERS);
}

static void give_young_values(void) {
    for (size_t i = 0; i < COUNT; i++)
        gc_write(ephemerons, &ephemerons[i], gc_ephemeron_new(targets[i % 10], make_list(i % 9)));
}

TEST(old_keys_keep_young_values) {
    targets = make_nodes(10);
    ephemerons = (void **)new_vector(COUNT);
    collect_every_way();
    elsewhere(give_young_values);
    age();
    for (size_t i = 0; i < COUNT; i++)
        check_list(gc_ephemeron_value(ephemerons[i]), i % 9);
}

static size_t chain_length;
static struct node *first_key;

// Each value is the next key. The order is shuffled, so no order of tracing is a good one.
static void make_chain(void) {
    struct node **keys = make_nodes(chain_length + 1);
    ephemerons = (void **)new_vector(chain_length);
    uint64_t random = 1;
    for (size_t i = 0; i < chain_length; i++) {
        size_t place = next_random(&random) % (i + 1);
        gc_write(ephemerons, &ephemerons[i], ephemerons[place]);
        gc_write(ephemerons, &ephemerons[place], gc_ephemeron_new(keys[i], keys[i + 1]));
    }
    first_key = keys[0];
}

static void check_chain(void) {
    CHECK_NODE(first_key, 0);
    for (size_t i = 0; i < chain_length; i++) {
        struct node *key = gc_ephemeron_key(ephemerons[i]);
        CHECK(key);
        CHECK_NODE(gc_ephemeron_value(ephemerons[i]), key->value + 1);
    }
}

// Quadratic work on a million would run for hours. scaling/ counts the instructions.
// run: args=1000000 | stress check args=2000 | pause check parallel args=10000
TEST(a_chain_of_ephemerons) {
    chain_length = atol(test_argv[2]);
    elsewhere(make_chain);
    gc_collect();
    elsewhere(check_chain);
    first_key = NULL;
    scrub_stack();
    gc_collect();
    for (size_t i = 0; i < chain_length; i++)
        CHECK(!gc_ephemeron_value(ephemerons[i]));
}
