/* Walks the compiled tree. A call in tail position goes round the loop in `walk` and uses no C
 * stack. Every call allocates its frame in the heap, where a closure may keep it; most frames die
 * at once, and a nursery pays nothing for the dead. */
#include "lisp.h"

const struct call *current_call;
bool records_calls;

static struct frame *frame_of(const struct node *variable, struct frame *frame) {
    for (int depth = variable->depth; depth > 0; depth--)
        frame = frame->parent;
    return frame;
}

static value global_value(value name) {
    value content = ((struct symbol *)name)->global;
    if (content == UNBOUND)
        fail_on("unbound variable", name);
    return content;
}

/* Most operands are leaves, which are not worth a call of `eval`. */
static inline value operand(struct node *node, struct frame *frame) {
    if (node->op == LOCAL)
        return frame_of(node, frame)->slots[node->index];
    if (node->op == GLOBAL)
        return global_value(node->datum);
    return node->op == CONSTANT ? node->datum : eval(node, frame);
}

static value call_primitive(const struct primitive *callee, struct node *call,
                            struct frame *frame) {
    int count = call->count - 1;
    if (count < callee->least || count > callee->most)
        fail_on("wrong number of arguments", call->datum);
    value few[4];
    value *arguments = count <= (int)COUNT(few) ? few : checked(gc_alloc(count * sizeof(value)));
    for (int i = 0; i < count; i++)
        arguments[i] = operand(call->children[i + 1], frame);
    return callee->call(arguments, count);
}

/* Evaluates the arguments of `call` in `frame`, into a new frame whose parent is `outer`. */
static inline struct frame *bind(const struct node *lambda, struct frame *outer, struct node *call,
                                 struct frame *frame) {
    int count = call->count - 1, required = lambda->parameters;
    if (count < required || (count > required && !lambda->rest))
        fail_on("wrong number of arguments", call->datum);
    struct frame *inner = checked(gc_new_array(frame_type, required + lambda->rest));
    gc_write(inner, &inner->parent, outer);
    for (int i = 0; i < required; i++)
        gc_write_value(inner, &inner->slots[i], operand(call->children[i + 1], frame));
    if (lambda->rest) {
        struct list_builder others = {NIL, NIL};
        for (int i = required; i < count; i++)
            append(&others, eval(call->children[i + 1], frame));
        gc_write_value(inner, &inner->slots[required], others.first);
    }
    return inner;
}

static value new_closure(struct node *lambda, struct frame *frame) {
    struct closure *closure = checked(gc_new(closure_type));
    closure->kind = CLOSURE;
    closure->lambda = lambda;
    closure->frame = frame;
    return (value)closure;
}

/* `call` is null, or is told which procedure is running. */
static inline __attribute__((always_inline)) value walk(struct node *node, struct frame *frame,
                                                        struct call *call) {
    for (;;) {
        switch (node->op) {
        case CONSTANT:
        case LOCAL:
        case GLOBAL:
            return operand(node, frame);
        case SET_LOCAL: {
            value content = operand(node->children[0], frame);
            struct frame *owner = frame_of(node, frame);
            gc_write_value(owner, &owner->slots[node->index], content);
            return content;
        }
        case SET_GLOBAL:
        case DEFINE: {
            value content = operand(node->children[0], frame);
            if (node->op == SET_GLOBAL && ((struct symbol *)node->datum)->global == UNBOUND)
                fail_on("unbound variable", node->datum);
            define_global(node->datum, content);
            return content;
        }
        case LAMBDA:
            return new_closure(node, frame);
        case IF:
            node = node->children[operand(node->children[0], frame) != FALSE ? 1 : 2];
            break;
        case OR:
        case SEQUENCE:
            for (int i = 0; i < node->count - 1; i++) {
                value result = operand(node->children[i], frame);
                if (node->op == OR && result != FALSE)
                    return result;
            }
            node = node->children[node->count - 1];
            break;
        case CALL: {
            value callee = operand(node->children[0], frame);
            if (is_a(callee, PRIMITIVE))
                return call_primitive((const struct primitive *)callee, node, frame);
            if (!is_a(callee, CLOSURE))
                fail_on("not a procedure", callee);
            struct closure *closure = (struct closure *)callee;
            frame = bind(closure->lambda, closure->frame, node, frame);
            if (call && closure->lambda->datum != NIL)
                call->procedure = (struct symbol *)closure->lambda->datum;
            node = closure->lambda->children[0];
            break;
        }
        }
    }
}

static __attribute__((noinline)) value walk_recording(struct node *node, struct frame *frame) {
    struct call call = {NULL, current_call};
    current_call = &call;
    value result = walk(node, frame, &call);
    current_call = call.outer;
    return result;
}

value eval(struct node *node, struct frame *frame) {
    check_stack();
    return records_calls ? walk_recording(node, frame) : walk(node, frame, NULL);
}
