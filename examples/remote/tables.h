/* The two tables through which the protocol and the collector meet.
 *
 * An entry says that a peer may have a reference to something here. It is a strong pointer, so it
 * keeps that alive. An exit is this process's reference to an object elsewhere. The table of exits
 * is weak, so an exit leaves it once the program has dropped the reference. */
#ifndef TABLES_H
#define TABLES_H

#include "message.h"

/* Untyped, so it takes plain stores. A dead peer's record stays, to refuse its late messages. */
struct peer {
    struct peer *next;
    struct process process;
    const char *death;     /* null, or why the two processes have parted for good */
    unsigned silence;      /* rounds since its last new message */
    uint64_t seen;         /* the highest stamp accepted from it */
    struct entry *entries; /* what is held for it */
    /* Its last call, with the result in case the reply has to be sent again. */
    uint64_t call, result_number;
    void *result_object;
};

struct entry {
    struct entry *next;
    void *object; /* an object of this process, or an exit that was passed on */
    struct name name;
    uint64_t stamp; /* of the last message that carried the reference to the peer */
};

struct exit {
    struct name name;
    struct peer *owner;
    /* The peer that has an entry for this exit: the one that passed it on, until the owner has made
     * an entry of its own. Null once the owner has said that the object is gone. */
    struct peer *keeper;
};

/* This process, which is not in the list, and the others. */
extern struct peer self, *peers;

void tables_start(struct process process);
struct peer *find_or_add_peer(struct process process);

/* Parts from a peer for good, and releases all that was held for it. */
void bury(struct peer *peer, const char *why);

bool is_exit(void *object);

/* The object of this process that has this name, or null if it has been released. */
void *find_own(struct name name);

/* Makes or renews the entry for a reference that is about to leave in the message `stamp`. */
struct name export_reference(struct peer *to, void *object, uint64_t stamp);

/* What a name in a message stands for here: an exit, or the object itself if it has come home. */
void *import_reference(struct peer *from, struct name name);

/* The owner has released the object. */
void mark_gone(struct name name);

/* Removes the entries that a USE no longer names. Returns how many of those it had to keep. */
size_t release_entries(struct peer *from, const struct message *use);

/* Adds to `use` the exits that `peer` keeps, and to `want` those that it owns and another keeps. */
void list_exits(struct peer *peer, struct message *use, struct message *want);

size_t count_entries(void);
size_t count_exits(void);

#endif
