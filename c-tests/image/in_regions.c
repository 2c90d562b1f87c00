// Loaded objects belong to the calling thread's region.
// run: plain | stress check | pause check
#include "regions.h"
#include "specimen.h"

static struct node *holder;
static gc_region region;

static void load_and_check(void) {
    struct specimen *it = load(IMAGE);
    CHECK_GE(gc_region_bytes(region), BUFFER + 8 * LONG);
    for (int i = 0; i < KEPT_HASHES; i++)
        CHECK_EQ(gc_region_of(hashed_object(it, i)), region);
}

static void load_and_store(void) { WRITE(holder, left, load(IMAGE)); }

static void prepare(void) {
    enter_directory();
    define_specimen(0);
    SAVE(IMAGE, make_specimen(1));
}

TEST(closing_reclaims_them) {
    prepare();
    inside(region = new_region("loaded", 0), load_and_check);
    CHECK_EQ(gc_region_close(region), 0);
}

static void load_only(void) { keep(load(IMAGE)); }

// run: plain
TEST(a_short_lived_region_that_began_from_an_image_needs_no_full_collection) {
    prepare();
    holder = make_tree(18);
    gc_collect();
    inside(region = new_region("loaded", 0), load_only);
    uint64_t before = stats().major_collections;
    CHECK_EQ(gc_region_close(region), 0);
    CHECK_EQ(stats().major_collections, before);
}

// The store is of an old value into an old object, which the inline barrier lets pass.
TEST(closing_keeps_those_that_an_old_object_holds) {
    prepare();
    holder = new_node(0);
    collect_every_way();
    collect_every_way();
    inside(region = new_region("loaded", 0), load_and_store);
    CHECK_GE(gc_region_close(region), BUFFER + 8 * LONG);
    collect_every_way();
    CHECK_EQ(gc_region_of(holder->left), 0);
    check_specimen((struct specimen *)holder->left, 1);
}

static void load_in_vain(void) {
    CHECK_REFUSED(!gc_image_load(IMAGE), "the region \"small\" has no room");
    CHECK_EQ(gc_region_bytes(region), 0);
}

TEST(the_limit_holds_and_brings_on_collections) {
    prepare();
    inside(region = new_region("small", BUFFER), load_in_vain);
    region = new_region("enough", 4 * BUFFER);
    for (int i = 0; i < 8; i++) {
        inside(region, load_and_check);
        CHECK_LE(gc_region_bytes(region), 4 * BUFFER);
    }
}
