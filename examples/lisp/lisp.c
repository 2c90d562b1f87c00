/* Starts the interpreter, runs a program, and says where an error happened. */
#include "lisp.h"

#include "../common/text.h"

#include <stdarg.h>
#include <stdlib.h>
#include <sys/resource.h>

uintptr_t stack_limit;
const char *error_place;
static const char *source_name, *source_text;

static const char prelude[] =
    "(define (fold f result items)"
    "  (if (null? items) result (fold f (f (car items) result) (cdr items))))"
    "(define (reverse items) (fold cons '() items))"
    "(define (length items) (fold (lambda (item n) (+ n 1)) 0 items))"
    "(define (append front back) (fold cons back (reverse front)))"
    "(define (map f items) (reverse (fold (lambda (item done) (cons (f item) done)) '() items)))"
    "(define (filter keep? items)"
    "  (reverse (fold (lambda (item kept) (if (keep? item) (cons item kept) kept)) '() items)))"
    "(define (range from to)"
    "  (let next ((n (- to 1)) (items '())) (if (< n from) items (next (- n 1) (cons n items)))))";

void fail(const char *format, ...) {
    fflush(stdout);
    fputs("lisp: ", stderr);
    if (error_place) {
        struct position at = text_position(source_text, error_place);
        fprintf(stderr, "%s:%zu:%zu: ", source_name, at.line, at.column);
    }
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
    exit(1);
}

/* Returns the value of the last form. */
value lisp_run(const char *name, const char *source) {
    source_name = name;
    source_text = source;
    value form, result = NIL;
    while (read_form(&source, &form))
        result = eval(compile_form(form), NULL);
    error_place = NULL;
    return result;
}

void lisp_start_bare(void) {
    /* Arguments and the environment may take a quarter of the stack, so use half. */
    struct rlimit stack = {.rlim_cur = 8 << 20};
    getrlimit(RLIMIT_STACK, &stack);
    size_t usable = (stack.rlim_cur < 1 << 30 ? stack.rlim_cur : 1 << 30) / 2;
    stack_limit = (uintptr_t)__builtin_frame_address(0) - usable + STACK_MARGIN;

    define_types();
    start_symbols();
    start_compiler();
    start_primitives();
    start_coroutines();
}

void lisp_start(void) {
    lisp_start_bare();
    lisp_run("prelude", prelude);
}
