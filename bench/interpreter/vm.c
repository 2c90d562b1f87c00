/* Runs bytecode. */
#include "vm.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

enum { STACK_SLOTS = 1 << 20, STACK_STEP = 512, MOST_FRAMES = 1 << 16 };

/* It holds no object: its closure lies on the value stack, after the arguments. */
typedef struct {
    const uint32_t *resume;
    Value *base, *closure;
} Frame;

struct Vm vm;
static Frame *frames, *frame;
static Value *stack_end;

void fail(const char *format, ...) {
    fputs("error: ", stderr);
    if (frame && frame->resume) {
        Function *function = ((Closure *)unboxed(*frame->closure))->function;
        fprintf(stderr, "line %u: ", function->lines[frame->resume - 1 - function->code]);
    }
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
    exit(1);
}

static Map *new_map(void) {
    Map *map = NEW(Map, MAP);
    map->table = (Table){0};
    return map;
}

void vm_start(void) {
    memory_start();
    stack_end = vm.stack = checked(calloc(STACK_SLOTS, sizeof(Value)));
    frames = checked(calloc(MOST_FRAMES, sizeof(Frame)));
    vm.globals = new_list(0);
    vm.global_indexes = new_map();
    vm.init = intern("init", 4);
    define_builtins();
}

uint32_t global_index(String *name) {
    Value *known = table_find_name(&vm.global_indexes->table, name);
    if (known)
        return as_number(*known);
    table_set_name(vm.global_indexes, &vm.global_indexes->table, name, number(vm.globals->count));
    list_push(vm.globals, NIL);
    return vm.globals->count - 1;
}

/* A collector is told of only as much of the stack as has been needed. */
static __attribute__((noinline)) void extend_stack(const Value *needed) {
    if (needed > vm.stack + STACK_SLOTS || frame == frames + MOST_FRAMES - 1)
        fail("the calls are nested too deeply");
    while (stack_end < needed) {
        size_t more = stack_end == vm.stack ? STACK_STEP : stack_end - vm.stack;
        memory_add_stack(stack_end, more);
        stack_end += more;
    }
}

static Upvalue *capture(Value *slot) {
    Upvalue *above = NULL, *below = vm.open_upvalues;
    for (; below && below->place > slot; below = below->below)
        above = below;
    if (below && below->place == slot)
        return below;
    Upvalue *upvalue = NEW(Upvalue, UPVALUE);
    upvalue->place = slot;
    upvalue->closed = NIL;
    upvalue->below = below;
    if (above)
        set_pointer(above, &above->below, upvalue);
    else
        vm.open_upvalues = upvalue;
    return upvalue;
}

static inline void close_upvalues(const Value *from) {
    for (Upvalue *upvalue; (upvalue = vm.open_upvalues) && upvalue->place >= from;) {
        vm.open_upvalues = upvalue->below;
        set_value(upvalue, &upvalue->closed, *upvalue->place);
        set_pointer(upvalue, &upvalue->place, &upvalue->closed);
        upvalue->below = NULL;
    }
}

static Closure *new_closure(Function *function, const uint32_t *captures, Closure *outer) {
    Closure *closure = allocate_closure(function->upvalue_count);
    set_pointer(closure, &closure->function, function);
    for (int i = 0; i < function->upvalue_count; i++) {
        uint32_t index = captures[i] / 2;
        Upvalue *upvalue = captures[i] % 2 ? capture(frame->base + index) : outer->upvalues[index];
        set_pointer(closure, &closure->upvalues[i], upvalue);
    }
    return closure;
}

static Value new_class(String *name) {
    Class *class = NEW(Class, CLASS);
    class->name = name;
    class->methods = (Table){0};
    return boxed(class);
}

static void inherit(Class *class, const Class *parent) {
    for (size_t i = 0; i < 2 * (size_t)parent->methods.capacity; i += 2)
        if (parent->methods.pairs[i])
            table_set(class, &class->methods, parent->methods.pairs[i],
                      parent->methods.pairs[i + 1]);
}

static inline Closure *method_of(const Instance *instance, const String *name) {
    Value *method = table_find_name(&instance->class->methods, name);
    if (!method)
        fail("this %s has no '%s'", instance->class->name->text, name->text);
    return unboxed(*method);
}

