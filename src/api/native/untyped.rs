//! Untyped objects.

use super::object_at;
use crate::api::resizing;
use crate::api::{enter, fail, threads};
use crate::heap::classes::{Class, GRANULE};
use crate::heap::find::Found;
use crate::heap::kinds::KindId;
use crate::mutator::untyped::take_cached;
use crate::os::stale::tidily;
use crate::os::{Addr, cpu};
use std::ffi::c_void;

/// Null if there is no room, with a reason.
#[inline(always)]
pub(crate) fn allocate(kind: KindId, size: usize) -> *mut c_void {
    match Class::of(size).and_then(|class| take_cached(kind, class)) {
        Some(addr) => addr.ptr(),
        None => allocate_aligned(kind, size, GRANULE),
    }
}

#[inline(never)]
pub(crate) fn allocate_aligned(kind: KindId, size: usize, alignment: usize) -> *mut c_void {
    let class = (alignment > GRANULE && alignment.is_power_of_two())
        .then(|| Class::aligned(size, alignment));
    match class.flatten().and_then(|class| take_cached(kind, class)) {
        Some(addr) => addr.ptr(),
        None => tidily(move || allocate_slowly(kind, size, alignment)),
    }
}

fn allocate_slowly(kind: KindId, size: usize, alignment: usize) -> *mut c_void {
    let (collector, me) = enter();
    threads::scan_every_thread();
    if !alignment.is_power_of_two() {
        fail!("the alignment {alignment} is not a power of two");
    }
    if !collector.could_hold(size.max(alignment)) {
        fail!("out of memory: {} bytes are more than the heap can hold", size.max(alignment));
    }
    match collector
        .allocate(me, size, |critical, spend| critical.allocate(kind, size, alignment, spend))
    {
        Some(addr) => addr.ptr(),
        None => fail!("out of memory: the heap has no room for {size} bytes"),
    }
}

/// Allocates an untyped object: zeroed, 16-aligned, scanned conservatively and never moved.
/// It takes plain stores.
#[unsafe(no_mangle)]
pub extern "C" fn gc_alloc(size: usize) -> *mut c_void {
    allocate(KindId::WORDS, size)
}

/// Allocates an untyped object that is never scanned. Like `malloc`'s, it is not zeroed.
#[unsafe(no_mangle)]
pub extern "C" fn gc_alloc_atomic(size: usize) -> *mut c_void {
    allocate(KindId::ATOMIC, size)
}

/// `gc_alloc` with an alignment, which is a power of two.
#[unsafe(no_mangle)]
pub extern "C" fn gc_alloc_aligned(alignment: usize, size: usize) -> *mut c_void {
    allocate_aligned(KindId::WORDS, size, alignment)
}

/// `gc_alloc_atomic` with an alignment, which is a power of two.
#[unsafe(no_mangle)]
pub extern "C" fn gc_alloc_atomic_aligned(alignment: usize, size: usize) -> *mut c_void {
    allocate_aligned(KindId::ATOMIC, size, alignment)
}

/// Returns an untyped object of `size` bytes, of the same sort and with the contents of `object`:
/// perhaps `object` itself. Nothing is freed, and on failure `object` is unchanged. A null
/// `object` makes it `gc_alloc`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_realloc(object: *mut c_void, size: usize) -> *mut c_void {
    tidily(move || reallocate(object, size))
}

fn reallocate(object: *mut c_void, size: usize) -> *mut c_void {
    if object.is_null() {
        return gc_alloc(size);
    }
    let (collector, me) = enter();
    let found = object_at(&me.enter(), "gc_realloc", object);
    let old = match found {
        Some(Found::Untyped(cell)) => cell,
        Some(_) => fail!("gc_realloc: {object:p} is tagged; gc_resize_array resizes an array"),
        None => return std::ptr::null_mut(),
    };
    let (heap, old_size) = (collector.heap(), old.words.bytes());
    if resizing::fits(heap, old, size, size) || resizing::grows(collector, me, old, size, size) {
        return me.enter().hand_out(old.words.start()).ptr();
    }
    let new = allocate(KindId(old.shape.kind()), resizing::ample(heap, old_size, size));
    if !new.is_null() {
        let cell = heap.tables.cell_at(Addr::of(new));
        cell.words.copy_from(old.words);
        // While it aligns the destination, `memcpy` holds the source only as a difference.
        cpu::materialize(old.words.start());
        resizing::moved(heap, cell, old_size, size);
    }
    new
}

/// The bytes of an object that the program may use: at least as many as it asked for.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_size(object: *const c_void) -> usize {
    let critical = enter().1.enter();
    match object_at(&critical, "gc_size", object) {
        Some(Found::Untyped(cell)) => cell.words.bytes(),
        found => found.and_then(Found::tagged).map_or(0, |object| {
            let header = object.header();
            critical.heap().types.of(header).payload(object.length(header)).unwrap_or(0)
        }),
    }
}
