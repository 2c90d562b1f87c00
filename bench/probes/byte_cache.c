/* A cache whose bytes are nearly all in values with no pointers, which are replaced at random. A
 * major collection has little to trace here, so the heap needs little room. */
#include "bench.h"

#include <string.h>

struct entry {
    char *value;
    size_t length;
};

static gc_type entry_type, bytes_type;

static struct entry *new_entry(size_t length, uint64_t number) {
    char *value = memset(NEW_ARRAY(bytes_type, length), (int)number, length);
    struct entry *entry = NEW(entry_type);
    entry->value = value;
    entry->length = length;
    return entry;
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long mean = bench_option("bytes", 1000, 1000);
    long size = (bench_option("megabytes", 100, 2) << 20) / mean;
    bench_start();
    entry_type = DEFINE_STRUCT(entry, offsetof(struct entry, value));
    bytes_type = gc_define_array("bytes", 1, NULL, 0);

    struct entry **table = bench_new_table(size);
    uint64_t seed = 1, sum = 0;
    for (long i = 0; i < 6 * size; i++) {
        struct entry **slot = &table[i < size ? i : (long)random_below(&seed, size)];
        if (*slot)
            sum = mix(sum, (uint64_t)(*slot)->value[(*slot)->length - 1]);
        gc_write(table, slot, new_entry(mean / 2 + random_below(&seed, mean), i));
    }
    return bench_finish(sum);
}
