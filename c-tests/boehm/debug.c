// Programs compiled with GC_DEBUG, the pointer checks, and the dumps.
// run: link=boehm | link=preload

#define GC_DEBUG
#include "boehm.h"

#include <fcntl.h>

void GC_printf(const char *format, ...);
void GC_err_printf(const char *format, ...);
void GC_log_printf(const char *format, ...);

static int count;
static void check_and_count(void *object, void *data) {
    CHECK(strcmp(object, "fleece") == 0);
    count_finalization(object, data);
}

TEST(the_debugging_macros_allocate_free_and_finalize) {
    GC_INIT();
    char *object = GC_MALLOC(50);
    CHECK(is_filled(object, 0, 50) && GC_USR_PTR_FROM_BASE(GC_base(object)) == object);
    object = GC_REALLOC(strcpy(object, "crook"), 5000);
    CHECK(strcmp(object, "crook") == 0 && strcmp(GC_STRNDUP(object, 2), "cr") == 0);
    GC_FREE(object);
    void **root = GC_MALLOC_UNCOLLECTABLE(8);
    GC_PTR_STORE_AND_DIRTY(root, watch(GC_MALLOC_ATOMIC(8)));
    for (int i = 0; i < CROWD; i++)
        GC_REGISTER_FINALIZER(GC_STRDUP("fleece"), check_and_count, &count, NULL, NULL);
    CHECK(deaths() == 0 && count >= MOST);
}

static int complaints;
static void complain(void *pointer) { complaints += pointer != NULL; }
static void complain_of_two(void *first, void *second) { complaints += first != second; }

TEST(pointer_checks_call_their_handlers) {
    GC_set_all_interior_pointers(0);
    GC_INIT();
    GC_same_obj_print_proc = complain_of_two;
    GC_is_valid_displacement_print_proc = GC_is_visible_print_proc = complain;
    GC_register_displacement(8);
    char *first = GC_malloc(64), *second = GC_malloc(64);
    void *cursor = first;
    CHECK(GC_same_obj(first + 9, first) == first + 9 && GC_same_obj(&count, &complaints));
    CHECK(GC_pre_incr(&cursor, 8) == first + 8 && GC_post_incr(&cursor, -8) == first + 8);
    CHECK(cursor == first && GC_is_valid_displacement(first + 8) && GC_is_visible(first + 8));
    CHECK_EQ(complaints, 0);
    GC_same_obj(first, second);
    GC_same_obj(&count, first);
    GC_is_valid_displacement(first + 24);
    GC_is_visible(first + 1);
    CHECK_EQ(complaints, 4);
}

// each: stdout="^out 7 seven 7.5$" stdout="^log 9$" stderr="^err 8$"
TEST(the_printf_family_formats) {
    GC_printf("out %d %s %.1f\n", 7, "seven", 7.5);
    GC_err_printf("err %lu\n", 8ul);
    GC_set_log_fd(STDOUT_FILENO);
    GC_log_printf("log %d\n", 9);
}

// each: stdout="stocktaking" stdout="(?i)finalizers" stdout="(?i)links"
TEST(dumps_describe_the_heap) {
    GC_register_finalizer(GC_malloc(8), count_finalization, &count, NULL, NULL);
    keep(watched());
    GC_dump();
    GC_dump_named("stocktaking");
    GC_dump_regions();
    GC_dump_finalization();
}

// run: link=preload stderr="^pinfold: .*leak"
TEST(leak_finding_says_that_it_is_not_offered) {
    GC_set_find_leak(1);
    GC_INIT();
}
