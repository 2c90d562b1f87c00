/* Lists to a tree of nodes, in which every local variable is a frame and a slot. A scope is a list
 * of frames, innermost first, and each of those is a list of names. */
#include "lisp.h"

#include <string.h>

/* C globals are roots, so these symbols stay in the weak table. */
static value s_quote, s_if, s_define, s_set, s_lambda, s_begin, s_let, s_cond, s_else, s_and, s_or;

static struct node *compile(value form, value scope);

static value second(value list) { return car(cdr(list)); }
static value after_second(value list) { return cdr(cdr(list)); }
static value list3(value a, value b, value c) { return cons(a, cons(b, cons(c, NIL))); }
static value lambda_form(value names, value body) { return cons(s_lambda, cons(names, body)); }

enum { ANY = INT32_MAX };

static int check_length(value form, int least, int most) {
    int length = 0;
    value rest = form;
    for (; is_pair(rest); rest = cdr(rest))
        length++;
    if (rest != NIL || length < least || length > most)
        fail_on("malformed form", form);
    return length;
}

static value check_name(value name) {
    if (!is_a(name, SYMBOL))
        fail_on("not a name", name);
    return name;
}

/* Makes a node whose children are the compiled `forms`. */
static struct node *new_node(enum op op, value datum, value forms, value scope) {
    int count = check_length(forms, 0, ANY);
    struct node *node = checked(gc_new_array(node_type, count));
    node->op = op;
    node->count = count;
    gc_write_value(node, &node->datum, datum);
    for (int i = 0; i < count; i++, forms = cdr(forms))
        gc_write(node, &node->children[i], compile(car(forms), scope));
    /* A procedure goes by the name of the variable that it is first given to. */
    if ((op == DEFINE || op == SET_GLOBAL) && node->children[0]->op == LAMBDA)
        gc_write_value(node->children[0], &node->children[0]->datum, datum);
    return node;
}

/* A use of `name`, or with one form an assignment to it. */
static struct node *compile_variable(value name, value forms, value scope) {
    struct node *node = new_node(forms == NIL ? GLOBAL : SET_GLOBAL, name, forms, scope);
    for (; scope != NIL; scope = cdr(scope), node->depth++) {
        node->index = 0;
        for (value names = car(scope); names != NIL; names = cdr(names), node->index++) {
            if (car(names) == name) {
                node->op = forms == NIL ? LOCAL : SET_LOCAL;
                return node;
            }
        }
    }
    return node;
}

/* Returns (name expression) for (define name expression) and (define (name . names) . body). */
static value definition(value form) {
    check_length(form, 3, is_pair(cdr(form)) && is_pair(second(form)) ? ANY : 3);
    value target = second(form), body = after_second(form);
    if (!is_pair(target))
        return cons(check_name(target), body);
    return cons(check_name(car(target)), cons(lambda_form(cdr(target), body), NIL));
}

/* Turns the definitions that open a body into ((lambda (name ...) (set! name ...) ...) #f ...). */
static value expand_body(value body) {
    struct list_builder names = {NIL, NIL}, forms = {NIL, NIL};
    value blanks = NIL;
    for (; body != NIL && is_pair(car(body)) && car(car(body)) == s_define; body = cdr(body)) {
        value binding = definition(car(body));
        append(&names, car(binding));
        append(&forms, cons(s_set, binding));
        blanks = cons(FALSE, blanks);
    }
    if (names.first == NIL)
        return cons(s_begin, body);
    set_cdr(forms.last, body);
    return cons(lambda_form(names.first, forms.first), blanks);
}

static struct node *compile_lambda(value parameters, value body, value scope) {
    struct list_builder names = {NIL, NIL};
    int required = 0;
    for (; is_pair(parameters); parameters = cdr(parameters), required++)
        append(&names, check_name(car(parameters)));
    if (parameters != NIL)
        append(&names, check_name(parameters));
    struct node *node =
        new_node(LAMBDA, NIL, cons(expand_body(body), NIL), cons(names.first, scope));
    node->parameters = required;
    node->rest = parameters != NIL;
    return node;
}

