/* Shapes that differ in what small objects are made into, and in what happens when they die. */
#include "shapes.h"

static uint64_t garbage(void) {
    uint64_t sum = 0;
    for (long step = scaled(20000000); step > 0; step--)
        sum += ((volatile struct cell *)new_cell(NULL, step))->value;
    return sum;
}

/* Nothing dies. */
static uint64_t list(void) {
    struct cell *all = NULL;
    for (long step = scaled(4000000); step > 0; step--)
        all = new_cell(all, step);
    return sum_of(all);
}

/* It is consumed from its head, and holds `size` bytes of cells. */
static uint64_t queue(void) {
    struct cell *head = new_cell(NULL, 0), *tail = head;
    uint64_t sum = 0;
    for (long step = 0, steps = scaled(10000000); step < steps; step++) {
        struct cell *cell = new_cell(NULL, step);
        gc_write(tail, &tail->next, cell);
        tail = cell;
        if (step >= object_size / (long)sizeof *cell) {
            struct cell *next = head->next;
            sum += head->value;
            /* As programs for a conservative collector are advised to. */
            gc_write(head, &head->next, NULL);
            head = next;
        }
    }
    return sum;
}

/* A hash table with chains, which doubles as it fills. */
static uint64_t table(void) {
    size_t length = 16;
    struct cell **buckets = bench_new_table(length);
    for (size_t count = 0, most = scaled(1500000); count < most; count++) {
        if (count == length) {
            struct cell **wider = bench_new_table(2 * length);
            for (size_t i = 0; i < length; i++) {
                for (struct cell *cell = buckets[i], *next; cell; cell = next) {
                    struct cell **bucket = &wider[cell->value % (2 * length)];
                    next = cell->next;
                    gc_write(cell, &cell->next, *bucket);
                    gc_write(wider, bucket, cell);
                }
            }
            buckets = wider, length *= 2;
        }
        uint64_t key = mix(1, count);
        struct cell *cell = new_cell(buckets[key % length], key);
        gc_write(buckets, &buckets[key % length], cell);
    }
    return sum_of(buckets[0]) + sum_of(buckets[length - 1]);
}

/* One large array, whose entries are replaced at random. */
static uint64_t array(void) {
    long length = scaled(1000000);
    struct cell **cells = bench_new_table(length);
    uint64_t sum = 0, random = 1;
    for (long step = scaled(5000000); step > 0; step--) {
        struct cell *cell = new_cell(NULL, step), **slot = &cells[random_below(&random, length)];
        sum += sum_of(*slot);
        gc_write(cells, slot, cell);
    }
    return sum;
}

static void do_nothing(void *object, void *data) { (void)object, (void)data; }

/* One object in `size` has a finalizer. */
static uint64_t finalizers(void) {
    uint64_t sum = 0;
    for (long step = scaled(object_size > 1 ? 8000000 : 1000000); step > 0; step--) {
        struct cell *cell = new_cell(NULL, step);
        if (step % object_size == 0 && gc_set_finalizer(cell, do_nothing, NULL, 0) != 0)
            bench_fail(gc_last_error());
        sum += cell->value;
    }
    return sum;
}

/* Weak references to objects of which one in `size` stays alive. */
static uint64_t weak(void) {
    long count = scaled(1000000);
    void **weaks = bench_new_table(count), **strong = bench_new_table(count / object_size + 1);
    for (long i = 0; i < count; i++) {
        struct cell *cell = new_cell(NULL, i);
        gc_write(weaks, &weaks[i], bench_checked(gc_weak_new(cell)));
        if (i % object_size == 0)
            gc_write(strong, &strong[i / object_size], cell);
    }
    gc_collect();
    uint64_t sum = 0;
    for (long i = 0; i < count; i += object_size)
        sum += sum_of(gc_weak_get(weaks[i]));
    gc_keep_alive(strong);
    return sum;
}

static __attribute__((noinline)) uint64_t descend(long depth) {
    struct cell *volatile mine = new_cell(NULL, depth);
    uint64_t below = depth ? descend(depth - 1) : garbage();
    return mix(below, mine->value);
}

/* Each of many frames holds an object, while the innermost makes garbage. */
static uint64_t deep(void) { return descend(scaled(100000)); }

static __attribute__((noinline)) uint64_t spike_once(void) { return list(); }

/* Much is alive for a moment, and then little for long. */
static uint64_t spike(void) { return spike_once() + garbage(); }

/* The program asks for each collection. */
static uint64_t collecting(void) {
    struct cell *all = NULL;
    for (long round = scaled(1000); round > 0; round--) {
        for (int i = 0; i < 20; i++)
            all = new_cell(all, round);
        gc_collect();
    }
    return sum_of(all);
}

const struct shape structure_shapes[] = {
    {"garbage", garbage}, {"list", list},   {"queue", queue},
    {"table", table},     {"array", array}, {"finalizers", finalizers},
    {"weak", weak},       {"deep", deep},   {"spike", spike},
    {"collecting", collecting},             {0},
};
