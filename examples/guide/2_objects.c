// Upvalues, closures and strings become tagged.
#include "values.h"

struct string {
    size_t length;
    char text[];
};

struct upvalue {
    value *place; // a slot of the value stack, and later its own `closed`
    value closed;
    struct upvalue *next;
};

struct closure {
    struct string *name;
    struct upvalue *captured[];
};

static gc_type string_type, upvalue_type, closure_type;

static void define_types(void) {
    string_type = PINFOLD_FLEXIBLE(struct string, text);
    upvalue_type = PINFOLD_STRUCT(struct upvalue, PINFOLD_INTERIOR(place), PINFOLD_VALUE(closed),
                                  PINFOLD_POINTER(next));
    closure_type = PINFOLD_FLEXIBLE(struct closure, captured, PINFOLD_POINTER(name, captured[0]));
    EXPECT(string_type && upvalue_type && closure_type);
}

static struct upvalue *new_upvalue(value *slot, struct upvalue *next) {
    struct upvalue *upvalue = gc_new(upvalue_type);
    EXPECT(upvalue);
    upvalue->place = slot; // a new struct, not yet stored anywhere: plain stores are right
    upvalue->next = next;
    return upvalue;
}

static struct closure *new_closure(struct string *name, size_t count) {
    struct closure *closure = gc_new_array(closure_type, count);
    EXPECT(closure);
    gc_write(closure, &closure->name, name); // from gc_new_array, so never a plain store
    return closure;
}

static void close_upvalue(struct upvalue *upvalue) {
    gc_write_value(upvalue, &upvalue->closed, *upvalue->place);
    gc_write(upvalue, &upvalue->place, &upvalue->closed);
    upvalue->next = NULL;
}

static void assign(struct upvalue *upvalue, value content) {
    gc_write_value(upvalue->place, upvalue->place, content); // on the stack or closed
}

static struct string *new_string(const char *text) {
    struct string *string = gc_new_array(string_type, strlen(text) + 1);
    EXPECT(string);
    string->length = strlen(text);
    strcpy(string->text, text);
    return string;
}

enum { COUNT = 100 };
static value stack[COUNT];

int main(void) {
    define_values();
    define_types();
    struct closure *closure = new_closure(new_string("adder"), COUNT);
    for (int i = 0; i < COUNT; i++) {
        struct upvalue *upvalue = new_upvalue(&stack[i], i ? closure->captured[i - 1] : NULL);
        gc_write(closure, &closure->captured[i], upvalue);
        assign(upvalue, number(i));
    }
    for (int i = 0; i < COUNT; i++)
        close_upvalue(closure->captured[i]);
    gc_collect();
    for (int i = 0; i < COUNT; i += 2)
        assign(closure->captured[i], box(new_string("even")));
    gc_collect_minor();

    for (int i = 0; i < COUNT; i++) {
        struct upvalue *upvalue = closure->captured[i];
        EXPECT(upvalue->place == &upvalue->closed);
        EXPECT(i % 2 ? *upvalue->place == number(i)
                     : strcmp(((struct string *)unbox(*upvalue->place))->text, "even") == 0);
    }
    EXPECT(gc_array_length(closure) == COUNT && strcmp(closure->name->text, "adder") == 0);
}
