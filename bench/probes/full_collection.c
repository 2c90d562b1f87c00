/* How long a full collection of one large live tree takes. A node is 32 bytes with its header. */
#include "bench.h"

enum { NODE_BYTES = 32, COLLECTIONS = 7 };

struct node {
    struct node *left, *right;
    uint64_t size;
};

static gc_type node_type;

static struct node *build(uint64_t size) {
    if (size == 0)
        return NULL;
    struct node *left = build(size / 2), *right = build(size - 1 - size / 2);
    struct node *node = NEW(node_type);
    node->left = left;
    node->right = right;
    node->size = size;
    return node;
}

static uint64_t digest(const struct node *node) {
    return node ? mix(digest(node->left) + node->size, digest(node->right)) : 1;
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long megabytes = bench_option("megabytes", 160, 4);
    bench_start();
    node_type = DEFINE_STRUCT(node, offsetof(struct node, left), offsetof(struct node, right));

    struct node *tree = build((megabytes << 20) / NODE_BYTES);
    double times[COLLECTIONS];
    for (int i = 0; i < COLLECTIONS; i++) {
        uint64_t started = bench_now_ns();
        gc_collect();
        times[i] = (bench_now_ns() - started) / 1e6;
    }
    bench_report("collection_ms", bench_median(times, COLLECTIONS));
    return bench_finish(digest(tree));
}
