/* Text to lists. */
#include "lisp.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define BLANKS " \t\r\n\f"
#define DELIMITERS BLANKS "()'\";"

static value read_datum(const char **cursor);

static _Noreturn void fail_at(const char *place, const char *message) {
    error_place = place;
    fail("%s", message);
}

/* Skips blanks and comments, and returns the character after them. */
static char peek(const char **cursor) {
    while (*(*cursor += strspn(*cursor, BLANKS)) == ';')
        *cursor += strcspn(*cursor, "\r\n");
    return **cursor;
}

static value read_list(const char **cursor) {
    const char *open = (*cursor)++;
    struct list_builder list = {NIL, NIL};
    while (peek(cursor) != ')') {
        if (!**cursor)
            fail_at(open, "this ( is never closed");
        if (**cursor == '.' && strchr(DELIMITERS, (*cursor)[1]) && list.first != NIL) {
            ++*cursor;
            set_cdr(list.last, read_datum(cursor));
            if (peek(cursor) != ')')
                fail_at(*cursor, "expected ) after the item that follows a dot");
        } else {
            append(&list, read_datum(cursor));
        }
    }
    ++*cursor;
    return list.first;
}

/* Decodes the string that opens at `open` into `out`, or only measures it if that is null. */
static size_t decode_string(const char *open, char *out, const char **end) {
    size_t length = 0;
    const char *in = open + 1;
    for (; *in != '"'; in++, length++) {
        char c = *in;
        if (!c)
            fail_at(open, "this string is never closed");
        if (c == '\r') { /* The string must not depend on how the file was saved. */
            in += in[1] == '\n';
            c = '\n';
        } else if (c == '\\') {
            c = *++in;
            if (!c || !strchr("nt\\\"", c))
                fail_at(in - 1, "unknown escape; use \\n, \\t, \\\\ or \\\"");
            c = c == 'n' ? '\n' : c == 't' ? '\t' : c;
        }
        if (out)
            out[length] = c;
    }
    *end = in + 1;
    return length;
}

static value read_string(const char **cursor) {
    const char *open = *cursor;
    struct string *string = new_string(decode_string(open, NULL, cursor));
    decode_string(open, string->text, cursor);
    return (value)string;
}

static value read_atom(const char **cursor) {
    const char *start = *cursor;
    size_t length = strcspn(start, DELIMITERS);
    *cursor += length;
    if (*start == '#') {
        if (length != 2 || !strchr("tf", start[1]))
            fail_at(start, "only #t and #f start with #");
        return from_bool(start[1] == 't');
    }
    if (*start == '.' && length == 1)
        fail_at(start, "a dot belongs before the last item of a list");

    char *end;
    errno = 0;
    long long number = strtoll(start, &end, 10);
    if (end == start)
        return intern(start, length);
    if (end != *cursor)
        fail_at(start, "the only numbers are integers");
    if (errno == ERANGE || !fits_integer(number))
        fail_at(start, "this integer does not fit in 63 bits");
    return from_integer(number);
}

static value read_datum(const char **cursor) {
    check_stack();
    switch (peek(cursor)) {
    case '\0':
        fail_at(*cursor, "unexpected end of input");
    case ')':
        fail_at(*cursor, "unexpected )");
    case '(':
        return read_list(cursor);
    case '"':
        return read_string(cursor);
    case '\'':
        ++*cursor;
        return cons(intern("quote", 5), cons(read_datum(cursor), NIL));
    default:
        return read_atom(cursor);
    }
}

bool read_form(const char **cursor, value *form) {
    if (!peek(cursor))
        return false;
    error_place = *cursor;
    *form = read_datum(cursor);
    return true;
}