static inline Value get_field(Value receiver, const String *name) {
    Instance *instance = expect_a(INSTANCE, receiver);
    Value *field = table_find_name(&instance->fields, name);
    if (field)
        return *field;
    Closure *closure = method_of(instance, name);
    Method *method = NEW(Method, METHOD);
    method->receiver = receiver;
    method->closure = closure;
    return boxed(method);
}

static inline Value get_index(Value container, Value index) {
    if (is_a(LIST, container)) {
        List *list = unboxed(container);
        return list->items[expect_index(index, list->count)];
    }
    if (is_a(STRING, container)) {
        String *string = unboxed(container);
        return boxed(intern(string->text + expect_index(index, string->length), 1));
    }
    Value *found = table_find(&((Map *)expect_a(MAP, container))->table, index);
    return found ? *found : NIL;
}

static inline void set_index(Value container, Value index, Value value) {
    if (is_a(LIST, container)) {
        List *list = unboxed(container);
        set_element(list->items, expect_index(index, list->count), value);
    } else {
        Map *map = expect_a(MAP, container);
        table_set(map, &map->table, index, value);
    }
}

static inline void check_arity(uint32_t arity, uint32_t count) {
    if (count != arity)
        fail("expected %u arguments, not %u", arity, count);
}

/* Returns the closure to run for the callee at `base`, or null if the result is there already. */
static inline Closure *prepare_call(Value *base, uint32_t count) {
    Object *callee = is_object(*base) ? unboxed(*base) : NULL;
    switch (callee ? callee->kind : KINDS) {
    case CLOSURE:
        return (Closure *)callee;
    case METHOD:
        *base = ((Method *)callee)->receiver;
        return ((Method *)callee)->closure;
    case BUILTIN:
        check_arity(((Builtin *)callee)->arity, count);
        *base = ((Builtin *)callee)->run(base + 1);
        return NULL;
    case CLASS: {
        Instance *instance = NEW(Instance, INSTANCE);
        instance->class = (Class *)callee;
        instance->fields = (Table){0};
        *base = boxed(instance);
        Value *init = table_find_name(&((Class *)callee)->methods, vm.init);
        if (!init)
            check_arity(0, count);
        return init ? unboxed(*init) : NULL;
    }
    default:
        fail("this value cannot be called");
    }
}

static inline double operand_of(Value value) {
    if (!is_number(value))
        fail("expected a number");
    return as_number(value);
}

static inline double remainder_of(double a, double b) {
    bool small = a >= 0 && a < 0x1p62 && b >= 1 && b < 0x1p62;
    return small && a == (int64_t)a && b == (int64_t)b ? (int64_t)a % (int64_t)b : fmod(a, b);
}

#define BINARY(result)                                                                             \
    {                                                                                              \
        double a = operand_of(top[-2]), b = operand_of(top[-1]);                                   \
        (--top)[-1] = result;                                                                      \
        continue;                                                                                  \
    }
#define NAME(index) ((String *)unboxed(constants[index]))

