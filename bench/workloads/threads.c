/* Several threads serve requests. Each builds an expression tree and rewrites it, keeps some of
 * the results in a table of its own, and posts a few on a board that all of them read. */
#include "bench.h"

#include <pthread.h>

enum { DEPTH = 5, BOARD_SIZE = 1024 };

struct term {
    struct term *left, *right;
    uint64_t total; /* of the leaves below */
};

static gc_type term_type;
static long requests, sessions;
static struct term ***tables, **board;
static pthread_mutex_t board_lock = PTHREAD_MUTEX_INITIALIZER;

static struct term *new_term(struct term *left, struct term *right, uint64_t leaf) {
    struct term *term = NEW(term_type);
    term->left = left;
    term->right = right;
    term->total = left ? left->total + right->total : leaf;
    return term;
}

static struct term *parse(int depth, uint64_t *seed) {
    if (depth == 0)
        return new_term(NULL, NULL, random_below(seed, 1000));
    struct term *left = parse(depth - 1, seed);
    return new_term(left, parse(depth - 1, seed), 0);
}

static struct term *rewrite(const struct term *term, uint64_t bias) {
    if (!term->left)
        return new_term(NULL, NULL, term->total ^ bias);
    struct term *left = rewrite(term->right, bias);
    return new_term(left, rewrite(term->left, bias + 1), 0);
}

static uint64_t add_leaves(const struct term *term) {
    return term->left ? add_leaves(term->left) + add_leaves(term->right) : term->total;
}

/* Which post a thread gets depends on timing, so it is verified and left out of the checksum. */
static void exchange(struct term *post, long place) {
    pthread_mutex_lock(&board_lock);
    struct term *earlier = board[place];
    gc_write(board, &board[place], post);
    pthread_mutex_unlock(&board_lock);
    if (earlier && add_leaves(earlier) != earlier->total)
        bench_fail("a shared tree has changed");
}

static uint64_t serve(long index) {
    struct term **table = bench_new_table(sessions);
    gc_write(tables, &tables[index], table);
    uint64_t seed = index + 1, sum = 0;
    for (long i = 0; i < requests; i++) {
        struct term *result = rewrite(parse(DEPTH, &seed), i % 256);
        sum = mix(sum, result->total);
        if (i % 8 == 0) {
            struct term **slot = &table[random_below(&seed, sessions)];
            sum = mix(sum, *slot ? add_leaves(*slot) : 0);
            gc_write(table, slot, result);
        }
        if (i % 64 == 1)
            exchange(result, random_below(&seed, BOARD_SIZE));
    }
    return sum;
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long threads = bench_option("threads", 4, 4);
    requests = bench_option("requests", 85000, 2000);
    sessions = bench_option("sessions", 2000, 50);
    bench_start();
    term_type = DEFINE_STRUCT(term, offsetof(struct term, left), offsetof(struct term, right));
    tables = bench_new_table(threads);
    board = bench_new_table(BOARD_SIZE);

    uint64_t sum = bench_on_threads(threads, serve);
    bench_peak();
    return bench_finish(sum);
}
