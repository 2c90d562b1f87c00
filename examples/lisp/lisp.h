/* A small Lisp on pinfold. Text is read into lists (read.c), compiled to a tree (compile.c) and
 * evaluated (eval.c). All of it lives in tagged objects that the collector moves, yet the C code
 * registers no variable: whatever a stack, register or global points at stays where it is.
 *
 * The one rule: a store into an object goes through gc_write or gc_write_value, unless the object
 * is a struct from gc_new that has not been stored anywhere yet. */
#ifndef LISP_H
#define LISP_H

#include <pinfold.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

/* The low three bits of a value say what it is:
 *   xx1  a 63-bit integer      010  a pointer to a pair
 *   100  a constant            000  a pointer to an object that starts with its kind */
typedef uint64_t value;
enum { TAG_MASK = 7, TAG_OBJECT = 0, TAG_PAIR = 2 };
enum { NIL = 4, FALSE = 12, TRUE = 20, UNBOUND = 28 };
enum kind { STRING, SYMBOL, CLOSURE, PRIMITIVE, COROUTINE };

struct pair {
    value car, cdr;
};

struct string {
    enum kind kind;
    size_t length;
    char text[]; /* ends with a NUL */
};

struct symbol {
    enum kind kind;
    struct string *name;
    value global;
};

enum op { CONSTANT, LOCAL, GLOBAL, SET_LOCAL, SET_GLOBAL, DEFINE, IF, OR, LAMBDA, SEQUENCE, CALL };

struct node {
    enum op op;
    int count;        /* of children */
    int depth, index; /* a local variable: how many frames up, and which slot */
    int parameters;   /* LAMBDA: how many arguments it requires */
    bool rest;        /* LAMBDA: takes any others as a list */
    value datum;      /* the constant, or the symbol of the variable or the procedure */
    struct node *children[];
};

struct frame {
    struct frame *parent;
    value slots[];
};

struct closure {
    enum kind kind;
    struct node *lambda;
    struct frame *frame;
};

/* Primitives are static data: a field may hold an address outside the heap. */
struct primitive {
    enum kind kind;
    const char *name;
    int least, most; /* arguments */
    value (*call)(const value *arguments, int count);
};

/* object.c */
extern gc_type pair_type, symbol_type, node_type, frame_type, closure_type;
void define_types(void);
gc_type checked_type(gc_type type);
struct string *new_string(size_t length);
struct string *copy_string(const char *text, size_t length);

/* symbol.c */
void start_symbols(void);
value intern(const char *name, size_t length);
void define_global(value symbol, value content);
size_t count_symbols(void);
value export_symbols(void);
void import_symbols(value state);

/* image.c */
void save_image(const char *path);
void load_image(const char *path);

/* read.c, print.c, compile.c, eval.c */
bool read_form(const char **cursor, value *form);
void print(FILE *out, value datum, bool quoted);
void start_compiler(void);
struct node *compile_form(value form);
value eval(struct node *node, struct frame *frame);

/* eval.c keeps this list, innermost first, if profile.c asks it to. */
struct call {
    struct symbol *procedure; /* null until it calls one that has a name */
    const struct call *outer;
};
extern const struct call *current_call;
extern bool records_calls;
void start_profile(void);

/* primitive.c, coroutine.c */
void define_primitives(const struct primitive *table, size_t count);
void start_primitives(void);
void start_coroutines(void);

/* lisp.c */
enum { STACK_MARGIN = 64 << 10 }; /* left for the C library and the collector */
extern uintptr_t stack_limit;
extern const char *error_place; /* in the source that is running */
void lisp_start_bare(void); /* without the procedures that are written in Lisp */
void lisp_start(void);
value lisp_run(const char *name, const char *source);
_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
_Noreturn void fail_on(const char *message, value culprit);

static inline void check_stack(void) {
    if ((uintptr_t)__builtin_frame_address(0) < stack_limit)
        fail("nesting or recursion is too deep");
}

static inline void *checked(void *object) {
    if (!object)
        fail("out of memory");
    return object;
}

static inline bool is_integer(value v) { return v & 1; }
static inline bool is_pair(value v) { return (v & TAG_MASK) == TAG_PAIR; }
static inline bool is_a(value v, enum kind kind) {
    return (v & TAG_MASK) == TAG_OBJECT && *(enum kind *)v == kind;
}

static inline bool fits_integer(int64_t n) { return n >= INT64_MIN / 2 && n <= INT64_MAX / 2; }
static inline value from_integer(int64_t n) { return (value)n << 1 | 1; }
static inline value from_bool(bool b) { return b ? TRUE : FALSE; }

static inline int64_t as_integer(value v) {
    if (!is_integer(v))
        fail_on("not an integer", v);
    return (int64_t)v >> 1;
}

static inline struct pair *as_pair(value v) {
    if (!is_pair(v))
        fail_on("not a pair", v);
    return (struct pair *)(v - TAG_PAIR);
}

static inline value car(value v) { return as_pair(v)->car; }
static inline value cdr(value v) { return as_pair(v)->cdr; }

static inline value cons(value head, value tail) {
    struct pair *pair = checked(gc_new(pair_type));
    pair->car = head;
    pair->cdr = tail;
    return (value)pair + TAG_PAIR;
}

static inline void set_cdr(value v, value tail) {
    struct pair *pair = as_pair(v);
    gc_write_value(pair, &pair->cdr, tail);
}

/* Builds a list from the front. Start with {NIL, NIL}. */
struct list_builder {
    value first, last;
};

static inline void append(struct list_builder *list, value item) {
    value pair = cons(item, NIL);
    if (list->first == NIL)
        list->first = pair;
    else
        set_cdr(list->last, pair);
    list->last = pair;
}

#define COUNT(array) (sizeof(array) / sizeof *(array))

#endif
