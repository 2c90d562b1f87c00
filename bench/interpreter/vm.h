/* The bytecode, and the state of the machine that runs it. */
#ifndef VM_H
#define VM_H

#include "memory.h"

/* An instruction is 32 bits: an operation in the low 8, and its operand in the others. */
typedef enum {
    OP_CONSTANT,
    OP_POP,
    OP_LEAVE, /* pops that many variables, and closes their upvalues */
    OP_GET_LOCAL,
    OP_SET_LOCAL,
    OP_GET_UPVALUE,
    OP_SET_UPVALUE,
    OP_GET_GLOBAL,
    OP_SET_GLOBAL,
    OP_GET_FIELD,
    OP_SET_FIELD,
    OP_GET_INDEX,
    OP_SET_INDEX,
    OP_ADD,
    OP_SUBTRACT,
    OP_MULTIPLY,
    OP_DIVIDE,
    OP_REMAINDER,
    OP_LESS,
    OP_GREATER,
    OP_AT_MOST,
    OP_AT_LEAST,
    OP_EQUAL,
    OP_UNEQUAL,
    OP_NEGATE,
    OP_NOT,
    OP_JUMP, /* the operand of a jump is the index of an instruction */
    OP_JUMP_UNLESS,
    OP_AND,
    OP_OR,
    OP_LOOP,
    OP_COUNT, /* pushes the counter below the limit and increments it, or jumps at the limit */
    OP_CALL,
    OP_INVOKE, /* the low 8 bits of the operand count the arguments, and the others name a method */
    OP_RETURN,
    OP_CLOSURE, /* followed by a word for each upvalue: an index times two, plus one if of a local */
    OP_CLASS,
    OP_INHERIT,
    OP_METHOD,
    OP_LIST,
    OP_APPEND,
    OP_MAP,
    OP_PUT,
} Operation;

/* A global variable, so Boehm and pinfold find these roots by themselves. */
extern struct Vm {
    Value *stack;
    List *globals;
    Map *global_indexes;
    Upvalue *open_upvalues; /* the highest on the stack first */
    String *init;
    void **strings; /* the intern table */
    size_t string_capacity;
    double size; /* from the command line, or zero */
} vm;

/* vm.c */
void vm_start(void);
uint32_t global_index(String *name);
void run(Function *script);
_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2), cold));

static inline void *checked(void *memory) {
    if (!memory)
        fail("out of memory");
    return memory;
}

/* compiler.c */
Function *compile(const char *source);

/* builtins.c */
void define_builtins(void);
void *expect_a(Kind kind, Value value);
size_t expect_index(Value index, size_t limit);

#endif
