/* pinfold: a garbage collector for C, C++ and any FFI.
 *
 * Generated from the library's sources by `make header`.
 *
 * Any thread may call anything here, with no set-up, but not from a signal handler. A call that
 * fails returns null, zero or -1, changes nothing, and leaves a reason for gc_last_error.
 */
#ifndef PINFOLD_H
#define PINFOLD_H

#include <stddef.h>
#include <stdint.h>

// The release that this header is from; `gc_version` gives the library's.
#define PINFOLD_VERSION_MAJOR 1
#define PINFOLD_VERSION_MINOR 0

// For `gc_layout.flags`: an object is written only until it is first stored or shared. It may
// then exist at two addresses, unless it is hashed, pinned, weakly held or finalizable.
#define PINFOLD_IMMUTABLE 1

// For `gc_register_precise_roots`: the slots hold values, not plain pointers.
#define PINFOLD_VALUES 2

// For `gc_set_finalizer`: it runs before the finalizers of the objects that this one reaches.
// Cycles of such objects are reported, and never finalized.
#define PINFOLD_ORDERED 4

// For `gc_set_finalizer`: it waits for `gc_run_finalizers`, and does not run on the library's
// thread.
#define PINFOLD_QUEUED 8

// What trace and root callbacks report slots to. It is valid during the callback.
typedef struct gc_visitor gc_visitor;

// A type of tagged objects. Zero is none.
typedef uint64_t gc_type;

// Calls `gc_visit` or `gc_visit_value` for each slot of `object` that holds a reference now. It
// may run on any thread while the others are stopped, so it must not lock, allocate, follow the
// references, or call anything else here but `gc_array_length`. A new object is all zeroes.
typedef void (*gc_trace_fn)(void *object, struct gc_visitor *visitor);

// Any layout: a fixed part, and for an array the elements after it. Unused members are zero.
typedef struct gc_layout {
    // `sizeof(gc_layout)`
    size_t struct_size;
    const char *name;
    // Of the fixed part. Elements start at this offset.
    size_t size;
    // A power of two up to 4096; zero for 8.
    size_t alignment;
    uint64_t flags;
    const size_t *pointer_offsets;
    size_t pointer_count;
    // Fields that hold values; see `gc_define_values`.
    const size_t *value_offsets;
    size_t value_count;
    // Zero for a struct.
    size_t element_size;
    const size_t *element_pointer_offsets;
    size_t element_pointer_count;
    const size_t *element_value_offsets;
    size_t element_value_count;
    // In place of all offsets, for unions. A thread can be stopped at any instruction, so change
    // a union in this order: zero the payload, set the tag, and store with `gc_write`.
    gc_trace_fn trace;
} gc_layout;

// Calls `gc_visit` or `gc_visit_value` for each root, under the same rules as a `gc_trace_fn`.
typedef void (*gc_roots_fn)(void *data, struct gc_visitor *visitor);

// Holds an object and follows it when it moves. Zero is none.
typedef uint64_t gc_handle;

// Runs once, with the world running, after `object` has become unreachable. It may revive it.
typedef void (*gc_finalizer_fn)(void *object, void *data);

// A registered stack. Zero stands for the calling thread's own.
typedef uint64_t gc_fiber;

// Totals since the process began, and sizes now.
typedef struct gc_stats {
    // `sizeof(gc_stats)`
    size_t struct_size;
    // Pauses of any kind. Private collections are none.
    uint64_t collections;
    uint64_t minor_collections;
    // Of everything, in one pause.
    uint64_t major_collections;
    uint64_t private_collections;
    uint64_t partition_collections;
    uint64_t concurrent_cycles;
    uint64_t compaction_steps;
    // Counted as threads take blocks, so a little ahead of what they have used.
    uint64_t allocated_bytes;
    uint64_t copied_bytes;
    // Of the copied bytes, those that went to the old generation.
    uint64_t promoted_bytes;
    // Made shared where they lay in a private nursery.
    uint64_t published_bytes;
    // Summed over all collections.
    uint64_t pinned_objects;
    // As the last collection of the old generation found, with the records of the fibers.
    uint64_t live_bytes;
    // In blocks that are not free.
    uint64_t used_bytes;
    // The heap and the collector's tables.
    uint64_t resident_bytes;
    uint64_t peak_resident_bytes;
    // Holes between old tagged objects.
    uint64_t fragmented_bytes;
    uint64_t nursery_bytes;
    // The most that `used_bytes` may be.
    uint64_t limit_bytes;
    uint64_t total_pause_ns;
    uint64_t longest_pause_ns;
    // In major and partition collections.
    uint64_t old_pause_ns;
    // The program's threads that the collector knows.
    uint64_t threads;
    // Threads that a collection can use, the collecting one included.
    uint64_t workers;
} gc_stats;

