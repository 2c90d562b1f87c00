/* Calls every function of release 1.0.0, as a program compiled then would. It never changes. */
#include <pinfold.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define NEED(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))
#define APART __attribute__((noinline))

enum { CROWD = 200, MOST = 150 };

struct node {
    struct node *next;
    long number;
};
/* A value is a pointer if its low bit is clear. */
struct variant {
    long is_pointer;
    void *payload;
    uint64_t value;
};
static gc_type node_type, nodes_type, bytes_type, variant_type, frozen_type;

static void trace_variant(void *object, gc_visitor *visitor) {
    struct variant *variant = object;
    if (variant->is_pointer) gc_visit(visitor, &variant->payload);
    gc_visit_value(visitor, &variant->value);
}

static void define_types(void) {
    size_t first = 0;
    uint64_t pointer_tag = 0;
    NEED(gc_define_values(1, &pointer_tag, 1) == 0);
    node_type = gc_define_struct("node", sizeof(struct node), &first, 1);
    nodes_type = gc_define_array("nodes", sizeof(void *), &first, 1);
    bytes_type = gc_define_array("bytes", 1, NULL, 0);
    variant_type = gc_define_layout(&(gc_layout){
        sizeof(gc_layout), "variant", sizeof(struct variant), .trace = trace_variant});
    frozen_type = gc_define_layout(&(gc_layout){
        sizeof(gc_layout), "frozen", 16, .alignment = 16, .flags = PINFOLD_IMMUTABLE});
    NEED(node_type && nodes_type && bytes_type && variant_type && frozen_type);
    NEED(gc_declare_field(node_type, 0, &node_type, 1) == 0);
    NEED(gc_type_of(gc_new(node_type)) == node_type && !strcmp(gc_type_name(node_type), "node"));
    NEED(!gc_new(0) && *gc_last_error());
}

static APART struct node *list_of(long length) {
    struct node *list = NULL;
    for (long number = 1; number <= length; number++) {
        struct node *node = gc_new(node_type);
        NEED(node && !node->next && !node->number);
        node->next = list, node->number = number;
        list = node;
    }
    return list;
}

static APART int is_list_of(const struct node *list, long length) {
    while (list && list->number == length) list = list->next, length--;
    return !list && length == 0;
}

/* Whatever was freed wrongly, or moved from, is written over. */
static APART void shake(void) {
    gc_collect_minor();
    list_of(3000);
    gc_collect();
    list_of(3000);
}

/* Stores of young objects into an array that is in the window at first, and then old. */
static void *store_and_check(void *private) {
    NEED(gc_private_nursery(private != NULL) == 0);
    struct node **table = gc_new_array(nodes_type, 64);
    for (int round = 0; round < 4000; round++) {
        NEED(round < 64 || is_list_of(table[round % 64], round % 64));
        gc_write(table, &table[round % 64], list_of(round % 64));
        if (round % 1000 == 500) gc_collect_minor();
    }
    return gc_share(table);
}

static void threads(void) {
    pthread_t threads[4];
    for (size_t i = 0; i < 4; i++)
        NEED(!pthread_create(&threads[i], NULL, store_and_check, (void *)(i % 2)));
    for (size_t i = 0; i < 4; i++) {
        void *table;
        NEED(!pthread_join(threads[i], &table));
        shake();
        NEED(is_list_of(((struct node **)table)[63], 63));
    }
}

static void arrays_and_values(void) {
    for (size_t length = 0; length < 200000; length = length * 2 + 1) {
        char *bytes = gc_new_array(bytes_type, length);
        NEED(gc_array_length(bytes) == length && gc_size(bytes) >= length);
        char *longer = gc_resize_array(memset(bytes, 'x', length), length + 3);
        NEED(gc_array_length(longer) == length + 3 && strlen(longer) == length);
        gc_keep_alive(bytes);
    }
    struct node **table = gc_new_array(nodes_type, 2), *both[] = {list_of(1), list_of(2)};
    struct variant *variant = gc_new(variant_type);
    NEED(gc_array_length(variant) == 0 && (uintptr_t)gc_new(frozen_type) % 16 == 0);
    shake();
    NEED(gc_write_range(table, table, both, sizeof both) == 0);
    variant->is_pointer = 1;
    gc_write(variant, &variant->payload, list_of(30));
    gc_write_value(variant, &variant->value, (uintptr_t)list_of(40));
    shake();
    NEED(is_list_of(table[1], 2) && is_list_of(variant->payload, 30));
    NEED(is_list_of((void *)variant->value, 40));
}

static void untyped(void) {
    void **holder = gc_alloc(16);
    holder[0] = list_of(10), holder[1] = strcpy(gc_alloc_atomic(5), "text");
    holder = gc_realloc(holder, 5000);
    shake();
    NEED(is_list_of(holder[0], 10) && !strcmp(holder[1], "text") && !holder[600]);
    NEED((uintptr_t)gc_alloc_aligned(256, 9) % 256 == 0);
    NEED((uintptr_t)gc_alloc_atomic_aligned(4096, 9) % 4096 == 0);
}

static void visit_slot(void *slot, gc_visitor *visitor) { gc_visit(visitor, slot); }

