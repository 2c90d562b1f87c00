// A type whose pointers depend on a tag.
#include "expect.h"
#include <string.h>

struct result {
    enum { NUMBER, MESSAGE } kind;
    union {
        long number;
        char *message;
    };
};

static gc_type result_type;

static void trace_result(void *object, gc_visitor *visitor) {
    struct result *result = object;
    if (result->kind == MESSAGE)
        gc_visit(visitor, &result->message);
}

static void define_result(void) {
    result_type = gc_define_layout(&(gc_layout){
        .struct_size = sizeof(gc_layout),
        .name = "result",
        .size = sizeof(struct result),
        .trace = trace_result,
    });
    EXPECT(result_type);
}

static void set_message(struct result *result, char *message) {
    result->number = 0;
    __atomic_store_n(&result->kind, MESSAGE, __ATOMIC_RELEASE);
    gc_write(result, &result->message, message);
}

static void set_number(struct result *result, long number) {
    result->number = 0;
    __atomic_store_n(&result->kind, NUMBER, __ATOMIC_RELEASE);
    __atomic_store_n(&result->number, number, __ATOMIC_RELEASE);
}

int main(void) {
    define_result();
    gc_type text_type = PINFOLD_ARRAY(char);
    struct result *result = gc_new(result_type);
    EXPECT(text_type && result);

    for (long round = 0; round < 10; round++) {
        char *text = gc_new_array(text_type, 16);
        EXPECT(text);
        set_message(result, strcpy(text, "no such file"));
        gc_collect_minor();
        EXPECT(strcmp(result->message, "no such file") == 0);
        set_number(result, round);
        gc_collect();
        EXPECT(result->number == round);
    }
}