// Where the words that the inline paths use lie, as offsets from `%fs`. They are the same in every
// thread, for the life of the process.
typedef struct gc_fast_paths {
    // `sizeof(gc_fast_paths)`
    size_t struct_size;
    ptrdiff_t cursor;
    ptrdiff_t limit;
    ptrdiff_t window_start;
    ptrdiff_t window_size;
} gc_fast_paths;

// One row of a census. `type` is 0 for the rows "(untyped)" and "(atomic)". `bytes` counts headers
// and rounding too. The name stays valid for good.
typedef void (*gc_census_fn)(void *data,
                             gc_type type,
                             const char *name,
                             size_t objects,
                             size_t bytes);

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Allocates an untyped object: zeroed, 16-aligned, scanned conservatively and never moved.
// It takes plain stores.
void *gc_alloc(size_t size);

// Allocates an untyped object that is never scanned. Like `malloc`'s, it is not zeroed.
void *gc_alloc_atomic(size_t size);

// `gc_alloc` with an alignment, which is a power of two.
void *gc_alloc_aligned(size_t alignment, size_t size);

// `gc_alloc_atomic` with an alignment, which is a power of two.
void *gc_alloc_atomic_aligned(size_t alignment, size_t size);

// Returns an untyped object of `size` bytes, of the same sort and with the contents of `object`:
// perhaps `object` itself. Nothing is freed, and on failure `object` is unchanged. A null
// `object` makes it `gc_alloc`.
void *gc_realloc(void *object, size_t size);

// The bytes of an object that the program may use: at least as many as it asked for.
size_t gc_size(const void *object);

// Defines a struct of `size` bytes with pointers at the given offsets. The arguments are copied.
gc_type gc_define_struct(const char *name,
                         size_t size,
                         const size_t *pointer_offsets,
                         size_t count);

// Defines an array whose elements each have pointers at the given offsets.
gc_type gc_define_array(const char *name,
                        size_t element_size,
                        const size_t *pointer_offsets,
                        size_t count);

// Defines a type from a layout, which is copied.
gc_type gc_define_layout(const struct gc_layout *layout);

// Declares, once for the process, how a value tells a pointer from an immediate: it is a pointer
// if its bits under `tag_mask` are one of `pointer_tags`, and its address is the other bits. The
// mask may use the low 3 and the top 17 bits. Such words then count in ambiguous memory too.
int gc_define_values(uint64_t tag_mask, const uint64_t *pointer_tags, size_t count);

// Promises that, of tagged objects, the field at `offset` holds only these types. For an array,
// give the offset in its first element. Calls for one field add up, and a field with none can hold
// any type. Types that most of the heap cannot reach are then collected without tracing it.
int gc_declare_field(gc_type type, size_t offset, const gc_type *targets, size_t count);

// The type of a tagged object; zero for an untyped one.
gc_type gc_type_of(const void *object);

// The name that a type was defined with.
const char *gc_type_name(gc_type type);

// In a callback: `slot` holds a pointer, which may be updated.
void gc_visit(struct gc_visitor *visitor, void *slot);

// In a callback: `slot` holds a value, which may be updated.
void gc_visit_value(struct gc_visitor *visitor, void *slot);

// Allocates a tagged struct: zeroed, scanned precisely, and free to move. Until it is first
// stored anywhere, its fields also take plain stores.
void *gc_new(gc_type type);

// Allocates a tagged array. Its pointers are always stored with `gc_write`.
void *gc_new_array(gc_type type, size_t length);

