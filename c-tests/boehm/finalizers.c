// Finalizers in each order, disappearing links, and toggle references.
// run: link=boehm | link=preload | link=preload stress check

#include "boehm.h"

#include <gc/javaxfc.h>

typedef void registrar(void *, GC_finalization_proc, void *, GC_finalization_proc *, void **);

struct node {
    struct node *next, *self;
    int finalized;
};

static void *volatile held[CROWD];
static int count;

static void note(void *object, void *data) {
    CHECK_EQ(((struct node *)object)->finalized++, 0);
    count_finalization(object, data);
}

static void note_before_next(void *object, void *data) {
    struct node *node = object;
    CHECK(!node->next || !node->next->finalized);
    note(object, data);
}

static NOINLINE struct node *node(registrar *with, GC_finalization_proc proc, struct node *next) {
    struct node *node = GC_NEW(struct node);
    node->next = next;
    with(node, proc, &count, NULL, NULL);
    return node;
}

static void collect_times(int times) {
    while (times--)
        collect();
}

TEST(ordered_finalizers_run_from_the_head_of_a_chain) {
    for (int i = 0; i < CROWD; i++)
        for (int n = 0; n < 3; n++)
            held[i] = node(GC_register_finalizer, note_before_next, held[i]);
    collect();
    CHECK_EQ(count, 0);
    for (int i = 0; i < CROWD; i++)
        held[i] = NULL;
    collect();
    CHECK(count >= MOST && count <= CROWD);
    collect_times(2);
    CHECK_GE(count, 3 * MOST);
}

static void make_cycles(registrar *with) {
    for (int i = 0; i < CROWD; i++) {
        struct node *first = node(with, note, NULL);
        first->next = node(with, note, first);
    }
}

static int cycle_warnings;
static void note_warning(char *format, GC_word argument) {
    char text[200];
    snprintf(text, sizeof text, format, argument);
    cycle_warnings += strstr(text, "cycle") != NULL;
}

TEST(an_ordered_cycle_is_reported_and_never_runs) {
    GC_set_warn_proc(note_warning);
    CHECK(GC_get_warn_proc() == note_warning);
    make_cycles(GC_register_finalizer);
    collect_times(2);
    CHECK(count == 0 && cycle_warnings > 0);
}

TEST(an_unordered_cycle_runs) {
    make_cycles(GC_register_finalizer_no_order);
    collect();
    CHECK_GE(count, 2 * MOST);
}

TEST(pointers_to_itself_can_be_ignored) {
    for (int i = 0; i < CROWD; i++) {
        struct node *tail = node(GC_register_finalizer_ignore_self, note, NULL);
        struct node *head = node(GC_register_finalizer_ignore_self, note_before_next, tail);
        head->self = head;
        tail->self = (struct node *)&tail->finalized;
    }
    collect_times(2);
    CHECK_GE(count, 2 * MOST);
}

TEST(an_unreachable_finalizer_waits_for_unordered_ones) {
    GC_set_java_finalization(1);
    for (int i = 0; i < CROWD; i++)
        held[i] = node(GC_register_finalizer_no_order, note_before_next,
                       node(GC_register_finalizer_unreachable, note, NULL));
    for (int i = 0; i < CROWD; i++)
        held[i] = NULL;
    collect();
    CHECK(count >= MOST && count <= CROWD);
    collect();
    CHECK_GE(count, 2 * MOST);
}

TEST(an_unreachable_finalizer_is_ordered_too) {
    for (int i = 0; i < CROWD; i++)
        node(GC_register_finalizer_unreachable, note_before_next,
             node(GC_register_finalizer, note, NULL));
    collect_times(2);
    CHECK_GE(count, 2 * MOST);
}

TEST(a_registration_replaces_and_returns_the_last) {
    GC_finalization_proc proc = note;
    void *data = &count;
    GC_INIT();
    GC_register_finalizer(&count, note, &count, &proc, &data);
    CHECK(!proc && !data);
    for (int i = 0; i < CROWD; i++) {
        void *object = node(GC_register_finalizer, note, NULL);
        GC_register_finalizer_no_order(object, note_before_next, &proc, &proc, &data);
        CHECK(proc == note && data == &count);
        GC_register_finalizer(object, NULL, NULL, &proc, &data);
        CHECK(proc == note_before_next && data == &proc);
    }
    collect();
    CHECK_EQ(count, 0);
}

