/* Writing messages, and reading them without trusting a byte. */
#include "message.h"

#include "checked.h"

#include <inttypes.h>
#include <string.h>

/* Each kind's word, and how many names it has. */
static const struct {
    const char *word;
    size_t least, most;
} kinds[] = {
    [HELLO] = {"hello", 0, 0},      [CALL] = {"call", 1, 2},
    [REPLY] = {"reply", 0, 1},      [USE] = {"use", 0, SIZE_MAX},
    [WANT] = {"want", 1, SIZE_MAX}, [GRANT] = {"grant", 1, SIZE_MAX},
    [GONE] = {"gone", 1, SIZE_MAX}, [DEAD] = {"dead", 0, 0},
    [RESTARTED] = {"restarted", 0, 0},
};

void message_add(struct message *message, struct name name) {
    message->names = checked(gc_realloc(message->names, (message->count + 1) * sizeof name));
    message->names[message->count++] = name;
}

bool message_has(const struct message *message, struct name name) {
    for (size_t i = 0; i < message->count; i++)
        if (same_name(message->names[i], name))
            return true;
    return false;
}

char *message_format(const struct message *message) {
    enum { LONGEST_REST = 256, LONGEST_NAME = 64 };
    char *text = checked(gc_alloc_atomic(LONGEST_REST + message->count * LONGEST_NAME));
    char *end = text;
    end += sprintf(end, "%s from=%" PRIu64 ".%" PRIu64 " to=%" PRIu64 ".%" PRIu64,
                   kinds[message->kind].word, message->from.port, message->from.life,
                   message->to.port, message->to.life);
    end += sprintf(end, " stamp=%" PRIu64 " seen=%" PRIu64 " call=%" PRIu64 " number=%" PRIu64,
                   message->stamp, message->seen, message->call, message->number);
    for (size_t i = 0; i < message->count; i++) {
        struct name name = message->names[i];
        end += sprintf(end, " %" PRIu64 ".%" PRIu64 "#%" PRIu64, name.owner.port, name.owner.life,
                       name.id);
    }
    strcpy(end, " end");
    return text;
}

struct reader {
    const char *text;
    size_t at, length;
    const char *error; /* the first, after which nothing more is read */
};

static void expected(struct reader *reader, const char *what) {
    static char error[128];
    if (!reader->error)
        snprintf(error, sizeof error, "expected %s at byte %zu", what, reader->at);
    reader->error = error;
}

static bool skip(struct reader *reader, const char *word) {
    size_t length = strlen(word);
    if (reader->error || reader->length - reader->at < length ||
        memcmp(reader->text + reader->at, word, length) != 0)
        return false;
    reader->at += length;
    return true;
}

static uint64_t read_number(struct reader *reader, const char *prefix) {
    if (!skip(reader, prefix)) {
        char quoted[16];
        snprintf(quoted, sizeof quoted, "\"%s\"", prefix);
        expected(reader, quoted);
        return 0;
    }
    uint64_t number = 0;
    size_t start = reader->at;
    for (; reader->at < reader->length; reader->at++) {
        unsigned digit = reader->text[reader->at] - '0';
        if (digit > 9)
            break;
        if (number > (UINT64_MAX - digit) / 10)
            expected(reader, "a number of at most 64 bits to end");
        number = number * 10 + digit;
    }
    if (reader->at == start)
        expected(reader, "a number");
    return number;
}

static struct process read_process(struct reader *reader, const char *prefix) {
    uint64_t port = read_number(reader, prefix);
    if (port == 0 || port > HIGHEST_PORT)
        expected(reader, "a port from 1 to 65535 to end");
    return (struct process){port, read_number(reader, ".")};
}

static enum kind read_kind(struct reader *reader) {
    for (enum kind kind = 0; kind < sizeof kinds / sizeof *kinds; kind++)
        if (skip(reader, kinds[kind].word))
            return kind;
    expected(reader, "a kind of message");
    return HELLO;
}

const char *message_parse(const char *text, size_t length, struct message *message) {
    struct reader reader = {.text = text, .length = length};
    *message = (struct message){.kind = read_kind(&reader)};
    message->from = read_process(&reader, " from=");
    message->to = read_process(&reader, " to=");
    message->stamp = read_number(&reader, " stamp=");
    message->seen = read_number(&reader, " seen=");
    message->call = read_number(&reader, " call=");
    message->number = read_number(&reader, " number=");
    /* Without the last word, a USE that was cut short would release what it no longer names. */
    while (!reader.error && !skip(&reader, " end")) {
        if (reader.at == length)
            expected(&reader, "\" end\"");
        struct process owner = read_process(&reader, " ");
        message_add(message, (struct name){owner, read_number(&reader, "#")});
    }
    if (reader.at != length)
        expected(&reader, "nothing more");
    if (reader.error)
        return reader.error;
    if (message->count < kinds[message->kind].least || message->count > kinds[message->kind].most)
        return "it names too many or too few objects for its kind";
    return NULL;
}