// The length of a tagged array; zero for a tagged struct.
size_t gc_array_length(const void *array);

// Returns a new array of the same type, with the fixed part and as many of the elements as fit.
void *gc_resize_array(void *array, size_t length);

// A hash that stays the same for the object's whole life, moved or not.
size_t gc_hash(void *object);

// Keeps `object` alive and in place up to here, for code that uses it only through pointers that
// the collector cannot see: hidden ones, or ones that an optimiser has moved outside the object.
void gc_keep_alive(const void *object);

// Stores `value` into `slot`, a pointer field of `object`, with the barrier. The value is null,
// the start of a collected object, or an address outside the heap. `object` may be any address
// inside the object. It is harmless on untyped objects, and on memory outside the heap.
void gc_write(void *object, void *slot, void *value);

// `gc_write` for a field that holds a value.
void gc_write_value(void *object, void *slot, uint64_t value);

// `memmove` into `object`, with the barrier for every field that it covers.
int gc_write_range(void *object, void *destination, const void *source, size_t size);

// Loads the pointer or value in `slot` of `object`, and has the open scope hold it. A host that
// cannot keep the word where the collector sees it must load fields this way.
void *gc_read(void *object, const void *slot);

// Gives the calling thread a nursery that it collects alone, or takes it away. While it has one,
// its new tagged objects are private: before a plain store of one anywhere but in the thread's
// own stack, thread-locals, precise roots or a new struct, call `gc_share`.
int gc_private_nursery(int enable);

// Makes an object and all that it reaches fit for other threads, and returns the pointer to hand
// them. That is `object` itself, unless it is immutable.
void *gc_share(void *object);

// Has memory outside the heap scanned conservatively, until it is unregistered.
int gc_register_roots(void *start, size_t size);

// Undoes one `gc_register_roots` with the same arguments.
int gc_unregister_roots(void *start, size_t size);

// Makes `count` slots outside the heap precise roots: they take plain stores, pin nothing, and
// are updated when their objects move. Each must be valid at every instant, as a field is.
int gc_register_precise_roots(void *slots, size_t count, uint64_t flags);

// Undoes `gc_register_precise_roots`.
int gc_unregister_precise_roots(void *slots);

// Has every collection ask `callback` for precise roots. `data` is not itself a root.
int gc_register_root_callback(gc_roots_fn callback, void *data);

// Undoes `gc_register_root_callback`.
int gc_unregister_root_callback(gc_roots_fn callback, void *data);

// Keeps an object alive and in place until as many calls of `gc_unpin`.
int gc_pin(void *object);

// Undoes one `gc_pin`.
int gc_unpin(void *object);

// Makes a handle, which keeps `object` alive and lets it move. The object may be null.
gc_handle gc_handle_new(void *object);

// Where the handle's object is now.
void *gc_handle_get(gc_handle handle);

// Frees a handle. Zero is ignored.
void gc_handle_free(gc_handle handle);

// Opens a scope. Every object that a call returns to this thread then stays alive and in place
// until the scope is closed. Scopes nest.
int gc_scope_open(void);

// Closes the calling thread's innermost scope.
int gc_scope_close(void);

// Makes a weak reference, itself a tagged object. It is cleared once `target` is unreachable,
// before any finalizer runs.
void *gc_weak_new(void *target);

// Makes a weak reference that is cleared only when no finalizer can revive `target` any more.
void *gc_weak_new_long(void *target);

// The target of a weak reference; null once it has been cleared.
void *gc_weak_get(void *weak);

// Makes an ephemeron, a tagged object that holds `value` only while something else holds `key`.
void *gc_ephemeron_new(void *key, void *value);

// The key of an ephemeron; null once it has died.
void *gc_ephemeron_key(void *ephemeron);

// The value of an ephemeron; null once its key has died.
void *gc_ephemeron_value(void *ephemeron);

// Sets or replaces an object's finalizer; a null one removes it. `data` is an ambiguous root until
// the finalizer has run. Finalizers do not run at exit.
int gc_set_finalizer(void *object, gc_finalizer_fn finalizer, void *data, uint64_t flags);

