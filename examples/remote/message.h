/* The messages, and their form as text:
 *
 *     use from=4001.77 to=4002.91 stamp=17 seen=12 call=0 number=0 4002.91#3 4002.91#8 end
 */
#ifndef MESSAGE_H
#define MESSAGE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { HIGHEST_PORT = 65535 };

/* `life` is drawn at random at each start, so a restarted process is not the old one. */
struct process {
    uint64_t port, life;
};

/* What every process calls an object. Its owner never uses an id twice. */
struct name {
    struct process owner;
    uint64_t id;
};

enum kind {
    HELLO,     /* asks for the root of whoever is at a port; `to.life` is zero */
    CALL,      /* names the target, and then the argument's object if there is one */
    REPLY,     /* names the result's object if there is one */
    USE,       /* names all that the sender still needs the receiver to hold for it */
    WANT,      /* names objects of the receiver's that reached the sender through a third process */
    GRANT,     /* answers WANT: the owner now holds these for the receiver */
    GONE,      /* answers WANT or CALL: the owner has released these */
    DEAD,      /* the sender has declared the receiver dead */
    RESTARTED, /* the process in `from` has ended, says the one that has its port now */
};

struct message {
    enum kind kind;
    struct process from, to;
    uint64_t stamp;  /* the sender's clock, which counts its messages */
    uint64_t seen;   /* the highest stamp that the sender has accepted from the receiver */
    uint64_t call;   /* the call that this belongs to; in USE, the one that the sender waits for */
    uint64_t number; /* of an argument or a result */
    struct name *names;
    size_t count;
};

static inline bool same_process(struct process a, struct process b) {
    return a.port == b.port && a.life == b.life;
}

static inline bool same_name(struct name a, struct name b) {
    return same_process(a.owner, b.owner) && a.id == b.id;
}

void message_add(struct message *message, struct name name);
bool message_has(const struct message *message, struct name name);

/* Returns a collected string. */
char *message_format(const struct message *message);

/* Returns null, or what is wrong with the text, which lasts until the next call. */
const char *message_parse(const char *text, size_t length, struct message *message);

#endif
