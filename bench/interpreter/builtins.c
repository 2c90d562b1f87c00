/* The functions that every script has. */
#include "vm.h"

#include <math.h>
#include <stdio.h>

static const char *const kind_names[KINDS] = {
    "a string", "a function", "a function",  "a function", "an upvalue",
    "a class",  "an instance", "a function", "a list",     "a map",
};

inline void *expect_a(Kind kind, Value value) {
    if (!is_a(kind, value))
        fail("expected %s", kind_names[kind]);
    return unboxed(value);
}

inline size_t expect_index(Value index, size_t limit) {
    if (!is_number(index) || !(as_number(index) >= 0 && as_number(index) < (int64_t)limit))
        fail("expected an index below %zu", limit);
    return (int64_t)as_number(index);
}

static String *text_of_number(double real) {
    char digits[32], *end = digits + sizeof digits, *start = end;
    if (!(real >= 0 && real < 1e15 && real == (int64_t)real))
        return intern(digits, snprintf(digits, sizeof digits, "%.15g", real));
    int64_t whole = real;
    do
        *--start = '0' + whole % 10;
    while (whole /= 10);
    return intern(start, end - start);
}

static String *text_of(Value value) {
    if (is_number(value))
        return text_of_number(as_number(value));
    if (is_a(STRING, value))
        return unboxed(value);
    const char *text = is_object(value) ? kind_names[((Object *)unboxed(value))->kind]
                       : value == NIL   ? "nil"
                       : value == TRUE  ? "true"
                                        : "false";
    return intern(text, strlen(text));
}

static Value text(Value *arguments) { return boxed(text_of(arguments[0])); }

static Value print(Value *arguments) {
    puts(text_of(arguments[0])->text);
    return NIL;
}

static Value expect(Value *arguments) {
    if (!are_equal(arguments[0], arguments[1]))
        fail("got %s, expected %s", text_of(arguments[0])->text, text_of(arguments[1])->text);
    return NIL;
}

static Value size_or(Value *arguments) { return vm.size ? number(vm.size) : arguments[0]; }

static Value round_down(Value *arguments) {
    if (!is_number(arguments[0]))
        fail("expected a number");
    return number(floor(as_number(arguments[0])));
}

static Value length(Value *arguments) {
    if (is_a(STRING, arguments[0]))
        return number(((String *)unboxed(arguments[0]))->length);
    if (is_a(MAP, arguments[0]))
        return number(((Map *)unboxed(arguments[0]))->table.count);
    return number(((List *)expect_a(LIST, arguments[0]))->count);
}

static Value push(Value *arguments) {
    list_push(expect_a(LIST, arguments[0]), arguments[1]);
    return NIL;
}

static Value pop(Value *arguments) {
    List *list = expect_a(LIST, arguments[0]);
    if (!list->count)
        fail("the list is empty");
    return list_remove(list, list->count - 1);
}

static Value insert(Value *arguments) {
    List *list = expect_a(LIST, arguments[0]);
    list_insert(list, expect_index(arguments[1], list->count + 1), arguments[2]);
    return NIL;
}

static Value remove_from(Value *arguments) {
    if (is_a(MAP, arguments[0]))
        return boolean(table_remove(&((Map *)unboxed(arguments[0]))->table, arguments[1]));
    List *list = expect_a(LIST, arguments[0]);
    return list_remove(list, expect_index(arguments[1], list->count));
}

static Value slice(Value *arguments) {
    size_t end = expect_index(arguments[2], as_number(length(arguments)) + 1);
    size_t start = expect_index(arguments[1], end + 1);
    if (is_a(STRING, arguments[0]))
        return boxed(intern(((String *)unboxed(arguments[0]))->text + start, end - start));
    List *whole = expect_a(LIST, arguments[0]), *part = new_list(end - start);
    if ((part->count = end - start))
        copy_elements(part->items, 0, whole->items + start, part->count);
    return boxed(part);
}

static Value keys(Value *arguments) {
    return boxed(table_keys(&((Map *)expect_a(MAP, arguments[0]))->table));
}

static void define(const char *name, int arity, Value (*run)(Value *arguments)) {
    uint32_t index = global_index(intern(name, strlen(name)));
    Builtin *builtin = NEW(Builtin, BUILTIN);
    builtin->arity = arity;
    builtin->run = run;
    set_element(vm.globals->items, index, boxed(builtin));
}

void define_builtins(void) {
    define("text", 1, text);
    define("print", 1, print);
    define("expect", 2, expect);
    define("size_or", 1, size_or);
    define("floor", 1, round_down);
    define("length", 1, length);
    define("push", 2, push);
    define("pop", 1, pop);
    define("insert", 3, insert);
    define("remove", 2, remove_from);
    define("slice", 3, slice);
    define("keys", 1, keys);
}
