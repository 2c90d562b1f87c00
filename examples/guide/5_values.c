// Fields that hold an integer or a pointer, and an interpreter's stack of them.
#include "expect.h"

typedef uint64_t value;
enum { TAG_MASK = 7, INTEGER_TAG = 0, PAIR_TAG = 1 };

struct pair {
    value first, rest;
};

static gc_type pair_type;

static void define_values(void) {
    EXPECT(gc_define_values(TAG_MASK, (uint64_t[]){PAIR_TAG}, 1) == 0);
    pair_type = gc_define_layout(&(gc_layout){
        .struct_size = sizeof(gc_layout),
        .name = "pair",
        .size = sizeof(struct pair),
        .value_offsets = (size_t[]){offsetof(struct pair, first), offsetof(struct pair, rest)},
        .value_count = 2,
    });
    EXPECT(pair_type);
}

static value integer(long number) { return (value)number << 3 | INTEGER_TAG; }
static struct pair *as_pair(value pair) { return (struct pair *)(pair - PAIR_TAG); }

static void set_first(value pair, value first) {
    gc_write_value(as_pair(pair), &as_pair(pair)->first, first);
}

static value cons(value first, value rest) {
    struct pair *pair = gc_new(pair_type);
    EXPECT(pair);
    pair->first = first;
    pair->rest = rest;
    return (value)pair | PAIR_TAG;
}

enum { STACK_SLOTS = 256 };

static value *new_value_stack(void) {
    value *stack = calloc(STACK_SLOTS, sizeof *stack);
    EXPECT(stack && gc_register_precise_roots(stack, STACK_SLOTS, PINFOLD_VALUES) == 0);
    return stack;
}

struct constant {
    value content;
    struct constant *next;
};

static struct constant *constants;

static void visit_constants(void *data, gc_visitor *visitor) {
    for (struct constant *constant = *(struct constant **)data; constant; constant = constant->next)
        gc_visit_value(visitor, &constant->content);
}

static void add_constant(value content) {
    struct constant *constant = calloc(1, sizeof *constant);
    EXPECT(constant);
    constant->next = constants;
    __atomic_store_n(&constants, constant, __ATOMIC_SEQ_CST);
    __atomic_store_n(&constant->content, content, __ATOMIC_SEQ_CST);
}

int main(void) {
    define_values();
    value *stack = new_value_stack();
    EXPECT(gc_register_root_callback(visit_constants, &constants) == 0);

    for (long i = 0; i < STACK_SLOTS; i++) {
        stack[i] = i % 2 ? integer(i) : cons(integer(i), integer(0));
        add_constant(cons(integer(i), integer(0)));
    }
    gc_collect();
    set_first(stack[0], cons(integer(99), integer(0)));
    gc_collect_minor();

    EXPECT(as_pair(as_pair(stack[0])->first)->first == integer(99));
    for (long i = STACK_SLOTS - 1; i > 0; i--, constants = constants->next) {
        EXPECT((i % 2 ? stack[i] : as_pair(stack[i])->first) == integer(i));
        EXPECT(as_pair(constants->content)->first == integer(i));
    }
    EXPECT(gc_unregister_root_callback(visit_constants, &constants) == 0);
    EXPECT(gc_unregister_precise_roots(stack) == 0);
    free(stack);
}
