// What an image keeps, and that loaded objects are like any others.
// run: plain | stress check
#include "specimen.h"

static void save_specimen(void) {
    define_specimen(0);
    struct specimen *it = make_specimen(1);
    SAVE(IMAGE, it);
    // Moved objects keep their hashes in another way.
    collect_every_way();
    SAVE("moved", it);
}

TEST(every_kind_loads_in_a_process_with_its_types_in_another_order) {
    enter_directory();
    in_another_process(save_specimen);
    CHECK(same_files(IMAGE, "moved"));
    define_specimen(1);
    struct specimen *first = load(IMAGE), *second = load(IMAGE);
    CHECK(first != second && first->shared != second->shared && first->buffer != second->buffer);
    for (int round = 0; round < 3; round++) {
        check_specimen(first, 1);
        check_specimen(second, 1);
        collect_every_way();
    }
    SAVE("again", second);
    CHECK(same_files(IMAGE, "again"));
}

TEST(the_image_of_version_1_loads) {
    char path[4096];
    snprintf(path, sizeof path, "%.*s/version-1.image", (int)(strrchr(__FILE__, '/') - __FILE__), __FILE__);
    define_specimen(1);
    struct specimen *it = load(path);
    check_specimen(it, 1);
    collect_every_way();
    check_specimen(it, 1);
}

TEST(the_bytes_depend_on_the_graph_alone) {
    enter_directory();
    for (int round = 0; round < 2; round++) {
        struct node **vector = new_vector(3000);
        for (size_t step = 0; step < 3000; step++) {
            size_t i = round ? 2999 - step : step;
            void *item = i % 7 ? (void *)new_node(i) : filled(gc_alloc_atomic(i), i);
            gc_write(vector, &vector[i], item);
            churn(round * 200);
        }
        SAVE(round ? "second" : "first", vector);
    }
    CHECK(same_files("first", "second"));
}

TEST(a_root_may_be_null_or_atomic_or_a_value) {
    enter_directory();
    SAVE(IMAGE, NULL);
    CHECK(!gc_image_load("missing") && *gc_last_error());
    CHECK(!gc_image_load(IMAGE) && !*gc_last_error());
    SAVE(IMAGE, filled(gc_alloc_atomic(100), 'r'));
    check_filled(load(IMAGE), 'r', 100);
    define_specimen(0);
    SAVE(IMAGE, (char *)new_node(5) + TAG);
    CHECK_NODE((void *)((char *)load(IMAGE) - TAG), 5);
}

#define BOX 0xfffc000000000000u
static gc_type boxes_type;

static void define_boxes(void) {
    CHECK_EQ(gc_define_values(0xffffull << 48, (uint64_t[]){BOX}, 1), 0);
    boxes_type = PINFOLD_ARRAY(uint64_t, PINFOLD_VALUE());
    CHECK(node_type());
    CHECK_EQ(gc_image_name("odd", (char *)&constant + 1), 0);
}

// A double may have the bits of a reference in an image, or of an address.
static uint64_t boxed_number(size_t i) { return i % 4 == 1 ? 0x4008 + 8 * i : 0x400921fb54442d18u + i; }

static void save_boxes(void) {
    define_boxes();
    uint64_t *boxes = gc_new_array(boxes_type, 2001), *few = gc_new_array(boxes_type, 2);
    for (size_t i = 0; i < 2000; i++)
        gc_write_value(boxes, &boxes[i], i % 2 ? boxed_number(i) : (uint64_t)new_node(i) | BOX);
    gc_write_value(few, &few[0], (uint64_t)boxes | BOX);
    gc_write_value(few, &few[1], boxed_number(1));
    gc_write_value(boxes, &boxes[2000], ((uint64_t)&constant + 1) | BOX);
    SAVE(IMAGE, (void *)((uint64_t)few | BOX));
}

TEST(boxed_pointers_are_relocated_and_doubles_are_not) {
    enter_directory();
    in_another_process(save_boxes);
    define_boxes();
    uint64_t root = (uint64_t)load(IMAGE), *few = (uint64_t *)(root ^ BOX);
    collect_every_way();
    uint64_t *boxes = (uint64_t *)(few[0] ^ BOX);
    CHECK(few[1] == boxed_number(1) && boxes[2000] == (((uint64_t)&constant + 1) | BOX));
    for (size_t i = 0; i < 2000; i += 2) {
        CHECK_NODE((void *)(boxes[i] ^ BOX), i);
        CHECK_EQ(boxes[i + 1], boxed_number(i + 1));
    }
}

// Each size is near an edge between pages, slots of a shared span, and spans of their own.
TEST(objects_of_every_size_keep_their_contents_alignments_and_hashes) {
    static const size_t sizes[] = {0, 1, 16, 250, 4000, 8176, 8184, 8185, 8200, 16368, 16384,
                                   16400, 32768, 32769, 65535, 100000, 140000, 1 << 20};
    static const size_t alignments[] = {16, 64, 4096, 1 << 16};
    enum { SORTS = 2 + COUNT_OF(alignments), ALL = 2 * SORTS * COUNT_OF(sizes) };
    enter_directory();
    gc_type pages = gc_define_fields("pages", 0, 1, 4096, 0, NULL, 0);
    char **all = (char **)new_vector(ALL);
    size_t hashes[ALL];
    for (size_t i = 0; i < ALL; i++) {
        size_t size = sizes[i / 2 / SORTS], sort = i % SORTS;
        void *object = sort < 2 ? gc_new_array(sort ? pages : bytes_type(), size)
                                : gc_alloc_atomic_aligned(alignments[sort - 2], size);
        gc_write(all, &all[i], filled(object, i));
        hashes[i] = gc_hash(object);
    }
    for (int generation = 0; generation < 2; generation++) {
        SAVE(IMAGE, all);
        all = load(IMAGE);
        collect_every_way();
        for (size_t i = 0; i < ALL; i++) {
            size_t size = sizes[i / 2 / SORTS], sort = i % SORTS;
            check_filled(all[i], i, size);
            CHECK(sort >= 2 || gc_array_length(all[i]) == size);
            CHECK_EQ((uintptr_t)all[i] % (sort >= 2 ? alignments[sort - 2] : sort ? 4096 : 8), 0);
            CHECK_EQ(gc_hash(all[i]), hashes[i]);
        }
    }
}

