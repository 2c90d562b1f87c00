/* A mutable cache: a chained hash table that evicts its oldest entry. A miss computes a list of
 * rows and stores it, so entries outlive the nursery and then die, in middle age. Every request
 * also builds a reply, which dies at once. */
#include "bench.h"

struct row {
    struct row *next;
    uint64_t number;
};

struct entry {
    struct entry *chain, *younger;
    struct row *rows;
    uint64_t key, hits;
};

struct cache {
    struct entry **buckets, *oldest, *youngest;
    long size, capacity;
};

static gc_type row_type, entry_type;

static struct row *new_row(uint64_t number, struct row *next) {
    struct row *row = NEW(row_type);
    row->next = next;
    row->number = number;
    return row;
}

static struct entry **bucket_of(struct cache *cache, uint64_t key) {
    return &cache->buckets[(mix(0, key) >> 32) * cache->capacity >> 32];
}

static void evict(struct cache *cache) {
    struct entry *victim = cache->oldest, **link = bucket_of(cache, victim->key);
    void *holder = cache->buckets;
    for (; *link != victim; link = &(*link)->chain)
        holder = *link;
    gc_write(holder, link, victim->chain);
    cache->oldest = victim->younger;
    /* Or one stale pointer to it would keep every later entry, on any conservative collector. */
    gc_write(victim, &victim->younger, NULL);
    cache->size--;
}

static struct entry *fetch(struct cache *cache, uint64_t key) {
    struct entry **bucket = bucket_of(cache, key);
    for (struct entry *entry = *bucket; entry; entry = entry->chain)
        if (entry->key == key)
            return entry;

    struct row *rows = NULL;
    for (uint64_t i = 0; i < 2 + key % 8; i++)
        rows = new_row(key + i, rows);
    struct entry *entry = NEW(entry_type);
    entry->chain = *bucket;
    entry->rows = rows;
    entry->key = key;
    gc_write(cache->buckets, bucket, entry);
    if (cache->youngest)
        gc_write(cache->youngest, &cache->youngest->younger, entry);
    else
        cache->oldest = entry;
    cache->youngest = entry;
    if (++cache->size > cache->capacity)
        evict(cache);
    return entry;
}

static uint64_t serve(struct cache *cache, uint64_t key) {
    struct entry *entry = fetch(cache, key);
    entry->hits++;
    struct row *reply = NULL;
    for (struct row *row = entry->rows; row; row = row->next)
        reply = new_row(row->number, new_row(entry->hits, reply));
    uint64_t sum = 0;
    for (; reply; reply = reply->next)
        sum = sum * 31 + reply->number;
    return sum;
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long capacity = bench_option("entries", 100000, 2000);
    long requests = bench_option("requests", 1100000, 40000);
    bench_start();
    row_type = DEFINE_STRUCT(row, offsetof(struct row, next));
    entry_type = DEFINE_STRUCT(entry, offsetof(struct entry, chain),
                               offsetof(struct entry, younger), offsetof(struct entry, rows));

    struct cache cache = {.buckets = bench_new_table(capacity), .capacity = capacity};
    uint64_t seed = 1, sum = 0;
    for (long i = 0; i < requests; i++) {
        /* Half of the requests are for a few popular keys. */
        long range = random_below(&seed, 2) ? capacity / 64 + 1 : capacity * 8;
        sum = mix(sum, serve(&cache, random_below(&seed, range)));
    }
    bench_peak();
    return bench_finish(mix(sum, serve(&cache, 0)));
}
