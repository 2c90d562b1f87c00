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
#define PINFOLD_VERSION_MINOR 1

// For `gc_layout.flags`: an object is written only until it is first stored or shared. It may
// then exist at two addresses, unless it is hashed, pinned, weakly held or finalizable.
#define PINFOLD_IMMUTABLE 1

// For `gc_field.kind`: null, the start of a collected object, or an address outside the heap.
#define PINFOLD_FIELD_POINTER 1

// For `gc_field.kind`: a value; see `gc_define_values`.
#define PINFOLD_FIELD_VALUE 2

// For `gc_field.kind`: a pointer that may also point at any byte inside an object, its own
// included, but not past its end. It keeps the object alive, and follows it when it moves.
#define PINFOLD_FIELD_INTERIOR 3

// For `gc_field.kind`: a pointer that does not keep its target alive. Once that is unreachable,
// and before any finalizer runs, the field is set to `gc_field.cleared`. It is loaded plainly, and
// stored like any other.
#define PINFOLD_FIELD_WEAK 4

// For `gc_field.kind`: the same for a value. An immediate is never cleared.
#define PINFOLD_FIELD_WEAK_VALUE 5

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

// A layout by offsets: a fixed part, and for an array the elements after it. Unused members are zero.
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
    // a union in this order: zero the payload; set the tag with a release store; store the payload
    // with `gc_write`, or with a release store if it is no pointer. Plain stores keep no order.
    gc_trace_fn trace;
} gc_layout;

// `count` fields of one kind, `stride` bytes apart. With a count of zero the entry is ignored.
typedef struct gc_field {
    uint64_t kind;
    // From the object's start. For a field of the elements, that in the first one.
    size_t offset;
    size_t count;
    size_t stride;
    // What a weak field holds once its target has died: anything but a pointer into the heap.
    // Zero for the other kinds.
    uint64_t cleared;
} gc_field;

// Calls `gc_visit` or `gc_visit_value` for each root, under the same rules as a `gc_trace_fn`.
typedef void (*gc_roots_fn)(void *data, struct gc_visitor *visitor);

// Holds an object and follows it when it moves. Zero is none.
typedef uint64_t gc_handle;

// Runs once, with the world running, after `object` has become unreachable. It may revive it.
typedef void (*gc_finalizer_fn)(void *object, void *data);

// A registered stack. Zero stands for the calling thread's own.
typedef uint64_t gc_fiber;

// A part of the heap with a count and a limit of its own. Zero is the default region. One that has
// been closed is never given out again.
typedef uint64_t gc_region;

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
    // The heap and the collector's tables, as the kernel counts them.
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

// Where the words that the inline paths use lie, as offsets from the thread pointer: `%fs` or
// `tpidr_el0`. They are the same in every thread, for the life of the process.
typedef struct gc_fast_paths {
    // `sizeof(gc_fast_paths)`
    size_t struct_size;
    ptrdiff_t cursor;
    ptrdiff_t limit;
    ptrdiff_t window_start;
    ptrdiff_t window_size;
    // The table that tells which values need no barrier.
    ptrdiff_t states;
} gc_fast_paths;

// Runs on the thread that collects, while the others run. No collection can begin meanwhile:
// allocation takes what room there is, and a request for one does nothing. It must return, and
// must not fork, switch fibers, or wait for a thread that may allocate.
typedef void (*gc_collection_fn)(void *data);

// Runs on a thread whose call has found no room for `size` bytes, even by collecting; the size is
// zero for an entry of a table. It may call anything, and must return on the same thread: 0 to
// let the call fail, or else to have it try again. It is not called for its own failures.
typedef int (*gc_out_of_memory_fn)(void *data, size_t size);

// Is given one object of a walk, which stays in place meanwhile. It may call anything, and must
// return on the same thread: 0 to go on, or else to end the walk.
typedef int (*gc_walk_fn)(void *data, void *object);

// One row of a census. `type` is 0 for the rows "(untyped)" and "(atomic)". `bytes` counts headers
// and rounding too. The name stays valid for good.
typedef void (*gc_census_fn)(void *data,
                             gc_type type,
                             const char *name,
                             size_t objects,
                             size_t bytes);

// One call in a runtime's own language. `file` may be null, and `line` zero.
typedef struct gc_profile_frame {
    // The name that the profile shows.
    const char *function;
    // The source that the function is in.
    const char *file;
    // The line that is running.
    uint32_t line;
} gc_profile_frame;

