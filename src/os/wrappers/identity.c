/* Calls that the kernel refuses to a process with more than one thread, or that would leave the
 * collector's threads with another identity than the program's. Those threads leave first. */
#include "real.h"
#include <grp.h>
#include <sched.h>
#include <unistd.h>

bool pinfold_dismiss_threads(void);
void pinfold_recall_threads(void);

/* glibc has it, and no header. */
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
