// Each mapping, each change of protection and each thread creation fails in turn.
// A call may then report failure, but nothing may crash, hang or lose an object.
// run: parallel | pause parallel | api=boehm parallel
// each: stderr=""
#include "heap.h"
#include "sandbox.h"

// Returns how many nodes it could allocate.
static size_t grow(struct node **list, gc_type type, size_t wanted) {
    size_t length = 0;
    for (; length < wanted; length++) {
        struct node *node = length % 4 ? gc_new(type) : gc_alloc(sizeof *node);
        if (!node)
            break;
        sealed(node, length)->left = length % 4 ? *list : gc_share(*list);
        *list = node;
    }
    return length;
}

static void check_finalized(void *object, void *data) { CHECK_NODE(object, (uintptr_t)data); }

static void use_common_tables(struct node *list) {
    static void *range[4];
    gc_handle handle = gc_handle_new(list);
    void *weak = gc_weak_new(list);
    gc_set_finalizer(list, check_finalized, (void *)list->value, 0);
    gc_register_roots(range, sizeof range);
    gc_fiber_new(range, sizeof range, NULL);
    keep(gc_alloc(3 * MIB));
    gc_collect();
    CHECK(!handle || gc_handle_get(handle) == list);
    CHECK(!weak || gc_weak_get(weak) == list);
}

static void use_each_table(struct node *list) {
    void *ephemeron = gc_ephemeron_new(list, list);
    int pinned = gc_pin(list), scoped = gc_scope_open();
    use_common_tables(list);
    CHECK(!ephemeron || gc_ephemeron_value(ephemeron) == list);
    CHECK(pinned != 0 || gc_unpin(list) == 0);
    CHECK(scoped != 0 || gc_scope_close() == 0);
}

static void *work(void *private) {
    struct node *list = NULL;
    if (private)
        gc_private_nursery(1);
    gc_type type = gc_define_struct("node", sizeof *list, node_offsets, 2);
    size_t length = type ? grow(&list, type, private ? 20000 : 80000) : 0;
    if (list)
        THROUGH_BOEHM ? use_common_tables(list) : use_each_table(list);
    check_list(list, length);
    return NULL;
}

static void workload(void) {
    pthread_t thread;
    work(NULL);
    if (pthread_create(&thread, NULL, work, "private") == 0)
        join_thread(thread);
}

#if defined TARGET_MUSL && defined TARGET_STATIC // The first calls of its malloc are counted too.
enum { CALLS_TO_START = 12 };
#else
enum { CALLS_TO_START = 8 };
#endif
static int first_call, second_call, error, seen, victim, lasting;

static int fail_one(const struct seccomp_notif *call) {
    if (call->data.nr != first_call && call->data.nr != second_call)
        return 0;
    seen++;
    return seen == victim || (lasting && seen > victim) ? error : 0;
}

static void fail_each(int call, int other_call, int with_error) {
    if (in_sandbox()) {
        workload();
        return;
    }
    first_call = call;
    second_call = other_call;
    error = with_error;
    do {
        seen = 0;
        victim++;
        int status = run_sandboxed(fail_one);
        if (status != 0)
            FAIL("wait status %#x when call %d of number %d failed", status, victim, call);
    } while (seen >= victim);
    CHECK_GE(victim, 3);
}

TEST(each_mmap) { fail_each(SYS_mmap, SYS_mremap, ENOMEM); }

// run: parallel
TEST(each_mprotect) { fail_each(SYS_mprotect, SYS_mprotect, ENOMEM); }

// Through Boehm's interface this workload needs no thread of the library's but the marker.
// run: parallel | pause parallel | api=boehm pause parallel
TEST(each_thread_creation) { fail_each(SYS_clone, SYS_clone3, EAGAIN); }

// run: parallel | api=boehm parallel
TEST(every_mmap_from_some_point_on) {
    // A library that can map nothing at all cannot start, and says so.
    lasting = 1;
    victim = CALLS_TO_START;
    fail_each(SYS_mmap, SYS_mprotect, ENOMEM);
}
