// The report of PINFOLD_LEAKS.
// each: link=none flags="-fno-builtin -fno-optimize-sibling-calls" PINFOLD_LEAKS=1
#include "under_malloc.h"

struct node {
    struct node *next;
    char payload[32];
};

static NOINLINE void lose_buffers(void) {
    for (int i = 0; i < 10; i++)
        keep(malloc(5000));
}

static NOINLINE void load_settings(void) { lose_buffers(); }

static NOINLINE void lose_list(void) {
    struct node *list = NULL;
    for (volatile int i = 0; i < 100; i++) {
        struct node *node = calloc(1, sizeof *node);
        node->next = list;
        list = node;
    }
    keep(list);
}

// each: stderr="^pinfold: .*lost 54000 bytes in 110 blocks"
// each: stderr="50000 bytes in 10 blocks.*\n.* lose_buffers.*\n.* load_settings[\s\S]*4000 bytes"
// each: stderr="4000 bytes in 100 blocks, 99 of them held by other lost blocks.*\n.* lose_list"
// run: plain | flags=-mbranch-protection=standard except="x86_64: it signs no return address"
TEST(largest_first_with_names_of_static_functions) {
    lose_list();
    load_settings();
    scrub_stack();
}

static void *global;
static __thread void *per_thread;

static void *hold_forever(void *stage) {
    void *volatile block = malloc(10);
    advance(stage);
    while (block)
        pause();
    return NULL;
}

// each: stderr="^pinfold: .*no leaks"
TEST(reachable_and_freed_blocks_are_not_lost) {
    void **mapped = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    *mapped = malloc(10);
    global = (char *)malloc(10) + 5;
    per_thread = realloc(malloc(10), 100000);
    keep(&global);
    keep(&per_thread);
    free(strdup("freed"));
    static int stage;
    start_thread(hold_forever, &stage);
    await_stage(&stage, 1);
    scrub_stack();
}

// each: stderr="lost 777 bytes in 1 block\b"
TEST(nothing_is_reclaimed) {
    uintptr_t hidden = hide(filled(777, 3));
    collect();
    static void *blocks[5000];
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = filled(777, 0);
    CHECK(is_filled(reveal(hidden), 777, 3));
    keep(blocks);
    scrub_stack();
}

// each: expect=3 stderr="lost 50000 bytes"
TEST(the_status_stays_and_a_closed_stream_does_not_hide_the_report) {
    lose_buffers();
    fclose(stderr);
    scrub_stack();
    exit(3);
}

static NOINLINE void with_a_frame_pointer(int size) {
    char variable[size];
    keep(memset(variable, 0, size));
    load_settings();
    keep(variable);
}

static NOINLINE void with_a_realigned_stack(int size) {
    _Alignas(64) char aligned[64];
    char variable[size];
    keep(memset(aligned, 0, sizeof aligned));
    keep(memset(variable, 0, size));
    with_a_frame_pointer(size);
    keep(aligned);
}

static int compare_by_losing(const void *left, const void *right) {
    static volatile int size = 100;
    with_a_realigned_stack(size);
    return left != right;
}

static NOINLINE void sort_two(void) { qsort((int[]){1, 2}, 2, sizeof(int), compare_by_losing); }

// each: stderr="load_settings.*\n.* with_a_frame_pointer.*\n.* with_a_realigned_stack.*\n.* compare_by_losing.*\n(.*libc.so.*\n)+.* sort_two"
// run: plain | flags=-O0
// each: except="musl: its qsort has no unwind tables"
TEST(a_call_stack_passes_through_every_sort_of_frame) {
    sort_two();
    scrub_stack();
}

// each: stderr="lost 200000 bytes in 1 block"
TEST(growth_in_small_steps_seldom_copies) {
    char *block = NULL;
    int moves = 0;
    for (size_t size = 1; size <= 200000; size++) {
        uintptr_t before = hide(block);
        block = realloc(block, size);
        CHECK(size == 1 || block[size - 2] == (char)(size - 1));
        block[size - 1] = (char)size;
        moves += hide(block) != before;
    }
    CHECK_LE(moves, 100);
    scrub_stack();
}

// each: stderr="^pinfold: leaks \(\d+\) lost"
TEST(the_name_outlasts_a_change_of_title) {
    lose_buffers();
    memset(program_invocation_name, '#', strlen(program_invocation_name));
    scrub_stack();
}
