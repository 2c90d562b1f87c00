// Random programs that use every feature together, checked against a plain model.
//
//     programs FIRST_SEED [COUNT [SECONDS]]
//
// A seed fixes the settings, the threads and each thread's steps. In a quarter of the programs it
// fixes the order of the threads too; in the others they run freely, so a race may need several
// tries: TEST_REPEAT=N runs each seed N times. A PINFOLD_ setting in the environment wins, and
// TEST_THREADS=N gives each program at least N threads.
// run: args="1 8" | args="9 8" | args="17 8" | args="25 8"
// each: timeout=600
#define TEST_OWN_MAIN
#include "steps.h"
#include <semaphore.h>
#include <signal.h>
#include <time.h>

enum { MOST_THREADS = 256, STEPS_A_TURN = 20, HANG_SECONDS = 120 };

static struct {
    size_t threads, steps;
    int take_turns;
    sem_t turns[MOST_THREADS];
} program;

static void set_one_of(const char *name, uint64_t *random, const char *const choices[4]) {
    setenv(name, choices[next_random(random) % 4], 0);
    // An empty value is unset, and this program's own look at the settings has to agree.
    if (!*getenv(name))
        unsetenv(name);
}

static void choose_settings(uint64_t seed) {
    uint64_t random = ~seed;
    set_one_of("PINFOLD_STRESS", &random, (const char *[]){"1", "1", "", ""});
    set_one_of("PINFOLD_CHECK", &random, (const char *[]){"1", "1", "", ""});
    set_one_of("PINFOLD_PAUSE_MS", &random, (const char *[]){"1", "5", "", ""});
    set_one_of("PINFOLD_THREADS", &random, (const char *[]){"1", "2", "4", "9"});
    set_one_of("PINFOLD_MAX_HEAP", &random, (const char *[]){"12M", "", "", ""});
    set_one_of("PINFOLD_PROFILE_EVERY", &random, (const char *[]){"8K", "", "", ""});
}

// Each bit is set three times in four.
static uint64_t most_bits(uint64_t *random) {
    uint64_t bits = next_random(random);
    return bits | next_random(random);
}

static void choose_program(uint64_t seed) {
    static const size_t thread_counts[] = {2, 2, 3, 4, 4, 8, 16, 32};
    uint64_t random = seed;
    program.threads = thread_counts[next_random(&random) % COUNT_OF(thread_counts)];
    size_t least = getenv("TEST_THREADS") ? atoi(getenv("TEST_THREADS")) : 0;
    if (program.threads < least)
        program.threads = least < MOST_THREADS ? least : MOST_THREADS;
    program.steps = (stressed() ? 6000 : 20000) / program.threads;
    // Every stop and every check costs more with more threads.
    program.steps /= 1 + program.threads / 16;
    program.take_turns = next_random(&random) % 4 == 0;
    chosen.private_nurseries = next_random(&random) % 2;
    chosen.steps = most_bits(&random) | ((1 << ALWAYS) - 1);
    chosen.shapes = most_bits(&random) | 1 << STRUCT;
    // Partitions are collected alone only where no undeclared field could reach them.
    if (next_random(&random) % 8 == 0)
        chosen.shapes = 1 << INNER | 1 << OUTER | 1 << BYTES | (chosen.shapes & 1 << UNTYPED);
    // Some get their limit only while they run.
    heap_is_limited = next_random(&random) % 8 == 0 || getenv("PINFOLD_MAX_HEAP");
    regions_are_limited = next_random(&random) % 4 == 0;
    chosen.dangles = next_random(&random) % 2 && chosen.shapes >> ARRAY & 1;
}

static void *work(void *number) {
    struct slot on_stack[SLOTS] = {0};
    struct worker self = {.number = (size_t)number};
    uint64_t seeds = chosen.steps + self.number * 0x2545f4914f6cdd1d;
    if (chosen.private_nurseries && self.number % 4 != 3)
        succeeded(gc_private_nursery(1) == 0);
    open_roots(&self.roots, on_stack);
    for (size_t done = 0; done < program.steps; done += STEPS_A_TURN) {
        while (program.take_turns && sem_wait(&program.turns[self.number]) != 0)
            continue;
        for (int i = 0; i < STEPS_A_TURN; i++) {
            // Each step has numbers of its own, whatever the ones before it found in the heap.
            self.random = next_random(&seeds);
            take_step(&self);
        }
        if (program.take_turns)
            sem_post(&program.turns[(self.number + 1) % program.threads]);
    }
    audit(&self.roots, 400000 / program.threads);
    close_roots(&self.roots);
    return NULL;
}

