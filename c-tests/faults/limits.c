// Limits of size, of count and of the process.
// run: plain | api=boehm
#include "coroutine.h"
#include "heap.h"
#include <limits.h>
#include <sys/resource.h>
#include <time.h>

enum { LONG_LIST = 10000000 };
static struct node *list;

static void *collect_twice(void *unused) {
    gc_collect_minor();
    gc_collect();
    return unused;
}

static pthread_t start_small_thread(void *(*body)(void *), void *argument) {
    pthread_attr_t attributes;
    pthread_t thread;
    size_t least = PTHREAD_STACK_MIN;
    pthread_attr_init(&attributes);
    CHECK_EQ(pthread_attr_setstacksize(&attributes, least > 64 * KIB ? least : 64 * KIB), 0);
    CHECK_EQ(pthread_create(&thread, &attributes, body, argument), 0);
    return thread;
}

TEST(ten_million_nodes_from_a_small_stack) {
    struct node *untyped = make_untyped_list(LONG_LIST / 10);
    list = make_list(LONG_LIST);
    join_thread(start_small_thread(collect_twice, NULL));
    check_list(list, LONG_LIST);
    check_list(untyped, LONG_LIST / 10);
}

static void *work_on_small_stack(void *unused) {
    CHECK_EQ(gc_private_nursery(1), 0);
    list = gc_share(make_list(scaled(50000)));
    collect_twice(NULL);
    check_list(list, scaled(50000));
    return unused;
}

// Through Boehm's interface the collector starts on that stack too.
// run: check | stress check | pause check | api=boehm pause check
TEST(every_mode_fits_a_small_stack) { join_thread(start_small_thread(work_on_small_stack, NULL)); }

TEST(impossible_sizes_give_null_at_once) {
    const size_t sizes[] = {SIZE_MAX,         SIZE_MAX - 7,     SIZE_MAX - 16,  SIZE_MAX - 4096,
                            SIZE_MAX / 2,     SIZE_MAX / 2 + 1, SIZE_MAX / 8 + 1, SIZE_MAX / 24 + 1,
                            (size_t)1 << 48};
    gc_type triples = gc_define_array("triples", 24, NULL, 0);
    struct node *old = new_untyped_node(1), **nodes = make_nodes(3);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        CHECK(!gc_alloc(sizes[i]) && !gc_alloc_atomic(sizes[i]));
        CHECK(!gc_alloc_aligned(4096, sizes[i]) && !gc_realloc(old, sizes[i]));
        CHECK(!gc_new_array(vector_type(), sizes[i]) && !gc_new_array(triples, sizes[i]));
        CHECK(!gc_new_array(bytes_type(), sizes[i]) && !(gc_new_array)(triples, sizes[i]));
        if (!THROUGH_BOEHM)
            CHECK(!gc_alloc_atomic_aligned(64, sizes[i]) && !gc_resize_array(nodes, sizes[i]));
        CHECK(*gc_last_error());
    }
    CHECK_EQ(stats().collections, 0);
    collect_every_way();
    CHECK_NODE(old, 1);
    check_nodes(nodes, 3);
}

enum { MANY = 100000 };

TEST(many_root_ranges) {
    struct node **slots = calloc(2 * MANY, sizeof *slots);
    for (size_t i = 0; i < MANY; i++) {
        CHECK_EQ(gc_register_roots(&slots[2 * i], sizeof *slots), 0);
        CHECK_EQ(gc_register_precise_roots(&slots[2 * i + 1], 1, 0), 0);
        slots[2 * i] = new_node(2 * i);
        slots[2 * i + 1] = new_node(2 * i + 1);
    }
    collect_every_way();
    check_nodes(slots, 2 * MANY);
    for (size_t i = 0; i < MANY; i++) {
        CHECK_EQ(gc_unregister_roots(&slots[2 * i], sizeof *slots), 0);
        CHECK_EQ(gc_unregister_precise_roots(&slots[2 * i + 1]), 0);
    }
}

TEST(many_types) {
    for (size_t i = 0; i < MANY; i++) {
        gc_type type = gc_define_struct("one of many", sizeof *list, node_offsets, 2);
        struct node *node = sealed(gc_new(type), i);
        node->left = list;
        list = node;
    }
    collect_every_way();
    check_list(list, MANY);
}

static void hold_a_node(struct coroutine *self) {
    struct node *node = self->data;
    uint64_t value = node->value;
    yield(self);
    CHECK_NODE(node, value);
}

TEST(many_fibers) {
#ifdef TARGET_MUSL // A switch that must map memory for a list goes a little deeper than 2 KiB there.
    enum { STACK = 4096 };
#else
    enum { STACK = 2048 };
#endif
    struct coroutine **coroutines = malloc(MANY * sizeof *coroutines);
    // The first one resolves the lazily bound symbols, which takes more stack than the rest have.
    // No collection stops these stacks, and they allocate nothing, so they can be tiny.
    for (size_t i = 0; i < MANY; i++) {
        size_t size = i ? STACK : 128 * KIB;
        coroutines[i] = coroutine_on(malloc(size), size, hold_a_node, new_node(i));
        resume(coroutines[i]);
    }
    collect_every_way();
    for (size_t i = 0; i < MANY; i++) {
        resume(coroutines[i]);
        coroutine_free(coroutines[i]);
    }
}

static pthread_barrier_t barrier;

static void *hold_a_list(void *unused) {
    struct node *mine = make_list(20);
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    check_list(mine, 20);
    return unused;
}

