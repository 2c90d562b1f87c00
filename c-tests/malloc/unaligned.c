// A pointer keeps its block at any byte offset, wherever it lies, and under a tag.
// each: link=none flags="-fno-builtin"
// run: plain | check parallel | PINFOLD_LEAKS=1 stderr="no leaks"
#include "under_malloc.h"
#include <ucontext.h>

enum { SIZE = 88, MOST = 600 };
#define PAGE ((size_t)getpagesize())

// Where each pointer has been put. The places themselves are hidden, so that they hold nothing.
static uintptr_t places[MOST];
static int count;

// Stores the six bytes that a new block's address has, and then `tag`, if it is not negative.
static NOINLINE void plant_tagged(void *place, long tag) {
    CHECK(count < MOST);
    uintptr_t word = (uintptr_t)filled(SIZE, count % 200) | (tag < 0 ? 0 : (uintptr_t)tag << 47);
    memcpy(place, &word, tag < 0 ? 6 : 8);
    places[count++] = hide(place);
}

static void plant(void *place) { plant_tagged(place, 0); }

// Blocks with no pointer at all, which show that the collection reclaims.
static void *make_controls(void *hidden) {
    for (int i = 0; i < 20; i++)
        ((uintptr_t *)hidden)[i] = hide(filled(SIZE, 0));
    return NULL;
}

static NOINLINE void collect_and_reuse(void) {
    if (getenv("PINFOLD_LEAKS")) {
        scrub_stack();
        exit(0);
    }
    uintptr_t controls[20];
    join_thread(start_thread(make_controls, controls));
    churn(SIZE);
    size_t reused = 0;
    for (size_t i = 0; i < COUNT_OF(controls); i++)
        reused += is_filled(reveal(controls[i]), SIZE, 0xee);
    CHECK_GE(reused, COUNT_OF(controls) / 2);
}

static void check_planted(void) {
    CHECK(count > 0);
    for (int i = 0; i < count; i++) {
        uintptr_t word = 0;
        memcpy(&word, reveal(places[i]), 6);
        if (!is_filled((void *)(word & (((uintptr_t)1 << 47) - 1)), SIZE, i % 200))
            FAIL("the block of pointer %d, at %p, was reclaimed", i, reveal(places[i]));
    }
}

static void collect_and_check(void) {
    collect_and_reuse();
    check_planted();
}

// One pointer at each offset from a multiple of 16.
static void plant_at_every_offset(char *area) {
    for (int i = 0; i < 16; i++)
        plant(area + i * 17);
}
enum { AREA = 16 * 17 };

static char *map(size_t size, int flags, int file) {
    char *region = mmap(NULL, size, PROT_READ | PROT_WRITE, flags, file, 0);
    CHECK(region != MAP_FAILED);
    return region;
}

static char *volatile holders[64];

TEST(in_blocks_up_to_their_last_byte) {
    size_t sizes[] = {AREA, 5000, 70000, 3 * MIB};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        holders[i] = calloc(1, sizes[i]);
        plant_at_every_offset(holders[i] + sizes[i] - AREA);
    }
    for (size_t size = 6; size < 50; size++)
        plant_tagged((holders[size] = malloc(size)) + size - 6, -1);
    collect_and_check();
}

TEST(in_globals_and_thread_locals) {
    static char global[AREA];
    static __thread char local[AREA];
    plant_at_every_offset(global);
    plant_at_every_offset(local);
    collect_and_check();
}

static int stage;

static void *hold_on_own_stack(void *unused) {
    char area[AREA];
    plant_at_every_offset(area);
    scrub_stack();
    advance(&stage);
    await_stage(&stage, 2);
    keep(area);
    return unused;
}

TEST(on_the_stacks_of_the_collecting_thread_and_of_another) {
    char area[AREA];
    plant_at_every_offset(area);
    start_thread(hold_on_own_stack, NULL);
    await_stage(&stage, 1);
    collect_and_check();
    keep(area);
}

