/* Values to text, and the errors that show a value. */
#include "lisp.h"

#include <inttypes.h>

static void print_quoted(FILE *out, const char *text) {
    fputc('"', out);
    for (; *text; text++) {
        if (*text == '"' || *text == '\\' || *text == '\n')
            fputc('\\', out);
        fputc(*text == '\n' ? 'n' : *text, out);
    }
    fputc('"', out);
}

/* Prints at most `*budget` items, and "..." for the rest. */
static void print_some(FILE *out, value v, bool quoted, int64_t *budget) {
    check_stack();
    --*budget;
    if (is_pair(v)) {
        fputc('(', out);
        for (; is_pair(v) && *budget > 0; v = cdr(v)) {
            print_some(out, car(v), quoted, budget);
            fputs(cdr(v) == NIL ? "" : " ", out);
        }
        if (is_pair(v)) {
            fputs("...", out);
        } else if (v != NIL) {
            fputs(". ", out);
            print_some(out, v, quoted, budget);
        }
        fputc(')', out);
    } else if (is_integer(v)) {
        fprintf(out, "%" PRId64, as_integer(v));
    } else if (is_a(v, STRING) && quoted) {
        print_quoted(out, ((struct string *)v)->text);
    } else if (is_a(v, STRING)) {
        fputs(((struct string *)v)->text, out);
    } else if (is_a(v, SYMBOL)) {
        fputs(((struct symbol *)v)->name->text, out);
    } else if (is_a(v, COROUTINE)) {
        fputs("#<coroutine>", out);
    } else {
        fputs(v == NIL ? "()" : v == TRUE ? "#t" : v == FALSE ? "#f" : "#<procedure>", out);
    }
}

void print(FILE *out, value datum, bool quoted) {
    print_some(out, datum, quoted, &(int64_t){INT64_MAX});
}

void fail_on(const char *message, value culprit) {
    /* The culprit may be huge or circular. */
    char shown[200] = "";
    FILE *out = fmemopen(shown, sizeof shown - 1, "w");
    if (out) {
        print_some(out, culprit, true, &(int64_t){16});
        fclose(out);
    }
    fail("%s: %s", message, shown);
}
