// A cache that keeps a closed session alive, and the two questions that find it. The tests also run
// this program under gdb, Valgrind and AddressSanitizer, so it has threads that collect.
#include "expect.h"
#include <pthread.h>
#include <string.h>

struct entry {
    struct entry *next;
    void *session;
};

static gc_type entry_type, session_type;
static struct entry *cache;

static void *open_session(void) {
    char *session = gc_new(session_type);
    struct entry *entry = gc_new(entry_type);
    EXPECT(session && entry);
    entry->session = strcpy(session, "open");
    entry->next = cache;
    cache = entry;
    return session;
}

static __attribute__((noinline)) void fill(struct entry **slot) {
    *slot = gc_new(entry_type);
    gc_write(*slot, &(*slot)->session, strcpy(gc_alloc_atomic(16), "scratch"));
}

// AddressSanitizer may move `local`, whose address is taken, off the stack.
static void *serve(void *unused) {
    for (int round = 0; round < 5; round++) {
        struct entry *local[100];
        for (int i = 0; i < 100; i++)
            fill(&local[i]);
        gc_collect();
        for (int i = 0; i < 20000; i++)
            memset(i % 2 ? gc_new(session_type) : gc_alloc_atomic(16), 1, 16);
        for (int i = 0; i < 100; i++)
            EXPECT(strcmp(local[i]->session, "scratch") == 0);
    }
    return unused;
}

static __attribute__((noinline)) void investigate(void *session) {
    fputs(gc_census_text(), stdout);
    fputs(gc_why_alive(session), stdout);
}

int main(void) {
    entry_type = gc_define_struct("entry", sizeof(struct entry), (size_t[]){0, 8}, 2);
    session_type = gc_define_struct("session", 200, NULL, 0);
    void *first = open_session();
    open_session();
    open_session();

    pthread_t server;
    EXPECT(pthread_create(&server, NULL, serve, NULL) == 0);
    serve(NULL);
    EXPECT(pthread_join(server, NULL) == 0);
    investigate(first);
}
