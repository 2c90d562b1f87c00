// What cannot be saved or loaded gives a reason that names the cause, and changes nothing.
// run: plain | check
#include "specimen.h"

#define CHECK_NOT_SAVED(root, words) CHECK_REFUSED(gc_image_save(IMAGE, root) == -1, words)
#define CHECK_NOT_LOADED(words) CHECK_REFUSED(!gc_image_load(IMAGE), words)

TEST(a_refusal_has_the_type_and_a_shortest_path) {
    enter_directory();
    SAVE(IMAGE, make_list(3));
    struct node **vector = make_nodes(10), *list = make_list(1000), *last = list;
    while (last->left)
        last = last->left;
    gc_write(vector, &vector[2], list);
    WRITE(last, right, gc_alloc(40));
    CHECK_NOT_SAVED(vector, "an untyped object of 48 bytes that is scanned, at root -> \"vector\"[2] "
                            "-> \"node\"+0 (999 times) -> \"node\"+8");
    WRITE(vector[7], left, last);
    CHECK_NOT_SAVED(vector, "at root -> \"vector\"[7] -> \"node\"+0 -> \"node\"+8");
    WRITE(last, right, (void *)twice);
    CHECK_NOT_SAVED(last, "outside the heap with no name from gc_image_name, at root -> \"node\"+8");
    CHECK_NOT_SAVED(gc_ephemeron_new(NULL, gc_alloc(16)), "scanned, at root -> \"ephemeron\"+8");
    CHECK_NOT_SAVED(gc_alloc(16), "scanned, at root");
    CHECK_NOT_SAVED(&constant, "outside the heap");
    CHECK_NOT_SAVED((char *)list + 8, "not the start of a live object");
    CHECK_REFUSED(gc_image_save(NULL, NULL) == -1, "path is null");
    check_list(load(IMAGE), 3);
    CHECK_EQ(list_files(0), 1);
}

TEST(a_long_path_keeps_both_its_ends) {
    char name[300] = "long\n";
    memset(name + 5, 'g', sizeof name - 6);
    enter_directory();
    gc_type type = gc_define_struct(name, sizeof(struct node), node_offsets, 2);
    struct node *path = new_node(0);
    path->right = gc_alloc(16);
    for (int i = 0; i < 500; i++) {
        struct node *next = gc_new(type);
        *(i % 2 ? &next->left : &next->right) = path;
        path = next;
    }
    struct node **vector = new_vector(1);
    gc_write(vector, &vector[0], path);
    CHECK_NOT_SAVED(vector, "at root -> \"vector\"[0] -> ");
    CHECK(strstr(gc_last_error(), " more) -> \"long\\nggg") && !strchr(gc_last_error(), '\n'));
    CHECK(strstr(gc_last_error(), "...\"+8 -> \"node\"+8"));
}

static void *elsewhere_slot;
static int reports;

static void trace_as_told(void *object, gc_visitor *visitor) {
    for (int i = 0; i < 2; i++)
        if (reports & 1 << i)
            gc_visit(visitor, (void **)object + i);
    if (reports & 4)
        gc_visit(visitor, &elsewhere_slot);
}

TEST(a_callback_must_report_the_same_slots_and_only_its_objects_own) {
    enter_directory();
    gc_disable();
    void **object = gc_new(gc_define_layout(&(gc_layout){sizeof(gc_layout), "told", 16, .trace = trace_as_told}));
    object[0] = elsewhere_slot = new_node(1), object[1] = (void *)0x4008;
    reports = 5;
    CHECK_NOT_SAVED(object, "a slot outside it, at root -> \"told\"");
    reports = 1;
    SAVE(IMAGE, object);
    for (reports = 0; reports < 8; reports += reports ? 1 : 2)
        CHECK_NOT_LOADED("the type \"told\" has changed: its trace callback");
    reports = 1;
    CHECK_NODE(*(void **)load(IMAGE), 1);
}

static const struct layout {
    size_t size, element_size, alignment, flags;
    gc_field field;
    const char *change;
} layouts[] = {
    {32, 0, 8, 0, {PINFOLD_FIELD_WEAK, 8, 1, 0, 0}, NULL},
    {40, 0, 8, 0, {PINFOLD_FIELD_WEAK, 8, 1, 0, 0}, "32 for its size, not 40"},
    {32, 8, 8, 0, {PINFOLD_FIELD_WEAK, 8, 1, 0, 0}, "0 for its element size, not 8"},
    {32, 0, 16, 0, {PINFOLD_FIELD_WEAK, 8, 1, 0, 0}, "8 for its alignment, not 16"},
    {32, 0, 8, PINFOLD_IMMUTABLE, {PINFOLD_FIELD_POINTER, 8, 1, 0, 0}, "flags"},
    {32, 0, 8, 0, {PINFOLD_FIELD_WEAK, 16, 1, 0, 0}, "fields differ"},
    {32, 0, 8, 0, {PINFOLD_FIELD_WEAK, 8, 2, 8, 0}, "fields differ"},
    {32, 0, 8, 0, {PINFOLD_FIELD_WEAK, 8, 1, 0, 1}, "fields differ"},
    {32, 0, 8, 0, {PINFOLD_FIELD_POINTER, 8, 1, 0, 0}, "fields differ"},
    {32, 0, 8, 0, {0, 0, 0, 0, 0}, "fields differ"},
};