// Runs every finalizer that is due, waits for any that the library's thread has in hand, and
// returns how many it ran. Inside a finalizer it does nothing.
size_t gc_run_finalizers(void);

// Registers a stack, which may be a `gc_alloc_atomic` object. `argument` is an ambiguous root
// until the fiber first switches away.
gc_fiber gc_fiber_new(void *stack, size_t size, void *argument);

// Saves the registers and calls `jump(data)`, which switches to the stack of `to`, by
// `swapcontext` or by hand. Returns when this stack is resumed, on whatever thread. A fiber that
// ends may leave without this call, for a stack that was suspended by it.
int gc_fiber_switch(gc_fiber to, void (*jump)(void *data), void *data);

// Has a suspended fiber's stack traced only while `owner` lives, and frees the fiber when that
// dies. A finalizer that releases the stack's memory must call `gc_fiber_free` first. A null
// `owner` makes the stack a root again.
int gc_fiber_set_owner(gc_fiber fiber, void *owner);

// Forgets a fiber, whose stack may then be released.
int gc_fiber_free(gc_fiber fiber);

// Why the calling thread's last failed call failed; empty if none has. It begins with
// "out of memory" if that is the cause, and otherwise the wording may change.
const char *gc_last_error(void);

// The library's version, such as "1.2.3".
const char *gc_version(void);

// A full collection, which also compacts and gives memory back. Returns when it is complete.
void gc_collect(void);

// A collection of the young objects alone.
void gc_collect_minor(void);

// Counts memory that objects hold outside the heap towards the next collection. Give a negative
// number when it is released.
void gc_charge(ptrdiff_t bytes);

// Holds off all collections but those that the program asks for, until as many calls of
// `gc_enable`. The heap grows meanwhile.
void gc_disable(void);

// Undoes one `gc_disable`.
int gc_enable(void);

// Offers about this much time for work that would interrupt the program later. Returns 1 if there
// is more such work, and 0 if not.
int gc_idle(uint64_t microseconds);

// Fills in `stats`, whose `struct_size` the caller has set.
int gc_get_stats(struct gc_stats *stats);

// Fills in `paths`, whose `struct_size` the caller has set, for a JIT that emits the inline paths.
int gc_get_fast_paths(struct gc_fast_paths *paths);

// Counts the reachable objects by type, and calls `row` for each type that has any, the most bytes
// first. The world is running again by then. Nothing is collected or moved. 0 on success.
int gc_census(gc_census_fn row, void *data);

// The census as a table for people to read, in a collected string. Null on failure.
const char *gc_census_text(void);

// Says, in a collected string for people to read, what keeps alive the object that `address`
// points into: a root, and the path from it. Stacks are named only if no other root leads there.
// Nothing is collected or moved. Null on failure.
const char *gc_why_alive(const void *address);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

/* The inline paths. Define PINFOLD_NO_INLINE to call the library for everything.
 *
 * They use four thread-local words: at 0 the cursor and at 8 the limit of a zeroed buffer, and at
 * 16 the start and at 24 the size of a window of objects whose stores need no barrier. A thread may
 * be stopped at any instruction here. Every access goes through %fs afresh, so that a fiber may
 * resume on another thread.
 *
 * A gc_type's top 16 bits are the complement of a size, and a struct's gc_type is its header. For
 * an array that size is 0x8000 plus the fixed part, rounding included, and the next 16 bits are
 * the element size; in its header they are the whole size and the length.
 */
#if defined(__GNUC__) && defined(__x86_64__) && !defined(PINFOLD_NO_INLINE)

#define PINFOLD_INLINE static inline __attribute__((always_inline, unused))

PINFOLD_INLINE uintptr_t pinfold_locals(void) {
    uintptr_t offset;
    __asm__("{movq pinfold_thread@gottpoff(%%rip), %0|"
            "mov %0, QWORD PTR pinfold_thread@gottpoff[rip]}"
            : "=r"(offset));
    return offset;
}

/* Takes size bytes of the buffer: the header first, and the bump last. The prefetch is of what the
 * next refill is likely to zero. */