static void *save_and_load_a_long_list(void *unused) {
    size_t length = scaled(1000000);
    SAVE(IMAGE, make_list(length));
    check_list(load(IMAGE), length);
    return unused;
}

TEST(a_deep_structure_needs_little_stack) {
    pthread_attr_t small;
    pthread_t thread;
    enter_directory();
    CHECK(pthread_attr_init(&small) == 0 && pthread_attr_setstacksize(&small, 128 * KIB) == 0);
    CHECK_EQ(pthread_create(&thread, &small, save_and_load_a_long_list, NULL), 0);
    join_thread(thread);
}

enum { MANY = 2000 };
static void **weaks;
static struct node **loaded;
static int finalized;

static void count_finalizer(void *object, void *data) { (void)object, (void)data, advance(&finalized); }

static void load_and_watch(void) {
    loaded = load(IMAGE);
    weaks = watch(loaded, MANY);
}

TEST(loaded_objects_take_stores_and_die_and_have_no_pins_or_finalizers) {
    enter_directory();
    struct node **vector = make_nodes(MANY);
    for (size_t i = 0; i < MANY; i++) {
        if (i % 2)
            gc_write(vector, &vector[i], filled(gc_alloc_atomic(32), 'a'));
        CHECK(gc_pin(vector[i]) == 0 && gc_handle_new(vector[i]));
        CHECK_EQ(gc_set_finalizer(vector[i], count_finalizer, NULL, 0), 0);
    }
    SAVE(IMAGE, vector);
    elsewhere(load_and_watch);
    for (size_t i = 0; i < MANY; i += 2)
        WRITE(loaded[i], left, i % 4 ? new_node(i) : new_untyped_node(i));
    collect_every_way();
    CHECK_EQ(count_cleared(weaks, MANY), 0);
    for (size_t i = 0; i < MANY; i += 2) {
        CHECK_NODE(loaded[i]->left, i);
        check_filled((char *)loaded[i + 1], 'a', 32);
    }
    clear_vector(loaded, MANY);
    collect_every_way();
    CHECK_GE(count_cleared(weaks, MANY), MANY - STRAGGLERS);
    gc_run_finalizers();
    CHECK_EQ(stage_of(&finalized), 0);
}

TEST(a_field_that_points_at_freed_memory_is_saved_as_null) {
    enter_directory();
    struct node *node = new_node(1);
    WRITE(node, left, gc_alloc(64));
    WRITE(node, right, gc_alloc_atomic(MIB));
    gc_free(node->left), gc_free(node->right);
    SAVE(IMAGE, node);
    node = load(IMAGE);
    CHECK(!node->left && !node->right && node->value == 1);
}

TEST(types_that_share_a_name_are_told_apart_by_layout_and_then_by_order) {
    enter_directory();
    gc_type types[] = {gc_define_struct(NULL, 16, NULL, 0), gc_define_struct(NULL, 24, NULL, 0),
                       gc_define_struct(NULL, 16, NULL, 0)};
    void **all = (void **)new_vector(3);
    for (size_t i = 0; i < 3; i++)
        gc_write(all, &all[i], gc_new(types[2 - i]));
    SAVE(IMAGE, all);
    all = load(IMAGE);
    for (size_t i = 0; i < 3; i++)
        CHECK(gc_type_of(all[i]) == types[2 - i]);
}

static int thrice(int number) { return 3 * number; }

TEST(a_name_stands_for_the_address_that_has_it_when_loading) {
    enter_directory();
    struct node *node = new_node(0);
    node->left = (void *)twice;
    CHECK(gc_image_name("scale", twice) == 0 && gc_image_name("scale", twice) == 0);
    SAVE(IMAGE, node);
    CHECK_REFUSED(gc_image_name("scale", thrice) == -1, "\"scale\" already names");
    CHECK_REFUSED(gc_image_name("node", node) == -1, "not outside the heap");
    CHECK_REFUSED(gc_image_name(NULL, thrice) == -1, "null");
    CHECK_EQ(gc_image_name("scale", NULL), 0);
    CHECK_REFUSED(!gc_image_load(IMAGE), "unknown name \"scale\"");
    CHECK_EQ(gc_image_name("scale", thrice), 0);
    CHECK(((struct node *)load(IMAGE))->left == (void *)thrice);
}

// run: check
// each: stderr="warning: offset 16 of a .node. holds the address that is named .twice."
TEST(the_checker_finds_a_named_address_that_is_not_in_a_field) {
    enter_directory();
    CHECK_EQ(gc_image_name("twice", twice), 0);
    SAVE(IMAGE, new_node((uintptr_t)twice));
}
