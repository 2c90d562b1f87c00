// A pause goal that cannot be met costs little, and the log names what stands in its way.
#include "heap.h"

static void *volatile sink;
static void **array;

// Garbage, of which a little is stored into the array if there is one. Returns the pauses.
static uint64_t work(void) {
    uint64_t before = stats().collections;
    for (size_t i = 0; i < 64 * MIB / NODE_FOOTPRINT; i++) {
        sink = new_node(i);
        if (array && i % 64 == 0)
            gc_write(array, &array[i / 64], sink);
    }
    return stats().collections - before;
}

// The smallest nursery would make a thousand pauses of it, and the usual one makes 64.
static void check_pauses_are_few(void) {
    work();
    uint64_t pauses = work();
    CHECK_GE(pauses, 1);
    CHECK_LE(pauses, 64);
}

static void *sleep_for_ever(void *stage) {
    gc_alloc(16);
    advance(stage);
    for (;;)
        pause();
    return NULL;
}

// run: PINFOLD_PAUSE_MS=0.2 PINFOLD_LOG=1 stderr="goal cannot be met.* stopping 30[0-9] threads"
TEST(idle_threads) {
    static int started;
    for (int i = 0; i < 300; i++)
        start_thread(sleep_for_ever, &started);
    await_stage(&started, 300);
    check_pauses_are_few();
}

// run: PINFOLD_PAUSE_MS=0.5 PINFOLD_LOG=1 stderr="goal cannot be met.* on roots"
TEST(a_large_root_range) {
    CHECK_EQ(gc_register_roots(memset(malloc(48 * MIB), 1, 48 * MIB), 48 * MIB), 0);
    check_pauses_are_few();
}

static void trace_array(void *object, gc_visitor *visitor) {
    for (size_t i = 0, length = gc_array_length(object); i < length; i++)
        gc_visit(visitor, (void **)object + i);
}

// run: PINFOLD_PAUSE_MS=0.5 PINFOLD_LOG=1 stderr="goal cannot be met.* trace callbacks"
TEST(a_large_array_with_a_trace_callback) {
    gc_layout layout = {.struct_size = sizeof layout, .name = "array", .trace = trace_array};
    layout.element_size = sizeof(void *);
    array = gc_new_array(gc_define_layout(&layout), 1000000);
    CHECK(array);
    check_pauses_are_few();
}
