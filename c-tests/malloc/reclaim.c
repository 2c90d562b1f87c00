// What a program leaks is reclaimed, and what it can still reach is not.
// each: link=none flags="-fno-builtin" library=libs/plugin.c
// run: plain | check parallel
#include "under_malloc.h"
#include <fcntl.h>
#include <sys/resource.h>
#include <ucontext.h>

// run: plain
TEST(two_gigabytes_of_leaks_fit_in_100_megabytes) {
    uint64_t seed = 1;
    void *kept = filled(1000, 9);
    for (size_t leaked = 0; leaked < 2048 * MIB;) {
        size_t size = 1 + next_random(&seed) % ((size_t)16 << next_random(&seed) % 15);
        filled(size, 1);
        leaked += size;
    }
    CHECK(is_filled(kept, 1000, 9));
    CHECK_LE(peak_resident(), 100 * 1000 * 1000);
}

enum { SIZE = 80, COUNT = 200, STRIDE = 8192 };

static NOINLINE void fill_slots(void **slots, size_t offset) {
    for (int i = 0; i < COUNT; i++)
        slots[i * STRIDE] = (char *)filled(SIZE, i) + offset;
}

static void check_slots(void **slots, size_t offset) {
    churn(SIZE);
    for (int i = 0; i < COUNT; i++)
        CHECK(is_filled((char *)slots[i * STRIDE] - offset, SIZE, i));
}

static const size_t REGION = COUNT * STRIDE * sizeof(void *);

static void **map(size_t size, int flags, int file) {
    void *region = mmap(NULL, size, PROT_READ | PROT_WRITE, flags | MAP_NORESERVE, file, 0);
    CHECK(region != MAP_FAILED);
    return region;
}

TEST(anonymous_mappings_are_roots) {
    void **slots = map(REGION, MAP_PRIVATE | MAP_ANONYMOUS, -1);
    fill_slots(slots, 0);
    check_slots(slots, 0);
    slots = mremap(slots, REGION, 1024 * MIB, MREMAP_MAYMOVE);
    CHECK(slots != MAP_FAILED && mprotect(slots, REGION, PROT_READ) == 0);
    check_slots(slots, 0);
}

TEST(pointers_inside_and_just_past_a_block_count) {
    void **slots = map(REGION, MAP_PRIVATE | MAP_ANONYMOUS, -1);
    for (size_t offset = 1; offset <= SIZE; offset += SIZE - 1) {
        fill_slots(slots, offset);
        check_slots(slots, offset);
    }
}

// each: except="musl: its sbrk never moves the break"
TEST(the_break_is_a_root) {
    void **slots = sbrk(REGION);
    fill_slots(slots, 0);
    check_slots(slots, 0);
}

TEST(private_file_mappings_are_roots_and_truncated_ones_do_no_harm) {
    int file = fileno(tmpfile()), shrinking = fileno(tmpfile());
    CHECK(ftruncate(file, REGION) == 0 && ftruncate(shrinking, MIB) == 0);
    void **slots = map(REGION, MAP_PRIVATE, file);
    memset(map(MIB, MAP_SHARED, shrinking), 1, MIB);
    memset(map(MIB, MAP_PRIVATE, shrinking), 1, MIB);
    CHECK(ftruncate(shrinking, 0) == 0);
    fill_slots(slots, 0);
    check_slots(slots, 0);
}

static void wait_for(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    CHECK_EQ(status, 0);
}

TEST(shared_memory_is_a_root_in_a_child_too) {
    void **slots = map(REGION, MAP_SHARED | MAP_ANONYMOUS, -1);
    fill_slots(slots, 0);
    pid_t child = fork();
    check_slots(slots, 0);
    if (child == 0)
        _exit(0);
    wait_for(child);
}

// run: stderr="^pinfold: cannot read the process's mappings"
TEST(nothing_is_reclaimed_while_the_mappings_cannot_be_read) {
    void **slots = map(REGION, MAP_PRIVATE | MAP_ANONYMOUS, -1);
    fill_slots(slots, 0);
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){3, 3}) == 0);
    check_slots(slots, 0);
}

static int open_descriptors(void) {
    int count = 0;
    for (int descriptor = 0; descriptor < 1024; descriptor++)
        count += fcntl(descriptor, F_GETFD) != -1;
    return count;
}

// run: stress
TEST(collections_leave_no_descriptor_open) {
    int before = open_descriptors();
    for (int round = 0; round < 4; round++)
        churn(SIZE);
    CHECK_EQ(open_descriptors(), before);
}

static ucontext_t main_context, coroutine;

static void hold_on_a_coroutine(void) {
    void *volatile block = filled(SIZE, 5);
    churn(SIZE);
    swapcontext(&coroutine, &main_context);
    CHECK(is_filled(block, SIZE, 5));
}

