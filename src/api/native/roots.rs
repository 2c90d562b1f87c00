//! Roots, pins, handles and scopes.

use super::types::{as_trace_fn, gc_visitor};
use super::{held_word, object_at, range};
use crate::api::{enter, fail, register};
use crate::heap::types::FieldKind;
use crate::os::{Addr, WORD, memory};
use std::ffi::{c_int, c_void};

/// Holds an object and follows it when it moves. Zero is none.
pub type gc_handle = u64;

/// Calls `gc_visit` or `gc_visit_value` for each root, under the same rules as a `gc_trace_fn`.
pub type gc_roots_fn = Option<unsafe extern "C" fn(data: *mut c_void, visitor: *mut gc_visitor)>;

/// For `gc_register_precise_roots`: the slots hold values, not plain pointers.
pub const PINFOLD_VALUES: u64 = 2;

/// Has memory outside the heap scanned conservatively, until it is unregistered.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_register_roots(start: *mut c_void, size: usize) -> c_int {
    // SAFETY: the program's promise.
    let Some(words) = (unsafe { range(start, size) })
        .filter(|words| words.is_empty() || memory::can_read(words.start(), words.end()))
    else {
        fail!(
            "gc_register_roots: {size} bytes at {start:p} are not mapped memory, or cannot be read"
        );
    };
    if !enter().1.enter().world.roots.add_range((Addr::of(start), size), words) {
        fail!("out of memory: gc_register_roots has no room for its tables");
    }
    0
}

/// Undoes one `gc_register_roots` with the same arguments.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_unregister_roots(start: *mut c_void, size: usize) -> c_int {
    if !enter().1.enter().world.roots.remove_range((Addr::of(start), size)) {
        fail!("gc_unregister_roots: {size} bytes at {start:p} are not registered");
    }
    0
}

/// Makes `count` slots outside the heap precise roots: they take plain stores, pin nothing, and
/// are updated when their objects move. Each must be valid at every instant, as a field is.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_register_precise_roots(
    slots: *mut c_void,
    count: usize,
    flags: u64,
) -> c_int {
    let (critical, start) = (enter().1.enter(), Addr::of(slots));
    // SAFETY: the program's promise.
    let words = count.checked_mul(WORD).and_then(|size| unsafe { range(slots, size) });
    let Some(words) =
        words.filter(|_| start.0 % WORD == 0 && !critical.heap().tables.contains(start))
    else {
        fail!(
            "gc_register_precise_roots: {count} slots at {slots:p} are not aligned memory \
             outside the heap"
        );
    };
    if !words.is_empty() && !memory::can_read(words.start(), words.end()) {
        fail!("gc_register_precise_roots: {count} slots at {slots:p} cannot be read");
    }
    let field = match flags {
        0 => FieldKind::Pointer,
        PINFOLD_VALUES if critical.heap().values.is_defined() => FieldKind::Value,
        PINFOLD_VALUES => fail!("gc_register_precise_roots: values need gc_define_values first"),
        _ => fail!("gc_register_precise_roots: unknown flags {flags:#x}"),
    };
    if critical.thread.precise.lock().ranges.try_insert(start, (words, field)).is_err() {
        fail!("gc_register_precise_roots: {slots:p} is registered already");
    }
    0
}

/// Undoes `gc_register_precise_roots`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_unregister_precise_roots(slots: *mut c_void) -> c_int {
    let (collector, me) = enter();
    if !collector
        .world()
        .remove_precise(me, |roots| roots.ranges.remove(&Addr::of(slots)).is_some())
    {
        fail!("gc_unregister_precise_roots: {slots:p} is not registered");
    }
    0
}

/// Has every collection ask `callback` for precise roots. `data` is not itself a root.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_register_root_callback(
    callback: gc_roots_fn,
    data: *mut c_void,
) -> c_int {
    let Some(callback) = as_trace_fn(callback) else {
        fail!("gc_register_root_callback: the callback is null")
    };
    let critical = enter().1.enter();
    if critical
        .thread
        .precise
        .lock()
        .callbacks
        .insert((callback as usize, Addr::of(data)), callback)
        .is_some()
    {
        fail!("gc_register_root_callback: it is registered already with {data:p}");
    }
    0
}

/// Undoes `gc_register_root_callback`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_unregister_root_callback(
    callback: gc_roots_fn,
    data: *mut c_void,
) -> c_int {
    let ((collector, me), key) =
        (enter(), (callback.map_or(0, |callback| callback as usize), Addr::of(data)));
    if !collector.world().remove_precise(me, |roots| roots.callbacks.remove(&key).is_some()) {
        fail!("gc_unregister_root_callback: it is not registered with {data:p}");
    }
    0
}

/// Keeps an object alive and in place until as many calls of `gc_unpin`.
#[unsafe(no_mangle)]
pub extern "C" fn gc_pin(object: *mut c_void) -> c_int {
    let pinned = register(|critical| {
        let Some(found) = object_at(critical, "gc_pin", object) else { return Some(-1) };
        critical.publish_registered(found.addr());
        critical.world.roots.pin(&critical.heap().pool, found.addr()).then_some(0)
    });
    pinned.unwrap_or_else(|| fail!("out of memory: gc_pin has no room for its tables"))
}

/// Undoes one `gc_pin`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_unpin(object: *mut c_void) -> c_int {
    if !enter().1.enter().world.roots.unpin(Addr::of(object)) {
        fail!("gc_unpin: {object:p} is not pinned");
    }
    0
}

/// Makes a handle, which keeps `object` alive and lets it move. The object may be null, or a
/// value cast to a pointer.
#[unsafe(no_mangle)]
pub extern "C" fn gc_handle_new(object: *mut c_void) -> gc_handle {
    let handle = register(|critical| {
        let Some(field) = held_word(critical, "gc_handle_new", object, false) else {
            return Some(0);
        };
        critical.publish_registered(Addr::of(object));
        critical.world.handles.lock().add(&critical.heap().pool, object as usize, field)
    });
    handle.unwrap_or_else(|| fail!("out of memory: gc_handle_new has no room for its tables"))
}

/// Where the handle's object is now. A value keeps its tag.
#[unsafe(no_mangle)]
pub extern "C" fn gc_handle_get(handle: gc_handle) -> *mut c_void {
    let mut critical = enter().1.enter();
    match critical.world.handles.lock().get(handle) {
        Some(object) => critical.hand_out(object).ptr(),
        None => fail!("gc_handle_get: {handle:#x} is not a handle, or has been freed"),
    }
}

/// Frees a handle. Zero is ignored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_handle_free(handle: gc_handle) {
    if handle != 0 && !enter().1.enter().world.handles.lock().remove(handle) {
        fail!("gc_handle_free: {handle:#x} is not a handle, or has been freed");
    }
}

/// Opens a scope. Every object that a call returns to this thread then stays alive and in place
/// until the scope is closed. Scopes nest.
#[unsafe(no_mangle)]
pub extern "C" fn gc_scope_open() -> c_int {
    enter().1.enter().open_scope();
    0
}

/// Closes the calling thread's innermost scope.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_scope_close() -> c_int {
    if !enter().1.enter().close_scope() {
        fail!("gc_scope_close: no scope is open");
    }
    0
}
