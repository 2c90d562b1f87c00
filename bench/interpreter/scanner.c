#include "scanner.h"
#include "vm.h"

#include <ctype.h>
#include <stdlib.h>

Token next, previous;
static const char *cursor;
static int line;

void refuse(const char *reason) {
    fail("line %d, at '%.*s': %s", next.line, (int)next.length, next.text, reason);
}

void scan_from(const char *source) {
    cursor = source;
    line = 1;
    advance();
}

static void skip_blanks(void) {
    while (isspace((unsigned char)*cursor) || *cursor == '#') {
        line += *cursor == '\n';
        cursor += *cursor == '#' ? strcspn(cursor, "\n") : 1;
    }
}

void advance(void) {
    skip_blanks();
    previous = next;
    next = (Token){END, cursor, 0, line};
    unsigned char first = *cursor;
    if (isdigit(first)) {
        char *end;
        strtod(cursor, &end);
        next.sort = NUMERAL;
        cursor = end;
    } else if (isalpha(first) || first == '_') {
        next.sort = WORD;
        while (isalnum((unsigned char)*cursor) || *cursor == '_')
            cursor++;
    } else if (first == '"') {
        next.sort = QUOTED;
        cursor += 1 + strcspn(cursor + 1, "\"\n");
        if (*cursor++ != '"')
            refuse("a string must end on its line");
    } else if (first) {
        next.sort = SIGN;
        cursor += strchr("=!<>", first) && cursor[1] == '=' ? 2 : 1;
    }
    next.length = cursor - next.text;
}

bool spells(Token token, const char *text) {
    return token.length == strlen(text) && memcmp(token.text, text, token.length) == 0;
}

bool accept(const char *text) {
    if (!spells(next, text))
        return false;
    advance();
    return true;
}

void require(const char *text) {
    if (!accept(text))
        fail("line %d, at '%.*s': expected '%s'", next.line, (int)next.length, next.text, text);
}

Token require_word(void) {
    if (next.sort != WORD)
        refuse("expected a name");
    advance();
    return previous;
}
