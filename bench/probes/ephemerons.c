/* Chains of ephemerons, in which each value is the next one's key and only the first key is held.
 * One chain is made and stored forwards, one backwards and one shuffled, so whichever way the
 * collector meets them, one is in its worst order. The runner counts instructions. */
#include "bench.h"

#include <stdlib.h>

enum { FORWARDS, BACKWARDS, SHUFFLED, ORDERS };

static gc_type key_type;

/* Fills `links`, and returns the first key. */
static __attribute__((noinline)) void *make_chain(void **links, long length, int order) {
    long *place = bench_checked(calloc(length + 1, sizeof *place));
    uint64_t seed = 1;
    for (long i = 0; i < length; i++) {
        long other = order == SHUFFLED ? (long)random_below(&seed, i + 1) : i;
        place[i] = place[other];
        place[other] = order == BACKWARDS ? length - 1 - i : i;
    }
    uint64_t **keys = bench_new_table(length + 1);
    for (long i = 0; i <= length; i++) {
        uint64_t *key = NEW(key_type);
        *key = i;
        gc_write(keys, &keys[i], key);
    }
    for (long i = 0; i < length; i++)
        gc_write(links, &links[i],
                 bench_checked(gc_ephemeron_new(keys[place[i]], keys[place[i] + 1])));
    /* A stale pointer to the table must not keep the keys, or there would be no chain to follow. */
    for (long i = 1; i <= length; i++)
        gc_write(keys, &keys[i], NULL);
    free(place);
    return keys[0];
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long length = bench_option("length", 0, 1000);
    bench_start();
    key_type = gc_define_struct("key", sizeof(uint64_t), NULL, 0);

    uint64_t sum = 0;
    for (int order = 0; order < ORDERS; order++) {
        void **links = bench_new_table(length + 1), *first = make_chain(links, length, order);
        gc_collect();
        for (long i = 0; i < length; i++) {
            const uint64_t *next = gc_ephemeron_value(links[i]);
            if (!next)
                bench_fail("a link of a live chain was cleared");
            sum = mix(sum, *next);
        }
        gc_keep_alive(first);
    }
    return bench_finish(sum);
}
