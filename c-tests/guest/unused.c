// Preloaded into a process that never calls it, the library is not there.
// run: link=preload | link=preload stress PINFOLD_STATS=1
#include "guest.h"
#include <dlfcn.h>

static void *check_inherited_mask(void *self) {
    CHECK(really_blocks(SIGPWR));
    return sleep_until_woken(self);
}

static size_t count_lines(const char *path) {
    size_t lines = 0;
    FILE *file = fopen(path, "r");
    for (int letter; (letter = getc(file)) != EOF;)
        lines += letter == '\n';
    fclose(file);
    return lines;
}

static void *nothing(void *unused) { return unused; }

TEST(it_starts_nothing_installs_nothing_and_stops_nothing) {
    Dl_info wrapper;
    CHECK(dladdr(dlsym(RTLD_DEFAULT, "pthread_create"), &wrapper));
    CHECK(strstr(wrapper.dli_fname, "pinfold"));
    sigset_t all, power;
    sigfillset(&all), sigemptyset(&power), sigaddset(&power, SIGPWR);
    CHECK_EQ(sigprocmask(SIG_BLOCK, &all, NULL), 0);
    size_t mappings = count_lines("/proc/self/maps");
    join_thread(start_thread(nothing, NULL));
    // A stack and its guard.
    CHECK_LE(count_lines("/proc/self/maps"), mappings + 2);
    struct sleeper *sleeper = start_sleeper_with(pthread_create, check_inherited_mask);
    pid_t child = fork();
    if (child == 0)
        _exit(0);
    CHECK_EQ(waitpid(child, NULL, 0), child);
    CHECK_EQ(setgid(getgid()), 0);
    CHECK_EQ(kill(getpid(), SIGPWR), 0);
    CHECK_EQ(sigwaitinfo(&power, NULL), SIGPWR);
    CHECK(!really_catches(SIGPWR));
    CHECK_EQ(process_status("Threads"), 2);
    wake_sleeper(sleeper);
}
