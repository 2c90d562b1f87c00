/* Collected objects in C++.
 *
 *   class A : public gc {};           new A is collected
 *   class B : public gc_cleanup {};   so is new B, and its destructor runs when it dies
 *   new (UseGC) T                     any type; a cleanup function and its data may follow
 *   new (PointerFreeGC) T             collected, and not scanned
 *   new (NoGC) T                      a root until it is deleted
 *
 * With -lgccpp every other "new" is as with NoGC. GC_NAMESPACE puts the names in "boehmgc".
 */
#ifndef GC_CPP_H
#define GC_CPP_H

#include "gc.h"

#include <new>

#if defined(GC_NEW_ABORTS_ON_OOM) || !defined(__EXCEPTIONS)
#define GC_OP_NEW_OOM_CHECK(object) ((object) ? (void)0 : GC_abort_on_oom())
#else
#define GC_OP_NEW_OOM_CHECK(object) ((object) ? (void)0 : throw std::bad_alloc())
#endif

#define GC_cdecl
#define GC_PLACEMENT_DELETE
#if !defined(GC_OPERATOR_NEW_ARRAY) && !defined(GC_NO_OPERATOR_NEW_ARRAY)
#define GC_OPERATOR_NEW_ARRAY
#endif
#if __cplusplus < 201103L
#define GC_DECL_NEW_THROW throw(std::bad_alloc)
#else
#define GC_DECL_NEW_THROW
#endif

#ifdef GC_NAMESPACE
#define GC_NS_QUALIFY(name) boehmgc::name
namespace boehmgc {
#else
#define GC_NS_QUALIFY(name) name
#endif

enum GCPlacement {
    UseGC = 0,
    NoGC = 1,
    PointerFreeGC = 2
#ifdef GC_ATOMIC_UNCOLLECTABLE
    , PointerFreeNoGC = 3
#endif
/* X11 has a type of this name. */
#ifndef GC_NAME_CONFLICT
    , GC = UseGC
#endif
};

extern "C" {
typedef void (*GCCleanUpFunc)(void *object, void *data);
}

inline void *pinfold_gc_place(size_t size, int placement) {
    void *object = placement == UseGC           ? GC_MALLOC(size)
                   : placement == PointerFreeGC ? GC_MALLOC_ATOMIC(size)
                   : placement == NoGC          ? GC_MALLOC_UNCOLLECTABLE(size)
                                                : GC_MALLOC_ATOMIC_UNCOLLECTABLE(size);
    GC_OP_NEW_OOM_CHECK(object);
    return object;
}

/* Each "delete" with a second argument undoes its "new" when a constructor throws. */
#define PINFOLD_GC_OPERATORS(New, Delete) \
    void *operator New(size_t size) { return pinfold_gc_place(size, UseGC); } \
    void *operator New(size_t size, GCPlacement where) { return pinfold_gc_place(size, where); } \
    void *operator New(size_t, void *place) GC_NOEXCEPT { return place; } \
    void operator Delete(void *object) GC_NOEXCEPT { GC_FREE(object); } \
    void operator Delete(void *object, GCPlacement) GC_NOEXCEPT { GC_FREE(object); } \
    void operator Delete(void *, void *) GC_NOEXCEPT {}

class gc {
public:
    PINFOLD_GC_OPERATORS(new, delete)
#ifdef GC_OPERATOR_NEW_ARRAY
    PINFOLD_GC_OPERATORS(new[], delete[])
#endif
};
#undef PINFOLD_GC_OPERATORS

class gc_cleanup : virtual public gc {
public:
    /* It may lie within a larger object, or on a stack. The first finalizer of an object stays. */
    gc_cleanup() {
        char *whole = static_cast<char *>(GC_base(this));
        if (!whole) return;
        GC_finalization_proc earlier = 0;
        void *data = reinterpret_cast<void *>(reinterpret_cast<char *>(this) - whole);
        GC_register_finalizer_ignore_self(whole, destroy_part, data, &earlier, &data);
        if (earlier) GC_register_finalizer_ignore_self(whole, earlier, data, 0, 0);
    }

    virtual ~gc_cleanup() {
        if (void *whole = GC_base(this)) GC_register_finalizer_ignore_self(whole, 0, 0, 0, 0);
    }

private:
    static void destroy_part(void *whole, void *offset) {
        void *part = static_cast<char *>(whole) + reinterpret_cast<size_t>(offset);
        static_cast<gc_cleanup *>(part)->~gc_cleanup();
    }
};

#ifdef GC_NAMESPACE
}
#endif

inline void *operator new(size_t size, GC_NS_QUALIFY(GCPlacement) where,
                          GC_NS_QUALIFY(GCCleanUpFunc) cleanup = 0, void *data = 0) {
    void *object = GC_NS_QUALIFY(pinfold_gc_place)(size, where);
    if (cleanup && where == GC_NS_QUALIFY(UseGC))
        GC_REGISTER_FINALIZER_IGNORE_SELF(object, cleanup, data, 0, 0);
    return object;
}

inline void operator delete(void *object, GC_NS_QUALIFY(GCPlacement),
                            GC_NS_QUALIFY(GCCleanUpFunc) cleanup, void *) GC_NOEXCEPT {
    if (cleanup) GC_REGISTER_FINALIZER_IGNORE_SELF(object, 0, 0, 0, 0);
    GC_FREE(object);
}

#ifdef GC_OPERATOR_NEW_ARRAY
inline void *operator new[](size_t size, GC_NS_QUALIFY(GCPlacement) where,
                            GC_NS_QUALIFY(GCCleanUpFunc) cleanup = 0, void *data = 0) {
    return operator new(size, where, cleanup, data);
}
#endif

#endif
