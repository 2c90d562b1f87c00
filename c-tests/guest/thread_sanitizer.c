// A program that is built with ThreadSanitizer runs, with every sort of thread.
// each: flags=-fsanitize=thread TSAN_OPTIONS=report_bugs=0 timeout=120
// each: except="musl,static,old-glibc: the sanitizer's library is for a shared, newer glibc"
// run: parallel | stress parallel | pause parallel | api=boehm parallel | parallel link=static
// each: except="qemu-user: it has no room for a sanitizer's shadow"
// each: except="47-bit: the sanitizer refuses that width of address"
#include "heap.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static int channel[2], finalized;

static void count_finalized(void *object, void *data) {
    (void)object, (void)data;
    advance(&finalized);
}

static void *work(void *unused) {
    struct node *mine = make_tree(12);
    for (int i = 0; i < 40; i++) {
        pthread_mutex_lock(&lock);
        CHECK_EQ(gc_set_finalizer(new_node(0), count_finalized, NULL, 0), 0);
        pthread_mutex_unlock(&lock);
        churn(256 * KIB);
    }
    check_tree(mine, 12);
    return unused;
}

// The sanitizer would hold back a handler that was installed through it.
static void *read_with_a_list(void *unused) {
    char byte;
    struct node *list = make_list(100);
    CHECK_EQ(read(channel[0], &byte, 1), 1);
    check_list(list, 100);
    return unused;
}

static void *nothing(void *unused) { return unused; }

TEST(threads_allocate_wait_and_finalize) {
    CHECK_EQ(pipe(channel), 0);
    struct node *tree = make_tree(15);
    join_thread(start_thread(nothing, NULL));
    pthread_t reader = start_thread(read_with_a_list, NULL), workers[3];
    for (size_t i = 0; i < COUNT_OF(workers); i++)
        workers[i] = start_thread(work, NULL);
    for (size_t i = 0; i < COUNT_OF(workers); i++)
        join_thread(workers[i]);
    collect_every_way();
    EVENTUALLY(stage_of(&finalized) > 60);
    CHECK_EQ(write(channel[1], "x", 1), 1);
    join_thread(reader);
    check_tree(tree, 15);
}

#if THROUGH_BOEHM
int GC_pthread_create(pthread_t *, const pthread_attr_t *, void *(*)(void *), void *);
int GC_pthread_join(pthread_t, void **);
#else
#define GC_pthread_create pthread_create
#define GC_pthread_join pthread_join
#endif

static void *return_a_list(void *unused) { return unused ? NULL : make_list(100); }

TEST(the_sanitizer_hears_of_threads_that_the_collector_starts) {
    pthread_t thread;
    void *list;
    CHECK_EQ(GC_pthread_create(&thread, NULL, return_a_list, NULL), 0);
    collect_every_way();
    CHECK_EQ(GC_pthread_join(thread, &list), 0);
    check_list(list, 100);
}
