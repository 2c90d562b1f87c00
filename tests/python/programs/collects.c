/* Keeps a list alive through some collections, and prints what the library counted.
 * Each argument is a step to take between two collections. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <inttypes.h>
#include <pinfold.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define CELLS 20000

struct cell {
    struct cell *next;
    long value;
};

static struct cell *list;

static void build(const char *type_name) {
    size_t offsets[] = {offsetof(struct cell, next)};
    gc_type type = gc_define_struct(type_name, sizeof(struct cell), offsets, 1);
    for (long value = 0; value < CELLS; value++) {
        struct cell *cell = gc_new(type);
        cell->next = list;
        cell->value = value;
        list = cell;
    }
}

static void fork_and_collect(void) {
    if (fork() == 0) {
        gc_collect();
        exit(0);
    }
    int status;
    if (wait(&status) < 0 || status != 0) exit(1);
}

/* As a daemon does; then every number that the library could have held names the program's file. */
static void reuse_descriptors(void) {
    closefrom(3);
    int file = open("mine", O_CREAT | O_WRONLY, 0600);
    for (int number = file + 1; number < 1000; number++) dup2(file, number);
}

static void take(const char *step) {
    if (!strcmp(step, "fork")) fork_and_collect();
    else if (!strcmp(step, "close")) closefrom(3);
    else if (!strcmp(step, "reuse")) reuse_descriptors();
    else if (!strcmp(step, "chdir") && chdir("/") != 0) exit(1);
    else if (!strcmp(step, "die")) raise(SIGKILL);
    else if (!strncmp(step, "run=", 4) && system(step + 4) != 0) exit(1);
    else if (!strncmp(step, "type=", 5)) build(step + 5);
}

int main(int count, char **steps) {
    build("cell");
    gc_collect();
    for (int step = 1; step < count; step++) {
        take(steps[step]);
        gc_collect();
    }
    long cells = 0;
    for (struct cell *cell = list; cell; cell = cell->next, cells++) {
        if (cell->value != CELLS - 1 - cells % CELLS) return 1;
    }
    gc_stats stats = {.struct_size = sizeof stats};
    if (cells < CELLS || gc_get_stats(&stats) != 0) return 1;
    printf("%" PRIu64 " %" PRIu64 " %" PRIu64 "\n", stats.collections, stats.total_pause_ns,
           stats.copied_bytes);
    return 0;
}
