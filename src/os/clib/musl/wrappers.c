/* The wrappers that only musl needs, and its threads in a static program. */
#include "../../wrappers/real.h"
#include <link.h>
#include <sched.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <threads.h>

const char *const pinfold_c_libraries[] = {"libc.so", NULL};
/* musl itself blocks them with pthread_sigmask, which in a static program is the wrapper. */
const bool pinfold_guards_own_signals = false;

/* A weak reference makes the linker fetch nothing from libc.a, and a strong one would fail against
 * libc.so. These make it fetch the files with the second names. */
void (*const pinfold_fetched[])(void) = {
    (void (*)(void))thrd_join, (void (*)(void))thrd_exit, (void (*)(void))pthread_cancel,
    (void (*)(void))setrlimit};

SECOND_NAME(pthread_create, __pthread_create);
SECOND_NAME(pthread_join, __pthread_join);
SECOND_NAME(pthread_exit, __pthread_exit);
SECOND_NAME(sigaction, __sigaction);

int STAND_IN(pthread_create)(pthread_t *thread, const pthread_attr_t *attributes,
                             void *(*start)(void *), void *argument) {
    return LINKED(__pthread_create)(thread, attributes, start, argument);
}

int STAND_IN(pthread_join)(pthread_t thread, void **result) {
    return LINKED(__pthread_join)(thread, result);
}

int STAND_IN(pthread_detach)(pthread_t thread) {
    return thrd_detach(thread) == thrd_success ? 0 : EINVAL;
}

void STAND_IN(pthread_exit)(void *result) { LINKED(__pthread_exit)(result); }

#define EARLY(X) X(sigaction)
RESOLVE_EARLY(EARLY)

int pinfold_true_sigaction(int number, const struct sigaction *action, struct sigaction *old) {
    return (pinfold_is_static() ? LINKED(__sigaction) : REAL(sigaction))(number, action, old);
}

long cancellable(long, long, long, long, long, long, long);
SECOND_NAME(cancellable, __syscall_cp);

long pinfold_cancellable(long call, const long arguments[6]) {
    long result = LINKED(__syscall_cp)(call, arguments[0], arguments[1], arguments[2], arguments[3],
                                       arguments[4], arguments[5]);
    if (result < 0) errno = -result;
    return result < 0 ? -1 : result;
}

/* It has one thread after another call the function, and the caller last. */
void broadcast(void (*function)(void *), void *argument);
SECOND_NAME(broadcast, __synccall);

struct command {
    long call, arguments[3];
    int error, made;
};

static void obey(void *shared) {
    struct command *it = shared;
    if (it->error) return;
    if (syscall(it->call, it->arguments[0], it->arguments[1], it->arguments[2])) it->error = errno;
    /* Threads with different rights must not go on. */
    if (it->error && it->made) kill(getpid(), SIGKILL);
    it->made++;
}

int pinfold_in_every_thread(int call, unsigned long first, unsigned long second,
                            unsigned long third) {
    struct command command = {.call = call, .arguments = {first, second, third}};
    LINKED(__synccall)(obey, &command);
    if (!command.made) command.error = EAGAIN;
    if (command.error) errno = command.error;
    return command.error ? -1 : 0;
}

/* libc.a has these in one file with capset or with epoll_pwait. A static program that fetched
 * musl's would have those two defined twice. */
#define WEAK __attribute__((weak))
__typeof__(epoll_pwait) pinfold_epoll_pwait;

WEAK int capget(void *header, void *data) { return syscall(SYS_capget, header, data); }
WEAK int epoll_create1(int flags) { return syscall(SYS_epoll_create1, flags); }
WEAK int epoll_create(int size) { return epoll_create1(size > 0 ? 0 : -1); }

WEAK int epoll_ctl(int poller, int operation, int descriptor, struct epoll_event *event) {
    return syscall(SYS_epoll_ctl, poller, operation, descriptor, event);
}

WEAK int epoll_wait(int poller, struct epoll_event *events, int most, int timeout) {
    return pinfold_epoll_pwait(poller, events, most, timeout, NULL);
}

static bool in_the_way;

__attribute__((constructor)) static void find_the_way(void) {
    in_the_way = pinfold_is_static() || dlsym(RTLD_DEFAULT, "unshare") != pinfold_find("unshare");
}

bool pinfold_wrappers_are_in_the_way(void) { return in_the_way; }

/* Rust's standard library refers to the compiler's unwinder. Where musl-gcc is a script around a
 * compiler for glibc, that unwinder calls this function of glibc's. */
struct object {
    unsigned long long flags;
    ElfW(Addr) start, end, link_map, unwind_index;
};

static int find_object(struct dl_phdr_info *module, size_t size, void *wanted) {
    struct object *object = wanted, found = {0};
    (void)size;
    for (size_t i = 0; i < module->dlpi_phnum; i++) {
        const ElfW(Phdr) *it = &module->dlpi_phdr[i];
        ElfW(Addr) start = module->dlpi_addr + it->p_vaddr;
        if (it->p_type == PT_GNU_EH_FRAME) found.unwind_index = start;
        if (it->p_type == PT_LOAD && object->start - start < it->p_memsz)
            found.start = start, found.end = start + it->p_memsz;
    }
    if (found.end) *object = found;
    return found.end != 0;
}

WEAK int _dl_find_object(void *address, struct object *object) {
    object->start = (ElfW(Addr))address;
    return dl_iterate_phdr(find_object, object) ? 0 : -1;
}
