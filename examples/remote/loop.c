/* The calls that wait. Only this file reads a clock. */
#include "remote.h"

#include "network.h"

#include <pinfold.h>
#include <stdio.h>
#include <time.h>

static int64_t now_ms(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

void remote_serve(void) {
    static int64_t next_round;
    int64_t left = next_round - now_ms();
    if (left <= 0) {
        /* A process that allocates little would never collect, and so never release a reference.
         * With a large heap, do this in only some of the rounds. */
        gc_collect();
        remote_round();
        /* Missed rounds are not made up, so a suspended process does not blame its peers. */
        next_round = now_ms() + REMOTE_ROUND_MS;
        return;
    }
    size_t length;
    const char *text = network_receive(left, &length);
    if (text && !remote_receive(text, length))
        fprintf(stderr, "remote: %s\n", remote_error());
}

static bool await(struct remote_value *result) {
    enum remote_state state;
    while ((state = remote_finish(result)) == REMOTE_WAITING)
        remote_serve();
    return state == REMOTE_DONE;
}

void *remote_connect(unsigned port) {
    struct remote_value root;
    return remote_begin_connect(port) && await(&root) ? root.object : NULL;
}

bool remote_call(void *target, struct remote_value argument, struct remote_value *result) {
    return remote_begin_call(target, argument) && await(result);
}