// Fills in up to `most` frames of the calling thread, innermost first, and returns how many. It
// runs inside an allocation that is sampled, and the strings must last until that returns. It
// must not allocate collected objects, or take a lock that is held while the program allocates.
typedef size_t (*gc_profile_frames_fn)(void *data, struct gc_profile_frame *frames, size_t most);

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

// `gc_realloc`, but if the result is another object, `object` is freed as by `gc_free`. A size of
// zero is a size like any other.
void *gc_realloc_free(void *object, size_t size);

// Frees an untyped object at once; null is ignored. First remove its finalizer, pins and handles,
// and what points at it weakly. Anything but an untyped object is left alone, with a reason for
// `gc_last_error`.
void gc_free(void *untyped);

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

// Defines a type from its fields, which are copied. `PINFOLD_STRUCT` and the macros beside it call
// this with what they work out from the members' names. `size`, `element_size`, `alignment` and
// `flags` are as in a `gc_layout`.
gc_type gc_define_fields(const char *name,
                         size_t size,
                         size_t element_size,
                         size_t alignment,
                         uint64_t flags,
                         const struct gc_field *fields,
                         size_t count);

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

// Makes a handle, which keeps `object` alive and lets it move. The object may be null, or a
// value cast to a pointer.
gc_handle gc_handle_new(void *object);

// Where the handle's object is now. A value keeps its tag.
void *gc_handle_get(gc_handle handle);

// Frees a handle. Zero is ignored.
void gc_handle_free(gc_handle handle);

// Opens a scope. Every object that a call returns to this thread then stays alive and in place
// until the scope is closed. Scopes nest.
int gc_scope_open(void);

// Closes the calling thread's innermost scope.
int gc_scope_close(void);

// Makes a weak reference, itself a tagged object. It is cleared once `target` is unreachable,
// before any finalizer runs. The target may be a value cast to a pointer; an immediate stays.
void *gc_weak_new(void *target);

// Makes a weak reference that is cleared only when no finalizer can revive `target` any more.
void *gc_weak_new_long(void *target);

// The target of a weak reference; null once it has been cleared.
void *gc_weak_get(void *weak);

// Makes an ephemeron, a tagged object that holds `value` only while something else holds `key`.
// Either may be a value cast to a pointer. A key that is an immediate never dies.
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

// While this is on, the threads that the calling thread starts, itself or through a library, are
// neither stopped nor scanned, and nor are those that they start. Each is like any other from its
// first call of a function here. Returns whether it was on before.
int gc_leave_new_threads_alone(int enable);

// Returns `work(argument)`, which no collection interrupts or waits for. What the callers hold,
// and `argument`, stay alive and in place; `work` may use their bytes, but must neither load nor
// store pointers to collected objects. From its first call of a function here, the thread is
// interrupted and scanned as usual.
void *gc_blocking(void *(*work)(void *argument), void *argument);

// Makes a region, or returns 0. The name is copied. Allocations in it give null rather than take it
// past `limit` bytes, and a limit of 0 is none. Up to 65535 can be open at once.
gc_region gc_region_new(const char *name, size_t limit);

// Makes `region` the one that the calling thread allocates in, and returns the one before. If it
// is not open, the thread goes to the default region, with a reason for `gc_last_error`.
gc_region gc_region_enter(gc_region region);

// The region of the object that `address` points into.
gc_region gc_region_of(const void *address);

// The bytes of a region's objects, with headers and rounding. Dead ones count until a collection
// has reclaimed them. It collects nothing, and takes next to no time.
size_t gc_region_bytes(gc_region region);

// Reclaims what is dead in a region, and runs those objects' finalizers on the calling thread. What
// is still reachable goes to the default region, and so does any thread that is in it. Returns the
// bytes that were still reachable, or -1.
ptrdiff_t gc_region_close(gc_region region);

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

// Bounds the collector's memory as `PINFOLD_MAX_HEAP` does; zero restores the bound that it began
// with. If more is in use it collects, and it fails if that is not enough.
int gc_set_heap_limit(size_t bytes);

// Sets the goal for pauses as `PINFOLD_PAUSE_MS` does. With zero, throughput comes first.
void gc_set_pause_goal(uint64_t microseconds);

