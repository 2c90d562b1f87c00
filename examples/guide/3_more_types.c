// Arrays, a struct with a trailing array, and a union.
#include "expect.h"
#include <string.h>

static gc_type vector_type, string_type, closure_type, result_type;

static void define_arrays(void) {
    const size_t pointer_at_start[] = {0};
    vector_type = gc_define_array("vector", sizeof(void *), pointer_at_start, 1);
    string_type = gc_define_array("string", 1, NULL, 0);
    EXPECT(vector_type && string_type);
}

static char *new_string(const char *text) {
    char *copy = gc_new_array(string_type, strlen(text) + 1);
    EXPECT(copy);
    return strcpy(copy, text);
}

static void insert_first(void **vector, void *item) {
    size_t kept = gc_array_length(vector) - 1;
    EXPECT(gc_write_range(vector, vector + 1, vector, kept * sizeof *vector) == 0);
    gc_write(vector, &vector[0], item);
}

struct closure {
    char *name;
    long arity;
    void *captured[];
};

static void define_closure(void) {
    closure_type = gc_define_layout(&(gc_layout){
        .struct_size = sizeof(gc_layout),
        .name = "closure",
        .size = offsetof(struct closure, captured),
        .pointer_offsets = (size_t[]){offsetof(struct closure, name)},
        .pointer_count = 1,
        .element_size = sizeof(void *),
        .element_pointer_offsets = (size_t[]){0},
        .element_pointer_count = 1,
    });
    EXPECT(closure_type);
}

struct result {
    enum { NUMBER, MESSAGE } kind;
    union {
        long number;
        char *message;
    };
};

static void trace_result(void *object, gc_visitor *visitor) {
    struct result *result = object;
    if (result->kind == MESSAGE)
        gc_visit(visitor, &result->message);
}

static void set_message(struct result *result, char *message) {
    result->number = 0;
    __atomic_store_n(&result->kind, MESSAGE, __ATOMIC_RELEASE);
    gc_write(result, &result->message, message);
}

int main(void) {
    define_arrays();
    define_closure();
    result_type = gc_define_layout(&(gc_layout){
        .struct_size = sizeof(gc_layout),
        .name = "result",
        .size = sizeof(struct result),
        .trace = trace_result,
    });
    EXPECT(result_type);

    void **vector = gc_new_array(vector_type, 3);
    struct closure *closure = gc_new_array(closure_type, 2);
    struct result *result = gc_new(result_type);
    EXPECT(vector && closure && result);
    result->number = 42;
    gc_collect();

    insert_first(vector, new_string("second"));
    insert_first(vector, new_string("first"));
    gc_write(closure, &closure->name, new_string("adder"));
    gc_write(closure, &closure->captured[1], vector);
    set_message(result, new_string("no such file"));
    gc_collect_minor();
    gc_collect();

    void **captured = closure->captured[1];
    EXPECT(strcmp(captured[0], "first") == 0 && strcmp(captured[1], "second") == 0);
    EXPECT(gc_array_length(closure) == 2 && strcmp(closure->name, "adder") == 0);
    EXPECT(strcmp(result->message, "no such file") == 0);
}
