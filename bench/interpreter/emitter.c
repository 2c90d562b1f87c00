#include "emitter.h"

#include <stdlib.h>

Scope *scope;

void open_function(Scope *inner, Token name) {
    String *text = intern(name.text, name.length);
    List *constants = new_list(0);
    Function *function = NEW(Function, FUNCTION);
    function->arity = function->upvalue_count = function->length = 0;
    function->code = function->lines = NULL;
    function->name = text;
    function->constants = constants;
    *inner = (Scope){.outer = scope, .function = function};
    scope = inner;
}

Function *close_function(void) {
    Function *function = scope->function;
    scope = scope->outer;
    return function;
}

uint32_t emit_word(uint32_t word) {
    Function *function = scope->function;
    if (function->length == scope->code_capacity) {
        size_t size = (scope->code_capacity = 2 * scope->code_capacity + 64) * sizeof word;
        function->code = checked(realloc(function->code, size));
        function->lines = checked(realloc(function->lines, size));
    }
    if (function->length == 1 << 16)
        refuse("this function is too long");
    function->code[function->length] = word;
    function->lines[function->length] = previous.line;
    return function->length++;
}

uint32_t emit(Operation operation, uint32_t operand) { return emit_word(operand << 8 | operation); }

void jump_here_from(uint32_t jump) { scope->function->code[jump] |= scope->function->length << 8; }

uint32_t constant(Value value) {
    List *constants = scope->function->constants;
    for (uint32_t i = 0; i < constants->count; i++)
        if (constants->items[i] == value)
            return i;
    list_push(constants, value);
    return constants->count - 1;
}

uint32_t name_constant(Token name) { return constant(boxed(intern(name.text, name.length))); }

void add_local(Token name) {
    if (scope->local_count == MOST_VARIABLES)
        refuse("too many variables");
    scope->locals[scope->local_count++] = name;
}

static int find_local(const Scope *in, Token name) {
    int i = in->local_count;
    while (i--)
        if (in->locals[i].length == name.length &&
            memcmp(in->locals[i].text, name.text, name.length) == 0)
            break;
    return i;
}

static int find_upvalue(Scope *in, Token name) {
    if (!in->outer)
        return -1;
    int local = find_local(in->outer, name);
    int index = local >= 0 ? local : find_upvalue(in->outer, name);
    if (index < 0)
        return -1;
    uint32_t capture = 2 * index + (local >= 0);
    for (int i = 0; i < in->function->upvalue_count; i++)
        if (in->captures[i] == capture)
            return i;
    if (in->function->upvalue_count == MOST_VARIABLES)
        refuse("too many captured variables");
    in->captures[in->function->upvalue_count] = capture;
    return in->function->upvalue_count++;
}

Place resolve(Token name) {
    int index = find_local(scope, name);
    if (index >= 0)
        return (Place){OP_GET_LOCAL, index};
    if ((index = find_upvalue(scope, name)) >= 0)
        return (Place){OP_GET_UPVALUE, index};
    return (Place){OP_GET_GLOBAL, global_index(intern(name.text, name.length))};
}
