/* A use of each macro of Boehm's interface whose code is fixed. It is only compiled. */
#include <gc.h>
#include <gc/gc_gcj.h>
#include <gc/gc_inline.h>
#include <gc/gc_mark.h>
#include <gc/gc_typed.h>
#include <gc/javaxfc.h>

struct wide {
    void *words[70], *last;
};

#define USE(name, expression) \
    GC_word name(void *p, void **slot, size_t n, int *cursor, GC_finalization_proc proc) { \
        return (GC_word)(expression) + (GC_word)cursor; \
    }
#define DO(name, statement) USE(name, __extension__({ statement; 0; }))

DO(init, GC_INIT())
USE(normal, GC_MALLOC(n + 1))
USE(atomic, GC_MALLOC_ATOMIC(n + 1))
USE(lasting, GC_MALLOC_UNCOLLECTABLE(n))
USE(atomic_lasting, GC_MALLOC_ATOMIC_UNCOLLECTABLE(n))
USE(large, GC_MALLOC_IGNORE_OFF_PAGE(n))
USE(atomic_large, GC_MALLOC_ATOMIC_IGNORE_OFF_PAGE(n))
USE(stubborn, GC_MALLOC_STUBBORN(n))
USE(resized, GC_REALLOC(p, n))
USE(text, GC_STRDUP(p))
USE(part_of_text, GC_STRNDUP(p, n))
USE(one, GC_NEW(struct wide))
USE(one_atomic, GC_NEW_ATOMIC(double))
USE(one_lasting, GC_NEW_UNCOLLECTABLE(int))
USE(one_stubborn, GC_NEW_STUBBORN(int))
USE(of_a_kind, GC_GENERIC_OR_SPECIAL_MALLOC(n, 3))
USE(typed, GC_MALLOC_EXPLICITLY_TYPED(n, 5))
USE(typed_array, GC_CALLOC_EXPLICITLY_TYPED(n + 1, n + 2, 5))
USE(with_methods, GC_GCJ_MALLOC(n, p))
USE(large_with_methods, GC_GCJ_MALLOC_IGNORE_OFF_PAGE(n, p))
USE(global, GC_malloc_kind_global(n, GC_I_NORMAL))
DO(freed, GC_FREE(p))
DO(changing, GC_CHANGE_STUBBORN(p); GC_END_STUBBORN_CHANGE(p))
DO(stored, GC_PTR_STORE(slot, p); GC_PTR_STORE_AND_DIRTY(slot + 1, p))
DO(displaced, GC_REGISTER_DISPLACEMENT(n))
DO(ordered, GC_REGISTER_FINALIZER(p, proc, cursor, 0, slot))
DO(not_by_itself, GC_REGISTER_FINALIZER_IGNORE_SELF(p, proc, cursor, 0, slot))
DO(unordered, GC_REGISTER_FINALIZER_NO_ORDER(p, proc, cursor, 0, slot))
DO(unreachable, GC_REGISTER_FINALIZER_UNREACHABLE(p, proc, cursor, 0, slot))
USE(short_link, GC_GENERAL_REGISTER_DISAPPEARING_LINK(slot, p))
USE(long_link, GC_REGISTER_LONG_LINK(slot, p))
USE(hidden, GC_HIDE_POINTER(cursor + 1))
USE(revealed, GC_REVEAL_POINTER(n + 1))
USE(next, GC_NEXT(cursor + 2))
USE(added, GC_PTR_ADD(cursor, n + 1))
USE(advanced, GC_PRE_INCR(cursor, n + 1))
DO(stepped, *GC_POST_INCR(cursor) = 1)
DO(stepped_back, *GC_POST_DECR(cursor) = 1)
DO(locked, GC_alloc_lock(); GC_alloc_unlock())
USE(procedure, GC_MAKE_PROC(3, 1 | 1000))
USE(marked, GC_MARK_AND_PUSH(p, (struct GC_ms_entry *)cursor, (struct GC_ms_entry *)n, slot))
USE(from_base, GC_USR_PTR_FROM_BASE(p))
USE(bit, GC_get_bit((GC_word *)p, n + 1))
DO(set_bit, GC_set_bit((GC_word *)p, n + 1))
USE(layout, GC_WORD_OFFSET(struct wide, last) << 16 | GC_WORD_LEN(struct wide))
USE(bitmap_size, GC_BITMAP_SIZE(struct wide))
USE(granules, GC_WORDS_TO_WHOLE_GRANULES(n + 2) + GC_WORDS_TO_GRANULES(n + 4))
USE(bytes, GC_RAW_BYTES_FROM_INDEX(n + 1))
USE(compiler, GC_GNUC_PREREQ(4, 1) + 2 * GC_GNUC_PREREQ(99, 0))

#ifdef GC_THREADS
void (*const redirected[])() = {
    (void (*)())pthread_create, (void (*)())pthread_join, (void (*)())pthread_detach,
    (void (*)())pthread_cancel, (void (*)())pthread_exit, (void (*)())pthread_sigmask,
    (void (*)())dlopen,
};
#endif
