/* libpinfold_malloc.so: gives the malloc family to the collector when it is preloaded.
 *
 * It is a library of its own so that linking libpinfold never replaces malloc, and so that the
 * thread cache can be a large initial-exec thread-local, which a library that may be opened with
 * dlopen cannot afford. The work is done in src/api/malloc/; here are only glibc's conventions.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <malloc.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* Room for `Cache` in src/api/malloc/cache.rs, which checks that it fits. */
static __thread uintptr_t cache[392] __attribute__((tls_model("initial-exec")));

/* Lazy binding would run the loader, which may itself be the caller. */
#if __has_attribute(noplt)
#define BACK_END __attribute__((noplt))
#else
#define BACK_END
#endif

/* `caller` is where a report starts the call stack. Null results set errno. */
BACK_END void *pinfold_malloc_allocate(size_t size, void *cache, void *caller);
BACK_END void *pinfold_malloc_zeroed(size_t size, void *cache, void *caller);
BACK_END void *pinfold_malloc_aligned(size_t alignment, size_t size, void *cache, void *caller);
BACK_END void *pinfold_malloc_resize(void *block, size_t size, void *cache, void *caller);
BACK_END void pinfold_malloc_free(void *block, void *cache, void *caller);
BACK_END size_t pinfold_malloc_size(void *block);
BACK_END int pinfold_malloc_trim(void *cache);

#define CALLER __builtin_return_address(0)

/* A size that overflows becomes one that is refused. */
static inline size_t product(size_t count, size_t size) {
    size_t bytes;
    return __builtin_mul_overflow(count, size, &bytes) ? SIZE_MAX : bytes;
}

void *malloc(size_t size) { return pinfold_malloc_allocate(size, cache, CALLER); }

void free(void *block) { pinfold_malloc_free(block, cache, CALLER); }

void *calloc(size_t count, size_t size) {
    return pinfold_malloc_zeroed(product(count, size), cache, CALLER);
}

void *realloc(void *block, size_t size) {
    return pinfold_malloc_resize(block, size, cache, CALLER);
}

/* Through realloc, as glibc's goes: a program that defines its own seldom defines this too. */
void *reallocarray(void *block, size_t count, size_t size) {
    return realloc(block, product(count, size));
}

/* These two round an alignment up to a power of two, as glibc's memalign does. So did its
 * aligned_alloc before 2.38; since then that one fails with EINVAL. */
void *memalign(size_t alignment, size_t size) {
    return pinfold_malloc_aligned(alignment, size, cache, CALLER);
}

void *aligned_alloc(size_t alignment, size_t size) {
    return pinfold_malloc_aligned(alignment, size, cache, CALLER);
}

int posix_memalign(void **result, size_t alignment, size_t size) {
    if (alignment < sizeof(void *) || (alignment & (alignment - 1)) != 0) return EINVAL;
    void *block = pinfold_malloc_aligned(alignment, size, cache, CALLER);
    if (!block) return ENOMEM;
    *result = block;
    return 0;
}

void *valloc(size_t size) { return pinfold_malloc_aligned(getpagesize(), size, cache, CALLER); }

void *pvalloc(size_t size) {
    size_t page = getpagesize(), pages = size / page + (size % page != 0);
    return pinfold_malloc_aligned(page, product(pages, page), cache, CALLER);
}

size_t malloc_usable_size(void *block) { return pinfold_malloc_size(block); }

int malloc_trim(size_t pad) {
    (void)pad;
    return pinfold_malloc_trim(cache);
}

/* A program that wraps malloc may reach the real one by these names. */
#pragma GCC diagnostic ignored "-Wpragmas"
#pragma GCC diagnostic ignored "-Wunknown-warning-option"
#pragma GCC diagnostic ignored "-Wmissing-attributes"
#define SECOND_NAME(name) extern __typeof__(name) __libc_##name __attribute__((alias(#name)))
SECOND_NAME(malloc);
SECOND_NAME(free);
SECOND_NAME(calloc);
SECOND_NAME(realloc);
SECOND_NAME(memalign);
SECOND_NAME(valloc);
SECOND_NAME(pvalloc);

/* See src/os/sanitizer.rs. The first call of malloc is too early to print anything. */
__attribute__((weak)) void *__interceptor_malloc(size_t size);

__attribute__((constructor)) static void explain_sanitizer(void) {
    if (__interceptor_malloc)
        fputs("pinfold: malloc is not replaced, since the sanitizer has its own\n", stderr);
}