/* (let ((name init) ...) . body) is a call of a lambda. A named let calls one that knows itself. */
static value expand_let(value form) {
    check_length(form, 3, ANY);
    bool named = is_a(second(form), SYMBOL);
    check_length(form, 3 + named, ANY);
    value rest = named ? after_second(form) : cdr(form);
    struct list_builder names = {NIL, NIL}, inits = {NIL, NIL};
    check_length(car(rest), 0, ANY);
    for (value bindings = car(rest); bindings != NIL; bindings = cdr(bindings)) {
        check_length(car(bindings), 2, 2);
        append(&names, car(car(bindings)));
        append(&inits, second(car(bindings)));
    }
    value procedure = lambda_form(names.first, cdr(rest));
    if (named) {
        value name = second(form), body = cons(list3(s_set, name, procedure), cons(name, NIL));
        procedure = cons(lambda_form(cons(name, NIL), body), cons(FALSE, NIL));
    }
    return cons(procedure, inits.first);
}

static value expand_cond(value clauses) {
    if (clauses == NIL)
        return FALSE;
    check_length(car(clauses), 2, ANY);
    value test = car(car(clauses)), body = cons(s_begin, cdr(car(clauses)));
    return test == s_else ? body : cons(s_if, list3(test, body, cons(s_cond, cdr(clauses))));
}

static value expand_and(value tests) {
    if (tests == NIL || cdr(tests) == NIL)
        return tests == NIL ? TRUE : car(tests);
    return list3(s_if, car(tests), cons(s_and, cdr(tests)));
}

static struct node *compile(value form, value scope) {
    check_stack();
    if (is_a(form, SYMBOL))
        return compile_variable(form, NIL, scope);
    if (!is_pair(form))
        return new_node(CONSTANT, form, NIL, scope);

    int length = check_length(form, 1, ANY);
    value head = car(form), rest = cdr(form);
    if (head == s_quote) {
        check_length(form, 2, 2);
        return new_node(CONSTANT, car(rest), NIL, scope);
    }
    if (head == s_if) {
        check_length(form, 3, 4);
        return new_node(IF, NIL, length == 4 ? rest : list3(car(rest), second(rest), FALSE), scope);
    }
    if (head == s_define) {
        if (scope != NIL)
            fail_on("define belongs at the top level or at the start of a body", form);
        value binding = definition(form);
        return new_node(DEFINE, car(binding), cdr(binding), scope);
    }
    if (head == s_set) {
        check_length(form, 3, 3);
        return compile_variable(check_name(car(rest)), cdr(rest), scope);
    }
    if (head == s_lambda) {
        check_length(form, 3, ANY);
        return compile_lambda(car(rest), cdr(rest), scope);
    }
    if (head == s_begin || head == s_or) {
        if (length <= 2)
            return compile(length == 2 ? car(rest) : FALSE, scope);
        return new_node(head == s_or ? OR : SEQUENCE, NIL, rest, scope);
    }
    if (head == s_let)
        return compile(expand_let(form), scope);
    if (head == s_cond)
        return compile(expand_cond(rest), scope);
    if (head == s_and)
        return compile(expand_and(rest), scope);
    return new_node(CALL, head, form, scope);
}

struct node *compile_form(value form) { return compile(form, NIL); }

void start_compiler(void) {
    static const struct {
        value *symbol;
        const char *name;
    } keywords[] = {
        {&s_quote, "quote"},   {&s_if, "if"},       {&s_define, "define"}, {&s_set, "set!"},
        {&s_lambda, "lambda"}, {&s_begin, "begin"}, {&s_let, "let"},       {&s_cond, "cond"},
        {&s_else, "else"},     {&s_and, "and"},     {&s_or, "or"},
    };
    for (size_t i = 0; i < COUNT(keywords); i++)
        *keywords[i].symbol = intern(keywords[i].name, strlen(keywords[i].name));
}
