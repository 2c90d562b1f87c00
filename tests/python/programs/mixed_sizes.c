// Replaces blocks at random, then in bursts; test_malloc.py counts the instructions.
#include <stdint.h>
#include <stdlib.h>

enum { SLOTS = 20000 };
static void *blocks[SLOTS];

static uint32_t next(void) {
    static uint64_t state;
    state = state * 6364136223846793005u + 1;
    return state >> 33;
}

static size_t any_size(void) { return 1 + next() % (next() % 16 ? 200 : 8000); }

int main(void) {
    for (int round = 0; round < 10; round++) {
        for (int i = 0; i < SLOTS; i++)
            blocks[i] = i % 4 ? malloc(any_size()) : calloc(1, any_size());
        for (int i = 0; i < 2 * SLOTS; i++) {
            void **slot = &blocks[next() % SLOTS];
            if (i % 8)
                free(*slot);
            *slot = i % 8 ? malloc(any_size()) : realloc(*slot, any_size());
        }
        for (int i = 0; i < SLOTS; i++)
            free(blocks[i]);
    }
}
