/* Calls that the kernel refuses to a process with more than one thread, or that would leave the
 * collector's threads with another identity than the program's. Those threads leave first. */
#include "real.h"
#include <grp.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

bool pinfold_dismiss_threads(void);
void pinfold_recall_threads(void);

/* The C libraries have it, and no header. */
int capset(void *header, const void *data);

#define EARLY(X)                                                                                  \
    X(unshare) X(setns) X(setuid) X(setgid) X(seteuid) X(setegid) X(setreuid) X(setregid)         \
    X(setresuid) X(setresgid) X(setgroups) X(initgroups) X(capset)
RESOLVE_EARLY(EARLY)

#define ALONE(name, parameters, arguments)          \
    int pinfold_##name parameters {                 \
        bool dismissed = pinfold_dismiss_threads(); \
        int result = REAL(name) arguments;          \
        if (dismissed) pinfold_recall_threads();    \
        return result;                              \
    }

ALONE(unshare, (int flags), (flags))
ALONE(setns, (int descriptor, int kind), (descriptor, kind))
ALONE(setuid, (uid_t user), (user))
ALONE(setgid, (gid_t group), (group))
ALONE(seteuid, (uid_t user), (user))
ALONE(setegid, (gid_t group), (group))
ALONE(setreuid, (uid_t own, uid_t effective), (own, effective))
ALONE(setregid, (gid_t own, gid_t effective), (own, effective))
ALONE(setresuid, (uid_t own, uid_t effective, uid_t saved), (own, effective, saved))
ALONE(setresgid, (gid_t own, gid_t effective, gid_t saved), (own, effective, saved))
ALONE(setgroups, (size_t count, const gid_t *groups), (count, groups))
ALONE(initgroups, (const char *user, gid_t group), (user, group))
ALONE(capset, (void *header, const void *data), (header, data))

int STAND_IN(unshare)(int flags) { return syscall(SYS_unshare, flags); }
int STAND_IN(setns)(int descriptor, int kind) { return syscall(SYS_setns, descriptor, kind); }
int STAND_IN(capset)(void *header, const void *data) { return syscall(SYS_capset, header, data); }

static int set_effective(int call, unsigned id) {
    if (id == -1u) errno = EINVAL;
    return id == -1u ? -1 : pinfold_in_every_thread(call, -1, id, -1);
}

int STAND_IN(setuid)(uid_t user) { return pinfold_in_every_thread(SYS_setuid, user, 0, 0); }
int STAND_IN(setgid)(gid_t group) { return pinfold_in_every_thread(SYS_setgid, group, 0, 0); }
int STAND_IN(seteuid)(uid_t user) { return set_effective(SYS_setresuid, user); }
int STAND_IN(setegid)(gid_t group) { return set_effective(SYS_setresgid, group); }

int STAND_IN(setreuid)(uid_t own, uid_t effective) {
    return pinfold_in_every_thread(SYS_setreuid, own, effective, 0);
}

int STAND_IN(setregid)(gid_t own, gid_t effective) {
    return pinfold_in_every_thread(SYS_setregid, own, effective, 0);
}

int STAND_IN(setresuid)(uid_t own, uid_t effective, uid_t saved) {
    return pinfold_in_every_thread(SYS_setresuid, own, effective, saved);
}

int STAND_IN(setresgid)(gid_t own, gid_t effective, gid_t saved) {
    return pinfold_in_every_thread(SYS_setresgid, own, effective, saved);
}

int STAND_IN(setgroups)(size_t count, const gid_t *groups) {
    return pinfold_in_every_thread(SYS_setgroups, count, (unsigned long)groups, 0);
}

/* From /etc/group alone. A name service would bring shared libraries into a static program. */
int STAND_IN(initgroups)(const char *user, gid_t group) {
    size_t count = 0, most = sysconf(_SC_NGROUPS_MAX);
    gid_t *groups = malloc(most * sizeof *groups);
    if (!groups) return -1;
    groups[count++] = group;
    FILE *file = fopen("/etc/group", "re");
    for (struct group *entry; file && count < most && (entry = fgetgrent(file));)
        for (char **member = entry->gr_mem; *member && entry->gr_gid != group; member++)
            if (strcmp(*member, user) == 0) {
                groups[count++] = entry->gr_gid;
                break;
            }
    if (file) fclose(file);
    int result = STAND_IN(setgroups)(count, groups);
    free(groups);
    return result;
}