static gc_type define_point(const struct layout *it) {
    return gc_define_fields("point", it->size, it->element_size, it->alignment, it->flags, &it->field, 1);
}

static void save_point(void) { SAVE(IMAGE, gc_new(define_point(layouts))); }

TEST(an_unknown_type_or_a_changed_layout_is_named) {
    enter_directory();
    in_another_process(save_point);
    CHECK_NOT_LOADED("unknown type \"point\"");
    for (size_t i = 1; i < COUNT_OF(layouts); i++) {
        CHECK(define_point(&layouts[i]));
        CHECK_NOT_LOADED("the layout of the type \"point\" has changed");
        CHECK_NOT_LOADED(layouts[i].change);
    }
    gc_type right = define_point(layouts);
    CHECK(gc_type_of(load(IMAGE)) == right);
}

static void save_value(void) {
    define_specimen(0);
    SAVE(IMAGE, gc_weak_new((void *)85));
}

TEST(another_format_of_values_is_named) {
    enter_directory();
    in_another_process(save_value);
    CHECK_NOT_LOADED("gc_define_values has not been called");
    CHECK_EQ(gc_define_values(7, (uint64_t[]){0, 4}, 2), 0);
    CHECK_NOT_LOADED("the mask 0x7 and the tags 0x0, 0x2, and gc_define_values was given another");
}

static void save_mixed_nodes(void) {
    struct node *node = new_node(0);
    node->left = new_node(1);
    WRITE(node, right, (void *)new_vector(5000));
    SAVE(IMAGE, node);
}

TEST(a_field_must_hold_what_has_been_declared_for_it) {
    enter_directory();
    in_another_process(save_mixed_nodes);
    gc_type nodes = node_type(), vectors = vector_type();
    CHECK(gc_declare_field(nodes, 0, &vectors, 1) == 0 && gc_declare_field(nodes, 8, &nodes, 1) == 0);
    CHECK_NOT_LOADED("offset 0 of a \"node\" points at a \"node\", which gc_declare_field");
    CHECK_EQ(gc_declare_field(nodes, 0, &nodes, 1), 0);
    CHECK_NOT_LOADED("offset 8 of a \"node\" points at a \"vector\"");
    CHECK_EQ(gc_declare_field(nodes, 8, &vectors, 1), 0);
    struct node *node = load(IMAGE);
    collect_every_way();
    CHECK_NODE(node->left, 1);
}

TEST(what_is_wrong_with_a_file_is_named) {
    enter_directory();
    define_specimen(0);
    SAVE(IMAGE, make_specimen(0));
    struct file file = read_file(IMAGE);
    gc_collect();
    size_t used = stats().used_bytes;
    for (size_t size = 0; size < file.size; size += size < 80 ? 1 : 37) {
        write_file(IMAGE, file.words, size);
        CHECK_NOT_LOADED("truncated");
    }
    for (size_t at = 0; at < file.size; at += at < 80 ? 1 : 5) {
        ((char *)file.words)[at] ^= 2 << at % 7;
        write_file(IMAGE, file.words, file.size);
        CHECK_NOT_LOADED(at < 8 ? "not an image" : at < 16 ? "newer" : "checksum");
        ((char *)file.words)[at] ^= 2 << at % 7;
    }
    write_file(IMAGE, file.words, file.size + 8);
    CHECK_NOT_LOADED("should end at");
    file.words[VERSION] = 2;
    seal(file);
    write_file(IMAGE, file.words, file.size);
    CHECK_NOT_LOADED("version 2 of the format, which is newer");
    write_file(IMAGE, "text", 4);
    CHECK_NOT_LOADED("not an image");
    CHECK_EQ(mkfifo("pipe", 0600), 0);
    CHECK_REFUSED(!gc_image_load("pipe"), "not a regular file");
    CHECK_REFUSED(!gc_image_load("."), "not a regular file");
    CHECK_REFUSED(!gc_image_load("missing"), "no such file");
    CHECK_REFUSED(!gc_image_load(NULL), "path is null");
    CHECK_LE(stats().used_bytes, used);
}

