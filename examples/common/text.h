/* Reading a text file as people save it. */
#ifndef TEXT_H
#define TEXT_H

#include <stddef.h>

/* Returns the contents of `path` ("-" is standard input) as valid UTF-8 with no byte-order mark,
 * ended by its only NUL, in memory from malloc. UTF-16 and UTF-32 are converted when they have a
 * mark. On failure returns NULL and leaves a message, which names the file, in `error`. */
char *text_load(const char *path, char *error, size_t error_size);

/* The line and column of `at`, from 1. LF, CRLF and a lone CR each end a line. */
struct position {
    size_t line, column;
};
struct position text_position(const char *text, const char *at);

#endif