static void check_data(void *object, void *data) {
    CHECK(is_filled(data, 0xab, 40));
    count_finalization(object, &count);
}

static int notices;
static void notice(void) { notices++; }

TEST(on_demand_finalizers_wait_with_their_data) {
    GC_set_finalize_on_demand(1);
    GC_set_finalizer_notifier(notice);
    for (int i = 0; i < CROWD; i++)
        GC_register_finalizer(GC_malloc(8), check_data, watched(), NULL, NULL);
    churn();
    CHECK(count == 0 && deaths() == 0 && GC_should_invoke_finalizers());
    CHECK(notices > 0 && (GC_word)notices <= GC_get_gc_no());
    int ran = GC_invoke_finalizers();
    CHECK(ran == count && ran >= MOST && !GC_should_invoke_finalizers());
    CHECK_GE(deaths(), MOST);
}

TEST(allocation_alone_runs_finalizers) {
    for (int i = 0; i < CROWD; i++)
        node(GC_register_finalizer, note, NULL);
    for (size_t i = 0; count < MOST; i++)
        CHECK(GC_malloc(200) && i < 2000000);
}

static void *do_nothing(void *argument) { return argument; }

static void allocate_collect_lock_and_revive(void *object, void *data) {
    static int depth;
    CHECK_EQ(depth++, 0);
    held[count] = object;
    note(object, data);
    ((struct node *)object)->next = GC_NEW(struct node);
    if (count % 100 == 0)
        GC_gcollect();
    GC_call_with_alloc_lock(do_nothing, NULL);
    depth--;
}

// Boehm lets finalizers nest.
// run: link=preload | link=preload stress check
TEST(a_finalizer_may_do_anything_and_runs_once) {
    for (int i = 0; i < CROWD; i++)
        node(GC_register_finalizer, allocate_collect_lock_and_revive, NULL);
    churn();
    CHECK_GE(count, MOST);
    for (int i = 0; i < count; i++)
        CHECK(((struct node *)held[i])->finalized == 1 && !((struct node *)held[i])->next->next);
}

static int enqueued;
static void note_enqueued(void *object) { enqueued += !((struct node *)object)->finalized; }

TEST(finalize_all_runs_those_of_live_objects_too) {
    GC_set_await_finalize_proc(note_enqueued);
    for (int i = 0; i < CROWD; i++) {
        held[i] = node(GC_register_finalizer, note, NULL);
        node(GC_register_finalizer, note, NULL);
    }
    collect();
    CHECK(enqueued == count && count >= MOST);
    GC_finalize_all();
    CHECK_EQ(count, 2 * CROWD);
}

static int finished;

static void *finalize_eagerly(void *argument) {
    while (!stage_of(&finished)) {
        GC_invoke_finalizers();
        usleep(100);
    }
    return argument;
}

static void note_enqueued_slowly(void *object) {
    if (!enqueued)
        usleep(20000);
    note_enqueued(object);
}

TEST(the_listener_hears_of_an_object_before_another_thread_finalizes_it) {
    pthread_t thread;
    GC_set_finalize_on_demand(1);
    GC_set_await_finalize_proc(note_enqueued_slowly);
    GC_INIT();
    CHECK_EQ(pthread_create(&thread, NULL, finalize_eagerly, NULL), 0);
    for (int i = 0; i < CROWD; i++)
        node(GC_register_finalizer, note, NULL);
    collect();
    advance(&finished);
    CHECK_EQ(pthread_join(thread, NULL), 0);
    GC_invoke_finalizers();
    CHECK(enqueued == count && count >= MOST);
}

