// What containers forbid, hide and limit.
// run: parallel | pause parallel | api=boehm parallel
#include "heap.h"
#include "sandbox.h"

static int finalized, interventions;

static void note_finalized(void *object, void *data) {
    (void)object, (void)data;
    advance(&finalized);
}

static void work(void) {
    struct node *tree = make_tree(16), **table = gc_alloc(64 * sizeof *table);
    for (size_t i = 0; i < 400; i++) {
        if (table[i % 64])
            check_list(table[i % 64], 2000);
        table[i % 64] = i % 3 ? make_list(2000) : make_untyped_list(2000);
        CHECK_EQ(gc_set_finalizer(new_node(i), note_finalized, NULL, 0), 0);
    }
    collect_every_way();
    check_tree(tree, 16);
    gc_run_finalizers();
    CHECK_GE(stage_of(&finalized), 400 - STRAGGLERS);
}

// Runs body under the policy, which must have had something to say.
static void check_under(sandbox_policy *policy, void (*body)(void)) {
    if (in_sandbox()) {
        body();
        return;
    }
    CHECK_EQ(run_sandboxed(policy), 0);
    CHECK_GE(interventions, 1);
}

static int intervene(int answer) {
    interventions++;
    return answer;
}

static int forbid_userfaultfd(const struct seccomp_notif *call) {
    int forbidden = call->data.nr == SYS_userfaultfd || strstr(opened_path(call), "userfaultfd");
    return forbidden ? intervene(EPERM) : 0;
}

static void work_with_many_untyped_objects(void) {
    struct node *list = make_untyped_list(1000000);
    work();
    check_list(list, 1000000);
}

// run: plain | pause PINFOLD_LOG=1 stderr=userfaultfd | api=boehm
TEST(userfaultfd_is_forbidden) { check_under(forbid_userfaultfd, work_with_many_untyped_objects); }

static int forbid_threads(const struct seccomp_notif *call) {
    return call->data.nr == SYS_clone || call->data.nr == SYS_clone3 ? intervene(EAGAIN) : 0;
}

// each: stderr=""
TEST(threads_cannot_be_created) { check_under(forbid_threads, work); }

static int hide_proc_and_sys(const struct seccomp_notif *call) {
    const char *path = opened_path(call);
    return !strncmp(path, "/proc", 5) || !strncmp(path, "/sys", 4) ? intervene(ENOENT) : 0;
}

static void work_on_two_threads(void) {
    struct node *list = make_list(100);
    elsewhere(work);
    check_list(list, 100);
}

TEST(there_is_no_proc) { check_under(hide_proc_and_sys, work_on_two_threads); }

static int only_throttles;

// The limits are on the parent of the process's own group.
static int serve_cgroup(const struct seccomp_notif *call) {
    const char *const files[][2] = {
        {"/proc/self/cgroup", "0::/slice/job\n"},
        {"/proc/self/mountinfo", "30 23 0:26 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw\n"},
        {"/sys/fs/cgroup/slice/job/memory.max", "max\n"},
        {"/sys/fs/cgroup/slice/job/cpu.max", "max 100000\n"},
        {"/sys/fs/cgroup/slice/memory.max", only_throttles ? "max\n" : "67108864\n"},
        {"/sys/fs/cgroup/slice/memory.high", only_throttles ? "67108864\n" : "268435456\n"},
        {"/sys/fs/cgroup/slice/cpu.max", "100000 100000\n"}};
    const char *path = opened_path(call);
    for (size_t i = 0; i < COUNT_OF(files); i++)
        if (strcmp(path, files[i][0]) == 0)
            return intervene(serve_file(call, files[i][1]));
    return strncmp(path, "/sys/fs/cgroup", 14) == 0 ? ENOENT : 0;
}

static void fill_heap(void) {
    struct node *list = NULL, *node;
    size_t count = 0;
    for (; (node = gc_new(node_type())); list = node) {
        sealed(node, count++)->left = list;
        CHECK_LE(count * sizeof *node, 64 * MIB);
    }
    CHECK_GE(count * sizeof *node, 24 * MIB);
}

static void run_out_and_recover(void) {
    elsewhere(fill_heap);
    work();
    CHECK_LE(peak_resident(), 64 * MIB);
}

// run: plain | api=boehm
TEST(a_cgroup_limits_memory) { check_under(serve_cgroup, run_out_and_recover); }

// run: plain
TEST(a_cgroup_throttles_above_some_memory) {
    only_throttles = 1;
    check_under(serve_cgroup, run_out_and_recover);
}

static void work_alone(void) {
    work();
    CHECK_EQ(stats().workers, 1);
}

// run: plain | pause | api=boehm
TEST(a_cgroup_allows_one_processor) { check_under(serve_cgroup, work_alone); }