PINFOLD_INLINE int pinfold_bump(uint64_t header, uintptr_t size, void **object) {
    uintptr_t locals = pinfold_locals(), start;
    int full;
    __asm__ __volatile__("{movq %%fs:(%3), %0|mov %0, QWORD PTR fs:[%3]}\n\t"
                         "{addq %0, %1|add %1, %0}\n\t"
                         "{cmpq %%fs:8(%3), %1|cmp %1, QWORD PTR fs:[%3+8]}"
                         : "=&r"(start), "+&r"(size), "=@cca"(full)
                         : "r"(locals));
    if (__builtin_expect(full, 0)) return 0;
    __asm__ __volatile__("{movq %1, (%0)|mov QWORD PTR [%0], %1}\n\t"
                         "{movq %2, %%fs:(%3)|mov QWORD PTR fs:[%3], %2}\n\t"
                         "{prefetcht1 16384(%0)|prefetcht1 BYTE PTR [%0+16384]}\n\t"
                         "{addq $8, %0|add %0, 8}"
                         : "+&r"(start)
                         : "r"(header), "r"(size), "r"(locals)
                         : "cc");
    if (!start) __builtin_unreachable();
    __builtin_memcpy(object, &start, sizeof start);
    return 1;
}

PINFOLD_INLINE void *pinfold_new(gc_type type) {
    void *object;
    return pinfold_bump(type, ~type >> 48, &object) ? object : gc_new(type);
}

PINFOLD_INLINE void *pinfold_new_array(gc_type type, size_t length) {
    void *object;
    uint64_t size = ((~type >> 48 ^ 0x8000) + length * (type >> 32 & 0xffff)) >> 3 << 3;
    uint64_t header = ~size << 48 | length << 32 | (type & 0xffffffff);
    if (__builtin_expect(length - 1 < 0xfffe, 1) && pinfold_bump(header, size, &object))
        return object;
    return gc_new_array(type, length);
}

PINFOLD_INLINE void pinfold_write_value(void *object, void *slot, uint64_t value) {
    uintptr_t offset;
    int outside;
    __builtin_memcpy(&offset, &object, sizeof offset);
    /* The clobbers order the store after those that filled its value, and before all later ones. */
    __asm__ __volatile__("{subq %%fs:16(%2), %0|sub %0, QWORD PTR fs:[%2+16]}\n\t"
                         "{cmpq %%fs:24(%2), %0|cmp %0, QWORD PTR fs:[%2+24]}"
                         : "+&r"(offset), "=@ccae"(outside)
                         : "r"(pinfold_locals())
                         : "memory");
    if (__builtin_expect(outside, 0)) {
        gc_write_value(object, slot, value);
    } else {
        __builtin_memcpy(slot, &value, sizeof value);
    }
}

PINFOLD_INLINE void pinfold_write(void *object, void *slot, const void *value) {
    uint64_t word;
    __builtin_memcpy(&word, &value, sizeof word);
    pinfold_write_value(object, slot, word);
}

PINFOLD_INLINE size_t pinfold_array_length(const void *array) {
    uint64_t header;
    __asm__ __volatile__("{movq -8(%1), %0|mov %0, QWORD PTR [%1-8]}" : "=r"(header) : "r"(array));
    if (__builtin_expect((header >> 32 & 0xffff) == 0xffff, 0)) return gc_array_length(array);
    return header & 1 ? header >> 32 & 0xffff : 0;
}

PINFOLD_INLINE void pinfold_keep_alive(const void *object) {
    __asm__ __volatile__("" : : "r"(object) : "memory");
}

#undef PINFOLD_INLINE

#define gc_new(...) pinfold_new(__VA_ARGS__)
#define gc_new_array(...) pinfold_new_array(__VA_ARGS__)
#define gc_write(...) pinfold_write(__VA_ARGS__)
#define gc_write_value(...) pinfold_write_value(__VA_ARGS__)
#define gc_array_length(...) pinfold_array_length(__VA_ARGS__)
#define gc_keep_alive(...) pinfold_keep_alive(__VA_ARGS__)

#endif

#endif /* PINFOLD_H */
