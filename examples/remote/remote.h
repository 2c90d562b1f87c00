/* References to objects in other processes. One thread of each process makes all of these calls.
 *
 * A reference is an ordinary collected object: keep it in a variable or a field, pass it on in a
 * call, and forget it when you are done. Its target lives for as long as it does. */
#ifndef REMOTE_H
#define REMOTE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    /* In each round a process tells every peer which references it still has. */
    REMOTE_ROUND_MS = 100,
    /* A peer that is silent for more rounds than this is declared dead. */
    REMOTE_PATIENCE = 40,
};

/* The argument or the result of a call. `object` is null, a collected object of this process, or a
 * reference. It arrives as a reference, except at its owner, which gets the object itself. */
struct remote_value {
    uint64_t number;
    void *object;
};

/* Runs a call on an object of this process, once however often its message arrives. It cannot make
 * calls of its own. */
typedef struct remote_value (*remote_method)(void *object, struct remote_value argument);

/* `port` is where the others reach this process, usually what `network_listen` returned. `root` is
 * the object that they get by connecting. */
void remote_start(unsigned port, void *root, remote_method method);

/* Returns a reference to the root of the process at `port`, or null. */
void *remote_connect(unsigned port);

/* Calls the method on `target` in its owner, and serves others' calls while it waits. After a
 * failure the method may or may not have run. */
bool remote_call(void *target, struct remote_value argument, struct remote_value *result);

/* Handles one message, or starts the next round if that is due. A process must keep calling this
 * or `remote_call`, or its peers declare it dead. */
void remote_serve(void);

/* Why the last connection or call failed, or why the last message was refused. */
const char *remote_error(void);

struct remote_counts {
    size_t entries, exits; /* the sizes of the two tables */
    uint64_t sent;         /* messages */
    uint64_t ignored;      /* messages that came again, or after a later one */
    uint64_t spared;       /* times that an entry stayed because its reference was in transit */
};
struct remote_counts remote_counts(void);

/* The steps that the calls above are made of, for a program with an event loop of its own. */

enum remote_state { REMOTE_WAITING, REMOTE_DONE, REMOTE_FAILED };

/* One connection or call can be under way at a time. These return false if it cannot begin. */
bool remote_begin_connect(unsigned port);
bool remote_begin_call(void *target, struct remote_value argument);

/* How it stands. Any state but REMOTE_WAITING ends it. */
enum remote_state remote_finish(struct remote_value *result);

/* Acts on a message. Returns false, and changes nothing, if it is malformed. */
bool remote_receive(const char *text, size_t length);

/* Sends the messages of one round, and gives up on silent peers. */
void remote_round(void);

#endif
