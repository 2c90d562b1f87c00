/* A large live graph that is written at random. Each step walks from a random vertex and records
 * its trail, gives the vertex where it ends a new label, and points one edge somewhere else. So
 * old objects all over the heap keep gaining pointers to young ones. */
#include "bench.h"

enum { EDGES = 4, WALK = 3 };

struct label {
    uint64_t weight, stamp;
};

struct vertex {
    struct vertex *edges[EDGES];
    struct label *label;
    uint64_t number;
};

struct trail {
    struct trail *previous;
    struct vertex *vertex;
};

static gc_type label_type, vertex_type, trail_type;

static void relabel(struct vertex *vertex, uint64_t weight, uint64_t stamp) {
    struct label *label = NEW(label_type);
    label->weight = weight;
    label->stamp = stamp;
    gc_write(vertex, &vertex->label, label);
}

static struct trail *extend(struct trail *previous, struct vertex *vertex) {
    struct trail *trail = NEW(trail_type);
    trail->previous = previous;
    trail->vertex = vertex;
    return trail;
}

static uint64_t step(struct vertex *start, uint64_t *seed, uint64_t stamp) {
    /* The trail holds each vertex on the way, and the neighbours that it passed. */
    struct trail *trail = NULL;
    struct vertex *at = start;
    uint64_t weight = 0;
    for (int hop = 0; hop < WALK; hop++) {
        for (int edge = 0; edge < EDGES; edge++)
            trail = extend(trail, at->edges[edge]);
        weight = mix(weight, at->number);
        at = at->edges[random_below(seed, EDGES)];
    }
    relabel(at, mix(weight, start->label->weight), stamp);

    for (long back = random_below(seed, EDGES); back > 0; back--)
        trail = trail->previous;
    gc_write(trail->vertex, &trail->vertex->edges[random_below(seed, EDGES)], start);
    return weight;
}

int main(int argc, char **argv) {
    bench_init(argc, argv);
    long size = bench_option("vertices", 400000, 5000);
    long steps = bench_option("steps", 600000, 40000);
    bench_start();
    label_type = gc_define_struct("label", sizeof(struct label), NULL, 0);
    vertex_type =
        DEFINE_STRUCT(vertex, offsetof(struct vertex, edges[0]), offsetof(struct vertex, edges[1]),
                      offsetof(struct vertex, edges[2]), offsetof(struct vertex, edges[3]),
                      offsetof(struct vertex, label));
    trail_type =
        DEFINE_STRUCT(trail, offsetof(struct trail, previous), offsetof(struct trail, vertex));

    struct vertex **graph = bench_new_table(size);
    uint64_t seed = 1, sum = 0;
    for (long i = 0; i < size; i++) {
        struct vertex *vertex = NEW(vertex_type);
        vertex->number = i;
        relabel(vertex, i, 0);
        gc_write(graph, &graph[i], vertex);
    }
    for (long i = 0; i < size; i++)
        for (int edge = 0; edge < EDGES; edge++)
            gc_write(graph[i], &graph[i]->edges[edge], graph[random_below(&seed, size)]);

    for (long i = 0; i < steps; i++)
        sum = mix(sum, step(graph[random_below(&seed, size)], &seed, i));
    bench_peak();
    for (long i = 0; i < size; i++)
        sum = mix(sum, graph[i]->label->weight + graph[i]->label->stamp);
    return bench_finish(sum);
}
