// The collector's threads leave when the program must be alone, and come back afterwards.
// run: parallel | pause parallel | api=boehm parallel | parallel link=static
// each: timeout=120
// each: except="qemu-user: it has threads of its own"
#include "guest.h"
#include "heap.h"
#include <fcntl.h>
#include <grp.h>
#include <linux/capability.h>
#include <sys/prctl.h>

static struct node *tree;
static int finalized;

static void count_finalized(void *object, void *data) {
    (void)object, (void)data;
    advance(&finalized);
}

static NOINLINE void lose_finalizable_objects(void) {
    for (int i = 0; i < 100; i++)
        CHECK_EQ(gc_set_finalizer(new_node(0), count_finalized, NULL, 0), 0);
}

static void put_every_thread_to_work(void) {
    int before = stage_of(&finalized);
    tree = make_tree(17);
    lose_finalizable_objects();
    collect_every_way();
    gc_collect();
    EVENTUALLY(stage_of(&finalized) > before);
    CHECK_GE(process_status("Threads"), 4);
    CHECK_EQ(stats().workers, 4);
    check_tree(tree, 17);
}

// The kernel grants this to anyone who has one thread, and to no one else.
TEST(unshare_finds_the_program_alone) {
    for (int round = 0; round < 3; round++) {
        put_every_thread_to_work();
        errno = EDOM;
        CHECK(unshare(CLONE_THREAD) == 0 && errno == EDOM);
        CHECK(unshare(-1) == -1 && errno == EINVAL);
    }
}

static void require_root(void) {
    if (geteuid() != 0)
        test_skip("only root can do this");
}

TEST(a_namespace_is_left_and_entered_again) {
    require_root();
    int first = open("/proc/self/ns/mnt", O_RDONLY), root = open("/", O_RDONLY);
    put_every_thread_to_work();
    CHECK_EQ(unshare(CLONE_NEWNS), 0);
    put_every_thread_to_work();
    CHECK_EQ(setns(first, CLONE_NEWNS), 0);
    // That has left any chroot.
    CHECK(fchdir(root) == 0 && chroot(".") == 0);
}

// glibc aborts if a change of identity succeeds in one thread and fails in another.
TEST(root_is_given_up_in_steps) {
    require_root();
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
    struct __user_cap_data_struct kept[2] = {{1 << CAP_SETGID, 1 << CAP_SETGID, 0}};
    put_every_thread_to_work();
    CHECK(prctl(PR_SET_KEEPCAPS, 1) == 0 && setresuid(65534, 65534, 65534) == 0);
    put_every_thread_to_work();
    CHECK_EQ(syscall(SYS_capset, &header, kept), 0);
    CHECK_EQ(setgroups(0, NULL), 0);
    CHECK_EQ(setgid(65534), 0);
    put_every_thread_to_work();
}

static void finalize_slowly(void *object, void *data) {
    usleep(1000);
    count_finalized(object, data);
}

// run: plain
TEST(finalizers_go_on_afterwards) {
    for (int i = 0; i < 300; i++)
        CHECK_EQ(gc_set_finalizer(new_node(0), finalize_slowly, NULL, 0), 0);
    gc_collect();
    await_stage(&finalized, 1);
    CHECK_EQ(unshare(CLONE_THREAD), 0);
    EVENTUALLY(stage_of(&finalized) >= 300 - STRAGGLERS);
}

static void *change_group_often(void *unused) {
    for (; background_rounds() < 40; usleep(300))
        CHECK_EQ(setgid(getgid()), 0);
    return unused;
}

// run: parallel | pause parallel
TEST(helpers_come_and_go_while_others_collect) {
    put_every_thread_to_work();
    start_collecting();
    join_thread(start_thread(change_group_often, NULL));
    stop_collecting();
    put_every_thread_to_work();
}