// Offers about this much time for work that would interrupt the program later. Returns 1 if there
// is more such work, and 0 if not.
int gc_idle(uint64_t microseconds);

// Fills in `stats`, whose `struct_size` the caller has set.
int gc_get_stats(struct gc_stats *stats);

// Fills in `paths`, whose `struct_size` the caller has set, for a JIT that emits the inline paths.
int gc_get_fast_paths(struct gc_fast_paths *paths);

// Has `before` and `after` called around each pause that collects, in place of any that were set.
// Either may be null. Once this returns, no other thread runs the earlier ones. `data` is not
// itself a root.
void gc_on_collection(gc_collection_fn before, gc_collection_fn after, void *data);

// Has `handler` called before a function of this header fails for want of room in the heap, in
// place of any that was set. It may be null. `data` is not itself a root.
void gc_on_out_of_memory(gc_out_of_memory_fn handler, void *data);

// Calls `visit` once for each object of `type` that is reachable now, or for each tagged object
// if that is zero, in no order. The world is running again by then, and each object lives at least
// until its turn. Other threads' private objects are left out; their shared ones may still be
// under construction. 0 on success, also if `visit` ends the walk.
int gc_walk(gc_type type, gc_walk_fn visit, void *data);

// Writes all that `root` reaches to an image at `path`, and returns 0. `root` may be null, or a
// pointer with the tag of a value. An untyped object that is scanned is refused, and so is a field
// that points outside the heap at an address with no name. Weak targets that nothing else in the
// image holds are cleared in it. Whatever happens, the file is the old one or the whole new one.
int gc_image_save(const char *path, void *root);

// Makes new objects from the image at `path`, and returns its root. They keep their hashes, have
// no finalizers or pins, and take no plain stores. First define the image's types, in any order,
// and its values and names. If the root is null, `gc_last_error` is made empty.
void *gc_image_load(const char *path);

// Names an address outside the heap, such as a C function's. A field that holds it is saved as the
// name, and loaded as the address that has the name then; so declare a pointer to a function as a
// pointer field. The name is copied. A null `address` frees it for another. 0 on success.
int gc_image_name(const char *name, const void *address);

// Counts the reachable objects by type, and calls `row` for each type that has any, the most bytes
// first. The world is running again by then. Nothing is collected or moved. 0 on success.
int gc_census(gc_census_fn row, void *data);

// `gc_census` for the objects of one region.
int gc_region_census(gc_region region, gc_census_fn row, void *data);

// The census as a table for people to read, in a collected string. Each region has rows of its own.
// Null on failure.
const char *gc_census_text(void);

// Says, in a collected string for people to read, what keeps alive the object that `address`
// points into: a root, and the path from it. Stacks are named only if no other root leads there.
// Nothing is collected or moved. Null on failure.
const char *gc_why_alive(const void *address);

// Writes the reachable objects to `path` in V8's `.heapsnapshot` format, which Chrome's DevTools
// and `pinfold heap` read. Nothing is collected or moved, and an object has the same id in every
// snapshot. 0 on success; on failure, any file that had the name is left as it was.
int gc_snapshot(const char *path);

// Has the allocation profile show a runtime's own frames, ahead of the native ones. Null removes
// the callback. Returns 1 if a profile is being taken, and 0 if not: the callback is then never
// called, and the runtime need keep no record of its calls.
int gc_profile_frames(gc_profile_frames_fn callback, void *data);

// Writes the allocation profile so far to `path`, in pprof's format, and returns 0. What is in use
// is as of the last collection. It fails unless `PINFOLD_PROFILE` or `PINFOLD_PROFILE_EVERY` was
// set when the collector started. On failure a file that was at `path` is unchanged.
int gc_profile_write(const char *path);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

