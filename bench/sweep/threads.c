/* Shapes with threads, of which there are `size`. */
#include "shapes.h"

#include <pthread.h>

static uint64_t make_lists(long count) {
    uint64_t sum = 0;
    for (; count > 0; count--) {
        struct cell *list = NULL;
        for (int i = 0; i < 100; i++)
            list = new_cell(list, count);
        sum += sum_of(list);
    }
    return sum;
}

static uint64_t keep_busy(long index) { return index + make_lists(scaled(150000) / object_size); }
static uint64_t busy(void) { return bench_on_threads(object_size, keep_busy); }

static pthread_barrier_t barrier;

static uint64_t wait_for_the_first(long index) {
    char *volatile mine[16];
    for (size_t i = 0; i < COUNT(mine); i++)
        *(mine[i] = bench_checked(gc_alloc(16 + 32 * i))) = i;
    pthread_barrier_wait(&barrier);
    uint64_t sum = index == 0 ? make_lists(scaled(50000)) : 0;
    pthread_barrier_wait(&barrier);
    return sum + *mine[index % COUNT(mine)];
}

/* Each has allocated in sixteen sizes, and all but one wait. */
static uint64_t idle(void) {
    pthread_barrier_init(&barrier, NULL, scaled(object_size));
    return bench_on_threads(scaled(object_size), wait_for_the_first);
}

static uint64_t do_a_little(long index) { return index + make_lists(10); }

/* They come and go. */
static uint64_t brief(void) {
    uint64_t sum = 0;
    for (long round = scaled(4000) / object_size; round >= 0; round--)
        sum += bench_on_threads(object_size, do_a_little);
    return sum;
}

static uint64_t fill_buffers(long index) {
    uint64_t sum = 0, random = index + 1;
    for (long step = scaled(60000) / object_size; step > 0; step--) {
        long size = 10 * KIB + random_below(&random, 200 * KIB);
        volatile char *buffer = NEW_ARRAY(bytes_type, size);
        for (long at = 0; at < size; at += KIB)
            buffer[at] = step;
        sum += buffer[0];
    }
    return sum;
}

/* All of them allocate large objects. */
static uint64_t large(void) { return bench_on_threads(object_size, fill_buffers); }

static struct {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    struct cell *parcel;
} channel = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, NULL};

static uint64_t send_or_receive(long index) {
    uint64_t sum = 0;
    for (long step = scaled(2000); step > 0; step--) {
        struct cell *parcel = NULL;
        for (int i = 0; index == 0 && i < 5000; i++)
            parcel = new_cell(parcel, step);
        pthread_mutex_lock(&channel.lock);
        while (!channel.parcel == !parcel)
            pthread_cond_wait(&channel.changed, &channel.lock);
        struct cell *received = channel.parcel;
        channel.parcel = parcel;
        pthread_cond_signal(&channel.changed);
        pthread_mutex_unlock(&channel.lock);
        sum += sum_of(received);
    }
    return sum;
}

/* One makes lists, and another reads them. */
static uint64_t pipeline(void) { return bench_on_threads(2, send_or_receive); }

const struct shape thread_shapes[] = {
    {"busy", busy}, {"idle", idle}, {"brief", brief}, {"large", large}, {"pipeline", pipeline}, {0},
};