TEST(coroutines_need_no_registration) {
    void *volatile block = filled(SIZE, 4);
    for (int from_malloc = 0; from_malloc < 2; from_malloc++) {
        getcontext(&coroutine);
        void *stack = from_malloc ? malloc(MIB) : map(MIB, MAP_PRIVATE | MAP_ANONYMOUS, -1);
        coroutine.uc_stack = (stack_t){.ss_sp = stack, .ss_size = MIB};
        coroutine.uc_link = &main_context;
        makecontext(&coroutine, hold_on_a_coroutine, 0);
        swapcontext(&main_context, &coroutine);
        churn(SIZE);
        swapcontext(&main_context, &coroutine);
    }
    CHECK(is_filled(block, SIZE, 4));
}

static void *use_plugin(void *unused) {
    for (int round = 0; round < 5; round++) {
        void *plugin = dlopen("libplugin.so", RTLD_NOW);
        CHECK(plugin && !dlopen("libnothing-of-that-name.so", RTLD_NOW));
        ((void (*)(void))dlsym(RTLD_DEFAULT, "gc_collect"))();
        const char *(*greeting)(void) = (const char *(*)(void))dlsym(plugin, "greeting");
        greeting();
        churn(16);
        churn(32);
        CHECK(strcmp(greeting(), "thread-local") == 0);
        CHECK_EQ(dlclose(plugin), 0);
    }
    return unused;
}

// glibc keeps the stacks of finished threads, which point to their tables of thread-locals.
TEST(the_loader_and_cached_thread_stacks_keep_their_blocks) {
    for (int round = 0; round < 2; round++) {
        pthread_t threads[] = {start_thread(use_plugin, NULL), start_thread(use_plugin, NULL)};
        join_thread(threads[0]);
        join_thread(threads[1]);
        for (size_t size = 16; size < 2000; size += size / 8)
            churn(size);
    }
}

enum { SHARED_SLOTS = 512 };
static size_t *exchanged[SHARED_SLOTS];

// Blocks pass between threads. Each starts with its size, and a third of them are leaked.
static void *exchange(void *rounds) {
    uint64_t seed = (uintptr_t)&seed;
    for (size_t i = 0; i < (size_t)rounds; i++) {
        size_t size = 8 + next_random(&seed) % ((size_t)8 << next_random(&seed) % 12);
        size_t *block = filled(size, size % 251);
        *block = size;
        block = __atomic_exchange_n(&exchanged[next_random(&seed) % SHARED_SLOTS], block,
                                    __ATOMIC_ACQ_REL);
        CHECK(!block || is_filled(block + 1, *block - 8, *block % 251));
        if (i % 3)
            free(i % 5 ? block : realloc(block, size));
        if (i % 10000 == 999)
            collect();
    }
    return NULL;
}

TEST(threads_and_forks) {
    pthread_t threads[4];
    for (int i = 0; i < 4; i++)
        threads[i] = start_thread(exchange, (void *)50000);
    for (int i = 0; i < 10; i++) {
        pid_t child = fork();
        if (child == 0) {
            join_thread(start_thread(exchange, (void *)1000));
            exchange((void *)1000);
            _exit(0);
        }
        wait_for(child);
    }
    for (int i = 0; i < 4; i++)
        join_thread(threads[i]);
}

static pthread_key_t late_key;
static int finished;

static void allocate_late(void *block) {
    CHECK(is_filled(block, SIZE, 6));
    free(block);
    pthread_setspecific(late_key, filled(SIZE, 6)); // again, for as long as glibc will
}

static void *short_life(void *unused) {
    pthread_setspecific(late_key, filled(SIZE, 6));
    for (size_t size = 1; size < 30000; size += size / 4 + 1)
        free(filled(size, 1));
    keep(strerror(-5)); // glibc frees this after the last destructor
    advance(&finished);
    return unused;
}

// run: plain
TEST(short_threads_give_their_blocks_back) {
    CHECK_EQ(pthread_key_create(&late_key, allocate_late), 0);
    for (int i = 1; i <= 1000; i++) {
        CHECK_EQ(pthread_detach(start_thread(short_life, NULL)), 0);
        await_stage(&finished, i - 4);
        if (i % 100 == 0)
            collect();
    }
    await_stage(&finished, 1000);
    CHECK_LE(peak_resident(), 32 * MIB);
}

static void *outlive_main(void *slots) {
    await_stage(&finished, 1);
    check_slots(slots, 0);
    check_slots(slots, 0);
    exit(0);
}

TEST(the_main_thread_may_exit_first) {
    void **slots = map(REGION, MAP_PRIVATE | MAP_ANONYMOUS, -1);
    fill_slots(slots, 0);
    start_thread(outlive_main, slots);
    advance(&finished);
    pthread_exit(NULL);
}
