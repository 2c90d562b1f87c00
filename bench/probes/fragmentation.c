/* Nine in ten old objects die at random, and the program goes on with other work. How much of the
 * space that they leave does the collector win back, without a full stop?
 *
 * The other work keeps little alive, and nothing calls for a collection. The space lost is what the
 * heap uses beyond the survivors; it is sampled during the work, and the least is reported. */
#include "stalls.h"
#include "stats.h"

enum { ITEM_BYTES = 64, GROUP = 64, RECENT = 4096, SAMPLE_EVERY = 1024 };

struct item {
    struct item *next;
    uint64_t fields[6];
};

static gc_type item_type;

static struct item *new_list(int length, uint64_t number) {
    struct item *list = NULL;
    while (length-- > 0) {
        struct item *item = NEW(item_type);
        item->next = list;
        item->fields[0] = number++;
        list = item;
    }
    return list;
}

/* Keeps the head, and each other item with the chance that makes one in ten. Returns how many. */
static long thin(struct item *kept, uint64_t *seed) {
    long count = 1;
    for (struct item *item = kept->next; item; item = item->next) {
        if (random_below(seed, 10 * (GROUP - 1)) < GROUP - 10) {
            gc_write(kept, &kept->next, item);
            kept = item;
            count++;
        }
    }
    gc_write(kept, &kept->next, NULL);
    return count;
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long groups = (bench_option("megabytes", 200, 4) << 20) / (GROUP * ITEM_BYTES);
    long requests = bench_option("requests", 4000000, 50000);
    bench_start();
    item_type = DEFINE_STRUCT(item, offsetof(struct item, next));

    struct item **table = bench_new_table(groups), **recent = bench_new_table(RECENT);
    for (long i = 0; i < groups; i++)
        gc_write(table, &table[i], new_list(GROUP, i));
    gc_collect();
    uint64_t seed = 1, sum = 0;
    double live = groups * sizeof *table;
    for (long i = 0; i < groups; i++)
        live += thin(table[i], &seed) * ITEM_BYTES;

    gc_stats before = current_stats();
    double least = before.used_bytes;
    stalls_start();
    for (long i = 0; i < requests; i++) {
        gc_write(recent, &recent[i % RECENT], new_list(4, i));
        if (i % SAMPLE_EVERY == 0 && current_stats().used_bytes < least)
            least = current_stats().used_bytes;
        stalls_tick();
    }
    stalls_report();
    gc_stats after = current_stats();
    bench_report("lost_before", before.used_bytes - live);
    bench_report("lost_after", least - live);
    bench_report("full_stops", after.major_collections - before.major_collections);

    for (long i = 0; i < groups; i++)
        for (const struct item *item = table[i]; item; item = item->next)
            sum = mix(sum, item->fields[0]);
    return bench_finish(sum);
}
