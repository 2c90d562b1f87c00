#include "bench.h"

#include "collector.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static const char *program;
static char **unread; /* the arguments; one that has been understood becomes "" */
static bool quick, measure_live;
static uint64_t started;
static double most_live, processor_at_start;
static gc_type table_type;

void bench_fail(const char *message) {
    fprintf(stderr, "%s: %s\n", program, message);
    _exit(1);
}

void bench_init(int argc, char **argv) {
    program = argv[0];
    unread = argv + 1;
    for (int i = 1; i < argc; i++) {
        if (strcmp(argv[i], "quick") == 0) {
            quick = true;
            argv[i] = "";
        }
    }
}

long bench_option(const char *name, long usual, long when_quick) {
    long result = quick ? when_quick : usual;
    size_t length = strlen(name);
    for (char **argument = unread; *argument; argument++) {
        if (strncmp(*argument, name, length) != 0 || (*argument)[length] != '=')
            continue;
        char *digits = *argument + length + 1, *end;
        result = strtol(digits, &end, 10);
        /* Zero is for switches and for counts that may be empty, whose usual value it is. */
        if (end != digits && !*end && result >= (usual != 0))
            *argument = "";
    }
    return result;
}

/* User and system, of every thread. No C benchmark has children. */
static double processor_seconds(void) {
    struct timespec used;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &used);
    return used.tv_sec + used.tv_nsec / 1e9;
}

void bench_start(void) {
    measure_live = bench_option("live", 0, 0);
    collector_prepare();
    for (char **argument = unread; *argument; argument++) {
        if (**argument) {
            fprintf(stderr, "%s: '%s' is not `quick`, or an option of its own with a count\n",
                    program, *argument);
            exit(2);
        }
    }
    bench_report("resident_at_start", bench_resident_bytes());
    processor_at_start = processor_seconds();
    started = bench_now_ns();
    collector_start();
    table_type = gc_define_array("table", sizeof(void *), OFFSETS(0), 1);
}

int bench_finish(uint64_t checksum) {
    bench_report("seconds", (bench_now_ns() - started) / 1e9);
    bench_report("processor", processor_seconds() - processor_at_start);
    collector_report();
    if (measure_live)
        bench_report("live_bytes", most_live);
    printf("checksum %016" PRIx64 "\n", checksum);
    return fflush(stdout) != 0;
}

void bench_peak(void) {
    double live = measure_live ? collector_live_bytes() : 0;
    if (live > most_live)
        most_live = live;
}

void bench_report(const char *name, double figure) { printf("%s %.12g\n", name, figure); }

uint64_t bench_now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * UINT64_C(1000000000) + now.tv_nsec;
}

double bench_resident_bytes(void) {
    long pages;
    FILE *file = fopen("/proc/self/statm", "r");
    if (!file || fscanf(file, "%*d %ld", &pages) != 1)
        bench_fail("cannot read /proc/self/statm");
    fclose(file);
    return (double)pages * sysconf(_SC_PAGESIZE);
}

static int compare_doubles(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

double bench_median(double *samples, size_t count) {
    qsort(samples, count, sizeof *samples, compare_doubles);
    return (samples[(count - 1) / 2] + samples[count / 2]) / 2;
}

void *bench_new_table(size_t length) { return NEW_ARRAY(table_type, length); }

struct job {
    pthread_t thread;
    uint64_t (*work)(long index);
    long index;
    uint64_t result;
};

static void *run_job(void *argument) {
    struct job *job = argument;
    collector_start_thread();
    job->result = job->work(job->index);
    return NULL;
}

uint64_t bench_on_threads(long count, uint64_t (*work)(long index)) {
    struct job *jobs = bench_checked(calloc(count, sizeof *jobs));
    for (long i = 0; i < count; i++) {
        jobs[i] = (struct job){.work = work, .index = i};
        if (pthread_create(&jobs[i].thread, NULL, run_job, &jobs[i]) != 0)
            bench_fail("cannot start a thread");
    }
    uint64_t sum = 0;
    for (long i = 0; i < count; i++) {
        pthread_join(jobs[i].thread, NULL);
        sum = mix(sum, jobs[i].result);
    }
    free(jobs);
    return sum;
}
