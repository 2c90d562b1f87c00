// The census, and the path from a named root to an object.
// run: plain | stress check | pause
#include "pinfold.h"
#include "test.h"
#include <regex.h>

struct link {
    long number;
    struct link *next;
};

static gc_type link_type;

static NOINLINE struct link *chain(size_t length, struct link *tail) {
    if (!link_type)
        link_type = gc_define_struct("link", sizeof *tail, (size_t[]){8}, 1);
    while (length--) {
        struct link *link = gc_new(link_type);
        link->next = tail;
        tail = link;
    }
    return tail;
}

#define CHECK_MATCHES(text, pattern)                                  \
    do {                                                              \
        const char *text_ = (text);                                   \
        regex_t regex_;                                               \
        CHECK(text_ && regcomp(&regex_, pattern, REG_EXTENDED) == 0); \
        if (regexec(&regex_, text_, 0, NULL, 0) != 0)                 \
            FAIL("no match for %s in:\n%s", pattern, text_);          \
    } while (0)

struct row {
    const char *name;
    size_t objects, bytes, previous_bytes;
};

static void find_row(void *data, gc_type type, const char *name, size_t objects, size_t bytes) {
    struct row *row = data;
    CHECK(bytes <= row->previous_bytes && objects > 0);
    CHECK(!type || strcmp(gc_type_name(type), name) == 0);
    keep(gc_alloc(16)); // the world runs again by now
    row->previous_bytes = bytes;
    if (strcmp(name, row->name) == 0)
        row->objects = objects, row->bytes = bytes;
}

static struct row count(const char *name) {
    struct row row = {name, 0, 0, SIZE_MAX};
    scrub_stack();
    CHECK_EQ(gc_census(find_row, &row), 0);
    return row;
}

static void *volatile registry[4];

static NOINLINE void populate(void) {
    gc_type text = gc_define_array("text", 1, NULL, 0);
    void **table = gc_alloc(64);
    table[0] = chain(1000, NULL);
    table[1] = gc_new_array(text, 100);
    table[2] = gc_new_array(text, MIB);
    table[3] = gc_alloc_atomic(4096);
    registry[0] = table;
    for (int i = 0; i < 500; i++)
        gc_new_array(text, 100);
    chain(1, NULL);
}

TEST(the_census_counts_what_is_reachable) {
    populate();
    for (int round = 0; round < 2; round++) {
        CHECK_EQ(count("link").objects, 1000);
        CHECK_EQ(count("link").bytes, 1000 * (8 + sizeof(struct link)));
        CHECK_EQ(count("text").objects, 2);
        CHECK_GE(count("text").bytes, MIB + 100);
        CHECK_EQ(count("(untyped)").objects, 1);
        CHECK_EQ(count("(atomic)").bytes, 4096);
        gc_collect();
    }
    CHECK_MATCHES(gc_census_text(),
                  "bytes +objects +type\n.* 2  text\n +24000 +1000  link\n.*total");
}

TEST(the_census_does_not_collect) {
    gc_stats before = {.struct_size = sizeof before}, after = before;
    populate();
    gc_get_stats(&before);
    CHECK(gc_census_text() && gc_why_alive(registry[0]));
    gc_get_stats(&after);
    CHECK_EQ(after.collections, before.collections);
}

// Only `target` and what `hold` does with the head keep the chain.
static NOINLINE struct link *held_by(void (*hold)(struct link *), size_t length) {
    struct link *target = chain(1, NULL);
    hold(chain(length, target));
    return target;
}

static NOINLINE const char *why(void (*hold)(struct link *), size_t length) {
    struct link *target = held_by(hold, length);
    scrub_stack();
    return gc_why_alive(target);
}

static NOINLINE void in_a_global(struct link *head) {
    void **table = gc_alloc(64);
    table[3] = head;
    registry[2] = table;
}

TEST(a_path_from_a_global) {
    CHECK_MATCHES(why(in_a_global, 2), "global registry\\+16 in heap\n"
                                       " +-> \\(untyped\\) 0x[0-9a-f]+ at offset 24\n"
                                       "( +-> link 0x[0-9a-f]+ at offset 8\n){2}"
                                       " +-> link 0x[0-9a-f]+\n$");
}

TEST(a_long_path_is_cut_short) {
    const char *text = why(in_a_global, 200000);
    CHECK_MATCHES(text, "global registry.*1999[0-9][0-9] more");
    CHECK_LE(strlen(text), 4000);
}

static __thread void *volatile per_thread;
static void in_a_thread_local(struct link *head) { per_thread = head; }
static void in_a_handle(struct link *head) { CHECK(gc_handle_new(head)); }
static void pinned(struct link *head) { CHECK_EQ(gc_pin(head), 0); }
static void nowhere(struct link *head) { keep(head); }
static void weakly(struct link *head) { registry[0] = gc_weak_new(head); }

static void in_a_range(struct link *head) {
    void **range = calloc(1, 8);
    CHECK_EQ(gc_register_roots(range, 8), 0);
    *range = head;
}

static void in_precise_roots(struct link *head) {
    void **slot = calloc(1, 8);
    CHECK_EQ(gc_register_precise_roots(slot, 1, 0), 0);
    *slot = head;
}

static void in_an_ephemeron(struct link *head) {
    registry[0] = gc_alloc(16);
    registry[1] = gc_ephemeron_new(registry[0], head);
}

static void in_a_dead_ephemeron(struct link *head) {
    registry[1] = gc_ephemeron_new(chain(1, NULL), head);
}

TEST(roots_have_names) {
    CHECK_MATCHES(why(in_a_thread_local, 1), "thread-local.*-> link.*-> link");
    CHECK_MATCHES(why(in_a_handle, 1), "handle.*-> link.*-> link");
    CHECK_MATCHES(why(pinned, 1), "pin.*-> link.*-> link");
    CHECK_MATCHES(why(in_a_range, 1), "registered range.*-> link.*-> link");
    CHECK_MATCHES(why(in_precise_roots, 1), "precise root.*-> link.*-> link");
    CHECK_MATCHES(why(in_an_ephemeron, 1), "registry\\+8.*ephemeron.*-> link.*-> link");
}

TEST(the_question_itself_is_the_last_answer) {
    CHECK_MATCHES(why(nowhere, 1), "only the calling thread");
    CHECK_MATCHES(why(weakly, 1), "only the calling thread");
    CHECK_MATCHES(why(in_a_dead_ephemeron, 1), "only the calling thread");
}

static int stage;

static void *hold_on_stack(void *hidden) {
    struct link *volatile head = chain(1, gc_handle_get(*(gc_handle *)hidden));
    gc_handle_free(*(gc_handle *)hidden);
    advance(&stage);
    await_stage(&stage, 2);
    return head;
}

TEST(another_threads_stack) {
    struct link *target = chain(1, NULL);
    gc_handle handle = gc_handle_new(chain(1, target));
    pthread_t thread = start_thread(hold_on_stack, &handle);
    await_stage(&stage, 1);
    CHECK_MATCHES(gc_why_alive(target), "stack.* of thread [0-9]+");
    advance(&stage);
    join_thread(thread);
}

TEST(bad_arguments) {
    int local;
    CHECK(gc_why_alive(NULL) == NULL && gc_why_alive(&local) == NULL);
    CHECK_MATCHES(gc_last_error(), "gc_why_alive.*not");
    CHECK_EQ(gc_census(NULL, NULL), -1);
    CHECK_MATCHES(gc_last_error(), "gc_census.*null");
}
