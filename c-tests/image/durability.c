// However saving ends, the file is the old image or the new one.
#define SANDBOX_WATCHES_FILES
#include "files.h"
#include "sandbox.h"
#include <sys/resource.h>

enum { OLD = 10, NEW = 10000, FAILED = 3 };

static struct {
    int calls, fatal_call, error, refuses_unnamed;
    // A letter for each call that matters: write, sync, link and rename.
    char order[64];
} plan;

static int is_open_of_unnamed(const struct seccomp_notif *call) {
    uint64_t flags = call->data.nr == SYS_openat ? call->data.args[2] : 0;
#ifdef SYS_open
    flags = call->data.nr == SYS_open ? call->data.args[1] : flags;
#endif
    return (flags & O_TMPFILE) == O_TMPFILE;
}

static int letter_of(const struct seccomp_notif *call) {
    switch (call->data.nr) {
    case SYS_pwrite64:
        return 'w';
    case SYS_fsync:
        return 's';
    case SYS_linkat:
        return 'l';
#ifdef SYS_rename
    case SYS_rename:
#endif
    case SYS_renameat:
        return 'r';
    default:
        return 0;
    }
}

// The fatal call gets the plan's error, or if that is zero, its process is killed.
static int follow_plan(const struct seccomp_notif *call) {
    if (plan.refuses_unnamed && is_open_of_unnamed(call))
        return EOPNOTSUPP;
    if (!letter_of(call))
        return 0;
    CHECK_LE(plan.calls + 2, sizeof plan.order);
    plan.order[plan.calls] = letter_of(call);
    if (++plan.calls != plan.fatal_call)
        return 0;
    if (!plan.error)
        CHECK_EQ(kill(call->pid, SIGKILL), 0);
    return plan.error ? plan.error : EIO;
}

static void save_in_sandbox(void) {
    if (gc_image_save(IMAGE, make_list(NEW)) == 0)
        _exit(0);
    CHECK_REFUSED(1, "no space left");
    _exit(FAILED);
}

static void end_at_each_call(int error) {
    if (in_sandbox())
        save_in_sandbox();
    enter_directory();
    for (int refuses_unnamed = 0; refuses_unnamed < 2; refuses_unnamed++) {
        for (int call = 1, status = 1; status != 0; call++) {
            list_files(1);
            SAVE(IMAGE, make_list(OLD));
            plan = (__typeof__(plan)){.fatal_call = call, .error = error, .refuses_unnamed = refuses_unnamed};
            status = run_sandboxed(follow_plan);
            // The calls before the last have been made.
            char *renamed = strchr(plan.order, 'r');
            check_list(load(IMAGE), renamed && renamed[1] ? NEW : OLD);
            if (plan.calls == call)
                CHECK_EQ(status, error ? FAILED << 8 : SIGKILL);
            // Only a kill leaves a draft, and only one that has a name.
            int is_unnamed = !refuses_unnamed && !renamed;
            int probe = open(".", O_TMPFILE | O_WRONLY, 0600);
            if (error || status == 0 || (is_unnamed && probe >= 0))
                CHECK_EQ(list_files(0), 1);
            close(probe);
        }
        const char *last = plan.order + strspn(plan.order, "w");
        CHECK_GE(last - plan.order, 4);
        CHECK(strcmp(last, "srs") == 0 || (!refuses_unnamed && strcmp(last, "slrs") == 0));
    }
}

TEST(a_kill_at_each_call_leaves_one_image_or_the_other) { end_at_each_call(0); }

TEST(a_full_disk_at_each_call_is_reported) { end_at_each_call(ENOSPC); }

TEST(a_limit_on_the_size_of_files_is_an_error_and_no_signal) {
    struct rlimit before;
    enter_directory();
    SAVE(IMAGE, make_list(OLD));
    CHECK_EQ(getrlimit(RLIMIT_FSIZE, &before), 0);
    for (rlim_t most = 0; most < NEW * NODE_FOOTPRINT; most = 4 * most + 100) {
        CHECK_EQ(setrlimit(RLIMIT_FSIZE, &(struct rlimit){most, before.rlim_max}), 0);
        int result = gc_image_save(IMAGE, make_list(NEW));
        CHECK_EQ(setrlimit(RLIMIT_FSIZE, &before), 0);
        CHECK_REFUSED(result == -1, "too large");
        check_list(load(IMAGE), OLD);
        CHECK_EQ(list_files(0), 1);
    }
}

static void save_without_permission(void) {
    // The superuser may write anywhere, so it becomes nobody.
    if (geteuid() == 0 && setuid(65534) != 0)
        test_skip("there is no user but the superuser");
    CHECK_REFUSED(gc_image_save(IMAGE, make_list(NEW)) == -1, "permission denied");
}

TEST(a_place_that_cannot_be_written_is_named) {
    enter_directory();
    CHECK_EQ(chmod(".", 0555), 0);
    in_another_process(save_without_permission);
    CHECK_EQ(chmod(".", 0700), 0);
    CHECK_REFUSED(gc_image_save("missing/image", NULL) == -1, "\"missing/image\": no such file");
    CHECK_REFUSED(gc_image_save(".", NULL) == -1, "not a regular file");
    CHECK_REFUSED(gc_image_save("", NULL) == -1, "cannot write");
    CHECK_EQ(mkfifo("pipe", 0600), 0);
    CHECK_REFUSED(gc_image_save("pipe", NULL) == -1, "not a regular file");
    CHECK_EQ(list_files(0), 1);
}

static mode_t mode_of(const char *path) {
    struct stat status;
    CHECK_EQ(lstat(path, &status), 0);
    return status.st_mode;
}

TEST(links_and_permissions_stay) {
    enter_directory();
    umask(027);
    SAVE(IMAGE, NULL);
    CHECK_EQ(mode_of(IMAGE), S_IFREG | 0640);
    CHECK(chmod(IMAGE, 0604) == 0 && symlink(IMAGE, "link") == 0);
    SAVE("link", make_list(OLD));
    CHECK(mode_of(IMAGE) == (S_IFREG | 0604) && S_ISLNK(mode_of("link")));
    check_list(load(IMAGE), OLD);
}
