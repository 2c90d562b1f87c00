/* Searches a binary search tree that was built in random order, before and after gc_collect. */
#include "bench.h"

enum { PASSES = 3 };

struct node {
    struct node *children[2];
    uint64_t key;
};

static gc_type node_type;

static struct node *new_node(uint64_t key) {
    struct node *node = NEW(node_type);
    node->key = key;
    return node;
}

/* Returns the node with the key, or else the one under which it would go. */
static struct node *find(struct node *node, uint64_t key) {
    while (node->key != key && node->children[key > node->key])
        node = node->children[key > node->key];
    return node;
}

static uint64_t time_searches(const char *name, struct node *root, long searches) {
    double times[PASSES];
    uint64_t seed = 2, sum = 0;
    for (int pass = 0; pass < PASSES; pass++) {
        uint64_t started = bench_now_ns();
        for (long i = 0; i < searches; i++)
            sum = mix(sum, find(root, random_below(&seed, UINT32_MAX))->key);
        times[pass] = (double)(bench_now_ns() - started) / searches;
    }
    bench_report(name, bench_median(times, PASSES));
    return sum;
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long size = bench_option("nodes", 1000000, 20000);
    long searches = bench_option("searches", 200000, 5000);
    bench_start();
    node_type = DEFINE_STRUCT(node, offsetof(struct node, children[0]),
                              offsetof(struct node, children[1]));

    uint64_t seed = 1;
    struct node *root = new_node(UINT32_MAX / 2);
    for (long i = 0; i < size; i++) {
        uint64_t key = random_below(&seed, UINT32_MAX);
        struct node *parent = find(root, key);
        if (parent->key != key)
            gc_write(parent, &parent->children[key > parent->key], new_node(key));
    }
    uint64_t before = time_searches("before_ns", root, searches);
    gc_collect();
    if (time_searches("after_ns", root, searches) != before)
        bench_fail("the collection changed the tree");
    return bench_finish(before);
}