/* A type from its members' names. Each of these is an expression that calls gc_define_fields:
 *
 *   PINFOLD_STRUCT(type, fields...)
 *   PINFOLD_ARRAY(element_type, fields...)
 *   PINFOLD_FLEXIBLE(type, last_member, fields...)   a struct that ends in an array of any length
 *
 * The fields, up to 48 in all, are given by kind. A member that does not exist, or does not have 8
 * bytes, does not compile.
 *
 *   PINFOLD_POINTER(members...)   PINFOLD_WEAK(members...)         PINFOLD_INTERIOR(members...)
 *   PINFOLD_VALUE(members...)     PINFOLD_WEAK_VALUE(members...)
 *   PINFOLD_CLEARED_TO(word, fields...)   what these weak fields are cleared to, in place of zero
 *   PINFOLD_EACH(array, fields...)        fields of array[0], and the same of its other elements
 *
 * With no member, the field is the whole element. For example:
 *
 *   PINFOLD_STRUCT(Upvalue, PINFOLD_POINTER(next), PINFOLD_VALUE(closed), PINFOLD_INTERIOR(place))
 *   PINFOLD_STRUCT(Trie, PINFOLD_EACH(children, PINFOLD_POINTER(children[0])))
 *   PINFOLD_FLEXIBLE(Closure, upvalues, PINFOLD_POINTER(function, upvalues[0]))
 *   PINFOLD_ARRAY(Value, PINFOLD_VALUE())
 *   PINFOLD_ARRAY(String *, PINFOLD_CLEARED_TO(TOMBSTONE, PINFOLD_WEAK()))
 *
 * PINFOLD_FIELDS(type, fields...) is the last two arguments of gc_define_fields, for a type that
 * needs flags or another name.
 */
#define PINFOLD_STRUCT(...) pinfold_struct(__VA_ARGS__, pinfold_no_field)
#define PINFOLD_ARRAY(...) pinfold_array(__VA_ARGS__, pinfold_no_field)
#define PINFOLD_FLEXIBLE(type, ...) pinfold_flexible(type, __VA_ARGS__, pinfold_no_field)
#define PINFOLD_FIELDS(...) pinfold_fields(__VA_ARGS__, pinfold_no_field)

#define PINFOLD_POINTER(...) pinfold_map(pinfold_member, PINFOLD_FIELD_POINTER, __VA_ARGS__)
#define PINFOLD_VALUE(...) pinfold_map(pinfold_member, PINFOLD_FIELD_VALUE, __VA_ARGS__)
#define PINFOLD_INTERIOR(...) pinfold_map(pinfold_member, PINFOLD_FIELD_INTERIOR, __VA_ARGS__)
#define PINFOLD_WEAK(...) pinfold_map(pinfold_member, PINFOLD_FIELD_WEAK, __VA_ARGS__)
#define PINFOLD_WEAK_VALUE(...) pinfold_map(pinfold_member, PINFOLD_FIELD_WEAK_VALUE, __VA_ARGS__)
#define PINFOLD_CLEARED_TO(word, ...) pinfold_map(pinfold_cleared, word, __VA_ARGS__)
#define PINFOLD_EACH(array, ...) pinfold_map(pinfold_each, array, __VA_ARGS__)

/* How they work. Until the type is known, a field is a list in parentheses: its kind, its member,
 * its cleared word, a macro that gives its count and stride, and that macro's array. */
#ifdef __cplusplus
extern "C++" {
template <size_t N> inline const gc_field *pinfold_first(const gc_field (&all)[N]) { return all; }
template <class T> inline T *pinfold_null() { return nullptr; }
template <class T> inline uint64_t pinfold_word(T word) { return static_cast<uint64_t>(word); }
template <class T> inline uint64_t pinfold_word(T *at) { return reinterpret_cast<uintptr_t>(at); }
inline uint64_t pinfold_word(decltype(nullptr)) { return 0; }
}
#define pinfold_list(...) pinfold_first({__VA_ARGS__})
#define pinfold_any(type) pinfold_null<type>()
#define pinfold_alignment(type) alignof(type)
#else
#define pinfold_list(...) (const gc_field[]){__VA_ARGS__}
#define pinfold_any(type) ((type *)0)
#define pinfold_word(word) ((uint64_t)(word))
#define pinfold_alignment(type) __alignof__(type)
#endif

#define pinfold_struct(type, ...) \
    gc_define_fields(#type, sizeof(type), 0, pinfold_alignment(type), 0, \
                     pinfold_fields(type, __VA_ARGS__))
#define pinfold_array(type, ...) \
    gc_define_fields(#type "[]", 0, sizeof(type), pinfold_alignment(type), 0, \
                     pinfold_fields(type, __VA_ARGS__))
#define pinfold_flexible(type, last, ...) \
    gc_define_fields(#type, offsetof(type, last), sizeof(pinfold_any(type)->last[0]), \
                     pinfold_alignment(type), 0, pinfold_fields(type, __VA_ARGS__))
