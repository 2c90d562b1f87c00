/* What regions cost: the memory of many small ones, and the time to close a short-lived one beside
 * a heap of some size. With untyped=1 that heap is untyped. */
#include "bench.h"

enum { NODE_BYTES = 32, SIZES = 16, CLOSES = 31, FINALIZABLE = 100 };

struct node {
    struct node *left, *right;
    uint64_t size;
};

static gc_type node_type;
static struct node *volatile result;
static uint64_t finalized;

static struct node *build(uint64_t size, bool untyped) {
    if (size == 0)
        return NULL;
    struct node *left = build(size / 2, untyped), *right = build(size - 1 - size / 2, untyped);
    struct node *node = untyped ? bench_checked(gc_alloc(sizeof *node)) : NEW(node_type);
    *node = (struct node){left, right, size};
    return node;
}

static uint64_t digest(const struct node *node) {
    return node ? mix(digest(node->left) + node->size, digest(node->right)) : 1;
}

static gc_region enter_new_region(void) {
    gc_region region = gc_region_new("script", 0);
    if (!region)
        bench_fail(gc_last_error());
    gc_region_enter(region);
    return region;
}

/* Each holds some tagged objects, and untyped ones of many sizes. */
static double bytes_for_each_of(long count) {
    void **table = bench_new_table(count * (SIZES + 1)), **slot = table;
    gc_collect();
    double before = bench_resident_bytes();
    for (long i = 0; i < count; i++) {
        enter_new_region();
        gc_write(table, slot++, build(20, false));
        for (size_t size = 1; size <= SIZES; size++)
            gc_write(table, slot++, bench_checked(gc_alloc(16 * size)));
    }
    gc_region_enter(0);
    gc_collect();
    double after = bench_resident_bytes();
    gc_keep_alive(table);
    return (after - before) / count;
}

static void count_finalizer(void *object, void *data) {
    (void)object, (void)data;
    finalized++;
}

/* A megabyte of objects of both sorts, which live through two collections, and a small result. */
static __attribute__((noinline)) void run_script(void) {
    struct node *tagged = build((512 << 10) / NODE_BYTES, false);
    struct node *untyped = build((512 << 10) / NODE_BYTES, true);
    gc_collect_minor();
    gc_collect_minor();
    for (int i = 0; i < FINALIZABLE; i++)
        gc_set_finalizer(NEW(node_type), count_finalizer, NULL, PINFOLD_QUEUED);
    result = build(10, false);
    gc_keep_alive(tagged);
    gc_keep_alive(untyped);
}

static double milliseconds_to_close(void) {
    double times[CLOSES];
    for (int i = 0; i < CLOSES; i++) {
        gc_region region = enter_new_region();
        run_script();
        gc_region_enter(0);
        uint64_t started = bench_now_ns();
        if (gc_region_close(region) < 0)
            bench_fail(gc_last_error());
        times[i] = (bench_now_ns() - started) / 1e6;
    }
    return bench_median(times, CLOSES);
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long megabytes = bench_option("megabytes", 16, 4), count = bench_option("count", 0, 0);
    bool untyped = bench_option("untyped", 0, 0);
    bench_start();
    node_type = DEFINE_STRUCT(node, offsetof(struct node, left), offsetof(struct node, right));
    if (count) {
        bench_report("bytes_each", bytes_for_each_of(count));
        return bench_finish(count);
    }
    struct node *rest = build((megabytes << 20) / NODE_BYTES, untyped);
    gc_collect();
    bench_report("close_ms", milliseconds_to_close());
    if (finalized < CLOSES * FINALIZABLE / 2)
        bench_fail("the finalizers have not run");
    return bench_finish(mix(digest(rest), digest(result)));
}
