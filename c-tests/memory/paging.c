// A growing heap's first touches are taken on another processor, if one is idle.
// run: parallel | api=boehm parallel
#include "pages.h"
#include "sandbox.h"
#include <dirent.h>
#include <sched.h>

static const char *load, *quota;

static int describe_machine(const struct seccomp_notif *call) {
    const char *const files[][2] = {
        {"/proc/loadavg", load},
        {"/proc/self/cgroup", "0::/job\n"},
        {"/proc/self/mountinfo", "30 23 0:26 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw\n"},
        {"/sys/fs/cgroup/job/cpu.max", quota}};
    const char *path = opened_path(call);
    for (size_t i = 0; i < COUNT_OF(files); i++)
        if (strcmp(path, files[i][0]) == 0)
            return serve_file(call, files[i][1]);
    return strncmp(path, "/sys/fs/cgroup", 14) == 0 ? ENOENT : 0;
}

static long faults_of_helpers(void) {
    DIR *tasks = opendir("/proc/self/task");
    long faults = 0;
    for (struct dirent *task; (task = readdir(tasks));) {
        char path[300];
        snprintf(path, sizeof path, "/proc/self/task/%s/stat", task->d_name);
        FILE *file = fopen(path, "r");
        if (!file)
            continue;
        long count;
        if (fscanf(file, "%*d (pinfold helper) %*c %*d %*d %*d %*d %*d %*u %ld", &count) == 1)
            faults += count;
        fclose(file);
    }
    closedir(tasks);
    return faults;
}

// The page faults that the helpers take while the heap grows between two collections. A slow
// machine's get time to act after each megabyte.
static long grow_slowly(void) {
    static struct node *volatile lists[64];
    size_t before = resident();
    for (size_t i = 0; i < 40; i++)
        lists[i] = make_untyped_list(MIB / 32);
    for (int i = 0; i < 2; i++) {
        gc_collect();
        usleep(50 * 1000);
    }
    long faults = faults_of_helpers();
    gc_disable();
    for (size_t i = 40; i < COUNT_OF(lists); i++) {
        lists[i] = make_untyped_list(MIB / 32);
        usleep(10 * 1000);
        CHECK_LE(resident() - before, stats().used_bytes * 9 / 8 + 12 * MIB);
    }
    CHECK_GE(stats().workers, 2);
    return faults_of_helpers() - faults;
}

static int is_run_with(const char *runnable, const char *time) {
    load = runnable, quota = time;
    if (!in_sandbox())
        CHECK_EQ(run_sandboxed(describe_machine), 0);
    return in_sandbox();
}

// A helper that runs for the first time takes a few for its stack.
enum { FEW_FAULTS = 40 };

TEST(an_idle_processor_touches_ahead) {
    cpu_set_t allowed;
    if (sched_getaffinity(0, sizeof allowed, &allowed) == 0 && CPU_COUNT(&allowed) < 2)
        test_skip("there is only one processor");
    if (is_run_with("0.00 0.00 0.00 1/90 1\n", "max 100000\n"))
        CHECK_GE(grow_slowly(), FEW_FAULTS + 1);
}

TEST(a_busy_machine_is_left_alone) {
    if (is_run_with("9.00 9.00 9.00 9999/9999 1\n", "max 100000\n"))
        CHECK_LE(grow_slowly(), FEW_FAULTS);
}

TEST(rationed_processors_are_too) {
    if (is_run_with("0.00 0.00 0.00 1/90 1\n", "800000 100000\n"))
        CHECK_LE(grow_slowly(), FEW_FAULTS);
}
