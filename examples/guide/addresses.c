// What replaces an address that never changes: hashes, handles and pins. Then weak references,
// ephemerons and finalizers.
#include "expect.h"

struct object {
    long id;
};

static gc_type object_type;

static struct object *new_object(long id) {
    struct object *object = gc_new(object_type);
    EXPECT(object);
    object->id = id;
    return object;
}

enum { BUCKETS = 64, COUNT = 100 };

static size_t bucket_of(struct object *key) {
    return gc_hash(key) % BUCKETS;
}

// As a C library would keep it: in memory from malloc.
struct timer {
    gc_handle target;
};

static void start_timer(struct timer *timer, struct object *target) {
    timer->target = gc_handle_new(target);
    EXPECT(timer->target);
}

static struct object *fire_timer(struct timer *timer) {
    struct object *target = gc_handle_get(timer->target);
    gc_handle_free(timer->target);
    return target;
}

static int closed;

static void close_file(void *object, void *data) {
    (void)data;
    closed += ((struct object *)object)->id == 3;
}

static void open_file(void) {
    struct object *file = new_object(3);
    EXPECT(gc_set_finalizer(file, close_file, NULL, PINFOLD_QUEUED) == 0);
}

int main(void) {
    object_type = PINFOLD_STRUCT(struct object);
    struct timer *timers = malloc(COUNT * sizeof *timers);
    struct object **lent = malloc(sizeof *lent);
    EXPECT(object_type && timers && lent);

    size_t buckets[COUNT];
    for (int i = 0; i < COUNT; i++) {
        struct object *target = new_object(i);
        buckets[i] = bucket_of(target);
        start_timer(&timers[i], target);
        open_file();
    }
    *lent = new_object(7);
    EXPECT(gc_pin(*lent) == 0);

    struct object *key = new_object(1);
    void *weak = gc_weak_new(key);
    void *property = gc_ephemeron_new(key, new_object(2));
    gc_collect();
    EXPECT(gc_weak_get(weak) == key);
    EXPECT(((struct object *)gc_ephemeron_value(property))->id == 2);
    gc_keep_alive(key);

    for (int i = 0; i < COUNT; i++) {
        struct object *target = fire_timer(&timers[i]);
        EXPECT(target->id == i && bucket_of(target) == buckets[i]);
    }
    EXPECT((*lent)->id == 7 && gc_unpin(*lent) == 0);
    gc_run_finalizers();
    EXPECT(closed >= COUNT - 5); // a stale word on the stack may keep a few
    free(timers);
    free(lent);
}