static void drop_everything(void) {
    __atomic_store_n(&reviving, 0, __ATOMIC_SEQ_CST);
    gc_run_finalizers();
    close_all_regions();
    ballast = dangling = NULL;
    for (size_t i = 0; i < SLOTS; i++)
        set_global(i, NOTHING);
    for (size_t i = 0; i < FIBERS; i++)
        retire_fiber(&fibers[i]);
}

// The other half of being right: once nothing is held, nothing is kept.
static void check_all_is_reclaimed(void) {
    for (int round = 0; round < 4; round++) {
        elsewhere(drop_everything);
        gc_collect();
    }
    CHECK_EQ(stage_of(&finalizers_due), 0);
    CHECK_LE(stats().live_bytes, 256 * KIB);
}

static void run_program(uint64_t seed) {
    static const uint64_t pointer_tags[] = {POINTER_TAG};
    pthread_t threads[MOST_THREADS];
    choose_program(seed);
    CHECK_EQ(gc_define_values(7, pointer_tags, 1), 0);
    for (size_t i = 0; i < program.threads; i++)
        sem_init(&program.turns[i], 0, i == 0);
    for (size_t i = 0; i < program.threads; i++)
        threads[i] = start_thread(work, (void *)i);
    for (size_t i = 0; i < program.threads; i++)
        join_thread(threads[i]);
    check_all_is_reclaimed();
}

static void print_settings(const char *prefix) {
    for (char **setting = environ; *setting; setting++)
        if (strncmp(*setting, prefix, strlen(prefix)) == 0)
            fprintf(stderr, "%s ", *setting);
}

static void describe(uint64_t seed) {
    choose_settings(seed);
    choose_program(seed);
    print_settings("PINFOLD_");
    fprintf(stderr, "TEST_SEED=%lu: %zu threads%s%s\n", seed, program.threads,
            program.take_turns ? " in turns" : "",
            chosen.private_nurseries ? ", private nurseries" : "");
}

// The library reads its settings once, so each program is a new process.
static int passes(char **argv, uint64_t seed) {
    char text[32];
    int status;
    pid_t child = fork();
    if (child == 0) {
        choose_settings(seed);
        snprintf(text, sizeof text, "%lu", seed);
        setenv("TEST_SEED", text, 1);
        alarm(HANG_SECONDS);
        start_again(argv);
    }
    CHECK_EQ(waitpid(child, &status, 0), child);
    if (status == 0)
        return 1;
    const char *how = !WIFSIGNALED(status)          ? "a check failed"
                      : WTERMSIG(status) == SIGALRM ? "it hung"
                                                    : strsignal(WTERMSIG(status));
    fprintf(stderr, "seed %lu: %s. Replay it with: ", seed, how);
    print_settings("TEST_THREADS");
    print_settings("PINFOLD_");
    fprintf(stderr, "%s %lu\n", argv[0], seed);
    describe(seed);
    return 0;
}

int main(int argc, char **argv) {
    if (getenv("TEST_SEED")) {
        run_program(strtoull(getenv("TEST_SEED"), NULL, 10));
        return 0;
    }
    uint64_t numbers[] = {0, 1, UINT32_MAX};
    int understood = argc >= 2 && argc <= 4;
    for (int i = 1; understood && i < argc; i++) {
        char *end;
        numbers[i - 1] = strtoull(argv[i], &end, 10);
        understood = *argv[i] && !*end;
    }
    if (!understood) {
        fprintf(stderr, "usage: %s FIRST_SEED [COUNT [SECONDS]]\n", argv[0]);
        return 2;
    }
    int repeats = getenv("TEST_REPEAT") ? atoi(getenv("TEST_REPEAT")) : 1;
    time_t end = time(NULL) + numbers[2];
    uint64_t done = 0;
    for (; done < numbers[1] && time(NULL) < end; done++)
        for (int i = 0; i < repeats; i++)
            if (!passes(argv, numbers[0] + done))
                return 1;
    printf("%lu programs passed, from seed %lu\n", done, numbers[0]);
    return 0;
}