static void save_ten_megabytes(void) {
    struct node *root = make_list(200000);
    WRITE(root, right, (void *)filled(gc_alloc_atomic(2 * MIB), 'a'));
    SAVE(IMAGE, root);
}

static int raise_limit(void *calls, size_t size) {
    CHECK_GE(size, 9 * MIB);
    advance(calls);
    return gc_set_heap_limit(0) == 0;
}

static void load_and_drop(void) { check_list(load(IMAGE), 200000); }

// run: plain
TEST(at_the_heap_limit_it_collects_and_then_fails_cleanly) {
    int calls = 0;
    enter_directory();
    in_another_process(save_ten_megabytes);
    struct node *list = make_list(100);
    CHECK_EQ(gc_set_heap_limit(8 * MIB), 0);
    CHECK_NOT_LOADED("limit");
    CHECK_EQ(gc_set_heap_limit(32 * MIB), 0);
    for (int i = 0; i < 8; i++)
        elsewhere(load_and_drop);
    // Now some of its blocks can be had, but not all.
    void *ballast = gc_alloc_atomic(24 * MIB);
    CHECK(ballast && !gc_image_load(IMAGE) && strstr(gc_last_error(), "out of memory") == gc_last_error());
    CHECK_LE(stats().used_bytes, 25 * MIB);
    gc_on_out_of_memory(raise_limit, &calls);
    load_and_drop();
    CHECK_EQ(calls, 1);
    check_list(list, 100);
    keep(ballast);
}

static void load_and_allocate(void) {
    struct node *list = load(IMAGE);
    uint64_t majors = stats().major_collections;
    for (size_t i = 0; i < 4 * MIB / NODE_FOOTPRINT; i++)
        keep(new_node(i));
    CHECK_EQ(stats().major_collections, majors);
    check_list(list, 200000);
}

// run: plain
TEST(an_image_brings_on_no_collection_of_itself_but_dropped_ones_are_freed) {
    enter_directory();
    in_another_process(save_ten_megabytes);
    CHECK(node_type());
    elsewhere(load_and_allocate);
    for (int i = 0; i < 20; i++) {
        elsewhere(load_and_drop);
        CHECK_LE(stats().used_bytes, 80 * MIB);
    }
}

static void use_images(void *calls) {
    CHECK_NOT_SAVED(NULL, "inside the collector");
    CHECK_NOT_LOADED("inside the collector");
    advance(calls);
}

TEST(the_callback_of_a_collection_is_refused) {
    int calls = 0;
    gc_on_collection(use_images, NULL, &calls);
    gc_collect();
    CHECK_GE(calls, 1);
}

// Near the word itself, or another of the file, or a number that means something in one.
static uint64_t mutated(struct file file, uint64_t word, uint64_t *seed) {
    uint64_t random = next_random(seed), other = file.words[random / 8 % (file.size / 8)];
    uint64_t choices[] = {word ^ 1ull << random / 8 % 64, word + 8, word - 8, word + 1, other, 0,
                          (random >> 62) << 45 | (random >> 8 & 0x1c0f8), random};
    return choices[random % 8];
}

// Whatever loads is collected, and under `check` verified, and can be saved again.
// run: plain | stress check
TEST(wrong_contents_with_right_checksums_do_no_harm) {
    enter_directory();
    define_specimen(0);
    struct node *bystander = make_list(1000);
    size_t accepted = 0, malformed = 0, rounds = stressed() ? 400 : 4000;
    for (uint64_t large = 0, seed = stressed(); large < 2; large++, rounds /= 4) {
        SAVE(IMAGE, make_specimen(large));
        struct file whole = read_file(IMAGE), file = read_file(IMAGE);
        for (size_t round = 0; round < rounds; round++) {
            memcpy(file.words, whole.words, whole.size);
            for (size_t changes = 1 + round % 2; changes > 0;) {
                uint64_t *word = &file.words[2 + next_random(&seed) % (file.size / 8 - 2)];
                // Most of the large objects is zeroes or letters.
                if ((*word && *word != 0x7575757575757575) || next_random(&seed) % 64 == 0)
                    *word = mutated(file, *word, &seed), changes--;
            }
            seal(file);
            write_file(IMAGE, file.words, file.size);
            void *root = gc_image_load(IMAGE);
            malformed += !root && strstr(gc_last_error(), "malformed");
            if (root && (accepted++ % 4 == 0 || stressed()))
                gc_collect();
            if (root && accepted % 128 == 0)
                SAVE("again", root);
            keep(root);
        }
    }
    CHECK(accepted >= 30 && malformed >= 30);
    check_list(bystander, 1000);
}
