// A queue or a lazy list that is consumed from its head. One stale word that points at an old node
// would keep every later one, so each runs through many times what the heap may hold.
// run: plain | flags="-O0" | api=boehm | api=boehm flags="-O0"
// each: PINFOLD_MAX_HEAP=24M
#include "heap.h"

enum { LENGTH = 10000, NODES = 2000000, THREADS = 3 };

typedef struct node *(*maker)(uint64_t);

// In malloc's memory, so that only the two registered words are roots.
struct queue {
    struct node *head, *tail;
    maker make;
};

static NOINLINE void enqueue(struct queue *queue, uint64_t value) {
    struct node *node = queue->make(value);
    if (queue->tail)
        WRITE(queue->tail, left, node);
    else
        queue->head = node;
    queue->tail = node;
}

static NOINLINE void pass_through(struct queue *queue, size_t nodes) {
    for (size_t i = 1; i < nodes; i++) {
        enqueue(queue, i);
        if (i >= LENGTH) {
            CHECK_NODE(queue->head, i - LENGTH);
            queue->head = queue->head->left;
        }
    }
}

static void *run_queue_of(void *make) {
    struct queue *queue = calloc(1, sizeof *queue);
    CHECK_EQ(gc_register_roots(queue, 2 * sizeof(void *)), 0);
    queue->make = (maker)make;
    enqueue(queue, 0);
    // The program answers for what its own calls have left.
    scrub_stack();
    pass_through(queue, NODES);
    return NULL;
}

static void check_collected(void) { CHECK_GE(stats().collections, 4); }

TEST(a_queue_of_tagged_nodes) {
    run_queue_of((void *)new_node);
    check_collected();
}

TEST(a_queue_of_untyped_nodes) {
    run_queue_of((void *)new_untyped_node);
    check_collected();
}

TEST(queues_on_threads_that_stop_each_other) {
    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++)
        threads[i] = start_thread(run_queue_of, (void *)(i % 2 ? new_untyped_node : new_node));
    for (int i = 0; i < THREADS; i++)
        join_thread(threads[i]);
    check_collected();
}

// Each cell is made when the one before it is asked for its successor.
static NOINLINE struct node *force(struct node *cell, maker make) {
    if (!cell->left) {
        struct node *next = make(cell->value + 1);
        WRITE(cell, left, next);
    }
    return cell->left;
}

static NOINLINE void walk_lazily(maker make) {
    struct node *volatile cell = make(0);
    scrub_stack();
    for (size_t i = 0; i < NODES; i++)
        cell = force(cell, make);
    CHECK_NODE(cell, NODES);
}

TEST(lazy_lists) {
    walk_lazily(new_node);
    scrub_stack();
    walk_lazily(new_untyped_node);
    check_collected();
}

// run: plain | flags="-O0"
TEST(a_lazy_list_in_a_private_nursery) {
    gc_private_nursery(1);
    walk_lazily(new_node);
    CHECK_GE(stats().private_collections, 4);
}
