/* A server that replaces entries in a large table, and times every request. An entry is a tree of
 * records, each of which takes 64 bytes on either collector. A request reads one entry into a
 * reply, and replaces it. The table is replaced three times over, so the old generation fills and
 * is collected while the requests are timed. */
#include "bench.h"
#include "stalls.h"

enum { DEPTH = 3, RECORDS = (1 << DEPTH) - 1, RECORD_BYTES = 64 };

struct record {
    struct record *left, *right;
    uint64_t fields[5];
};

static gc_type record_type;

static struct record *new_record(struct record *left, struct record *right, uint64_t number) {
    struct record *record = NEW(record_type);
    record->left = left;
    record->right = right;
    for (size_t i = 0; i < COUNT(record->fields); i++)
        record->fields[i] = (uint16_t)(number + i);
    return record;
}

static struct record *new_entry(int depth, uint64_t number) {
    if (depth == 0)
        return NULL;
    struct record *left = new_entry(depth - 1, 2 * number);
    return new_record(left, new_entry(depth - 1, 2 * number + 1), number);
}

static struct record *reply_from(const struct record *record, struct record *reply) {
    if (!record)
        return reply;
    reply = new_record(NULL, reply, record->fields[0] + record->fields[4]);
    return reply_from(record->right, reply_from(record->left, reply));
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long size = (bench_option("megabytes", 40, 2) << 20) / (RECORDS * RECORD_BYTES + 8);
    long requests = size * bench_option("turnovers", 3, 3);
    bench_start();
    record_type =
        DEFINE_STRUCT(record, offsetof(struct record, left), offsetof(struct record, right));

    struct record **table = bench_new_table(size);
    for (long i = 0; i < size; i++)
        gc_write(table, &table[i], new_entry(DEPTH, i));

    uint64_t seed = 1, sum = 0;
    stalls_start();
    for (long i = 0; i < requests; i++) {
        struct record **slot = &table[random_below(&seed, size)];
        for (struct record *reply = reply_from(*slot, NULL); reply; reply = reply->right)
            sum = sum * 31 + reply->fields[1];
        gc_write(table, slot, new_entry(DEPTH, i));
        stalls_tick();
    }
    stalls_report();
    return bench_finish(sum);
}
