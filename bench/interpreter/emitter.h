/* The function that is being compiled: its code, its constants and its variables. */
#ifndef EMITTER_H
#define EMITTER_H

#include "scanner.h"
#include "vm.h"

enum { MOST_VARIABLES = 250 };

typedef struct Scope {
    struct Scope *outer;
    Function *function;
    size_t code_capacity;
    Token locals[MOST_VARIABLES];
    uint32_t captures[MOST_VARIABLES]; /* as they follow OP_CLOSURE */
    int local_count, block_depth;
    bool is_init;
} Scope;

/* How to read a variable. The operation that writes it is the next. */
typedef struct {
    Operation get;
    uint32_t operand;
} Place;

extern Scope *scope;

void open_function(Scope *inner, Token name);
Function *close_function(void);

/* Each returns the index of its instruction. */
uint32_t emit(Operation operation, uint32_t operand);
uint32_t emit_word(uint32_t word);
void jump_here_from(uint32_t jump);

uint32_t constant(Value value);
uint32_t name_constant(Token name);
void add_local(Token name);
Place resolve(Token name);

#endif
