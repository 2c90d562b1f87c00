// Workloads whose size is an argument. scaling.py counts their instructions at two sizes.
// run: args=100
#include "coroutine.h"
#include "heap.h"

static size_t size(void) { return strtoull(test_argv[2], NULL, 10); }

static void collect_and_report(void) {
    gc_collect_minor();
    gc_collect();
    printf("%zu KiB\n", process_status("VmHWM"));
}

TEST(tagged_heap) {
    struct node *list = make_list(size());
    churn(4 * size() * sizeof *list);
    collect_and_report();
    check_list(list, size());
}

TEST(untyped_heap) {
    struct node *list = make_untyped_list(size());
    for (size_t i = 4 * size(); i > 0; i--)
        keep(new_untyped_node(i));
    collect_and_report();
    check_list(list, size());
}

static pthread_barrier_t barrier;

static void *hold_a_list(void *unused) {
    struct node *list = make_list(10);
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    check_list(list, 10);
    return unused;
}

TEST(threads) {
    pthread_t *threads = malloc(size() * sizeof *threads);
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 128 * KIB);
    pthread_barrier_init(&barrier, NULL, size() + 1);
    for (size_t i = 0; i < size(); i++)
        CHECK_EQ(pthread_create(&threads[i], &attributes, hold_a_list, NULL), 0);
    pthread_barrier_wait(&barrier);
    collect_and_report();
    pthread_barrier_wait(&barrier);
    for (size_t i = 0; i < size(); i++)
        join_thread(threads[i]);
}

TEST(root_ranges) {
    size_t count = size();
    struct node **slots = calloc(2 * count, sizeof *slots);
    for (size_t i = 0; i < 2 * count; i += 2) {
        CHECK_EQ(gc_register_roots(&slots[i], sizeof *slots), 0);
        CHECK_EQ(gc_register_precise_roots(&slots[i + 1], 1, 0), 0);
        // Untyped, since holes around pins would bring on a compaction at one size only.
        slots[i] = new_untyped_node(i);
        slots[i + 1] = new_node(i + 1);
    }
    collect_and_report();
    check_nodes(slots, 2 * count);
    for (size_t i = 0; i < 2 * count; i += 2) {
        CHECK_EQ(gc_unregister_roots(&slots[i], sizeof *slots), 0);
        CHECK_EQ(gc_unregister_precise_roots(&slots[i + 1]), 0);
    }
}

static void ignore(void *object, void *data) { (void)object, (void)data; }

TEST(handles_pins_and_finalizers) {
    size_t count = size();
    gc_handle *handles = malloc(count * sizeof *handles);
    for (size_t i = 0; i < count; i++) {
        struct node *node = new_node(i);
        handles[i] = gc_handle_new(node);
        CHECK(gc_pin(node) == 0 && gc_set_finalizer(node, ignore, NULL, PINFOLD_QUEUED) == 0);
    }
    collect_and_report();
    for (size_t i = 0; i < count; i++) {
        CHECK_EQ(gc_unpin(gc_handle_get(handles[i])), 0);
        gc_handle_free(handles[i]);
    }
    gc_collect();
    CHECK_GE(gc_run_finalizers() + STRAGGLERS, count);
}

// Each type's field is declared to hold the one before, so the graph of types is a long path.
TEST(types) {
    struct node *list = NULL;
    gc_type previous = node_type();
    for (size_t i = 0, count = size(); i < count; i++) {
        gc_type type = gc_define_struct("one of many", sizeof *list, node_offsets, 1);
        CHECK_EQ(gc_declare_field(type, 0, &previous, 1), 0);
        struct node *node = sealed(gc_new(previous = type), i);
        node->left = list;
        list = node;
    }
    collect_and_report();
    check_list(list, size());
}

TEST(types_between_collections) {
    gc_type all = gc_define_struct("holds any", sizeof(struct node), node_offsets, 1);
    for (size_t i = 0, count = size(); i < count; i++) {
        gc_type type = gc_define_struct("one of many", sizeof(struct node), node_offsets, 1);
        CHECK_EQ(gc_declare_field(type, 0, &type, 1), 0);
        CHECK_EQ(gc_declare_field(all, 0, &type, 1), 0);
        keep(gc_new(type));
        if (i % 100 == 0)
            gc_collect_minor();
        if (i % 1000 == 0)
            gc_collect();
    }
    collect_and_report();
}

static void hold_a_node(struct coroutine *self) {
    struct node *node = self->data;
    yield(self);
    CHECK_NODE(node, 1);
}

TEST(fibers) {
    size_t count = size();
    struct coroutine **coroutines = malloc(count * sizeof *coroutines);
    for (size_t i = 0; i < count; i++)
        resume(coroutines[i] = coroutine_on(malloc(16 * KIB), 16 * KIB, hold_a_node, new_node(1)));
    collect_and_report();
    for (size_t i = 0; i < count; i++) {
        resume(coroutines[i]);
        coroutine_free(coroutines[i]);
    }
}

// Each value is the next key. The links lie in a shuffled order, which defeats passes over a list
// in either direction.
static NOINLINE struct node *make_chain(void **ephemerons, size_t length) {
    struct node **keys = make_nodes(length + 1), *first = keys[0];
    for (size_t i = 0; i < length; i++) {
        size_t link = i * 7919 % length;
        gc_write(ephemerons, &ephemerons[i], gc_ephemeron_new(keys[link], keys[link + 1]));
    }
    clear_vector(keys, length + 1);
    return first;
}

TEST(ephemerons) {
    size_t length = size();
    void **ephemerons = (void **)new_vector(length);
    struct node *first = make_chain(ephemerons, length);
    collect_and_report();
    for (size_t i = 0; i < length; i++)
        CHECK(gc_ephemeron_value(ephemerons[i]));
    keep(first);
}

void GC_free(void *);
int GC_general_register_disappearing_link(void **link, const void *object);

// No hole is large enough, and the short one in between makes a search begin at the first again.
TEST(holes_between_large_objects) {
    size_t count = size();
    void **buffers = gc_alloc(2 * count * sizeof *buffers);
    gc_disable();
    for (size_t i = 0; i < 2 * count; i++)
        buffers[i] = gc_alloc_atomic(45 * KIB);
    for (size_t i = 0; i < 2 * count; i += 2)
        GC_free(buffers[i]);
    for (size_t i = 0; i < 3 * count; i++) {
        void *short_one = gc_alloc_atomic(45 * KIB), *long_one = gc_alloc_atomic(90 * KIB);
        GC_free(short_one), GC_free(long_one);
    }
    collect_and_report();
}

TEST(appending) {
    size_t count = size(), *numbers = NULL;
    for (size_t i = 0; i < count; i++)
        (numbers = gc_realloc(numbers, (i + 1) * sizeof *numbers))[i] = i;
    collect_and_report();
    for (size_t i = 0; i < count; i++)
        CHECK_EQ(numbers[i], i);
}

TEST(links) {
    size_t count = size(), cleared = 0;
    void **links = gc_alloc_atomic(count * sizeof *links), **kept = gc_alloc(count * sizeof *kept);
    for (size_t i = 0; i < count; i++) {
        void *target = links[i] = gc_alloc(16);
        kept[i] = i % 2 ? target : NULL;
        CHECK_EQ(GC_general_register_disappearing_link(&links[i], target), 0);
    }
    collect_and_report();
    for (size_t i = 0; i < count; i++)
        if (kept[i])
            CHECK(links[i] == kept[i]);
        else
            cleared += !links[i];
    CHECK_GE(cleared + STRAGGLERS, count / 2);
}
