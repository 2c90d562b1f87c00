// The collector maps what it uses, and shares the address space with the rest of the process.
// run: plain | api=boehm
// each: except="qemu-user: limits and counts of memory are the emulator's"
#include "pages.h"
#include <errno.h>

// A core dump and an emulator both pay for all that is mapped.
// run: plain | check | api=boehm
TEST(address_space_follows_the_heap) {
    size_t before = address_space(), copies = getenv("PINFOLD_CHECK") ? 2 : 1;
    keep(gc_alloc(8));
    CHECK_LE(address_space() - before, copies * MIB + 3 * MIB / 2);
    keep(gc_alloc_atomic(200 * MIB));
    CHECK_LE(address_space() - before, copies * 225 * MIB);
}

static void limit_address_space(size_t more) {
    struct rlimit limit = {address_space() + more, RLIM_INFINITY};
    CHECK_EQ(setrlimit(RLIMIT_AS, &limit), 0);
}

static void *volatile buffers[1000];

static size_t fill_with(void *(*allocate)(size_t)) {
    size_t count = 0;
    while ((buffers[count] = allocate(MIB - PAGE)))
        CHECK_LE(++count, COUNT_OF(buffers) - 1);
    return count * MIB;
}

TEST(malloc_can_have_nearly_all_of_a_limit) {
    struct node *list = make_list(1000);
    limit_address_space(500 * MIB);
    CHECK_GE(fill_with(malloc), 490 * MIB);
    // The collector goes on in what it has.
    churn(20 * MIB);
    gc_collect();
    check_list(list, 1000);
}

TEST(the_collector_can_have_nearly_all_of_a_limit) {
    struct node *list = make_list(1000);
    limit_address_space(500 * MIB);
    CHECK_GE(fill_with(gc_alloc_atomic), 450 * MIB);
    CHECK(strstr(gc_last_error(), "memory"));
    check_list(list, 1000);
}

TEST(the_heap_grows_again_when_malloc_has_let_go) {
    keep(gc_alloc(8));
    limit_address_space(200 * MIB);
    size_t count = fill_with(malloc) / MIB;
    CHECK(!gc_alloc_atomic(50 * MIB));
    while (count-- > 0)
        free(buffers[count]);
    check_list(make_list(50 * MIB / NODE_FOOTPRINT), 50 * MIB / NODE_FOOTPRINT);
}

// run: args=before | args=after | api=boehm args=before | api=boehm args=after
TEST(all_memory_can_be_locked) {
    struct rlimit limit;
    CHECK_EQ(getrlimit(RLIMIT_MEMLOCK, &limit), 0);
    if (limit.rlim_max < 8 * MIB)
        test_skip("less than 8 MiB may be locked");
    limit.rlim_cur = 8 * MIB;
    CHECK_EQ(setrlimit(RLIMIT_MEMLOCK, &limit), 0);
    // The limit does not bind root.
    CHECK(getuid() != 0 || setuid(65534) == 0);
    if (strcmp(test_argv[2], "after") == 0)
        keep(gc_alloc(8));
    CHECK_EQ(mlockall(MCL_CURRENT | MCL_FUTURE), 0);
    struct node *tree = make_tree(8);
    churn(30 * MIB);
    gc_collect();
    check_tree(tree, 8);
}

static struct mapping mappings[200];

// Null if the place is taken.
static char *map_at(char *place, size_t size) {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE | MAP_NORESERVE;
    char *mapped = mmap(place, size, PROT_READ | PROT_WRITE, flags, -1, 0);
    CHECK(mapped == place || errno == EEXIST);
    return mapped == place ? mapped : NULL;
}

// The heap, each side table, the collector's lists and the checker's copy all find one in the way.
// run: plain | check | pause | stress parallel | api=boehm | api=boehm pause
TEST(other_mappings_are_stepped_over) {
    enum { ROUNDS = 4 };
    char *obstacles[ROUNDS * COUNT_OF(mappings)];
    struct node *tagged[ROUNDS], *untyped[ROUNDS];
    size_t count = 0, length = scaled(getenv("PINFOLD_CHECK") ? 20000 : 100000);
    keep(gc_alloc(8));
    for (size_t round = 0; round < ROUNDS; round++) {
        for (size_t i = read_mappings(mappings, COUNT_OF(mappings)); i-- > 0;)
            if (mappings[i].anonymous && (obstacles[count] = map_at(mappings[i].end, PAGE)))
                memset(obstacles[count++], 'x', PAGE);
        CHECK_GE(count, 5);
        tagged[round] = make_list(length);
        untyped[round] = make_untyped_list(length);
        touched(gc_alloc(6 * MIB << round), 6 * MIB);
        collect_every_way();
    }
    for (size_t round = 0; round < ROUNDS; round++) {
        check_list(tagged[round], length);
        check_list(untyped[round], length);
    }
    while (count-- > 0)
        for (size_t at = 0; at < PAGE; at++)
            CHECK_EQ(obstacles[count][at], 'x');
}

// Returns a mapping that has the heap on both sides.
static void **mapping_amid_the_heap(size_t size) {
    char *foreign = map_at(mapping_of(gc_alloc(8)).end, size);
    CHECK(foreign);
    buffers[0] = gc_alloc_atomic(8 * MIB);
    CHECK((char *)buffers[0] > foreign);
    return (void **)foreign;
}

TEST(a_huge_mapping_is_stepped_over) {
    mapping_amid_the_heap(16384 * MIB);
    struct node *list = make_untyped_list(300000);
    collect_every_way();
    check_list(list, 300000);
    CHECK_LE(resident(), 64 * MIB);
}

int GC_is_heap_ptr(const void *);
void *GC_base(void *);
int GC_general_register_disappearing_link(void **link, const void *object);

static void **outside;

static void point_from_outside(void) {
    outside[0] = make_list(100);
    outside[1] = gc_alloc(16);
    CHECK_EQ(GC_general_register_disappearing_link(&outside[1], outside[1]), 0);
}

// run: plain | check | stress check | pause check
TEST(a_mapping_amid_the_heap_is_outside_it) {
    outside = mapping_amid_the_heap(PAGE);
    CHECK(!GC_is_heap_ptr(outside) && !GC_base(outside) && GC_is_heap_ptr(buffers[0]));
    CHECK_EQ(gc_register_precise_roots(outside, 1, 0), 0);
    struct node **holder = new_vector(1);
    gc_write(holder, holder, outside);
    CHECK(!gc_weak_new(outside));
    elsewhere(point_from_outside);
    collect_every_way();
    check_list(outside[0], 100);
    CHECK(!outside[1]);
    CHECK(holder[0] == (void *)outside);
}
