/* A process of examples/remote that does nothing until test_remote.py says so, a line at a time.
 * Each answer is one line: the labels of the boxes that were freed, the counts, and a text. */
#include "checked.h"
#include "network.h"
#include "remote.h"

#include <inttypes.h>
#include <string.h>

struct box {
    uint64_t label;
    void *content;
};

enum request { GET, PUT, CALL_BACK };
enum { VARIABLES = 16 };

static gc_type box_type;
static void **variables; /* a tagged array, so that what it holds can move */
static uint64_t methods_run;
static char text[320];

static struct remote_value answer(void *object, struct remote_value argument) {
    struct box *box = object;
    methods_run++;
    if (argument.number == PUT)
        gc_write(box, &box->content, argument.object);
    if (argument.number == CALL_BACK && !remote_begin_call(argument.object, argument))
        snprintf(text, sizeof text, "%s", remote_error());
    return (struct remote_value){box->label, argument.number == GET ? box->content : NULL};
}

static void print_freed(void *box, __attribute__((unused)) void *data) {
    printf("%" PRIu64 " ", ((struct box *)box)->label);
}

static struct box *new_box(uint64_t label) {
    struct box *box = checked(gc_new(box_type));
    box->label = label;
    if (gc_set_finalizer(box, print_freed, NULL, PINFOLD_QUEUED) != 0)
        fail("cannot set a finalizer", gc_last_error());
    return box;
}

/* Variable 0 is always null. */
static void set(unsigned variable, void *object) {
    if (variable)
        gc_write(variables, &variables[variable], object);
}

static void finish(unsigned variable) {
    struct remote_value result;
    enum remote_state state = remote_finish(&result);
    if (state == REMOTE_DONE) {
        set(variable, result.object);
        snprintf(text, sizeof text, "done %" PRIu64, result.number);
    } else {
        snprintf(text, sizeof text, "%s", state == REMOTE_WAITING ? "waiting" : remote_error());
    }
}

static bool receive(void) {
    size_t length;
    const char *message;
    while (!(message = network_receive(-1, &length)))
        continue;
    return remote_receive(message, length);
}

static __attribute__((noinline)) void obey(const char *line) {
    unsigned a, b, c;
    bool accepted = true;
    if (sscanf(line, "start %u %u", &a, &b) == 2) {
        set(1, new_box(b));
        remote_start(a, variables[1], answer);
    } else if (sscanf(line, "new %u %u", &a, &b) == 2) {
        set(a, new_box(b));
    } else if (sscanf(line, "drop %u", &a) == 1) {
        set(a, NULL);
    } else if (sscanf(line, "same %u %u", &a, &b) == 2) {
        strcpy(text, variables[a] == variables[b] ? "yes" : "no");
    } else if (sscanf(line, "connect %u", &a) == 1) {
        accepted = remote_begin_connect(a);
    } else if (sscanf(line, "call %u %u %u", &a, &b, &c) == 3) {
        accepted = remote_begin_call(variables[a], (struct remote_value){b, variables[c]});
    } else if (sscanf(line, "finish %u", &a) == 1) {
        finish(a);
    } else if (strcmp(line, "receive\n") == 0) {
        accepted = receive();
    } else if (strcmp(line, "round\n") == 0) {
        remote_round();
    } else {
        fail("unknown command", line);
    }
    if (!accepted)
        snprintf(text, sizeof text, "%s", remote_error());
}

static __attribute__((noinline)) void report(void) {
    gc_run_finalizers();
    struct remote_counts counts = remote_counts();
    printf("|%zu %zu %" PRIu64 " %" PRIu64 " %" PRIu64 " %" PRIu64 "|%s\n", counts.entries,
           counts.exits, counts.sent, counts.ignored, counts.spared, methods_run, text);
    fflush(stdout);
    text[0] = '\0';
}

/* This frame never holds a box or an exit, so a collection from here frees all that was dropped. */
int main(void) {
    box_type = checked_type(PINFOLD_STRUCT(struct box, PINFOLD_POINTER(content)));
    variables = checked(gc_new_array(PINFOLD_ARRAY(void *, PINFOLD_POINTER()), VARIABLES));
    printf("%u\n", network_listen());
    fflush(stdout);
    static char line[64];
    while (fgets(line, sizeof line, stdin)) {
        if (strcmp(line, "collect\n") == 0)
            gc_collect();
        else
            obey(line);
        report();
    }
    return 0;
}
