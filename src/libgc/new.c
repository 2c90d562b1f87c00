/* libgccpp.a: C++'s global new and delete, as objects that are roots until they are deleted.
 *
 * It is C with the names that a C++ compiler would give, so that building pinfold needs none.
 */
#include <stddef.h>

void *GC_malloc_uncollectable(size_t);
void GC_free(void *);
/* std::__throw_bad_alloc(), which libstdc++ and libc++ both have. */
#define throw_bad_alloc _ZSt17__throw_bad_allocv
_Noreturn void throw_bad_alloc(void);

#define OPERATOR(mangled, function) \
    extern __typeof__(function) mangled __attribute__((alias(#function)))

static void *new_object(size_t size) {
    void *object = GC_malloc_uncollectable(size);
    if (!object)
        throw_bad_alloc();
    return object;
}

static void delete_object(void *object) { GC_free(object); }

static void delete_sized(void *object, size_t size) {
    (void)size;
    GC_free(object);
}

/* Each for one object, and for an array. */
OPERATOR(_Znwm, new_object);
OPERATOR(_Znam, new_object);
OPERATOR(_ZdlPv, delete_object);
OPERATOR(_ZdaPv, delete_object);
OPERATOR(_ZdlPvm, delete_sized);
OPERATOR(_ZdaPvm, delete_sized);