#define pinfold_fields(type, ...) \
    pinfold_list(pinfold_map(pinfold_entry, type, __VA_ARGS__)), pinfold_count(__VA_ARGS__)

#define pinfold_no_field (0, , 0, pinfold_never, )
#define pinfold_member(kind, member) (kind, member, 0, pinfold_once, )
#define pinfold_cleared(word, field) pinfold_call(pinfold_with_word, word, pinfold_open field)
#define pinfold_each(array, field) pinfold_call(pinfold_with_array, array, pinfold_open field)
#define pinfold_entry(type, field) pinfold_call(pinfold_with_type, type, pinfold_open field)
#define pinfold_with_word(word, kind, member, was, repeat, array) \
    (kind, member, word, repeat, array)
#define pinfold_with_array(array, kind, member, word, repeat, was) \
    (kind, member, word, pinfold_not_nested_##repeat, array)
#define pinfold_with_type(type, kind, member, word, repeat, array) \
    {kind, pinfold_second(pinfold_is_whole_##member, pinfold_offset, ~)(type, member, kind), \
     repeat(type, array), pinfold_word(word)}
#define pinfold_never(type, array) 0, 0
#define pinfold_once(type, array) 1, 0
#define pinfold_not_nested_pinfold_once(type, array) \
    sizeof(pinfold_any(type)->array) / sizeof(pinfold_any(type)->array[0]), \
        sizeof(pinfold_any(type)->array[0])
#define pinfold_is_whole_ ~, pinfold_whole
#define pinfold_whole(type, member, kind) pinfold_must_have_8_bytes(kind ? sizeof(type) : 8)
#define pinfold_offset(type, member, kind) \
    offsetof(type, member) + pinfold_must_have_8_bytes(sizeof(pinfold_any(type)->member))
#define pinfold_must_have_8_bytes(size) 0 * sizeof(char[(size) == 8 ? 1 : -1])

#define pinfold_open(...) __VA_ARGS__
#define pinfold_call(macro, ...) macro(__VA_ARGS__)
#define pinfold_second(...) pinfold_second_of(__VA_ARGS__)
#define pinfold_second_of(first, second, ...) second
#define pinfold_join(left, right) pinfold_paste(left, right)
#define pinfold_paste(left, right) left##right
#define pinfold_map(f, x, ...) \
    pinfold_join(pinfold_map_, pinfold_count(__VA_ARGS__))(f, x, __VA_ARGS__)
#define pinfold_count(...) pinfold_pick(__VA_ARGS__, \
    49, 48, 47, 46, 45, 44, 43, 42, 41, 40, 39, 38, 37, 36, 35, 34, \
    33, 32, 31, 30, 29, 28, 27, 26, 25, 24, 23, 22, 21, 20, 19, 18, \
    17, 16, 15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, \
    1, 0)
#define pinfold_pick( \
    _1, _2, _3, _4, _5, _6, _7, _8, _9, _10, _11, _12, _13, _14, _15, _16, \
    _17, _18, _19, _20, _21, _22, _23, _24, _25, _26, _27, _28, _29, _30, _31, _32, \
    _33, _34, _35, _36, _37, _38, _39, _40, _41, _42, _43, _44, _45, _46, _47, _48, \
    _49, count, ...) count
