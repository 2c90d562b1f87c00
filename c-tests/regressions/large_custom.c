// An object with a mark procedure is scanned a few times a collection, however many blocks it has.
// run: plain
#include "pinfold.h"
#include "test.h"

#include <gc/gc.h>
#include <gc/gc_mark.h>

static int scans;
static void *volatile large;

static struct GC_ms_entry *count_scan(GC_word *object, struct GC_ms_entry *top,
                                      struct GC_ms_entry *limit, GC_word environment) {
    (void)object, (void)limit, (void)environment;
    advance(&scans);
    return top;
}

TEST(a_large_object_is_not_scanned_for_each_block) {
    GC_INIT();
    GC_word descriptor = GC_MAKE_PROC(GC_new_proc(count_scan), 0);
    large = GC_generic_malloc(8 * MIB, (int)GC_new_kind(GC_new_free_list(), descriptor, 0, 1));
    gc_collect();
    scans = 0;
    gc_collect_minor();
    keep(gc_new(gc_define_struct("young", 8, NULL, 0)));
    gc_collect();
    CHECK_GE(scans, 1);
    CHECK_LE(scans, 8);
}
