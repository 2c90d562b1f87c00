/* The protocol. Three rules make it safe on a network that loses, repeats and reorders messages:
 *
 * 1. A reference gets an entry before it leaves, with the stamp of its message (`add_reference`).
 * 2. A message is ignored unless its stamp is the highest yet from its sender (`remote_receive`).
 * 3. An entry goes when a USE does not name it, and has seen its stamp (`release_entries`).
 *
 * So when an entry goes, the message that carried the reference has either arrived, and the
 * reference has been dropped since, or it will be ignored if it ever does. */
#include "remote.h"

#include "checked.h"
#include "network.h"
#include "tables.h"

#include <errno.h>
#include <string.h>
#include <sys/random.h>

static void *root;
static remote_method method;
static bool in_method;
static uint64_t last_call;
static struct remote_counts counts; /* `sent` is also the clock that stamps messages */
static char error[256];

/* The connection or call that is under way. As a global it keeps the target and the argument. */
static struct pending {
    uint64_t call; /* zero if there is none */
    unsigned port, rounds;
    struct exit *target; /* null for a connection */
    struct remote_value argument, result;
    bool answered;
    const char *refusal; /* of a connection */
} pending;

void remote_start(unsigned port, void *root_object, remote_method root_method) {
    struct process process = {.port = port};
    while (!process.life)
        if (getrandom(&process.life, sizeof process.life, 0) < 0 && errno != EINTR)
            fail("cannot draw a random number", strerror(errno));
    tables_start(process);
    root = root_object;
    method = root_method;
}

const char *remote_error(void) {
    return error;
}

static bool refuse(const char *why) {
    snprintf(error, sizeof error, "%s", why);
    return false;
}

struct remote_counts remote_counts(void) {
    counts.entries = count_entries();
    counts.exits = count_exits();
    return counts;
}

/* Sending. */

static struct message message_to(struct peer *peer, enum kind kind, uint64_t call) {
    return (struct message){
        .kind = kind, .from = self.process, .to = peer->process, .seen = peer->seen, .call = call};
}

/* The message must be the next to be sent. */
static void add_reference(struct message *message, struct peer *to, void *object) {
    if (object)
        message_add(message, export_reference(to, object, counts.sent + 1));
}

static void send_message(struct message *message) {
    message->stamp = ++counts.sent;
    network_send(message->to.port, message_format(message));
}

static void send_unless_empty(struct message *message) {
    if (message->count)
        send_message(message);
}

/* Calling. */

/* Why no answer can come, or null while one can. */
static const char *obstacle(void) {
    if (!pending.target)
        return pending.rounds > REMOTE_PATIENCE ? "did not answer" : pending.refusal;
    if (pending.target->owner->death)
        return pending.target->owner->death;
    if (!pending.target->keeper)
        return "has released the object, because a process that held it was declared dead";
    return NULL;
}

/* Each attempt gets a new stamp, since rule 2 may have shut out the earlier ones. */
static void send_pending(void) {
    if (!pending.call || pending.answered || obstacle())
        return;
    struct message message = {
        .kind = HELLO, .from = self.process, .to.port = pending.port, .call = pending.call};
    if (pending.target) {
        message = message_to(pending.target->owner, CALL, pending.call);
        message.number = pending.argument.number;
        message_add(&message, pending.target->name);
        add_reference(&message, pending.target->owner, pending.argument.object);
    }
    send_message(&message);
}

static struct remote_value run_method(void *object, struct remote_value argument) {
    in_method = true;
    struct remote_value result = method(object, argument);
    in_method = false;
    return result;
}

static bool begin(void) {
    if (in_method)
        return refuse("a method cannot make a call");
    if (pending.call)
        return refuse("another call is under way");
    pending.call = ++last_call;
    return true;
}

bool remote_begin_connect(unsigned port) {
    if (port == 0 || port > HIGHEST_PORT || port == self.process.port)
        return refuse("the port must be another process's, from 1 to 65535");
    if (!begin())
        return false;
    pending.port = port;
    send_pending();
    return true;
}

bool remote_begin_call(void *target, struct remote_value argument) {
    if (!target)
        return refuse("the target of a call is null");
    if (!begin())
        return false;
    if (is_exit(target)) {
        pending.target = target;
        pending.port = pending.target->owner->process.port;
        pending.argument = argument;
        send_pending();
    } else {
        pending.result = run_method(target, argument);
        pending.answered = true;
    }
    return true;
}

enum remote_state remote_finish(struct remote_value *result) {
    enum remote_state state = REMOTE_FAILED;
    if (!pending.call) {
        refuse("no call is under way");
    } else if (pending.answered) {
        *result = pending.result;
        state = REMOTE_DONE;
    } else if (obstacle()) {
        snprintf(error, sizeof error, "the process at port %u %s", pending.port, obstacle());
    } else {
        return REMOTE_WAITING;
    }
    pending = (struct pending){0};
    return state;
}

/* Receiving. */

static struct remote_value value_in(struct peer *from, const struct message *message, size_t at) {
    void *object = at < message->count ? import_reference(from, message->names[at]) : NULL;
    return (struct remote_value){message->number, object};
}

static void reply(struct peer *to, uint64_t call, uint64_t number, void *object) {
    struct message message = message_to(to, REPLY, call);
    message.number = number;
    add_reference(&message, to, object);
    send_message(&message);
}

