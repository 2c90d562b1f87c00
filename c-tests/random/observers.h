// Steps that look at the heap, or have the collector call back.
#ifndef PINFOLD_TEST_OBSERVERS_H
#define PINFOLD_TEST_OBSERVERS_H

#include "worker.h"

struct search {
    struct worker *worker;
    gc_type type;
    void *object;
    size_t found, visits, most;
};

// Some object with a type and an address of its own, or nothing.
static struct reference pick_tagged(struct worker *self) {
    struct reference it = pick(self);
    return it.twin && it.twin->type && it.twin->has_identity ? it : NOTHING;
}

static int visit(void *data, void *object) {
    struct search *search = data;
    if (search->visits++ == 3) {
        make_garbage(search->worker);
        gc_collect_minor();
    }
    CHECK(search->type ? gc_type_of(object) == search->type : gc_type_of(object));
    search->found += object == search->object;
    return search->visits == search->most;
}

static void walk(struct worker *self) {
    struct reference it = pick_tagged(self);
    gc_type type = it.twin && below(self, 4) ? it.twin->type : 0;
    struct search search = {self, type, it.object, 0, 0, below(self, 2) ? INT32_MAX : 10};
    if (succeeded(gc_walk(type, visit, &search) == 0) && search.visits < search.most)
        CHECK_EQ(search.found, it.twin != NULL);
    CHECK_LE(search.visits, search.most);
}

static void count_row(void *data, gc_type type, const char *name, size_t objects, size_t bytes) {
    struct search *search = data;
    CHECK(objects > 0 && bytes >= 8 * objects && (!type || !strcmp(name, gc_type_name(type))));
    search->found += type && type == search->type;
}

static void inspect(struct worker *self) {
    struct reference it = pick_tagged(self);
    struct search search = {.type = it.twin ? it.twin->type : 0};
    if (succeeded(gc_census(count_row, &search) == 0))
        CHECK_EQ(search.found, it.twin != NULL);
    // The caller's own stack is not counted as a reason.
    if (!it.twin || !succeeded(gc_pin(it.object) == 0))
        return;
    const char *text = below(self, 2) ? gc_why_alive(it.object) : gc_census_text();
    if (succeeded(text != NULL) && !strstr(text, "shape"))
        FAIL("no type is named in: %s", text);
    CHECK_EQ(gc_unpin(verified(it).object), 0);
}

// The calling thread's own.
static const char *scratch_path(char path[4096]) {
    const char *folder = getenv("TMPDIR") ? getenv("TMPDIR") : "/tmp";
    snprintf(path, 4096, "%s/pinfold-random-%ld", folder, syscall(SYS_gettid));
    return path;
}

static void check_and_remove(const char *path, const char *heading) {
    char first[32];
    FILE *file = fopen(path, "r");
    CHECK(file && fread(first, sizeof first, 1, file) == 1);
    CHECK(memmem(first, sizeof first, heading, strlen(heading)) && fclose(file) == 0 && unlink(path) == 0);
}

static void take_snapshot(struct worker *self) {
    char path[4096];
    struct reference held = pick(self);
    if (succeeded(gc_snapshot(scratch_path(path)) == 0))
        check_and_remove(path, "{\"snapshot\"");
    verified(held);
}

static size_t tell_frames(void *data, gc_profile_frame *frames, size_t most) {
    size_t count = (size_t)data < most ? (size_t)data : most;
    for (size_t i = 0; i < count; i++)
        frames[i] = (gc_profile_frame){"step", i % 2 ? "steps" : NULL, i};
    return count;
}

static void use_profile(struct worker *self) {
    char path[4096];
    int is_taken = getenv("PINFOLD_PROFILE_EVERY") != NULL;
    size_t frames = below(self, 4);
    CHECK_EQ(gc_profile_frames(frames ? tell_frames : NULL, (void *)(frames * frames)), is_taken);
    if (is_taken && succeeded(gc_profile_write(scratch_path(path)) == 0))
        check_and_remove(path, "alloc_objects");
}

// One for each time that the callbacks are set. It is never freed.
struct listener {
    int retired, begun, ended;
};

static void call_back(struct listener *listener) {
    uint64_t collections = stats().collections;
    keep(gc_alloc(100));
    gc_collect_minor();
    CHECK_EQ(stats().collections, collections);
    CHECK(!stage_of(&listener->retired));
}

static void before_collection(void *data) {
    struct listener *listener = data;
    CHECK_EQ(listener->begun++, listener->ended);
    call_back(listener);
}

static void after_collection(void *data) {
    struct listener *listener = data;
    call_back(listener);
    CHECK_EQ(++listener->ended, listener->begun);
}

static struct listener *listening;

static void listen_to_collections(struct worker *self) {
    static int taken;
    if (__atomic_exchange_n(&taken, 1, __ATOMIC_ACQUIRE))
        return;
    struct listener *next = below(self, 4) ? calloc(1, sizeof *next) : NULL;
    gc_on_collection(next ? before_collection : NULL, next ? after_collection : NULL, next);
    if (listening)
        advance(&listening->retired);
    listening = next;
    __atomic_store_n(&taken, 0, __ATOMIC_RELEASE);
}

static void *ballast;

// It takes no lock, since the call that failed may have been made under one.
static int drop_ballast(void *unused, size_t size) {
    (void)unused, (void)size;
    void *dropped = __atomic_exchange_n(&ballast, NULL, __ATOMIC_SEQ_CST);
    gc_free(dropped);
    keep(gc_alloc(24));
    return dropped != NULL;
}

static void prepare_to_run_out(struct worker *self) {
    gc_on_out_of_memory(below(self, 4) ? drop_ballast : NULL, NULL);
    if (heap_is_limited)
        gc_free(__atomic_exchange_n(&ballast, gc_alloc_atomic(MIB), __ATOMIC_SEQ_CST));
}

#endif
