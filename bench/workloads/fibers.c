/* 100,000 fibers, as a server has connections: each keeps its session in variables on its own
 * stack, and most are idle. Nine messages in ten go to a small set that drifts. */
#include "bench.h"
#include "tasks.h"

enum { HISTORY = 4, BUSY = 256 };

struct item {
    struct item *next;
    uint64_t number;
};

static gc_type item_type;
static struct item *inbox;
static uint64_t reply;

static struct item *new_item(uint64_t number, struct item *next) {
    struct item *item = NEW(item_type);
    item->next = next;
    item->number = number;
    return item;
}

static struct item *first_items(const struct item *list, int count) {
    return list && count > 0 ? new_item(list->number, first_items(list->next, count - 1)) : NULL;
}

static uint64_t digest(const struct item *list) {
    uint64_t sum = 0;
    for (; list; list = list->next)
        sum = sum * 31 + list->number;
    return sum;
}

/* Returns the new history. Not inlined, so that a waiting fiber's frame holds no dead answer. */
static __attribute__((noinline)) struct item *respond(const struct item *history) {
    struct item *answer = NULL;
    for (const struct item *word = inbox; word; word = word->next)
        for (const struct item *past = history; past; past = past->next)
            answer = new_item(word->number ^ past->number, answer);
    reply = digest(answer);
    return new_item(reply % 1000003, first_items(history, HISTORY - 1));
}

static void connection(long index) {
    struct item *history = NULL;
    for (int i = 0; i < HISTORY; i++)
        history = new_item(index + i, history);
    for (;;) {
        task_wait();
        history = respond(history);
    }
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long fibers = bench_option("fibers", 100000, 1000);
    long messages = bench_option("messages", 120000, 10000);
    tasks_reserve(fibers);
    bench_start();
    item_type = DEFINE_STRUCT(item, offsetof(struct item, next));

    for (long i = 0; i < fibers; i++)
        task_spawn(i, connection);
    uint64_t seed = 1, sum = 0;
    for (long i = 0; i < messages; i++) {
        inbox = NULL;
        for (long words = 4 + random_below(&seed, 16); words > 0; words--)
            inbox = new_item(random_below(&seed, 1000), inbox);
        long range = random_below(&seed, 10) ? BUSY : fibers;
        task_resume((i / 64 + random_below(&seed, range)) % fibers);
        sum = mix(sum, reply);
    }
    bench_peak();
    return bench_finish(sum);
}
