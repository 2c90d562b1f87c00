//! Untyped objects.

use super::events::wants_retry;
use super::object_at;
use super::regions::blames_limit;
use crate::api::boehm::allocation::count_freed;
use crate::api::resizing;
use crate::api::{enter, existing, fail, profile, threads};
use crate::heap::classes::{Class, GRANULE};
use crate::heap::find::Found;
use crate::heap::kinds::KindId;
use crate::heap::spans::Cell;
use crate::mutator::Need;
use crate::mutator::thread::Me;
use crate::mutator::untyped::{FreeError, has_freed, take_cached, take_freed};
use crate::os::stale::tidily;
use crate::os::{Addr, Words, cpu};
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
    let quickly = match alignment {
        GRANULE => Class::of(size).and_then(|class| take_freed(kind, class)),
        _ if alignment > GRANULE && alignment.is_power_of_two() => {
            Class::aligned(size, alignment).and_then(|class| take_cached(kind, class))
        }
        _ => None,
    };
    match quickly {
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
    loop {
        let could = collector.could_hold(size.max(alignment));
        let outcome = match could {
            true => collector.allocate(me, size, |critical, spend| {
                critical.allocate(kind, size, alignment, spend)
            }),
            false => Err(Need::Memory),
        };
        match outcome {
            Ok(addr) => {
                profile::note(me, addr);
                return addr.ptr();
            }
            Err(refusal) if blames_limit(me, refusal, size) => return std::ptr::null_mut(),
            Err(refusal) if refusal == Need::Region || wants_retry(size) => {}
            Err(_) if could => fail!("out of memory: the heap has no room for {size} bytes"),
            Err(_) => fail!(
                "out of memory: {} bytes are more than the heap can hold",
                size.max(alignment)
            ),
        }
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
    let cell = existing().and_then(|collector| collector.heap().untyped_at(Addr::of(object)));
    match cell.and_then(|cell| grow_quickly(cell, size)) {
        Some(new) => new,
        None => tidily(move || reallocate("gc_realloc", object, size)),
    }
}

/// Copies a small object into a larger slot that the thread has at hand.
#[inline(always)]
fn grow_quickly(old: Cell, size: usize) -> Option<*mut c_void> {
    let class = Class::of(size).filter(|_| size > old.words.bytes() && !old.shape.is_large())?;
    let kind = KindId(old.shape.kind());
    let new = take_cached(kind, class).or_else(|| take_freed(kind, class))?;
    // SAFETY: the new slot is larger than the old.
    unsafe { Words::new(new, old.words.bytes()) }.copy_from(old.words);
    // While it aligns the destination, `memcpy` holds the source only as a difference.
    cpu::materialize(old.words.start());
    Some(new.ptr())
}

/// `gc_realloc`, but if the result is another object, `object` is freed as by `gc_free`. A size of
/// zero is a size like any other.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_realloc_free(object: *mut c_void, size: usize) -> *mut c_void {
    if let Some(heap) = existing().map(|collector| collector.heap())
        && let Some(cell) = heap.untyped_at(Addr::of(object))
        && has_freed(cell) == Some(false)
    {
        if resizing::fits(heap, cell, size, size) {
            return object;
        } else if let Some(new) = grow_quickly(cell, size) {
            free(object);
            return new;
        }
    }
    move_and_free(object, size)
}

#[inline(never)]
fn move_and_free(object: *mut c_void, size: usize) -> *mut c_void {
    tidily(move || {
        let (collector, me) = enter();
        if collector.heap().untyped_at(Addr::of(object)).is_some_and(|it| me.caches.hold(it)) {
            fail!("gc_realloc_free: {object:p} has been freed already");
        }
        let new = reallocate("gc_realloc_free", object, size);
        if !new.is_null() && new != object {
            free(object);
        }
        new
    })
}

/// Frees an untyped object at once; null is ignored. First remove its finalizer, pins and handles,
/// and what points at it weakly. Anything but an untyped object is left alone, with a reason for
/// `gc_last_error`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_free(untyped: *mut c_void) {
    free(untyped);
}

#[inline(always)]
fn free(object: *mut c_void) {
    match Me::get().and_then(|me| me.enter().free_into_cache(Addr::of(object))) {
        Some((size, kind)) => note_freed(object, size, kind),
        None if !object.is_null() => free_slowly(object),
        None => {}
    }
}

#[inline(never)]
fn free_slowly(object: *mut c_void) {
    let (mut critical, addr) = (enter().1.enter(), Addr::of(object));
    let heap = critical.heap();
    let kind = heap.untyped_at(addr).map_or(KindId::WORDS, |cell| KindId(cell.shape.kind()));
    match critical.free(addr, false) {
        Ok(size) => {
            drop(critical);
            note_freed(object, size, kind);
        }
        Err(FreeError::Twice) => fail!("gc_free: {object:p} has been freed already"),
        Err(FreeError::Foreign) if heap.find(addr).and_then(Found::tagged).is_some() => {
            fail!("gc_free: {object:p} is tagged, and only a collection frees it")
        }
        Err(FreeError::Foreign) => {
            fail!("gc_free: {object:p} is not the start of a collected object")
        }
    }
}

/// Boehm's interface keeps accounts of the kinds that it has added.
#[inline(always)]
fn note_freed(object: *mut c_void, size: usize, kind: KindId) {
    if kind != KindId::WORDS && kind != KindId::ATOMIC {
        count_freed(object as usize, size, kind);
    }
}

fn reallocate(function: &str, object: *mut c_void, size: usize) -> *mut c_void {
    if object.is_null() {
        return allocate(KindId::WORDS, size);
    }
    let (collector, me) = enter();
    let found = object_at(&me.enter(), function, object);
    let old = match found {
        Some(Found::Untyped(cell)) => cell,
        Some(_) => fail!("{function}: {object:p} is tagged; gc_resize_array resizes an array"),
        None => return std::ptr::null_mut(),
    };
    let (heap, old_size) = (collector.heap(), old.words.bytes());
    if resizing::fits(heap, old, size, size) || resizing::grows(collector, me, old, size, size) {
        return me.enter().hand_out(old.words.start()).ptr();
    }
    let new = allocate(KindId(old.shape.kind()), resizing::ample_to_move(me, old_size, size));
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
