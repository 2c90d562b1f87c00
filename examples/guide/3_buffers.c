// What holds the objects becomes precise: the buffers of lists and tables, and the roots.
#include "values.h"

struct list {
    size_t count;
    value *items;
};

struct entry {
    char *key;
    value content;
};

static gc_type list_type, items_type, entries_type;

static void define_buffers(void) {
    items_type = PINFOLD_ARRAY(value, PINFOLD_VALUE());
    entries_type = PINFOLD_ARRAY(struct entry, PINFOLD_POINTER(key), PINFOLD_VALUE(content));
    EXPECT(items_type && entries_type);
}

static void insert_first(struct list *list, value item) {
    value *items = list->items;
    if (list->count == gc_array_length(items)) {
        EXPECT((items = gc_resize_array(items, 2 * list->count)));
        gc_write(list, &list->items, items);
    }
    EXPECT(gc_write_range(items, items + 1, items, list->count++ * sizeof *items) == 0);
    gc_write_value(items, &items[0], item);
}

static struct list *new_list(value first) {
    value *items = gc_new_array(items_type, 1);
    struct list *list = gc_new(list_type);
    EXPECT(items && list);
    gc_write_value(items, &items[0], first);
    *list = (struct list){1, items};
    return list;
}

static value first_of(value list) { return ((struct list *)unbox(list))->items[0]; }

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
    __atomic_store_n(&constants, constant, __ATOMIC_RELEASE);
    __atomic_store_n(&constant->content, content, __ATOMIC_RELEASE);
}

int main(void) {
    define_values();
    define_buffers();
    EXPECT((list_type = PINFOLD_STRUCT(struct list, PINFOLD_POINTER(items))));
    value *stack = new_value_stack();
    EXPECT(gc_register_root_callback(visit_constants, &constants) == 0);

    struct list *list = new_list(number(0));
    struct entry *entries = gc_new_array(entries_type, STACK_SLOTS);
    EXPECT(entries);
    for (int i = 0; i < STACK_SLOTS; i++) {
        stack[i] = box(new_list(number(i)));
        add_constant(box(new_list(number(i))));
        insert_first(list, box(new_list(number(i))));
        gc_write_value(entries, &entries[i].content, box(new_list(number(i))));
    }
    gc_collect();

    for (int i = STACK_SLOTS - 1; i >= 0; i--, constants = constants->next) {
        EXPECT(first_of(stack[i]) == number(i) && first_of(constants->content) == number(i));
        EXPECT(first_of(list->items[STACK_SLOTS - 1 - i]) == number(i));
        EXPECT(first_of(entries[i].content) == number(i));
    }
    EXPECT(gc_unregister_root_callback(visit_constants, &constants) == 0);
    EXPECT(gc_unregister_precise_roots(stack) == 0);
    free(stack);
}
