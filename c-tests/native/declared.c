// Fields that are declared to hold only certain types.
// A partition is collected alone only if that fits the pause goal, so the goal is a long one.
// run: plain | stress check | PINFOLD_PAUSE_MS=200 | stress PINFOLD_PAUSE_MS=200
#include "heap.h"

static gc_type define_closed(const char *name) {
    gc_type type = gc_define_struct(name, sizeof(struct node), node_offsets, 2);
    CHECK_EQ(gc_declare_field(type, offsetof(struct node, left), &type, 1), 0);
    CHECK_EQ(gc_declare_field(type, offsetof(struct node, right), &type, 1), 0);
    return type;
}

static NOINLINE struct node *list_of(gc_type type, size_t length) {
    struct node *list = NULL;
    for (size_t i = 0; i < length; i++) {
        struct node *node = sealed(gc_new(type), i);
        node->left = list;
        list = node;
    }
    return list;
}

static gc_type stable_type, session_type;
static struct node *stable, *sessions[64];

static void begin(void) {
    stable_type = define_closed("stable");
    session_type = define_closed("session");
    CHECK_EQ(gc_declare_field(session_type, offsetof(struct node, right), &stable_type, 1), 0);
    stable = list_of(stable_type, scaled(400000));
}

// Sessions live long enough to grow old. Each holds stable objects that nothing else holds.
// It goes on until two partition collections have come.
static void serve(void) {
    uint64_t wanted = stats().partition_collections + 2;
    for (size_t i = 0; i < 200 || (i < 20000 && stats().partition_collections < wanted); i++) {
        struct node **session = &sessions[i % COUNT_OF(sessions)];
        if (*session) {
            check_list(*session, scaled(4000));
            check_list((*session)->right, 3);
        }
        *session = list_of(session_type, scaled(4000));
        WRITE(*session, right, list_of(stable_type, 3));
    }
    check_list(stable, scaled(400000));
    CHECK_GE(stats().partition_collections, wanted);
}

TEST(a_partition_is_collected_alone) {
    begin();
    serve();
}

// The stable objects have grown since they were last marked, by up to half of the room.
// run: args=1 | args=2
TEST(a_stable_partition_that_has_grown_is_left_alone) {
    begin();
    gc_collect();
    WRITE(stable, right, list_of(stable_type, 100000 * atoi(test_argv[2])));
    uint64_t majors = stats().major_collections, partitions = stats().partition_collections;
    serve();
    CHECK_GE(stats().partition_collections, partitions + 1);
    CHECK_EQ(stats().major_collections, majors);
}

TEST(untyped_objects_and_handles_hold_a_partition) {
    begin();
    WRITE(stable, right, new_untyped_node(0));
    stable->right->left = list_of(session_type, 100);
    gc_handle handle = gc_handle_new(list_of(session_type, 200));
    void *ephemeron = gc_ephemeron_new(stable, list_of(session_type, 300));
    serve();
    check_list(stable->right->left, 100);
    check_list(gc_handle_get(handle), 200);
    check_list(gc_ephemeron_value(ephemeron), 300);
}

TEST(a_later_type_reaches_a_partition) {
    begin();
    serve();
    struct node *open = make_list(2);
    WRITE(open->left, right, list_of(session_type, 100));
    serve();
    check_list(open->left->right, 100);
}

// An old object of a type that could reach no session becomes the only holder of some.
static void declare_late(void) {
    static struct node *keeper;
    gc_type keeper_type = define_closed("keeper");
    begin();
    keeper = list_of(keeper_type, 2);
    serve();
    CHECK_EQ(gc_declare_field(keeper_type, offsetof(struct node, right), &session_type, 1), 0);
    WRITE(keeper->left, right, list_of(session_type, 100));
    serve();
    check_list(keeper->left->right, 100);
}

TEST(a_later_declaration_reaches_a_partition) { declare_late(); }

// Among this many types the partitions are not made anew at once, and the old ones are wrong.
TEST(a_later_declaration_among_many_types) {
    for (int i = 0; i < 20000; i++)
        gc_define_struct("idle", sizeof(struct node), node_offsets, 2);
    declare_late();
}

// run: plain
TEST(bad_declarations) {
    gc_type node = node_type(), nonsense = 12345;
    CHECK_REFUSED(gc_declare_field(0, 0, &node, 1) == -1, "type");
    CHECK_REFUSED(gc_declare_field(node, offsetof(struct node, value), &node, 1) == -1, "offset");
    CHECK_REFUSED(gc_declare_field(node, 0, &nonsense, 1) == -1, "type");
    CHECK_REFUSED(gc_declare_field(node, 800, &node, 1) == -1, "offset");
    CHECK_REFUSED(gc_declare_field(node, 0, NULL, 1) == -1, "target");
    CHECK_EQ(gc_declare_field(vector_type(), 0, &node, 1), 0);
}
