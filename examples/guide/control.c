// A runtime that limits its heap, counts collections, and lists its objects.
#include "expect.h"

struct page {
    struct page *next;
    char bytes[1000];
};

static gc_type page_type;
static struct page *cache;
static int collections, drops;

static void count_collection(void *counter) {
    __atomic_add_fetch((int *)counter, 1, __ATOMIC_RELAXED);
}

static int drop_cache(void *data, size_t size) {
    (void)data, (void)size;
    int try_again = cache != NULL;
    for (struct page *page = cache, *next; page; page = next) {
        next = page->next;
        page->next = NULL; // or one stale word would keep them all
    }
    cache = NULL;
    drops++;
    return try_again;
}

static int count_page(void *counter, void *page) {
    (void)page;
    ++*(int *)counter;
    return 0;
}

static void cache_a_page(void) {
    struct page *page = gc_new(page_type);
    EXPECT(page);
    page->next = cache;
    cache = page;
}

int main(void) {
    EXPECT((page_type = PINFOLD_STRUCT(struct page, PINFOLD_POINTER(next))));
    gc_on_collection(NULL, count_collection, &collections);
    gc_on_out_of_memory(drop_cache, NULL);
    EXPECT(gc_set_heap_limit(8 << 20) == 0);

    for (int i = 0; i < 100; i++)
        cache_a_page();
    int pages = 0;
    EXPECT(gc_walk(page_type, count_page, &pages) == 0);
    EXPECT(pages == 100);

    for (int i = 0; i < 10000; i++)
        cache_a_page();
    EXPECT(drops > 0 && __atomic_load_n(&collections, __ATOMIC_RELAXED) > 0);
}