TEST(under_a_tag) {
    long tags[] = {1, 2, 0x1fff3, 0x1ffff};
    static uint64_t global[COUNT_OF(tags)];
    uint64_t local[COUNT_OF(tags)];
    holders[0] = malloc(sizeof local);
    for (size_t i = 0; i < COUNT_OF(tags); i++) {
        plant_tagged(&global[i], tags[i]);
        plant_tagged(&local[i], tags[i]);
        plant_tagged(holders[0] + 8 * i, tags[i]);
    }
    collect_and_check();
    keep(local);
}

// Every edge of a page has one, and so does every edge of the pieces in which memory is read.
TEST(across_pages) {
    char *region = map((MOST + 1) * PAGE, MAP_PRIVATE | MAP_ANONYMOUS, -1);
    for (int i = 1; i <= MOST; i++)
        plant(region + i * PAGE - 1 - i % 7);
    collect_and_check();
}

TEST(across_mappings) {
    char *region = map(8 * PAGE, MAP_PRIVATE | MAP_ANONYMOUS, -1);
    for (int i = 1; i < 8; i++)
        plant(region + i * PAGE - i);
    for (int i = 1; i < 8; i += 2)
        CHECK(mprotect(region + i * PAGE, PAGE, PROT_READ) == 0);
    collect_and_check();
}

#ifdef __x86_64__
// `movabs $block, %rax; ret`
static const char returns_a_block[] = "\x48\xb8........\xc3";
enum { BLOCK_IN_CODE = 2 };
#else
// `ldr x0, 1f; ret; nop; 1: .quad block`
static const char returns_a_block[] = "\x60\0\0\x58\xc0\x03\x5f\xd6\x1f\x20\x03\xd5........";
enum { BLOCK_IN_CODE = 12 };
#endif

static void emit(char *code) {
    memcpy(code, returns_a_block, sizeof returns_a_block);
    plant(code + BLOCK_IN_CODE);
    __builtin___clear_cache(code, code + sizeof returns_a_block);
}

TEST(in_generated_code_of_any_protection) {
    int rights[] = {PROT_READ | PROT_EXEC, PROT_EXEC, PROT_NONE};
    char *pages[COUNT_OF(rights)];
    for (size_t i = 0; i < COUNT_OF(rights); i++) {
        emit(pages[i] = map(PAGE, MAP_PRIVATE | MAP_ANONYMOUS, -1));
        CHECK(mprotect(pages[i], PAGE, rights[i]) == 0);
    }
    collect_and_reuse();
    for (size_t i = 0; i < COUNT_OF(rights); i++) {
        CHECK(mprotect(pages[i], PAGE, PROT_READ | PROT_EXEC) == 0);
        CHECK(is_filled(((void *(*)(void))pages[i])(), SIZE, i));
    }
}

TEST(in_code_that_was_written_through_another_mapping) {
    int files[] = {memfd_create("code", 0), fileno(tmpfile())};
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        CHECK(ftruncate(files[i], PAGE) == 0);
        char *written = map(PAGE, MAP_SHARED, files[i]), *code = map(PAGE, MAP_SHARED, files[i]);
        emit(written);
        places[i] = hide(code + BLOCK_IN_CODE);
        CHECK(munmap(written, PAGE) == 0 && mprotect(code, PAGE, PROT_READ | PROT_EXEC) == 0);
    }
    collect_and_check();
}

TEST(in_an_atomic_object_of_the_collector) {
    void *(*alloc_atomic)(size_t) = (void *(*)(size_t))dlsym(RTLD_DEFAULT, "gc_alloc_atomic");
    void *(*alloc)(size_t) = (void *(*)(size_t))dlsym(RTLD_DEFAULT, "gc_alloc");
    plant_at_every_offset(holders[0] = alloc_atomic(AREA));
    plant_at_every_offset(holders[1] = alloc(AREA));
    collect_and_check();
}

static ucontext_t outer, inner;

static NOINLINE void switch_from_below(void) {
    char area[AREA];
    plant_at_every_offset(area);
    scrub_stack();
    swapcontext(&outer, &inner);
    check_planted();
    keep(area);
}

// run: plain
TEST(below_a_coroutine_whose_stack_is_a_local_array) {
    char stack[256 * 1024];
    getcontext(&inner);
    inner.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack};
    inner.uc_link = &outer;
    makecontext(&inner, collect_and_reuse, 0);
    switch_from_below();
    keep(stack);
}