#define pinfold_map_1(f, x, a) f(x, a)
#define pinfold_map_2(f, x, a, ...) f(x, a), pinfold_map_1(f, x, __VA_ARGS__)
#define pinfold_map_3(f, x, a, ...) f(x, a), pinfold_map_2(f, x, __VA_ARGS__)
#define pinfold_map_4(f, x, a, ...) f(x, a), pinfold_map_3(f, x, __VA_ARGS__)
#define pinfold_map_5(f, x, a, ...) f(x, a), pinfold_map_4(f, x, __VA_ARGS__)
#define pinfold_map_6(f, x, a, ...) f(x, a), pinfold_map_5(f, x, __VA_ARGS__)
#define pinfold_map_7(f, x, a, ...) f(x, a), pinfold_map_6(f, x, __VA_ARGS__)
#define pinfold_map_8(f, x, a, ...) f(x, a), pinfold_map_7(f, x, __VA_ARGS__)
#define pinfold_map_9(f, x, a, ...) f(x, a), pinfold_map_8(f, x, __VA_ARGS__)
#define pinfold_map_10(f, x, a, ...) f(x, a), pinfold_map_9(f, x, __VA_ARGS__)
#define pinfold_map_11(f, x, a, ...) f(x, a), pinfold_map_10(f, x, __VA_ARGS__)
#define pinfold_map_12(f, x, a, ...) f(x, a), pinfold_map_11(f, x, __VA_ARGS__)
#define pinfold_map_13(f, x, a, ...) f(x, a), pinfold_map_12(f, x, __VA_ARGS__)
#define pinfold_map_14(f, x, a, ...) f(x, a), pinfold_map_13(f, x, __VA_ARGS__)
#define pinfold_map_15(f, x, a, ...) f(x, a), pinfold_map_14(f, x, __VA_ARGS__)
#define pinfold_map_16(f, x, a, ...) f(x, a), pinfold_map_15(f, x, __VA_ARGS__)
#define pinfold_map_17(f, x, a, ...) f(x, a), pinfold_map_16(f, x, __VA_ARGS__)
#define pinfold_map_18(f, x, a, ...) f(x, a), pinfold_map_17(f, x, __VA_ARGS__)
#define pinfold_map_19(f, x, a, ...) f(x, a), pinfold_map_18(f, x, __VA_ARGS__)
#define pinfold_map_20(f, x, a, ...) f(x, a), pinfold_map_19(f, x, __VA_ARGS__)
#define pinfold_map_21(f, x, a, ...) f(x, a), pinfold_map_20(f, x, __VA_ARGS__)
#define pinfold_map_22(f, x, a, ...) f(x, a), pinfold_map_21(f, x, __VA_ARGS__)
#define pinfold_map_23(f, x, a, ...) f(x, a), pinfold_map_22(f, x, __VA_ARGS__)
#define pinfold_map_24(f, x, a, ...) f(x, a), pinfold_map_23(f, x, __VA_ARGS__)
#define pinfold_map_25(f, x, a, ...) f(x, a), pinfold_map_24(f, x, __VA_ARGS__)
#define pinfold_map_26(f, x, a, ...) f(x, a), pinfold_map_25(f, x, __VA_ARGS__)
#define pinfold_map_27(f, x, a, ...) f(x, a), pinfold_map_26(f, x, __VA_ARGS__)
#define pinfold_map_28(f, x, a, ...) f(x, a), pinfold_map_27(f, x, __VA_ARGS__)
#define pinfold_map_29(f, x, a, ...) f(x, a), pinfold_map_28(f, x, __VA_ARGS__)
#define pinfold_map_30(f, x, a, ...) f(x, a), pinfold_map_29(f, x, __VA_ARGS__)
#define pinfold_map_31(f, x, a, ...) f(x, a), pinfold_map_30(f, x, __VA_ARGS__)
#define pinfold_map_32(f, x, a, ...) f(x, a), pinfold_map_31(f, x, __VA_ARGS__)
#define pinfold_map_33(f, x, a, ...) f(x, a), pinfold_map_32(f, x, __VA_ARGS__)
#define pinfold_map_34(f, x, a, ...) f(x, a), pinfold_map_33(f, x, __VA_ARGS__)
#define pinfold_map_35(f, x, a, ...) f(x, a), pinfold_map_34(f, x, __VA_ARGS__)
#define pinfold_map_36(f, x, a, ...) f(x, a), pinfold_map_35(f, x, __VA_ARGS__)
#define pinfold_map_37(f, x, a, ...) f(x, a), pinfold_map_36(f, x, __VA_ARGS__)
#define pinfold_map_38(f, x, a, ...) f(x, a), pinfold_map_37(f, x, __VA_ARGS__)
#define pinfold_map_39(f, x, a, ...) f(x, a), pinfold_map_38(f, x, __VA_ARGS__)
#define pinfold_map_40(f, x, a, ...) f(x, a), pinfold_map_39(f, x, __VA_ARGS__)
#define pinfold_map_41(f, x, a, ...) f(x, a), pinfold_map_40(f, x, __VA_ARGS__)
#define pinfold_map_42(f, x, a, ...) f(x, a), pinfold_map_41(f, x, __VA_ARGS__)
#define pinfold_map_43(f, x, a, ...) f(x, a), pinfold_map_42(f, x, __VA_ARGS__)
#define pinfold_map_44(f, x, a, ...) f(x, a), pinfold_map_43(f, x, __VA_ARGS__)
#define pinfold_map_45(f, x, a, ...) f(x, a), pinfold_map_44(f, x, __VA_ARGS__)
#define pinfold_map_46(f, x, a, ...) f(x, a), pinfold_map_45(f, x, __VA_ARGS__)
#define pinfold_map_47(f, x, a, ...) f(x, a), pinfold_map_46(f, x, __VA_ARGS__)
#define pinfold_map_48(f, x, a, ...) f(x, a), pinfold_map_47(f, x, __VA_ARGS__)
#define pinfold_map_49(f, x, a, ...) f(x, a), pinfold_map_48(f, x, __VA_ARGS__)

