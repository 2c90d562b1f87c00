/* Allocators that put the elements of standard containers where the collector sees them.
 *
 *   gc_allocator, gc_allocator_ignore_off_page   collected
 *   traceable_allocator                          a root until the container frees it
 */
#ifndef GC_ALLOCATOR_H
#define GC_ALLOCATOR_H

#include "gc.h"

#include <new>

#if defined(GC_NEW_ABORTS_ON_OOM) || !defined(__EXCEPTIONS)
#define GC_ALLOCATOR_THROW_OR_ABORT() GC_abort_on_oom()
#else
#define GC_ALLOCATOR_THROW_OR_ABORT() throw std::bad_alloc()
#endif

/* Arrays of a type that is declared so are not scanned. */
#define GC_DECLARE_PTRFREE(type) \
    template <> struct GC_type_traits<type> { GC_true_type GC_is_ptr_free; }

struct GC_false_type {};
struct GC_true_type {};
template <class T> struct GC_type_traits { GC_false_type GC_is_ptr_free; };

#define PINFOLD_GC_INTEGER(type) GC_DECLARE_PTRFREE(signed type); GC_DECLARE_PTRFREE(unsigned type)
PINFOLD_GC_INTEGER(char);
PINFOLD_GC_INTEGER(short);
PINFOLD_GC_INTEGER(int);
PINFOLD_GC_INTEGER(long);
#undef PINFOLD_GC_INTEGER
GC_DECLARE_PTRFREE(char);
GC_DECLARE_PTRFREE(float);
GC_DECLARE_PTRFREE(double);
GC_DECLARE_PTRFREE(long double);

namespace pinfold_gc {

/* Where memory comes from. pinfold has no use for the promise of "ignore_off_page". */
struct collected {
    static void *take(size_t size, GC_false_type) { return GC_MALLOC(size); }
    static void *take(size_t size, GC_true_type) { return GC_MALLOC_ATOMIC(size); }
};

struct lasting {
    template <class T> static void *take(size_t size, T) { return GC_MALLOC_UNCOLLECTABLE(size); }
};

/* The members that C++98 asks of every allocator, and of one for void. */
template <class T, template <class> class Family> struct allocator_types {
    typedef T value_type;
    typedef T *pointer;
    typedef const T *const_pointer;
    typedef size_t size_type;
    typedef ptrdiff_t difference_type;
    template <class U> struct rebind { typedef Family<U> other; };

    template <class U> friend GC_CONSTEXPR bool operator==(const Family<T> &, const Family<U> &) {
        return true;
    }
    template <class U> friend GC_CONSTEXPR bool operator!=(const Family<T> &, const Family<U> &) {
        return false;
    }
};

template <class T, template <class> class Family, class Source>
struct allocator : allocator_types<T, Family> {
    typedef T &reference;
    typedef const T &const_reference;

    T *allocate(size_t count, const void * = 0) {
        GC_type_traits<T> traits;
        void *memory = 0;
        if (count <= max_size()) memory = Source::take(count * sizeof(T), traits.GC_is_ptr_free);
        if (!memory) GC_ALLOCATOR_THROW_OR_ABORT();
        return static_cast<T *>(memory);
    }
    void deallocate(T *array, size_t) GC_NOEXCEPT { GC_FREE(array); }
    size_t max_size() const GC_NOEXCEPT { return ~size_t(0) / sizeof(T); }

    T *address(T &element) const { return &element; }
    const T *address(const T &element) const { return &element; }
#if __cplusplus < 201103L
    void construct(T *place, const T &value) { ::new (static_cast<void *>(place)) T(value); }
#else
    template <class U, class... Arguments> void construct(U *place, Arguments &&...arguments) {
        ::new ((void *)place) U(static_cast<Arguments &&>(arguments)...);
    }
#endif
    template <class U> void destroy(U *element) { element->~U(); }
};

template <template <class> class Family, class Source>
struct allocator<void, Family, Source> : allocator_types<void, Family> {};

} /* namespace pinfold_gc */

/* The base names the template in full, since within the class its own name is a type. */
#define PINFOLD_GC_ALLOCATOR(name, source) \
    template <class T> class name : public pinfold_gc::allocator<T, ::name, pinfold_gc::source> { \
    public: \
        GC_CONSTEXPR name() GC_NOEXCEPT {} \
        template <class U> GC_CONSTEXPR name(const name<U> &) GC_NOEXCEPT {} \
    }
PINFOLD_GC_ALLOCATOR(gc_allocator, collected);
PINFOLD_GC_ALLOCATOR(gc_allocator_ignore_off_page, collected);
PINFOLD_GC_ALLOCATOR(traceable_allocator, lasting);
#undef PINFOLD_GC_ALLOCATOR

#endif
