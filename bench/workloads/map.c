/* A persistent map: an AVL tree in which every update copies its path. The last few snapshots are
 * kept, and are read after the map has moved on. */
#include "bench.h"

enum { SNAPSHOTS = 16, SNAPSHOT_EVERY = 2048 };

struct map {
    struct map *left, *right;
    uint32_t key, height;
    uint64_t value;
};

static gc_type map_type;

static uint32_t height(const struct map *map) { return map ? map->height : 0; }

static struct map *join(struct map *left, uint32_t key, uint64_t value, struct map *right) {
    struct map *map = NEW(map_type);
    map->left = left;
    map->right = right;
    map->key = key;
    map->height = 1 + (height(left) > height(right) ? height(left) : height(right));
    map->value = value;
    return map;
}

/* A copy of `entry` between other children. */
static struct map *between(struct map *left, const struct map *entry, struct map *right) {
    return join(left, entry->key, entry->value, right);
}

static struct map *balance(struct map *left, const struct map *entry, struct map *right) {
    if (height(left) > height(right) + 1) {
        struct map *inner = left->right;
        if (height(left->left) >= height(inner))
            return between(left->left, left, between(inner, entry, right));
        return between(between(left->left, left, inner->left), inner,
                       between(inner->right, entry, right));
    }
    if (height(right) > height(left) + 1) {
        struct map *inner = right->left;
        if (height(right->right) >= height(inner))
            return between(between(left, entry, inner), right, right->right);
        return between(between(left, entry, inner->left), inner,
                       between(inner->right, right, right->right));
    }
    return between(left, entry, right);
}

static struct map *put(struct map *map, uint32_t key, uint64_t value) {
    if (!map)
        return join(NULL, key, value, NULL);
    if (key < map->key)
        return balance(put(map->left, key, value), map, map->right);
    if (key > map->key)
        return balance(map->left, map, put(map->right, key, value));
    return join(map->left, key, value, map->right);
}

static uint64_t get(const struct map *map, uint32_t key) {
    while (map && map->key != key)
        map = key < map->key ? map->left : map->right;
    return map ? map->value : 0;
}

static uint64_t digest(const struct map *map) {
    return map ? mix(mix(digest(map->left), map->value), digest(map->right)) : 1;
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long keys = bench_option("keys", 100000, 2000);
    long updates = bench_option("updates", 550000, 30000);
    bench_start();
    map_type = DEFINE_STRUCT(map, offsetof(struct map, left), offsetof(struct map, right));

    struct map *map = NULL, **snapshots = bench_new_table(SNAPSHOTS);
    uint64_t seed = 1, sum = 0;
    for (long i = 0; i < updates; i++) {
        uint32_t key = random_below(&seed, keys);
        map = put(map, key, i);
        if (i % 16 == 0)
            sum = mix(sum, get(snapshots[random_below(&seed, SNAPSHOTS)], key));
        if (i % SNAPSHOT_EVERY == 0)
            gc_write(snapshots, &snapshots[i / SNAPSHOT_EVERY % SNAPSHOTS], map);
    }
    bench_peak();
    return bench_finish(mix(mix(sum, digest(snapshots[0])), digest(map)));
}
