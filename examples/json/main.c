/* The command line, and the threads that round-trip. They are plain pthreads: none registers with
 * the collector, and they share the parsed trees while those are being moved. */
#include "json.h"

#include "../common/report.h"
#include "../common/text.h"

#include <errno.h>
#include <getopt.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

static const char usage[] =
    "usage: json [OPTION]... FILE...\n"
    "Prints each FILE indented; - is standard input.\n"
    "  --round-trip  instead, write each tree, read it again and compare, on several threads\n"
    "  --threads N   for --round-trip: how many threads (4)\n"
    "  --rounds N    for --round-trip: how often each thread does each file (1)\n"
    "  --stats       say at the end what the collector did\n";

enum { MAX_THREADS = 256, MAX_ROUNDS = 1000000 };

static char **paths;
static json *trees; /* a tagged array, with a tree for each path */
static long rounds = 1;

static json load(const char *path) {
    char message[512];
    char *text = text_load(path, message, sizeof message);
    if (!text) {
        fprintf(stderr, "json: %s\n", message);
        exit(1);
    }
    struct json_error error;
    json tree = json_parse(text, &error);
    if (!tree) {
        struct position at = text_position(text, error.at);
        fprintf(stderr, "json: %s:%zu:%zu: %s\n", path, at.line, at.column, error.message);
        exit(1);
    }
    free(text);
    return tree;
}

/* Returns the path of a tree that came back changed, or null. */
static void *round_trip(__attribute__((unused)) void *argument) {
    for (long round = 0; round < rounds; round++) {
        for (size_t i = 0; i < gc_array_length(trees); i++) {
            struct json_error error;
            json copy = json_parse(json_format(trees[i]), &error);
            if (!copy || !json_equal(trees[i], copy))
                return paths[i];
        }
    }
    return NULL;
}

static int round_trip_on_threads(long count) {
    pthread_t threads[MAX_THREADS];
    for (long i = 0; i < count; i++) {
        int error = pthread_create(&threads[i], NULL, round_trip, NULL);
        if (error) {
            fprintf(stderr, "json: cannot start a thread: %s\n", strerror(error));
            return 1;
        }
    }
    int status = 0;
    for (long i = 0; i < count; i++) {
        void *changed;
        pthread_join(threads[i], &changed);
        if (changed) {
            fprintf(stderr, "json: %s: changed in a round trip\n", (char *)changed);
            status = 1;
        }
    }
    if (status == 0)
        printf("round trips: %zu, threads: %ld, all unchanged\n",
               gc_array_length(trees) * rounds * count, count);
    return status;
}

static long parse_count(const char *option, const char *text, long most) {
    char *end;
    long count = strtol(text, &end, 10);
    if (*end || count < 1 || count > most) {
        fprintf(stderr, "json: %s takes a number from 1 to %ld, not '%s'\n", option, most, text);
        exit(2);
    }
    return count;
}

int main(int argc, char **argv) {
    static const struct option options[] = {
        {"round-trip", no_argument, NULL, 'c'},   {"threads", required_argument, NULL, 't'},
        {"rounds", required_argument, NULL, 'r'}, {"stats", no_argument, NULL, 's'},
        {"help", no_argument, NULL, 'h'},         {NULL, 0, NULL, 0},
    };
    bool compare = false, stats = false, misused = false;
    long threads = 4;
    for (int option; (option = getopt_long(argc, argv, "", options, NULL)) != -1;) {
        switch (option) {
        case 'c': compare = true; break;
        case 't': threads = parse_count("--threads", optarg, MAX_THREADS); break;
        case 'r': rounds = parse_count("--rounds", optarg, MAX_ROUNDS); break;
        case 's': stats = true; break;
        case 'h': return fputs(usage, stdout) == EOF;
        default: misused = true;
        }
    }
    if (misused || optind == argc) {
        fputs(usage, stderr);
        return 2;
    }

    json_start();
    size_t count = argc - optind;
    paths = argv + optind;
    trees = json_new(json_array, count);
    for (size_t i = 0; i < count; i++)
        gc_write(trees, &trees[i], load(paths[i]));

    int status = 0;
    if (compare)
        status = round_trip_on_threads(threads);
    else
        for (size_t i = 0; i < count; i++)
            fputs(json_format(trees[i]), stdout);
    if (fflush(stdout) != 0 || ferror(stdout)) {
        fprintf(stderr, "json: cannot write the output: %s\n", strerror(errno));
        status = 1;
    }
    if (stats)
        report_collector();
    return status;
}
