/* The procedures that are written in C. */
#include "lisp.h"

#include <inttypes.h>
#include <string.h>

#define PROCEDURE(name) static value name(const value *args, __attribute__((unused)) int count)

static value checked_integer(__int128 n) {
    if (n != (int64_t)n || !fits_integer(n))
        fail("integer overflow");
    return from_integer(n);
}

static int64_t as_divisor(value v) {
    if (as_integer(v) == 0)
        fail("division by zero");
    return as_integer(v);
}

static struct string *as_string(value v) {
    if (!is_a(v, STRING))
        fail_on("not a string", v);
    return (struct string *)v;
}

PROCEDURE(add) {
    __int128 sum = 0;
    for (int i = 0; i < count; i++)
        sum += as_integer(args[i]);
    return checked_integer(sum);
}

PROCEDURE(subtract) {
    __int128 difference = count == 1 ? -as_integer(args[0]) : as_integer(args[0]);
    for (int i = 1; i < count; i++)
        difference -= as_integer(args[i]);
    return checked_integer(difference);
}

PROCEDURE(multiply) {
    value product = from_integer(1);
    for (int i = 0; i < count; i++)
        product = checked_integer((__int128)as_integer(product) * as_integer(args[i]));
    return product;
}

PROCEDURE(quotient) { return checked_integer(as_integer(args[0]) / as_divisor(args[1])); }
PROCEDURE(remainder_of) { return from_integer(as_integer(args[0]) % as_divisor(args[1])); }
PROCEDURE(equal) { return from_bool(as_integer(args[0]) == as_integer(args[1])); }
PROCEDURE(less) { return from_bool(as_integer(args[0]) < as_integer(args[1])); }
PROCEDURE(greater) { return from_bool(as_integer(args[0]) > as_integer(args[1])); }

/* Comparing addresses is sound: an object is at one address at a time, wherever that is. */
PROCEDURE(is_same) { return from_bool(args[0] == args[1]); }
PROCEDURE(is_false) { return from_bool(args[0] == FALSE); }
PROCEDURE(is_null) { return from_bool(args[0] == NIL); }
PROCEDURE(pair_test) { return from_bool(is_pair(args[0])); }
PROCEDURE(number_test) { return from_bool(is_integer(args[0])); }
PROCEDURE(symbol_test) { return from_bool(is_a(args[0], SYMBOL)); }

PROCEDURE(make_pair) { return cons(args[0], args[1]); }
PROCEDURE(first) { return car(args[0]); }
PROCEDURE(rest) { return cdr(args[0]); }

PROCEDURE(set_first) {
    struct pair *pair = as_pair(args[0]);
    gc_write_value(pair, &pair->car, args[1]);
    return args[1];
}

PROCEDURE(set_rest) {
    set_cdr(args[0], args[1]);
    return args[1];
}

PROCEDURE(make_list) {
    value list = NIL;
    while (count > 0)
        list = cons(args[--count], list);
    return list;
}

PROCEDURE(string_append) {
    size_t length = 0;
    for (int i = 0; i < count; i++)
        length += as_string(args[i])->length;
    struct string *joined = new_string(length);
    char *end = joined->text;
    for (int i = 0; i < count; i++)
        end = stpcpy(end, as_string(args[i])->text);
    return (value)joined;
}

PROCEDURE(number_to_string) {
    char digits[24];
    return (value)copy_string(digits, sprintf(digits, "%" PRId64, as_integer(args[0])));
}

PROCEDURE(string_to_symbol) { return intern(as_string(args[0])->text, as_string(args[0])->length); }

PROCEDURE(print_line) {
    for (int i = 0; i < count; i++) {
        fputs(i ? " " : "", stdout);
        print(stdout, args[i], false);
    }
    putchar('\n');
    return TRUE;
}

PROCEDURE(collect) {
    (void)args;
    gc_collect();
    return TRUE;
}

PROCEDURE(symbol_count) {
    (void)args;
    return from_integer(count_symbols());
}

void define_primitives(const struct primitive *table, size_t count) {
    for (size_t i = 0; i < count; i++) {
        define_global(intern(table[i].name, strlen(table[i].name)), (value)&table[i]);
        if (gc_image_name(table[i].name, &table[i]) != 0) /* An image has that for its address. */
            fail("%s", gc_last_error());
    }
}

void start_primitives(void) {
    enum { ANY = INT32_MAX };
    static const struct primitive table[] = {
        {PRIMITIVE, "+", 0, ANY, add},
        {PRIMITIVE, "-", 1, ANY, subtract},
        {PRIMITIVE, "*", 0, ANY, multiply},
        {PRIMITIVE, "quotient", 2, 2, quotient},
        {PRIMITIVE, "remainder", 2, 2, remainder_of},
        {PRIMITIVE, "=", 2, 2, equal},
        {PRIMITIVE, "<", 2, 2, less},
        {PRIMITIVE, ">", 2, 2, greater},
        {PRIMITIVE, "eq?", 2, 2, is_same},
        {PRIMITIVE, "not", 1, 1, is_false},
        {PRIMITIVE, "null?", 1, 1, is_null},
        {PRIMITIVE, "pair?", 1, 1, pair_test},
        {PRIMITIVE, "number?", 1, 1, number_test},
        {PRIMITIVE, "symbol?", 1, 1, symbol_test},
        {PRIMITIVE, "cons", 2, 2, make_pair},
        {PRIMITIVE, "car", 1, 1, first},
        {PRIMITIVE, "cdr", 1, 1, rest},
        {PRIMITIVE, "set-car!", 2, 2, set_first},
        {PRIMITIVE, "set-cdr!", 2, 2, set_rest},
        {PRIMITIVE, "list", 0, ANY, make_list},
        {PRIMITIVE, "string-append", 0, ANY, string_append},
        {PRIMITIVE, "number->string", 1, 1, number_to_string},
        {PRIMITIVE, "string->symbol", 1, 1, string_to_symbol},
        {PRIMITIVE, "print", 0, ANY, print_line},
        {PRIMITIVE, "gc", 0, 0, collect},
        {PRIMITIVE, "symbol-count", 0, 0, symbol_count},
    };
    define_primitives(table, COUNT(table));
}
