/* From tokens to bytecode, in one pass. README.md has the grammar. */
#include "emitter.h"

#include <stdlib.h>

enum { MOST_ARGUMENTS = 16, DEEPEST = 200 };
enum { STATEMENT, ANY, EITHER, BOTH, COMPARISON, SUM, PRODUCT, PREFIX };

static const struct Infix {
    const char *sign;
    int level;
    Operation operation;
} infixes[] = {
    {"or", EITHER, OP_OR},          {"and", BOTH, OP_AND},         {"==", COMPARISON, OP_EQUAL},
    {"!=", COMPARISON, OP_UNEQUAL}, {"<", COMPARISON, OP_LESS},    {">", COMPARISON, OP_GREATER},
    {"<=", COMPARISON, OP_AT_MOST}, {">=", COMPARISON, OP_AT_LEAST}, {"+", SUM, OP_ADD},
    {"-", SUM, OP_SUBTRACT},        {"*", PRODUCT, OP_MULTIPLY},   {"/", PRODUCT, OP_DIVIDE},
    {"%", PRODUCT, OP_REMAINDER},   {NULL, 0, 0},
};

static const Token unnamed = {WORD, "", 0, 0}, self = {WORD, "self", 4, 0};
static int depth;

static bool expression(int level);
static void statement(void);

static void emit_constant(Value value) { emit(OP_CONSTANT, constant(value)); }

static void descend(void) {
    if (++depth > DEEPEST)
        refuse("nested too deeply");
}

/* True while a list with commas has another item before `closing`. */
static bool has_item(const char *closing, uint32_t count) {
    if (accept(closing))
        return false;
    if (count)
        require(",");
    return true;
}

static void return_nothing(void) {
    if (scope->is_init)
        emit(OP_GET_LOCAL, 0);
    else
        emit_constant(NIL);
    emit(OP_RETURN, 0);
}

/* A frame has the receiver or the callee, the arguments, the closure, and then the variables. */
static void function(Token name, bool is_method) {
    Scope inner;
    open_function(&inner, name);
    inner.block_depth = 1;
    inner.is_init = is_method && spells(name, "init");
    add_local(is_method ? self : unnamed);
    require("(");
    while (has_item(")", inner.function->arity)) {
        if (inner.function->arity++ == MOST_ARGUMENTS)
            refuse("too many parameters");
        add_local(require_word());
    }
    add_local(unnamed);
    require("{");
    while (!accept("}"))
        statement();
    return_nothing();
    Function *compiled = close_function();
    emit(OP_CLOSURE, constant(boxed(compiled)));
    for (int i = 0; i < compiled->upvalue_count; i++)
        emit_word(inner.captures[i]);
}

static uint32_t arguments(void) {
    uint32_t count = 0;
    for (; has_item(")", count); count++) {
        if (count == MOST_ARGUMENTS)
            refuse("too many arguments");
        expression(ANY);
    }
    return count;
}

static void list_literal(void) {
    uint32_t start = emit(OP_LIST, 0), count = 0;
    for (; has_item("]", count); count++) {
        expression(ANY);
        emit(OP_APPEND, 0);
    }
    scope->function->code[start] |= count << 8;
}

static void map_literal(void) {
    emit(OP_MAP, 0);
    for (uint32_t count = 0; has_item("}", count); count++) {
        expression(ANY);
        require(":");
        expression(ANY);
        emit(OP_PUT, 0);
    }
}

/* Reads the place, or as a whole statement assigns to it and returns true. */
static bool use(Place place, int level) {
    bool assigns = level == STATEMENT && accept("=");
    if (assigns)
        expression(ANY);
    emit(place.get + assigns, place.operand);
    return assigns;
}

static bool operand(int level) {
    if (accept("-") || accept("not")) {
        Operation operation = spells(previous, "-") ? OP_NEGATE : OP_NOT;
        expression(PREFIX);
        emit(operation, 0);
    } else if (accept("(")) {
        expression(ANY);
        require(")");
    } else if (accept("[")) {
        list_literal();
    } else if (accept("{")) {
        map_literal();
    } else if (accept("fn")) {
        function(previous, false);
    } else if (accept("nil") || accept("true") || accept("false")) {
        emit_constant(spells(previous, "nil") ? NIL : boolean(spells(previous, "true")));
    } else if (next.sort == NUMERAL) {
        advance();
        emit_constant(number(strtod(previous.text, NULL)));
    } else if (next.sort == QUOTED) {
        advance();
        emit_constant(boxed(intern(previous.text + 1, previous.length - 2)));
    } else if (next.sort == WORD) {
        return use(resolve(require_word()), level);
    } else {
        refuse("expected a value");
    }
    return false;
}

