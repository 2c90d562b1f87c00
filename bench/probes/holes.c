/* How much to-space a parallel collection leaves unused. The heap is a tree of nodes with payloads
 * of mixed sizes, all of it young, so that the one collection copies all of it. */
#include "stats.h"

struct node {
    struct node *left, *right;
    uint64_t *payload;
};

static gc_type node_type, payload_type;

static struct node *build(int depth, uint64_t *seed) {
    if (depth == 0)
        return NULL;
    struct node *left = build(depth - 1, seed), *right = build(depth - 1, seed);
    size_t words = 1 + random_below(seed, random_below(seed, 16) ? 16 : 256);
    uint64_t *payload = NEW_ARRAY(payload_type, words);
    payload[words - 1] = *seed;
    struct node *node = NEW(node_type);
    *node = (struct node){left, right, payload};
    return node;
}

static uint64_t digest(const struct node *node) {
    if (!node)
        return 1;
    uint64_t last = node->payload[gc_array_length(node->payload) - 1];
    return mix(digest(node->left) + last, digest(node->right));
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    int depth = bench_option("depth", 19, 14);
    bench_start();
    node_type = DEFINE_STRUCT(node, offsetof(struct node, left), offsetof(struct node, right),
                              offsetof(struct node, payload));
    payload_type = gc_define_array("payload", sizeof(uint64_t), NULL, 0);

    uint64_t seed = 1;
    gc_disable();
    struct node *tree = build(depth, &seed);
    gc_stats before = current_stats();
    gc_collect();
    gc_stats after = current_stats();
    gc_enable();
    bench_report("moved_bytes", after.copied_bytes - before.copied_bytes);
    bench_report("hole_bytes", after.fragmented_bytes);
    return bench_finish(digest(tree));
}