void run(Function *script) {
    extend_stack(vm.stack + 1);
    Value *top = vm.stack, *base, *constants;
    Closure *closure = new_closure(script, NULL, NULL);
    const uint32_t *ip, *code;
    uint32_t count = 0;
    *top++ = NIL;
    frame = frames;

enter: /* `closure` is called with the `count` arguments below `top` */
    check_arity(closure->function->arity, count);
    /* No instruction pushes more than one value. */
    if (top + 1 + closure->function->length > stack_end || frame == frames + MOST_FRAMES - 1)
        extend_stack(top + 1 + closure->function->length);
    *++frame = (Frame){closure->function->code, top - count - 1, top};
    *top++ = boxed(closure);
    memory_poll(top);
resume:
    base = frame->base;
    ip = frame->resume;
    code = closure->function->code;
    constants = closure->function->constants->items;

    for (;;) {
        uint32_t instruction = *ip++, operand = instruction >> 8;
        frame->resume = ip;
        switch ((Operation)(instruction & 0xff)) {
        case OP_CONSTANT: *top++ = constants[operand]; continue;
        case OP_POP: top--; continue;
        case OP_LEAVE: close_upvalues(top -= operand); continue;
        case OP_GET_LOCAL: *top++ = base[operand]; continue;
        case OP_SET_LOCAL: base[operand] = *--top; continue;
        case OP_GET_UPVALUE: *top++ = *closure->upvalues[operand]->place; continue;
        case OP_SET_UPVALUE: {
            Value *place = closure->upvalues[operand]->place;
            set_value(place, place, *--top);
            continue;
        }
        case OP_GET_GLOBAL: *top++ = vm.globals->items[operand]; continue;
        case OP_SET_GLOBAL: set_element(vm.globals->items, operand, *--top); continue;
        case OP_GET_FIELD: top[-1] = get_field(top[-1], NAME(operand)); continue;
        case OP_SET_FIELD: {
            Instance *instance = expect_a(INSTANCE, top[-2]);
            table_set_name(instance, &instance->fields, NAME(operand), top[-1]);
            top -= 2;
            continue;
        }
        case OP_GET_INDEX: top--; top[-1] = get_index(top[-1], top[0]); continue;
        case OP_SET_INDEX: top -= 3; set_index(top[0], top[1], top[2]); continue;
        case OP_ADD:
            if (is_number(top[-2]))
                BINARY(number(a + b))
            top--;
            top[-1] = boxed(concatenate(expect_a(STRING, top[-1]), expect_a(STRING, top[0])));
            continue;
        case OP_SUBTRACT: BINARY(number(a - b))
        case OP_MULTIPLY: BINARY(number(a * b))
        case OP_DIVIDE: BINARY(number(a / b))
        case OP_REMAINDER: BINARY(number(remainder_of(a, b)))
        case OP_LESS: BINARY(boolean(a < b))
        case OP_GREATER: BINARY(boolean(a > b))
        case OP_AT_MOST: BINARY(boolean(a <= b))
        case OP_AT_LEAST: BINARY(boolean(a >= b))
        case OP_EQUAL: top--; top[-1] = boolean(are_equal(top[-1], top[0])); continue;
        case OP_UNEQUAL: top--; top[-1] = boolean(!are_equal(top[-1], top[0])); continue;
        case OP_NEGATE: top[-1] = number(-operand_of(top[-1])); continue;
        case OP_NOT: top[-1] = boolean(!is_true(top[-1])); continue;
        case OP_JUMP: ip = code + operand; continue;
        case OP_JUMP_UNLESS:
            if (!is_true(*--top))
                ip = code + operand;
            continue;
        case OP_AND:
        case OP_OR:
            if (is_true(top[-1]) == ((instruction & 0xff) == OP_OR))
                ip = code + operand;
            else
                top--;
            continue;
        case OP_LOOP: ip = code + operand; memory_poll(top); continue;
        case OP_COUNT:
            if (operand_of(top[-2]) < operand_of(top[-1])) {
                top[0] = top[-2];
                top[-2] = number(as_number(top[-2]) + 1);
                top++;
            } else {
                ip = code + operand;
            }
            continue;
        case OP_INVOKE: {
            Value *receiver = top - (operand & 0xff) - 1;
            Instance *instance = expect_a(INSTANCE, *receiver);
            Value *field = table_find_name(&instance->fields, NAME(operand >> 8));
            if (!field) {
                closure = method_of(instance, NAME(operand >> 8));
                count = operand & 0xff;
                goto enter;
            }
            *receiver = *field;
            operand &= 0xff;
        }
            /* fall through */
        case OP_CALL: {
            Closure *callee = prepare_call(top - operand - 1, operand);
            if (!callee) {
                top -= operand;
                continue;
            }
            closure = callee;
            count = operand;
            goto enter;
        }
        case OP_RETURN:
            close_upvalues(base);
            *base = top[-1];
            top = base + 1;
            if (--frame == frames)
                return;
            closure = unboxed(*frame->closure);
            goto resume;
        case OP_CLOSURE: {
            Function *function = unboxed(constants[operand]);
            *top++ = boxed(new_closure(function, ip, closure));
            ip += function->upvalue_count;
            continue;
        }
        case OP_CLASS: *top++ = new_class(NAME(operand)); continue;
        case OP_INHERIT: top--; inherit(unboxed(top[-1]), expect_a(CLASS, top[0])); continue;
        case OP_METHOD: {
            Class *class = unboxed(top[-2]);
            table_set_name(class, &class->methods, NAME(operand), *--top);
            continue;
        }
        case OP_LIST: *top++ = boxed(new_list(operand)); continue;
        case OP_APPEND: top--; list_push(unboxed(top[-1]), top[0]); continue;
        case OP_MAP: *top++ = boxed(new_map()); continue;
        case OP_PUT: top -= 2; set_index(top[-1], top[0], top[1]); continue;
        }
        __builtin_unreachable();
    }
}