static bool suffixes(int level) {
    for (;;) {
        if (accept("(")) {
            emit(OP_CALL, arguments());
        } else if (accept("[")) {
            expression(ANY);
            require("]");
            if (use((Place){OP_GET_INDEX, 0}, level))
                return true;
        } else if (accept(".")) {
            uint32_t name = name_constant(require_word());
            if (accept("("))
                emit(OP_INVOKE, name << 8 | arguments());
            else if (use((Place){OP_GET_FIELD, name}, level))
                return true;
        } else {
            return false;
        }
    }
}

/* Takes the operators of `level` and above. Returns true for an assignment, which has no value. */
static bool expression(int level) {
    descend();
    bool assigned = operand(level) || suffixes(level);
    while (!assigned) {
        const struct Infix *infix = infixes;
        while (infix->sign && !(infix->level >= level && accept(infix->sign)))
            infix++;
        if (!infix->sign)
            break;
        if (infix->level <= BOTH) {
            uint32_t jump = emit(infix->operation, 0);
            expression(infix->level + 1);
            jump_here_from(jump);
        } else {
            expression(infix->level + 1);
            emit(infix->operation, 0);
        }
    }
    depth--;
    return assigned;
}

/* Ends the variables from `first` on. */
static void leave(int first) {
    if (scope->local_count > first)
        emit(OP_LEAVE, scope->local_count - first);
    scope->local_count = first;
}

static void block(int first_local) {
    require("{");
    scope->block_depth++;
    while (!accept("}"))
        statement();
    scope->block_depth--;
    leave(first_local);
}

static void if_statement(void) {
    expression(ANY);
    uint32_t past_then = emit(OP_JUMP_UNLESS, 0);
    block(scope->local_count);
    if (!accept("else")) {
        jump_here_from(past_then);
        return;
    }
    uint32_t past_else = emit(OP_JUMP, 0);
    jump_here_from(past_then);
    if (spells(next, "if"))
        statement();
    else
        block(scope->local_count);
    jump_here_from(past_else);
}

static void while_statement(void) {
    uint32_t start = scope->function->length;
    expression(ANY);
    uint32_t out = emit(OP_JUMP_UNLESS, 0);
    block(scope->local_count);
    emit(OP_LOOP, start);
    jump_here_from(out);
}

static void for_statement(void) {
    int first = scope->local_count;
    Token name = require_word();
    require("in");
    expression(ANY);
    require(",");
    expression(ANY);
    add_local(unnamed);
    add_local(unnamed);
    uint32_t start = emit(OP_COUNT, 0);
    add_local(name);
    block(first + 2);
    emit(OP_LOOP, start);
    jump_here_from(start);
    leave(first);
}

static void class_body(Token name) {
    emit(OP_CLASS, name_constant(name));
    if (accept(":")) {
        use(resolve(require_word()), ANY);
        emit(OP_INHERIT, 0);
    }
    require("{");
    while (!accept("}")) {
        Token method = require_word();
        function(method, true);
        emit(OP_METHOD, name_constant(method));
    }
}

/* A function or a class can name itself; the value of `let` sees what the name meant before. */
static void declaration(Token keyword) {
    Token name = require_word();
    bool is_local = scope->block_depth > 0, is_let = spells(keyword, "let");
    if (is_let) {
        require("=");
        expression(ANY);
        require(";");
    }
    if (is_local)
        add_local(name);
    if (spells(keyword, "fn"))
        function(name, false);
    else if (!is_let)
        class_body(name);
    if (!is_local)
        emit(OP_SET_GLOBAL, resolve(name).operand);
}

static void statement(void) {
    descend();
    if (accept("let") || accept("fn") || accept("class")) {
        declaration(previous);
    } else if (accept("if")) {
        if_statement();
    } else if (accept("while")) {
        while_statement();
    } else if (accept("for")) {
        for_statement();
    } else if (accept("return")) {
        if (spells(next, ";")) {
            return_nothing();
        } else {
            expression(ANY);
            emit(OP_RETURN, 0);
        }
        require(";");
    } else {
        if (!expression(STATEMENT))
            emit(OP_POP, 0);
        require(";");
    }
    depth--;
}

Function *compile(const char *source) {
    Scope outermost;
    open_function(&outermost, (Token){WORD, "script", 6, 0});
    add_local(unnamed);
    add_local(unnamed);
    scan_from(source);
    while (next.sort != END)
        statement();
    return_nothing();
    return close_function();
}
