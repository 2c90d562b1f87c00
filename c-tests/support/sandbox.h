// Runs a test again in a child whose system calls the test itself answers, through seccomp.
// It stands in for a container that forbids a call, and for a kernel that runs out of something.
#ifndef PINFOLD_TEST_SANDBOX_H
#define PINFOLD_TEST_SANDBOX_H

#include "test.h"
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <signal.h>
#include <stddef.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/uio.h>

// Define SANDBOX_WATCHES_FILES first to see the calls that write and rename files too.
static const int watched_calls[] = {
    SYS_mmap, SYS_mprotect, SYS_mremap, SYS_clone, SYS_clone3, SYS_userfaultfd, SYS_openat,
#ifdef SANDBOX_WATCHES_FILES
    SYS_pwrite64, SYS_fsync, SYS_linkat, SYS_renameat,
#ifdef SYS_rename
    SYS_rename, SYS_open,
#endif
#endif
};

// Returns 0 to let the call through, an errno to fail it, or the result of serve_file.
typedef int sandbox_policy(const struct seccomp_notif *call);

static struct {
    int listener, stage, status;
} sandbox;

static inline int in_sandbox(void) { return getenv("TEST_IN_SANDBOX") != NULL; }

// An empty mapping tells the policy that the loader is done. No constructor has run yet.
static void announce_start(void) { syscall(SYS_mmap, 0, 0, 0, 0, 0, 0); }
#ifdef TARGET_MUSL // It runs no .preinit_array, so here the shared library's constructors have.
__attribute__((section(".init_array.00000"), used)) static void (*announcer)(void) = announce_start;
#else
__attribute__((section(".preinit_array"), used)) static void (*announcer)(void) = announce_start;
#endif

static inline const char *opened_path(const struct seccomp_notif *call) {
    static char path[256];
    struct iovec local = {memset(path, 0, sizeof path), sizeof path - 1};
    struct iovec remote = {(void *)call->data.args[1], sizeof path - 1};
    if (call->data.nr == SYS_openat)
        CHECK(process_vm_readv(call->pid, &local, 1, &remote, 1, 0) > 0);
    for (char *twice; (twice = strstr(path, "//"));)
        memmove(twice, twice + 1, strlen(twice));
    return path;
}

// Answers an openat with a file that holds the text.
static inline int serve_file(const struct seccomp_notif *call, const char *text) {
    int file = memfd_create("served", MFD_CLOEXEC);
    CHECK_EQ(pwrite(file, text, strlen(text), 0), strlen(text));
    struct seccomp_notif_addfd add = {.id = call->id, .srcfd = file};
    int descriptor = ioctl(sandbox.listener, SECCOMP_IOCTL_NOTIF_ADDFD, &add);
    close(file);
    return descriptor < 0 ? EINTR : -descriptor;
}

// A filter binds the thread that installs it and what that thread starts, so this one is a thread.
static inline void *launch_sandboxed(void *argv) {
    enum { CALLS = COUNT_OF(watched_calls) };
    struct sock_filter code[CALLS + 3] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        [CALLS + 1] = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_USER_NOTIF)};
    for (int i = 0; i < CALLS; i++)
        code[i + 1] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, watched_calls[i],
                                                   CALLS - i, 0);
    struct sock_fprog program = {COUNT_OF(code), code};
    CHECK_EQ(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
    sandbox.listener = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER,
                               SECCOMP_FILTER_FLAG_NEW_LISTENER, &program);
    if (sandbox.listener < 0)
        test_skip("the kernel offers no seccomp notifications");
    advance(&sandbox.stage);
    pid_t child = vfork();
    if (child == 0) {
        execv("/proc/self/exe", argv);
        _exit(127);
    }
    CHECK_EQ(waitpid(child, &sandbox.status, 0), child);
    advance(&sandbox.stage);
    return NULL;
}

// Returns the child's wait status.
static inline int run_sandboxed(sandbox_policy *policy) {
    int started = sandbox.stage = 0;
    needs_a_real_kernel("the emulator has no seccomp");
    setenv("TEST_IN_SANDBOX", "1", 1);
    pthread_t launcher = start_thread(launch_sandboxed, test_argv);
    await_stage(&sandbox.stage, 1);
    while (stage_of(&sandbox.stage) < 2) {
        struct pollfd ready = {.fd = sandbox.listener, .events = POLLIN};
        struct seccomp_notif call = {0};
        if (poll(&ready, 1, 1) != 1 || !(ready.revents & POLLIN) ||
            ioctl(sandbox.listener, SECCOMP_IOCTL_NOTIF_RECV, &call) != 0)
            continue;
        int ours = tgkill(getpid(), call.pid, 0) == 0;
        int answer = started && !ours ? policy(&call) : 0;
        started |= call.data.nr == SYS_mmap && call.data.args[1] == 0;
        struct seccomp_notif_resp reply = {.id = call.id};
        if (answer == 0)
            reply.flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE;
        else if (answer > 0)
            reply.error = -answer;
        else
            reply.val = -answer;
        ioctl(sandbox.listener, SECCOMP_IOCTL_NOTIF_SEND, &reply);
    }
    close(sandbox.listener);
    join_thread(launcher);
    unsetenv("TEST_IN_SANDBOX");
    return sandbox.status;
}

#endif