/* The inline paths. Define PINFOLD_NO_INLINE to call the library for everything.
 *
 * They use five thread-local words: at 0 the cursor and at 8 the limit of a zeroed buffer, at 16 the
 * start and at 24 the size of a window of objects whose stores need no barrier, and at 56 a table
 * that tells which values need none. A thread may be stopped at any instruction here. Every access
 * goes through the thread pointer afresh, so that a fiber may resume on another thread.
 *
 * A gc_type's top 16 bits are the complement of a size, and a struct's gc_type is its header. For
 * an array that size is 0x8000 plus the fixed part, rounding included, and the next 16 bits are
 * the element size; in its header they are the whole size and the length.
 */
#if defined(__GNUC__) && (defined(__x86_64__) || defined(__aarch64__)) && !defined(PINFOLD_NO_INLINE)

#define PINFOLD_INLINE static inline __attribute__((always_inline, unused))

/* Each processor has these.
 *
 *   pinfold_locals         the distance from the thread pointer to the five words
 *   pinfold_bump           takes size bytes of the buffer: the header first, and the bump last. The
 *                          prefetch is of what the next refill is likely to zero.
 *   pinfold_misses_window  the compiler moves no access to memory across it
 *   pinfold_store          other threads see it after all that this thread has stored before
 *   pinfold_header         the word before an object
 */
#ifdef __x86_64__
/* The words lie at a fixed distance from %fs. */
PINFOLD_INLINE uintptr_t pinfold_locals(void) {
    uintptr_t offset;
    __asm__("{movq pinfold_thread@gottpoff(%%rip), %0|"
            "mov %0, QWORD PTR pinfold_thread@gottpoff[rip]}"
            : "=r"(offset));
    return offset;
}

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

PINFOLD_INLINE int pinfold_misses_window(void *object) {
    uintptr_t offset;
    int outside;
    __builtin_memcpy(&offset, &object, sizeof offset);
    __asm__ __volatile__("{subq %%fs:16(%2), %0|sub %0, QWORD PTR fs:[%2+16]}\n\t"
                         "{cmpq %%fs:24(%2), %0|cmp %0, QWORD PTR fs:[%2+24]}"
                         : "+&r"(offset), "=@ccae"(outside)
                         : "r"(pinfold_locals())
                         : "memory");
    return outside;
}

/* The word has a name of its own, so that the loader refuses a library that lacks it. */
PINFOLD_INLINE const unsigned char *pinfold_table(uint64_t value) {
    const unsigned char *table;
    (void)value;
    __asm__ __volatile__("{movq pinfold_states_since_1_1@gottpoff(%%rip), %0|"
                         "mov %0, QWORD PTR pinfold_states_since_1_1@gottpoff[rip]}\n\t"
                         "{movq %%fs:(%0), %0|mov %0, QWORD PTR fs:[%0]}"
                         : "=r"(table));
    return table;
}

/* This processor keeps stores in order. */
PINFOLD_INLINE void pinfold_store(void *slot, uint64_t value) {
    __builtin_memcpy(slot, &value, sizeof value);
}

PINFOLD_INLINE uint64_t pinfold_header(const void *array) {
    uint64_t header;
    __asm__ __volatile__("{movq -8(%1), %0|mov %0, QWORD PTR [%1-8]}" : "=r"(header) : "r"(array));
    return header;
}
#else
/* The words lie at a fixed distance from tpidr_el0. */
PINFOLD_INLINE uintptr_t pinfold_locals(void) {
    uintptr_t offset;
    __asm__("adrp %0, :gottprel:pinfold_thread\n\t"
            "ldr %0, [%0, #:gottprel_lo12:pinfold_thread]"
            : "=r"(offset));
    return offset;
}

