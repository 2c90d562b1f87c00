/* Heaps of known shapes, for test_snapshot.py. The first argument names the scene. */
#include <pinfold.h>

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#define APART __attribute__((noinline))
#define CHECK(condition) ((condition) ? (void)0 : failed(#condition))

struct link {
    struct link *next;
    void *other;
};

static struct link *kept, *later, *oddly_named;
static void **volatile untyped;
static void *weak, *ephemeron, *orphaned;
static pthread_barrier_t barrier;

static void failed(const char *condition) {
    fprintf(stderr, "%s: %s\n", condition, gc_last_error());
    exit(1);
}

static gc_type type(const char *name) {
    return gc_define_struct(name, sizeof(struct link), (size_t[]){0, sizeof(void *)}, 2);
}

static APART struct link *make_list(gc_type of, long length) {
    struct link *list = NULL;
    while (length-- > 0) {
        struct link *link = gc_new(of);
        link->next = list;
        list = link;
    }
    return list;
}

static APART void wait_in_frame(void) {
    struct link *volatile held = make_list(type("in a thread"), 3);
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    CHECK(held->next);
}

static void *thread(void *unused) {
    wait_in_frame();
    return unused;
}

static APART void build(void) {
    kept = make_list(type("kept"), 1000);
    oddly_named = make_list(type("a\"b\nc\\\xff\xc3\xa9"), 1);
    untyped = gc_alloc(64);
    untyped[2] = strcpy(gc_alloc_atomic(32), "some \"text\"");
    weak = gc_weak_new(kept->next);
    ephemeron = gc_ephemeron_new(kept, make_list(type("value"), 1));
    CHECK(gc_handle_new(make_list(type("handled"), 2)));
    /* More than the tracer's stack holds. */
    enum { WIDE = 20000 };
    void **wide = gc_new_array(gc_define_array("wide", sizeof(void *), (size_t[]){0}, 1), WIDE);
    gc_type leaf = type("leaf");
    for (int i = 0; i < WIDE; i++)
        gc_write(wide, &wide[i], make_list(leaf, 2));
    orphaned = wide;
}

static APART void take_from_frame(const char *path) {
    struct link *volatile held = make_list(type("in main"), 2);
    CHECK(gc_snapshot(path) == 0);
    CHECK(held->next);
}

static void shapes(const char *path) {
    pthread_t other;
    build();
    pthread_barrier_init(&barrier, NULL, 2);
    CHECK(pthread_create(&other, NULL, thread, NULL) == 0);
    pthread_barrier_wait(&barrier);
    take_from_frame(path);
    pthread_barrier_wait(&barrier);
    pthread_join(other, NULL);
    CHECK(oddly_named && weak && ephemeron && orphaned);
}

static APART size_t hidden_addresses(void) {
    size_t sum = 0;
    for (struct link *link = kept; link; link = link->next)
        sum = sum * 31 + ~(size_t)link;
    return sum;
}

static APART void replace_untyped(void) {
    for (int i = 0; i < 100; i++)
        untyped[i] = NULL;
    gc_collect();
    for (int i = 0; i < 100; i++)
        untyped[i] = gc_alloc_atomic(48);
}

/* Between the two, `kept` moves, the atomic objects are replaced, and `later` is made. */
static void twice(const char *first, const char *second, int is_private) {
    gc_type garbage = type("garbage");
    untyped = gc_alloc(100 * sizeof(void *));
    replace_untyped();
    if (is_private)
        gc_private_nursery(1);
    struct link *volatile held = make_list(type("held"), 200);
    kept = gc_share(make_list(type("kept"), 1000));
    size_t before = hidden_addresses();
    CHECK(gc_snapshot(first) == 0);
    gc_stats stats = {.struct_size = sizeof stats};
    while (is_private && gc_get_stats(&stats) == 0 && stats.private_collections < 2)
        make_list(garbage, 1000);
    replace_untyped();
    later = gc_share(make_list(type("later"), 500));
    CHECK(hidden_addresses() != before);
    CHECK(gc_snapshot(second) == 0);
    CHECK(held && later);
}

static long peak_kb(void) {
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return usage.ru_maxrss;
}

/* Prints what gc_snapshot says, and how far it raised the peak of memory, in bytes an object. */
static void many(const char *path, long count, long file_limit) {
    kept = make_list(type("kept"), count);
    if (file_limit)
        CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){file_limit, file_limit}) == 0);
    long before = peak_kb();
    if (gc_snapshot(path) == 0)
        printf("%ld\n", (peak_kb() - before) * 1024 / count);
    else
        printf("%s\n", gc_last_error());
    CHECK(kept);
}

/* Collects for each line of its input, and then says so. */
static void serve(void) {
    kept = make_list(type("kept"), 1000);
    char line[16];
    do {
        gc_collect();
        puts("ready");
        fflush(stdout);
    } while (fgets(line, sizeof line, stdin));
    CHECK(kept);
}

int main(int argc, char **argv) {
    CHECK(argc >= 2 && gc_snapshot(NULL) == -1);
    if (strcmp(argv[1], "shapes") == 0)
        shapes(argv[2]);
    else if (strcmp(argv[1], "twice") == 0)
        twice(argv[2], argv[3], argc > 4);
    else if (strcmp(argv[1], "many") == 0)
        many(argv[2], atol(argv[3]), atol(argv[4]));
    else
        serve();
    return 0;
}