TEST(links_report_duplicates_and_move) {
    void **links = calloc(3, 8), *object = GC_malloc(8);
    CHECK_EQ(GC_general_register_disappearing_link(links, object), GC_SUCCESS);
    CHECK_EQ(GC_general_register_disappearing_link(links, object), GC_DUPLICATE);
    CHECK_EQ(GC_general_register_disappearing_link(links + 1, object), GC_SUCCESS);
    CHECK_EQ(GC_move_disappearing_link(links, links), GC_SUCCESS);
    CHECK_EQ(GC_move_disappearing_link(links, links + 1), GC_DUPLICATE);
    CHECK_EQ(GC_move_disappearing_link(links, links + 2), GC_SUCCESS);
    CHECK_EQ(GC_move_disappearing_link(links, links + 2), GC_NOT_FOUND);
    CHECK_EQ(GC_move_long_link(links + 2, links), GC_NOT_FOUND);
    CHECK_EQ(GC_unregister_long_link(links + 2), 0);
    CHECK_EQ(GC_unregister_disappearing_link(links + 2), 1);
    CHECK_EQ(GC_unregister_disappearing_link(links + 2), 0);
    keep(object);
}

static int cleared(void **links) {
    int total = 0;
    for (int i = 0; i < CROWD; i++)
        total += !links[i];
    return total;
}

static void revive(void *object, void *data) {
    held[count] = object;
    note(object, data);
}

TEST(short_links_clear_before_finalization_and_long_ones_after) {
    void **weak = GC_malloc_atomic(8 * CROWD), **moved = calloc(CROWD, 8), *first;
    for (int i = 0; i < CROWD; i++) {
        weak[i] = moved[i] = node(GC_register_finalizer, revive, NULL);
        GC_general_register_disappearing_link(&weak[i], weak[i]);
        CHECK_EQ(GC_register_long_link(&first, moved[i]), GC_SUCCESS);
        CHECK_EQ(GC_move_long_link(&first, &moved[i]), GC_SUCCESS);
    }
    collect_times(2);
    CHECK_GE(cleared(weak), MOST);
    CHECK_EQ(cleared(moved), 0);
    for (int i = 0; i < CROWD; i++)
        held[i] = NULL;
    collect();
    CHECK_GE(cleared(moved), MOST);
}

TEST(a_link_breaks_a_cycle_of_ordered_finalizers) {
    for (int i = 0; i < CROWD; i++) {
        struct node *tail = node(GC_register_finalizer, note, NULL);
        tail->next = node(GC_register_finalizer, note_before_next, tail);
        CHECK_EQ(GC_register_disappearing_link((void **)&tail->next), GC_SUCCESS);
    }
    collect_times(2);
    CHECK_GE(count, 2 * MOST);
}

TEST(a_link_goes_with_the_object_that_holds_it) {
    for (int i = 0; i < CROWD; i++)
        GC_general_register_disappearing_link(GC_malloc_atomic(24), held[i] = GC_malloc(8));
    collect();
    void **reused = GC_malloc(8 * 4 * CROWD);
    for (int i = 0; i < 4 * CROWD; i++)
        reused[i] = memset(GC_malloc_atomic(24), 0x22, 24);
    for (int i = 0; i < CROWD; i++)
        held[i] = NULL;
    collect();
    for (int i = 0; i < 4 * CROWD; i++)
        CHECK(is_filled(reused[i], 0x22, 24));
}

static GC_ToggleRefStatus verdict = GC_TOGGLE_REF_STRONG;
static int asked;
static GC_ToggleRefStatus toggle(void *object) {
    CHECK(is_filled(object, 0xab, 40));
    asked++;
    return verdict;
}

TEST(toggle_references_are_as_strong_as_the_callback_says) {
    GC_set_toggleref_func(toggle);
    for (int i = 0; i < CROWD; i++)
        CHECK_EQ(GC_toggleref_add(watched(), 1), GC_SUCCESS);
    CHECK_EQ(deaths(), 0);
    verdict = GC_TOGGLE_REF_WEAK;
    CHECK_GE(deaths(), MOST);
    asked = 0;
    collect();
    CHECK_LE(asked, CROWD - MOST);
}
