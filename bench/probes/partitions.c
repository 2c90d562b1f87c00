/* A large stable catalogue beside sessions that die in middle age. With declared=1 the program says
 * which types each field holds, so the collector knows that the catalogue reaches no session. */
#include "stats.h"

enum { PRODUCT_BYTES = 40, LINES = 8 };

struct product {
    struct product *left, *right;
    uint64_t number, price;
};

struct line {
    struct line *next;
    struct product *product;
    uint64_t quantity;
};

static gc_type product_type, line_type, sessions_type;

static void declare(gc_type type, size_t offset, gc_type target) {
    if (gc_declare_field(type, offset, &target, 1) != 0)
        bench_fail(gc_last_error());
}

static void declare_fields(void) {
    declare(product_type, offsetof(struct product, left), product_type);
    declare(product_type, offsetof(struct product, right), product_type);
    declare(line_type, offsetof(struct line, next), line_type);
    declare(line_type, offsetof(struct line, product), product_type);
    declare(sessions_type, 0, line_type);
}

static struct product *new_catalogue(uint64_t first, uint64_t size) {
    if (size == 0)
        return NULL;
    struct product *left = new_catalogue(first, size / 2);
    struct product *right = new_catalogue(first + size / 2 + 1, size - 1 - size / 2);
    struct product *product = NEW(product_type);
    *product = (struct product){left, right, first + size / 2, first % 1000};
    return product;
}

static uint64_t digest(const struct product *product) {
    return product ? mix(digest(product->left) + product->number, digest(product->right)) : 1;
}

static struct line *new_session(struct product *product, uint64_t choices) {
    struct line *lines = NULL;
    for (int i = 0; i < LINES && product; i++, choices /= 2) {
        struct line *line = NEW(line_type);
        *line = (struct line){lines, product, choices % 16};
        lines = line;
        product = choices % 2 ? product->left : product->right;
    }
    return lines;
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long megabytes = bench_option("megabytes", 300, 4);
    long open = bench_option("open", 100000, 2000);
    long total = bench_option("sessions", 12000000, 60000);
    bool declared = bench_option("declared", 0, 0);
    bench_start();
    product_type =
        DEFINE_STRUCT(product, offsetof(struct product, left), offsetof(struct product, right));
    line_type = DEFINE_STRUCT(line, offsetof(struct line, next), offsetof(struct line, product));
    sessions_type = gc_define_array("sessions", sizeof(void *), OFFSETS(0), 1);
    if (declared)
        declare_fields();

    struct product *catalogue = new_catalogue(0, (megabytes << 20) / PRODUCT_BYTES);
    struct line **sessions = NEW_ARRAY(sessions_type, open);
    gc_stats before = current_stats();
    uint64_t seed = 1, sum = 0;
    for (long i = 0; i < total; i++) {
        struct line **slot = &sessions[i % open];
        for (const struct line *line = *slot; line; line = line->next)
            sum += line->quantity * line->product->price;
        gc_write(sessions, slot, new_session(catalogue, random_below(&seed, 1 << 20)));
    }
    gc_stats after = current_stats();
    bench_report("old_pause_ms", (after.old_pause_ns - before.old_pause_ns) / 1e6);
    bench_report("partition_collections", after.partition_collections);
    return bench_finish(mix(sum, digest(catalogue)));
}
