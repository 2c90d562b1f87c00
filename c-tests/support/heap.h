// Objects and collections for tests that are written in the native calls.
#ifndef PINFOLD_TEST_HEAP_H
#define PINFOLD_TEST_HEAP_H

#include "test.h"
#include <pinfold.h>
#include <stddef.h>

// The call fails, and the reason that it leaves has these words in it.
#define CHECK_REFUSED(failed, words)                                           \
    do {                                                                       \
        CHECK(failed);                                                         \
        if (!strcasestr(gc_last_error(), words))                               \
            FAIL("the reason \"%s\" lacks \"%s\"", gc_last_error(), words);    \
    } while (0)

#define WRITE(object, field, value) gc_write((object), &(object)->field, (value))

// A conservative collector may keep a few objects of a batch through stale words.
#define STRAGGLERS 8

// Whether `api=boehm` has put over_boehm.c between the test and the collector.
#ifndef THROUGH_BOEHM
#define THROUGH_BOEHM 0
#endif

static inline int stressed(void) { return getenv("PINFOLD_STRESS") != NULL; }

// An amount of work that takes about as long with PINFOLD_STRESS as without.
static inline size_t scaled(size_t amount) { return stressed() ? amount / 32 + 1 : amount; }

static inline gc_stats stats(void) {
    gc_stats result = {.struct_size = sizeof result};
    CHECK_EQ(gc_get_stats(&result), 0);
    return result;
}

struct node {
    struct node *left, *right;
    uint64_t value, seal;
};

// A node and its header, or the size class that a padded node falls in.
enum { NODE_FOOTPRINT = THROUGH_BOEHM ? 48 : 40 };

static const size_t node_offsets[] = {offsetof(struct node, left), offsetof(struct node, right)};
static gc_type the_node_type, the_vector_type, the_bytes_type;

static inline void define_common_types(void) {
    the_node_type = gc_define_struct("node", sizeof(struct node), node_offsets, 2);
    the_vector_type = gc_define_array("vector", sizeof(void *), node_offsets, 1);
    the_bytes_type = gc_define_array("bytes", 1, NULL, 0);
    CHECK(the_node_type && the_vector_type && the_bytes_type);
}

// Types are defined on first use, since a program that has none takes other paths.
static inline gc_type common_type(const gc_type *type) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, define_common_types);
    return *type;
}
static inline gc_type node_type(void) { return common_type(&the_node_type); }
static inline gc_type vector_type(void) { return common_type(&the_vector_type); }
static inline gc_type bytes_type(void) { return common_type(&the_bytes_type); }

static inline struct node *sealed(struct node *node, uint64_t value) {
    if (!node)
        FAIL("allocation failed: %s", gc_last_error());
    CHECK(!node->left && !node->right && !node->value && !node->seal);
    node->value = value;
    node->seal = ~value;
    return node;
}

static inline struct node *new_node(uint64_t value) { return sealed(gc_new(node_type()), value); }

static inline struct node *new_untyped_node(uint64_t value) {
    return sealed(gc_alloc(sizeof(struct node)), value);
}

static inline struct node **new_vector(size_t length) {
    struct node **vector = gc_new_array(vector_type(), length);
    CHECK(vector);
    return vector;
}

