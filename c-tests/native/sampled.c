// In a large heap PINFOLD_CHECK verifies only some of the minor collections that allocation brings.
// run: check | check pause
#include "heap.h"

enum { BALLAST = 600000, SLOTS = 1000 };
static struct node *ballast, **table;

static void begin(void) {
    ballast = make_list(BALLAST);
    table = new_vector(SLOTS);
    gc_collect();
}

static void allocate_through(uint64_t collections) {
    for (uint64_t end = stats().minor_collections + collections; stats().minor_collections < end;)
        churn(64 << 10);
}

static void store_plainly(void) { ballast->left->left->right = new_node(1); }

// each: expect=abort stderr="^pinfold: check: a store without gc_write: offset 8 "
TEST(a_store_that_forgot_the_barrier) {
    begin();
    allocate_through(1);
    elsewhere(store_plainly);
    allocate_through(100);
}

// Old objects point at young ones that move, age and die between two verified collections.
static void work(void) {
    for (size_t i = 0; i < 40 * SLOTS; i++) {
        struct node **slot = &table[i * 7 % SLOTS];
        if (*slot)
            check_list(*slot, 20);
        gc_write(table, slot, make_list(20));
        WRITE(ballast, right, *slot);
        churn(1 << 10);
    }
}

TEST(a_correct_program) {
    begin();
    work();
    gc_collect();
    check_list(ballast, BALLAST);
}

TEST(large_immutable_objects_that_die_young) {
    static const size_t first[] = {0};
    gc_layout layout = {.struct_size = sizeof layout, .name = "page", .flags = PINFOLD_IMMUTABLE,
                        .size = 20000, .pointer_offsets = first, .pointer_count = 1};
    gc_type type = gc_define_layout(&layout);
    begin();
    for (size_t i = 0; i < 2000; i++) {
        struct node *child = new_node(i), *page = gc_new(type);
        page->left = child;
        page->value = i;
        gc_write(table, &table[i % 4], page);
        churn(16 << 10);
    }
    gc_collect();
    CHECK_NODE(table[3]->left, 1999);
}

// run: plain
TEST(print_the_collections) {
    begin();
    work();
    gc_stats now = stats();
    CHECK_GE(now.minor_collections, 10);
    printf("%zu minor, %zu major\n", (size_t)now.minor_collections, (size_t)now.major_collections);
}

// run: serial
TEST(checking_does_not_change_which_collections_run) {
    char command[4200], lines[2][100];
    for (int check = 0; check < 2; check++) {
        snprintf(command, sizeof command, "PINFOLD_CHECK=%d $TEST_EMULATOR '%s' print_the_collections",
                 check, test_argv[0]);
        FILE *child = popen(command, "r");
        CHECK(child && fgets(lines[check], sizeof lines[check], child));
        CHECK_EQ(pclose(child), 0);
        fputs(lines[check], stdout);
    }
    CHECK(strcmp(lines[0], lines[1]) == 0);
}