TEST(a_thousand_threads) {
    pthread_t threads[1000];
    pthread_barrier_init(&barrier, NULL, COUNT_OF(threads) + 1);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = start_small_thread(hold_a_list, NULL);
    pthread_barrier_wait(&barrier);
    collect_every_way();
    CHECK_EQ(stats().threads, COUNT_OF(threads) + 1);
    pthread_barrier_wait(&barrier);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join_thread(threads[i]);
}

static NOINLINE size_t fill_heap(void) {
    size_t count = 0;
    for (struct node *node; (node = gc_new(node_type())); list = node)
        sealed(node, count++)->left = list;
    check_list(list, count);
    return count * NODE_FOOTPRINT;
}

// The limit must be there before the library starts, so the test runs itself again.
static void check_under_limit(int resource) {
    struct rlimit limit;
    needs_a_real_kernel("the emulator ignores limits on memory");
    CHECK_EQ(getrlimit(resource, &limit), 0);
    if (limit.rlim_cur != 128 * MIB) {
        limit.rlim_cur = 128 * MIB;
        CHECK_EQ(setrlimit(resource, &limit), 0);
        start_again(test_argv);
    }
    void *volatile room_for_malloc = malloc(8 * MIB);
    CHECK(room_for_malloc);
    for (int round = 0; round < 2; round++) {
        CHECK_GE(fill_heap(), 40 * MIB);
        CHECK(strstr(gc_last_error(), "memory"));
        // Cut in pieces, so that one stale word cannot hold it all.
        for (struct node *next; list; list = next) {
            next = list->left;
            WRITE(list, left, NULL);
        }
        churn(64 * MIB);
    }
}

TEST(a_limit_on_address_space) { check_under_limit(RLIMIT_AS); }

// As under strict overcommit, only writable memory counts.
TEST(a_limit_on_committed_memory) { check_under_limit(RLIMIT_DATA); }

// One in so many objects survives, so the end is approached ever more slowly.
// run: PINFOLD_MAX_HEAP=8M args=100 | pause PINFOLD_MAX_HEAP=8M args=100
// run: api=boehm GC_MAXIMUM_HEAP_SIZE=8M args=10
TEST(a_nearly_full_heap_gives_up) {
    struct node *node;
    size_t kept = 0, one_in = atoi(test_argv[2]);
    for (size_t i = 0; (node = gc_new(node_type())); i++) {
        if (i % one_in == 0) {
            sealed(node, kept++)->left = list;
            list = node;
        }
        if (i % 65536 == 0)
            CHECK_LE(stats().major_collections, 5 * one_in);
    }
    CHECK_LE(stats().major_collections, 5 * one_in);
    check_list(list, kept);
    CHECK_GE(kept * sizeof *node, 3 * MIB);
}

// Every collection now frees the same sliver, so the heap alone would never run out.
// run: PINFOLD_MAX_HEAP=16M | pause PINFOLD_MAX_HEAP=16M | api=boehm GC_MAXIMUM_HEAP_SIZE=16M
TEST(a_sliver_of_room_is_not_collected_for_ever) {
    size_t length = 0;
    for (struct node *node; (node = gc_alloc(sizeof *node)); list = node)
        sealed(node, length++)->left = list;
    for (size_t dropped = length / 200; dropped > 0; dropped--, length--) {
        struct node *next = list->left;
        list->left = NULL;
        list = next;
    }
    gc_collect();
    uint64_t before = stats().collections;
    size_t garbage = 0;
    for (; gc_alloc(sizeof *list); garbage++)
        if (garbage % 1024 == 0)
            CHECK_LE(stats().collections - before, 20);
    CHECK_GE(garbage, length / 400);
    check_list(list, length);
}

static void restart_on_one_processor(void) {
    cpu_set_t allowed;
    CHECK_EQ(sched_getaffinity(0, sizeof allowed, &allowed), 0);
    if (CPU_COUNT(&allowed) > 1) {
        CPU_ZERO(&allowed);
        CPU_SET(sched_getcpu(), &allowed);
        CHECK_EQ(sched_setaffinity(0, sizeof allowed, &allowed), 0);
        start_again(test_argv);
    }
}

// run: plain | pause | api=boehm
TEST(one_processor_by_affinity) {
    restart_on_one_processor();
    struct node *tree = make_tree(18);
    gc_collect();
    check_tree(tree, 18);
    CHECK_EQ(stats().workers, 1);
    CHECK_EQ(process_status("Threads"), 1);
}

// A thread that spins while it waits for another holds the only processor to the end of its time
// slice, which is most of a millisecond at the least. Only time on the processor counts here.
// each: except="qemu-system: an emulated collection takes longer than a time slice"
TEST(a_stop_does_not_spin_on_one_processor) {
    enum { THREADS = 4, STOPS = 200 };
    pthread_t threads[THREADS];
    restart_on_one_processor();
    // Otherwise a thread that is woken would take the processor from the one that spins.
    CHECK_EQ(syscall(SYS_sched_setscheduler, 0, SCHED_BATCH, &(struct sched_param){0}), 0);
    pthread_barrier_init(&barrier, NULL, THREADS + 1);
    for (size_t i = 0; i < THREADS; i++)
        threads[i] = start_thread(hold_a_list, NULL);
    pthread_barrier_wait(&barrier);
    clock_t start = clock();
    for (int i = 0; i < STOPS; i++)
        gc_collect();
    CHECK_LE((clock() - start) / STOPS, CLOCKS_PER_SEC / 1000);
    pthread_barrier_wait(&barrier);
    for (size_t i = 0; i < THREADS; i++)
        join_thread(threads[i]);
}