static void roots(void) {
    void **slots = calloc(4, sizeof *slots);
    NEED(!gc_register_roots(slots, 8) && !gc_register_precise_roots(slots + 1, 1, PINFOLD_VALUES));
    NEED(!gc_register_root_callback(visit_slot, slots + 2));
    for (int i = 0; i < 3; i++) slots[i] = list_of(20 + i);
    NEED(!gc_pin(slots[3] = list_of(23)));
    gc_handle handle = gc_handle_new(list_of(50));
    size_t hash = gc_hash(gc_handle_get(handle));
    shake();
    for (int i = 0; i < 4; i++) NEED(is_list_of(slots[i], 20 + i));
    NEED(is_list_of(gc_handle_get(handle), 50) && gc_hash(gc_handle_get(handle)) == hash);
    NEED(!gc_scope_open() && is_list_of(gc_read(slots[3], slots[3]), 22) && !gc_scope_close());
    NEED(strstr(gc_why_alive(gc_handle_get(handle)), "node"));
    gc_handle_free(handle);
    NEED(!gc_unpin(slots[3]) && !gc_unregister_root_callback(visit_slot, slots + 2));
    NEED(!gc_unregister_roots(slots, 8) && !gc_unregister_precise_roots(slots + 1));
    free(slots);
}

static void finalize(void *object, void *count) {
    NEED(is_list_of(object, 3));
    __atomic_add_fetch((int *)count, 1, __ATOMIC_RELAXED);
}

static void weakness(void) {
    static int finalized;
    static void *weak[CROWD], *lasting[CROWD], *pairs[CROWD];
    struct node *key = list_of(1);
    void *kept = gc_ephemeron_new(key, list_of(7)), *seen = gc_weak_new(key);
    for (int i = 0; i < CROWD; i++) {
        struct node *doomed = list_of(3);
        weak[i] = gc_weak_new(doomed), lasting[i] = gc_weak_new_long(doomed);
        pairs[i] = gc_ephemeron_new(doomed, doomed);
        uint64_t flags = i % 2 ? PINFOLD_QUEUED : PINFOLD_ORDERED;
        NEED(!gc_set_finalizer(doomed, finalize, &finalized, flags));
    }
    shake();
    gc_run_finalizers();
    shake();
    int cleared = 0;
    for (int i = 0; i < CROWD; i++)
        cleared += !gc_weak_get(weak[i]) && !gc_weak_get(lasting[i]) && !gc_ephemeron_key(pairs[i]);
    NEED(cleared >= MOST && __atomic_load_n(&finalized, __ATOMIC_RELAXED) >= MOST);
    NEED(gc_weak_get(seen) == key && is_list_of(gc_ephemeron_value(kept), 7));
}

static ucontext_t outside, inside;
static void jump_in(void *unused) { (void)unused, swapcontext(&outside, &inside); }
static void jump_out(void *unused) { (void)unused, swapcontext(&inside, &outside); }
static int resumed;

static void fiber_main(void) {
    for (struct node *list = list_of(60);; resumed++) {
        NEED(!gc_fiber_switch(0, jump_out, NULL));
        NEED(is_list_of(list, 60));
    }
}

static void fibers(void) {
    size_t size = 256 << 10;
    void *stack = malloc(size), *owner = list_of(1);
    gc_fiber fiber = gc_fiber_new(stack, size, NULL);
    getcontext(&inside);
    inside.uc_stack = (stack_t){.ss_sp = stack, .ss_size = size};
    makecontext(&inside, fiber_main, 0);
    NEED(fiber && !gc_fiber_switch(fiber, jump_in, NULL) && !gc_fiber_set_owner(fiber, owner));
    shake();
    NEED(!gc_fiber_switch(fiber, jump_in, NULL) && resumed == 1 && !gc_fiber_free(fiber));
    gc_keep_alive(owner);
    free(stack);
}

static void count_nodes(void *total, gc_type type, const char *name, size_t objects, size_t bytes) {
    NEED(*name && bytes >= objects);
    if (type == node_type) *(size_t *)total = objects;
}

/* A later library must not write past the structs of this release. */
static void control(void) {
    struct {
        gc_stats stats;
        long fence;
        gc_fast_paths paths;
        long other_fence;
    } got = {{.struct_size = sizeof(gc_stats)}, -1, {.struct_size = sizeof(gc_fast_paths)}, -1};
    gc_disable();
    gc_charge(1000), gc_charge(-1000);
    NEED(!gc_enable() && gc_enable() == -1 && gc_idle(100) >= 0);
    NEED(!gc_get_stats(&got.stats) && !gc_get_fast_paths(&got.paths));
    NEED(got.fence == -1 && got.other_fence == -1 && got.paths.limit == got.paths.cursor + 8);
    NEED(got.stats.major_collections && got.stats.copied_bytes && got.stats.threads);
    struct node *list = list_of(500);
    size_t nodes = 0;
    NEED(!gc_census(count_nodes, &nodes) && nodes >= 500 && strstr(gc_census_text(), "node"));
    NEED(is_list_of(list, 500) && atoi(gc_version()) == PINFOLD_VERSION_MAJOR);
}

int main(void) {
    define_types();
    threads();
    arrays_and_values();
    untyped();
    roots();
    weakness();
    fibers();
    control();
    puts("sound");
}
