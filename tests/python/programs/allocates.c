/* Allocates in known amounts from known functions, for the tests of the profile. */
#include <errno.h>
#include <pinfold.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

void *GC_malloc(size_t size);
void GC_free(void *object);
void GC_generic_malloc_many(size_t size, int kind, void **list);

/* The barrier keeps the last call from being a jump, which would leave no frame. */
#define SITE static __attribute__((noipa))
#define FRAME_STAYS() __asm__ volatile("" ::: "memory")

struct cell {
    struct cell *next;
    char rest[48];
};
enum { SIZE = 64 }; /* with its header, or rounded up */

static gc_type cell_type;
static enum { TAGGED, UNTYPED, FREED, BOEHM, LISTS, MALLOC, LARGE } kind;
static const char *const ways[] = {"tagged", "untyped", "freed", "boehm", "lists", "malloc", "large"};
static void *volatile last;
static __thread void *free_list;

static inline __attribute__((always_inline)) void *make(void) {
    void *object;
    switch (kind) {
    case TAGGED:
        return gc_new(cell_type);
    case BOEHM:
        return GC_malloc(SIZE - 1);
    case LISTS:
        if (!free_list)
            GC_generic_malloc_many(SIZE, 1, &free_list);
        object = free_list;
        free_list = *(void **)object;
        *(void **)object = NULL;
        return object;
    case MALLOC:
        return malloc(SIZE);
    case LARGE:
        return gc_alloc_atomic(SIZE << 10);
    default:
        return gc_alloc(SIZE);
    }
}

static void release(void *object) {
    if (kind == FREED)
        gc_free(object);
    if (kind == MALLOC)
        free(object);
}

#define MAKER(name)                                                                                \
    SITE void *name(void) {                                                                        \
        void *object = make();                                                                     \
        FRAME_STAYS();                                                                             \
        return last = object;                                                                      \
    }
MAKER(tenth)
MAKER(rest)
MAKER(kept)
MAKER(dropped)
MAKER(in_child)

/* In a strict rhythm, which a sampler must not fall in with. */
static void shares(size_t bytes) {
    for (size_t round = bytes / 10 / (kind == LARGE ? SIZE << 10 : SIZE); round > 0; round--) {
        release(tenth());
        for (int i = 0; i < 9; i++)
            release(rest());
    }
}

static struct cell *link_to(struct cell *cell, struct cell *next) {
    if (kind == TAGGED)
        gc_write(cell, &cell->next, next);
    else
        cell->next = next;
    return cell;
}

/* Keeps `bytes`, and lets as many die in middle age, in short chains. */
static void *lives(void *bytes) {
    if (getenv("PRIVATE"))
        gc_private_nursery(1);
    struct cell *list = NULL, *chain = NULL;
    for (size_t i = 1; i <= (size_t)bytes / SIZE; i++) {
        list = link_to(kept(), list);
        chain = link_to(dropped(), chain);
        for (int j = 0; j < 4; j++)
            release(rest());
        for (struct cell *next; i % 512 == 0 && chain; chain = next) {
            next = chain->next;
            release(chain);
        }
    }
    return list;
}

static size_t odd_names(void *data, gc_profile_frame *frames, size_t most) {
    (void)data;
    frames[0] = (gc_profile_frame){"say \"hi\"\n\xff<b>", "odd\tfile", 7};
    frames[1] = (gc_profile_frame){NULL, NULL, 0};
    free(last = malloc(1 << 20));
    return most < 2 ? most : 2;
}

static struct cell *volatile held[2];

int main(int argc, char **argv) {
    cell_type = gc_define_struct("cell", sizeof(struct cell), (size_t[]){0}, 1);
    for (int i = 1; i < argc; i++) {
        const char *step = argv[i], *value = strchr(step, '=') ? strchr(step, '=') + 1 : "";
        size_t bytes = strtoul(value, NULL, 10) << 10;
        for (size_t j = 0; j < sizeof ways / sizeof *ways; j++)
            if (!strcmp(step, ways[j]))
                kind = j;
        if (!strncmp(step, "shares=", 7))
            shares(bytes);
        if (!strncmp(step, "lives=", 6)) {
            pthread_t other;
            void *list;
            pthread_create(&other, NULL, lives, (void *)(bytes / 2));
            held[0] = lives((void *)(bytes / 2));
            pthread_join(other, &list);
            held[1] = list;
        }
        if (!strncmp(step, "region=", 7))
            gc_region_enter(gc_region_new(value, 0));
        if (!strcmp(step, "collect"))
            gc_collect();
        if (!strcmp(step, "names"))
            gc_profile_frames(odd_names, NULL);
        if (!strncmp(step, "write=", 6) && gc_profile_write(value) != 0)
            puts(gc_last_error());
        if (!strcmp(step, "full"))
            setrlimit(RLIMIT_FSIZE, &(struct rlimit){100, 100});
        if (!strcmp(step, "fork") && fork() == 0) {
            for (int j = 0; j < 1 << 16; j++)
                in_child();
            exit(0);
        }
        /* Collects until the named file with this process's id is there, and dies. */
        if (!strncmp(step, "killed=", 7)) {
            char path[4096];
            snprintf(path, sizeof path, "%s.%d", value, getpid());
            for (; access(path, F_OK) != 0; usleep(50000))
                gc_collect();
            raise(SIGKILL);
        }
        while (wait(NULL) > 0 || errno == EINTR) {
        }
    }
    return 0;
}