static void on_call(struct peer *from, const struct message *call) {
    if (call->call != from->call) {
        void *target = find_own(call->names[0]);
        if (!target) {
            struct message gone = message_to(from, GONE, call->call);
            message_add(&gone, call->names[0]);
            send_message(&gone);
            return;
        }
        struct remote_value result = run_method(target, value_in(from, call, 1));
        from->call = call->call;
        from->result_number = result.number;
        from->result_object = result.object;
    }
    reply(from, call->call, from->result_number, from->result_object);
}

static bool answers_pending(const struct message *message) {
    return pending.call && message->call == pending.call && message->from.port == pending.port;
}

static void on_reply(struct peer *from, const struct message *message) {
    if (answers_pending(message) && !pending.answered) {
        pending.result = value_in(from, message, 0);
        pending.answered = true;
    }
}

static void on_use(struct peer *from, const struct message *use) {
    counts.spared += release_entries(from, use);
    if (use->call != from->call)
        from->result_object = NULL; /* the reply has arrived */
}

static void on_want(struct peer *from, const struct message *want) {
    struct message grant = message_to(from, GRANT, 0), gone = message_to(from, GONE, 0);
    for (size_t i = 0; i < want->count; i++) {
        void *object = find_own(want->names[i]);
        if (object)
            add_reference(&grant, from, object);
        else
            message_add(&gone, want->names[i]);
    }
    send_unless_empty(&grant);
    send_unless_empty(&gone);
}

/* DEAD and RESTARTED stay true for ever, so they count however late they come. */
static bool is_notice(const struct message *message) {
    return message->kind == DEAD || message->kind == RESTARTED;
}

static void on_notice(struct peer *from, const struct message *notice) {
    bury(from, notice->kind == DEAD ? "has declared this process dead" : "has restarted");
    if (answers_pending(notice))
        pending.refusal = from->death;
}

/* A notice gets no answer, or two processes could exchange them without end. */
static void turn_away(const struct message *message, enum kind notice, struct process from) {
    if (!is_notice(message))
        send_message(&(struct message){
            .kind = notice, .from = from, .to = message->from, .call = message->call});
}

/* Why no correct peer would have sent this well-formed message, or null. */
static const char *contradiction(const struct message *message, bool for_this_life) {
    if (message->to.port != self.process.port)
        return "it is addressed to another port";
    if (!for_this_life)
        return NULL;
    if (same_process(message->from, self.process))
        return "it claims to come from its receiver";
    if (message->seen > counts.sent)
        return "it has seen a stamp that was never sent";
    for (size_t i = 0; i < message->count; i++) {
        struct process owner = message->names[i].owner;
        bool answered_for = message->kind == GRANT || message->kind == GONE;
        if (answered_for && !same_process(owner, message->from))
            return "its sender does not own what it names";
        bool asked_for = message->kind == WANT || (message->kind == CALL && i == 0);
        if (asked_for && !same_process(owner, self.process))
            return "its receiver does not own what it names";
    }
    return NULL;
}

static void dispatch(struct peer *from, const struct message *message) {
    switch (message->kind) {
    case HELLO:
        reply(from, message->call, 0, root);
        break;
    case CALL:
        on_call(from, message);
        break;
    case REPLY:
        on_reply(from, message);
        break;
    case USE:
        on_use(from, message);
        break;
    case WANT:
        on_want(from, message);
        break;
    case GRANT:
        for (size_t i = 0; i < message->count; i++)
            import_reference(from, message->names[i]);
        break;
    case GONE:
        for (size_t i = 0; i < message->count; i++)
            mark_gone(message->names[i]);
        break;
    case DEAD:
    case RESTARTED:
        on_notice(from, message);
        break;
    }
}

bool remote_receive(const char *text, size_t length) {
    struct message message;
    const char *flaw = message_parse(text, length, &message);
    bool for_this_life = message.kind == HELLO || message.to.life == self.process.life;
    if (flaw || (flaw = contradiction(&message, for_this_life))) {
        snprintf(error, sizeof error, "refused a malformed message: %s", flaw);
        return false;
    }
    if (!for_this_life) {
        turn_away(&message, RESTARTED, message.to);
        return true;
    }
    struct peer *from = find_or_add_peer(message.from);
    if (is_notice(&message)) {
        dispatch(from, &message);
    } else if (from->death) {
        turn_away(&message, DEAD, self.process);
    } else if (message.stamp <= from->seen) {
        counts.ignored++;
    } else {
        from->seen = message.stamp;
        from->silence = 0;
        dispatch(from, &message);
    }
    return true;
}

/* Rounds. */

void remote_round(void) {
    network_close_idle();
    for (struct peer *peer = peers; peer; peer = peer->next)
        if (++peer->silence > REMOTE_PATIENCE)
            bury(peer, "was silent for too long, and has been declared dead");
    for (struct peer *peer = peers; peer; peer = peer->next) {
        if (peer->death)
            continue;
        /* An empty USE goes out too. It is the sign of life, and its stamp settles the fate of any
         * earlier message that is still missing. */
        struct message use = message_to(peer, USE, pending.call), want = message_to(peer, WANT, 0);
        list_exits(peer, &use, &want);
        send_message(&use);
        send_unless_empty(&want);
    }
    pending.rounds += pending.call != 0;
    send_pending();
}
