// A plug-in to be opened with RTLD_DEEPBIND, which trades blocks with its host.
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>

// The host has a function of this name too.
const char *whose(void) { return "the plug-in's"; }
const char *ask_whose(void) { return whose(); }

char *from_constructor;

__attribute__((constructor)) static void construct(void) {
    from_constructor = realloc(strdup("constructed"), 1000);
}

// A block of at least 100 bytes from each function of the family, and then null.
void *make(int way) {
    void *block = NULL;
    switch (way) {
    case 0: return malloc(100);
    case 1: return calloc(10, 10);
    case 2: return realloc(strdup("text"), 100);
    case 3: return reallocarray(NULL, 10, 10);
    case 4: return memalign(64, 100);
    case 5: return aligned_alloc(64, 128);
    case 6: return posix_memalign(&block, 64, 100) ? NULL : block;
    case 7: return valloc(100);
    case 8: return pvalloc(100);
    default: return NULL;
    }
}

size_t grow_and_free(void *block) {
    size_t size = malloc_usable_size(block);
    free(realloc(block, 5000));
    return size;
}

struct job {
    void *(*body)(void *);
    void *argument;
};

static void *run_deaf(void *job) {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, NULL);
    return ((struct job *)job)->body(((struct job *)job)->argument);
}

// Starts a thread that blocks every signal.
int start(pthread_t *thread, void *(*body)(void *), void *argument) {
    static struct job job;
    job = (struct job){body, argument};
    return pthread_create(thread, NULL, run_deaf, &job);
}
