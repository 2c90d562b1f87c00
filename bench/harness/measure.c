/* measure REPORT [NAME=VALUE]... COMMAND [ARGUMENT]...
 * Runs the command with those settings, and writes to REPORT its wall time and processor time in
 * seconds, and the peak resident bytes of its largest process. Children count if they were waited
 * for. A child's ru_maxrss starts from the memory of the process that forked it, so the runner
 * cannot ask for itself: this program is small enough not to show. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
    int first = 2;
    while (first < argc && argv[first][0] != '/' && strchr(argv[first], '='))
        putenv(argv[first++]);
    if (first >= argc) {
        fputs("usage: measure REPORT [NAME=VALUE]... COMMAND [ARGUMENT]...\n", stderr);
        return 2;
    }

    double started = now();
    pid_t child = fork();
    if (child == 0) {
        execvp(argv[first], argv + first);
        perror(argv[first]);
        _exit(127);
    }
    int status;
    struct rusage usage;
    if (child < 0 || wait4(child, &status, 0, &usage) < 0) {
        perror("measure");
        return 126;
    }
    double seconds = now() - started;
    double processor = usage.ru_utime.tv_sec + usage.ru_stime.tv_sec +
                       (usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1e6;

    FILE *report = fopen(argv[1], "w");
    if (!report ||
        fprintf(report, "%.9f %.6f %ld\n", seconds, processor, usage.ru_maxrss * 1024) < 0 ||
        fclose(report) != 0) {
        perror(argv[1]);
        return 126;
    }
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}
