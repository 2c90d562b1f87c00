/* Cuts the source into tokens. */
#ifndef SCANNER_H
#define SCANNER_H

#include <stdbool.h>
#include <stddef.h>

typedef struct {
    enum { WORD, NUMERAL, QUOTED, SIGN, END } sort;
    const char *text;
    size_t length;
    int line;
} Token;

extern Token next, previous;

void scan_from(const char *source);
void advance(void);
bool spells(Token token, const char *text);
bool accept(const char *text);
void require(const char *text);
Token require_word(void);
_Noreturn void refuse(const char *reason);

#endif