/* No fence is needed: another thread learns of the object only through a later release. */
PINFOLD_INLINE int pinfold_bump(uint64_t header, uintptr_t size, void **object) {
    uintptr_t words, start, limit;
    __asm__ __volatile__("mrs %0, tpidr_el0\n\t"
                         "add %0, %0, %3\n\t"
                         "ldp %1, %2, [%0]"
                         : "=&r"(words), "=r"(start), "=r"(limit)
                         : "r"(pinfold_locals()));
    if (__builtin_expect(start + size > limit, 0)) return 0;
    __asm__ __volatile__("str %1, [%0]\n\t"
                         "str %2, [%3]\n\t"
                         "prfm pstl2keep, [%0, #16384]\n\t"
                         "add %0, %0, #8"
                         : "+&r"(start)
                         : "r"(header), "r"(start + size), "r"(words));
    if (!start) __builtin_unreachable();
    __builtin_memcpy(object, &start, sizeof start);
    return 1;
}

PINFOLD_INLINE int pinfold_misses_window(void *object) {
    uintptr_t address, start, size;
    __builtin_memcpy(&address, &object, sizeof address);
    __asm__ __volatile__("mrs %0, tpidr_el0\n\t"
                         "add %0, %0, %2\n\t"
                         "ldp %0, %1, [%0, #16]"
                         : "=&r"(start), "=r"(size)
                         : "r"(pinfold_locals())
                         : "memory");
    return address - start >= size;
}

/* The result is made to depend on the value, so that the heap's size is loaded after that was. */
PINFOLD_INLINE const unsigned char *pinfold_table(uint64_t value) {
    const unsigned char *table;
    __asm__ __volatile__("mrs %0, tpidr_el0\n\t"
                         "add %0, %0, %1\n\t"
                         "ldr %0, [%0, #56]\n\t"
                         "eor %0, %0, %2\n\t"
                         "eor %0, %0, %2"
                         : "=&r"(table)
                         : "r"(pinfold_locals()), "r"(value));
    return table;
}

/* A release: a thread that loads the value also sees the header and the fields behind it. */
PINFOLD_INLINE void pinfold_store(void *slot, uint64_t value) {
    __asm__ __volatile__("stlr %x1, [%0]" : : "r"(slot), "rZ"(value) : "memory");
}

PINFOLD_INLINE uint64_t pinfold_header(const void *array) {
    uint64_t header;
    __asm__ __volatile__("ldur %0, [%1, #-8]" : "=r"(header) : "r"(array));
    return header;
}
#endif

PINFOLD_INLINE void pinfold_keep_alive(const void *object) {
    __asm__ __volatile__("" : : "r"(object) : "memory");
}

#endif

#ifdef PINFOLD_INLINE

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

/* The table is null, or has a byte for each 16 KiB of the heap. Before it lie the heap's address and
 * its size, in those units and in 32 bits each. */
PINFOLD_INLINE int pinfold_needs_barrier(uint64_t value) {
    const unsigned char *table = pinfold_table(value);
    uint32_t bounds[2], block;
    if (__builtin_expect(!table, 0)) return 1;
    __builtin_memcpy(&bounds[0], table - 8, 4);
    __builtin_memcpy(&bounds[1], table - 4, 4);
    block = ((value >> 14) - bounds[0]) & 0xffffffff;
    return block < bounds[1] && (table[block] & 0x4c) != 0;
}

PINFOLD_INLINE void pinfold_write_value(void *object, void *slot, uint64_t value) {
#ifdef __OPTIMIZE__
    int outside = pinfold_misses_window(object) && pinfold_needs_barrier(value);
#else
    /* Each branch would have words of its own in the caller's frame, and those of a branch that is
     * seldom taken would keep an old object alive. */
    const int outside = 1;
#endif
    if (__builtin_expect(outside, 0)) {
        gc_write_value(object, slot, value);
    } else {
        pinfold_store(slot, value);
    }
}

PINFOLD_INLINE void pinfold_write(void *object, void *slot, const void *value) {
    uint64_t word;
    __builtin_memcpy(&word, &value, sizeof word);
    pinfold_write_value(object, slot, word);
}

PINFOLD_INLINE size_t pinfold_array_length(const void *array) {
    uint64_t header = pinfold_header(array);
    if (__builtin_expect((header >> 32 & 0xffff) == 0xffff, 0)) return gc_array_length(array);
    return header & 1 ? header >> 32 & 0xffff : 0;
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
