// Workers that collect their own garbage, and share only their results.
#include "expect.h"
#include <pthread.h>

struct pair {
    long number;
    struct pair *rest;
};

static gc_type pair_type;

static void define_pair(void) {
    pair_type = gc_define_fields("pair", sizeof(struct pair), 0, 0, PINFOLD_IMMUTABLE,
                                 PINFOLD_FIELDS(struct pair, PINFOLD_POINTER(rest)));
    EXPECT(pair_type);
}

static struct pair *count_to(long last) {
    struct pair *list = NULL;
    for (long number = last; number > 0; number--) {
        struct pair *pair = gc_new(pair_type);
        EXPECT(pair);
        pair->number = number;
        pair->rest = list;
        list = pair;
    }
    return list;
}

enum { WORKERS = 2 };
static struct pair *results[WORKERS];

static void *work(void *index) {
    EXPECT(gc_private_nursery(1) == 0);
    for (int round = 0; round < 2000; round++)
        count_to(100); // dies here, and stops no other thread
    results[(size_t)index] = gc_share(count_to(100));
    return NULL;
}

int main(void) {
    define_pair();
    pthread_t workers[WORKERS];
    for (size_t i = 0; i < WORKERS; i++)
        EXPECT(pthread_create(&workers[i], NULL, work, (void *)i) == 0);
    for (size_t i = 0; i < WORKERS; i++)
        EXPECT(pthread_join(workers[i], NULL) == 0);
    gc_collect();

    long sum = 0;
    for (size_t i = 0; i < WORKERS; i++)
        for (struct pair *pair = results[i]; pair; pair = pair->rest)
            sum += pair->number;
    EXPECT(sum == WORKERS * 5050);
}
