/* The harness on a bump allocator that never collects: what the program costs with no collector.
 * touch=BYTES says how much memory to touch before the clock starts. */
#include "bench.h"
#include "collector.h"

#include <stdatomic.h>
#include <sys/mman.h>

enum { CHUNK = 256 << 10, PAGE = 4 << 10 };
static const size_t arena_size = (size_t)32 << 30;

_Thread_local char *bump_cursor, *bump_limit;
static char *arena;
static atomic_size_t used;

void bump_refill(size_t size) {
    size_t chunk = size + CHUNK, offset = atomic_fetch_add(&used, chunk);
    if (offset + chunk > arena_size)
        bench_fail("the arena is full");
    /* With one thread the chunks adjoin, and the rest of the last one is not lost. */
    if (bump_limit != arena + offset)
        bump_cursor = arena + offset;
    bump_limit = arena + offset + chunk;
}

void collector_prepare(void) {
    size_t touch = bench_option("touch", 0, 0);
    arena = mmap(NULL, arena_size, PROT_READ | PROT_WRITE,
                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (arena == MAP_FAILED)
        bench_fail("cannot map the arena");
    madvise(arena, arena_size, MADV_HUGEPAGE);
    for (size_t offset = 0; offset < touch && offset < arena_size; offset += PAGE)
        ((volatile char *)arena)[offset] = 0;
}

void collector_start(void) {}
void collector_start_thread(void) {}

double collector_live_bytes(void) { return used; }
void collector_report(void) { bench_report("allocated_bytes", used); }

void gc_collect(void) {}

void *gc_weak_new(void *target) {
    void **link = gc_alloc(sizeof *link);
    *link = target;
    return link;
}

gc_fiber gc_fiber_new(void *stack, size_t size, void *argument) {
    (void)size, (void)argument;
    return (gc_fiber)stack;
}

int gc_fiber_switch(gc_fiber to, void (*jump)(void *data), void *data) {
    (void)to;
    jump(data);
    return 0;
}

int gc_fiber_free(gc_fiber fiber) {
    (void)fiber;
    return 0;
}