#define CHECK_NODE(expression, wanted)                                                     \
    do {                                                                                   \
        const struct node *node_ = (expression);                                           \
        uint64_t wanted_ = (wanted);                                                       \
        if (!node_)                                                                        \
            FAIL("%s is null, not node %lu", #expression, wanted_);                        \
        if (node_->value != wanted_ || node_->seal != ~wanted_)                            \
            FAIL("%s at %p holds %#lx and %#lx, and is not node %lu", #expression,         \
                 (const void *)node_, node_->value, node_->seal, wanted_);                 \
    } while (0)

// A vector whose element i is node i.
static NOINLINE struct node **make_nodes(size_t count) {
    struct node **vector = new_vector(count);
    for (size_t i = 0; i < count; i++)
        gc_write(vector, &vector[i], new_node(i));
    return vector;
}

static NOINLINE void check_nodes(struct node **vector, size_t count) {
    for (size_t i = 0; i < count; i++)
        CHECK_NODE(vector[i], i);
}

// Nodes length - 1 down to 0, linked through `left` by plain initialising stores.
static inline struct node *make_list_of(struct node *(*make)(uint64_t), size_t length) {
    struct node *list = NULL;
    for (size_t i = 0; i < length; i++) {
        struct node *node = make(i);
        node->left = list;
        list = node;
    }
    return list;
}

static NOINLINE struct node *make_list(size_t length) { return make_list_of(new_node, length); }

static NOINLINE struct node *make_untyped_list(size_t length) {
    return make_list_of(new_untyped_node, length);
}

static NOINLINE void check_list(const struct node *list, size_t length) {
    for (; length > 0; list = list->left)
        CHECK_NODE(list, --length);
    CHECK(!list);
}

// The parent comes first, so collections fall between its allocation and its plain stores.
static NOINLINE struct node *make_tree(int depth) {
    struct node *node = new_node(depth);
    if (depth > 0) {
        node->left = make_tree(depth - 1);
        node->right = make_tree(depth - 1);
    }
    return node;
}

static NOINLINE void check_tree(const struct node *node, int depth) {
    CHECK_NODE(node, depth);
    if (depth > 0) {
        check_tree(node->left, depth - 1);
        check_tree(node->right, depth - 1);
    }
}

// Garbage of both sorts, which overwrites whatever was freed by mistake.
static NOINLINE void churn(size_t bytes) {
    for (size_t i = scaled(bytes) / 160; i > 0; i--) {
        keep(new_node(0xdead));
        keep(new_node(0xdead));
        keep(new_node(0xdead));
        keep(new_untyped_node(0xdead));
    }
}

// Enough minor collections to take a new object into the old generation.
static NOINLINE void age(void) {
    for (int i = 0; i < 4; i++) {
        scrub_stack();
        gc_collect_minor();
        churn(64 * KIB);
    }
}

static NOINLINE void collect_every_way(void) {
    age();
    scrub_stack();
    gc_collect();
    churn(256 * KIB);
}

static inline void *call_body(void *body) {
    ((void (*)(void))body)();
    return NULL;
}

// Runs body on a thread that then ends, so that it leaves no stale word on any stack.
static inline void elsewhere(void (*body)(void)) { join_thread(start_thread(call_body, body)); }

static NOINLINE size_t count_cleared(void **weaks, size_t count) {
    size_t cleared = 0;
    for (size_t i = 0; i < count; i++)
        cleared += gc_weak_get(weaks[i]) == NULL;
    return cleared;
}

// Weak references to the elements of a vector.
static NOINLINE void **watch(struct node **vector, size_t count) {
    void **weaks = (void **)new_vector(count);
    for (size_t i = 0; i < count; i++)
        gc_write(weaks, &weaks[i], gc_weak_new(vector[i]));
    return weaks;
}

// Where the elements of a vector are now, in memory that is no root.
static NOINLINE uintptr_t *addresses_of(struct node **vector, size_t count) {
    uintptr_t *addresses = malloc(count * sizeof *addresses);
    CHECK(addresses);
    for (size_t i = 0; i < count; i++)
        addresses[i] = hide(vector[i]);
    return addresses;
}

static NOINLINE size_t count_moved(struct node **vector, const uintptr_t *addresses, size_t count) {
    size_t moved = 0;
    for (size_t i = 0; i < count; i++)
        moved += hide(vector[i]) != addresses[i];
    return moved;
}

static NOINLINE void clear_vector(struct node **vector, size_t count) {
    for (size_t i = 0; i < count; i++)
        gc_write(vector, &vector[i], NULL);
}

// A thread that allocates and collects until it is told to stop.
static struct {
    pthread_t thread;
    int stop, rounds;
} background;

static inline void *collect_until_stopped(void *unused) {
    while (!stage_of(&background.stop)) {
        churn(32 * KIB);
        if (stage_of(&background.rounds) % 4 == 3)
            gc_collect();
        else
            gc_collect_minor();
        advance(&background.rounds);
        usleep(100);
    }
    return unused;
}

static inline void start_collecting(void) {
    background.stop = background.rounds = 0;
    background.thread = start_thread(collect_until_stopped, NULL);
}

static inline int background_rounds(void) { return stage_of(&background.rounds); }

static inline void stop_collecting(void) {
    advance(&background.stop);
    join_thread(background.thread);
}

static inline void check_exits_cleanly(pid_t child) {
    int status;
    CHECK(child > 0);
    CHECK_EQ(waitpid(child, &status, 0), child);
    CHECK_EQ(status, 0);
}

// Polls for something that another thread brings about. The limit only turns a hang into a message.
#define EVENTUALLY(condition)                          \
    for (int polls_ = 0; !(condition); polls_++) {     \
        if (polls_ == 30000)                           \
            FAIL("never came true: %s", #condition);   \
        usleep(1000);                                  \
    }

#endif
