//! `GC_malloc` and its family, explicit release, and finding an object from an address.
//!
//! While all interior pointers count, Boehm promises that one just past an object's end does too,
//! wherever it is stored. Only then is a size *padded* by one byte.

use std::ffi::{c_char, c_int};
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use super::callback::callback;
use super::kinds::{self, ATOMIC, ATOMIC_UNCOLLECTABLE, NORMAL, PADDING, UNCOLLECTABLE};
use super::messages::{self, Warning};
use super::settings::{GC_max_retries, GC_non_gc_bytes};
use super::{GRANULE, WORD, bridge, disclaim, events, start, statistics};
use crate::api::resizing;
use crate::heap::block::State;
use crate::heap::classes::{Class, LARGEST};
use crate::heap::find::Found;
use crate::heap::kinds::KindId;
use crate::mutator::thread::Me;
use crate::mutator::untyped::{FreeError, take_cached, take_freed};
use crate::os::Addr;
use crate::os::stale::tidily;
use crate::os::sync::Announced;

callback! { #[unsafe(no_mangle)]
GC_oom_fn: extern "C" fn(usize) -> usize = Some(give_null), GC_get_oom_fn, GC_set_oom_fn }

extern "C" fn give_null(_size: usize) -> usize {
    0
}

pub fn padded(size: usize) -> usize {
    start::ensure();
    size.saturating_add(PADDING.load(Relaxed))
}

/// Returns what the program's handler has to offer for an object that cannot be had.
#[cold]
pub fn out_of_memory(size: usize) -> usize {
    messages::warn(Warning::OutOfMemory { bytes: size });
    GC_oom_fn.get().map_or(0, |handler| handler(size))
}

/// Tries again as often as `GC_max_retries` says, since finalizers may have released something.
#[inline(never)]
pub fn with_retries(kind: KindId, size: usize, alignment: usize) -> Option<usize> {
    let mut retries = GC_max_retries.load(Relaxed);
    loop {
        if let Some(object) = bridge::allocate(kind, size, alignment) {
            if size > LARGEST {
                events::note_large_allocation();
            }
            return Some(object);
        }
        // Another try would find the same sliver of room, and so on without end.
        let thrashing = bridge::collector().counters.thrashing.load(Relaxed);
        retries = retries.checked_sub(1).filter(|_| !thrashing)?;
    }
}

/// The fast path for any kind, which makes no call. Returns the object and its whole size.
#[inline(always)]
pub fn take_exactly(kind: c_int, size: usize) -> Option<(usize, usize)> {
    let (kind, class) = (kinds::usable(kind)?, Class::of(size)?);
    Some((take_cached(kind, class)?.0, class.size()))
}

/// The same with padding.
#[inline(always)]
pub fn take_padded(kind: c_int, size: usize) -> Option<usize> {
    Some(take_exactly(kind, size.saturating_add(PADDING.announced()))?.0)
}

/// Allocates with no padding, and lets `initialise` write to the object if there is one. The caller
/// runs `tidily`.
#[inline]
pub fn allocate_exactly(kind: c_int, size: usize, initialise: impl FnOnce(usize)) -> usize {
    try_exactly(kind, size, initialise).unwrap_or_else(|| out_of_memory(size))
}

/// The same with padding, of which the out-of-memory handler is not told.
#[inline]
pub fn allocate_padded(kind: c_int, size: usize, initialise: impl FnOnce(usize)) -> usize {
    try_exactly(kind, padded(size), initialise).unwrap_or_else(|| out_of_memory(size))
}

#[inline]
fn try_exactly(kind: c_int, size: usize, initialise: impl FnOnce(usize)) -> Option<usize> {
    start::ensure();
    let object = with_retries(kinds::heap_kind(kind), size, GRANULE)?;
    initialise(object);
    disclaim::count_claim(kind, size);
    Some(object)
}

#[inline(never)]
extern "C" fn allocate_by_class(size: usize, kind: c_int) -> usize {
    let freed = || {
        let class = Class::of(size.saturating_add(PADDING.announced()))?;
        take_freed(kinds::usable(kind)?, class).map(|object| object.0)
    };
    take_padded(kind, size)
        .or_else(freed)
        .unwrap_or_else(|| tidily(move || allocate_padded(kind, size, |_| {})))
}

#[inline(always)]
fn allocate(size: usize, kind: c_int) -> usize {
    let object = kinds::SHORTCUTS[kind as usize].take(size);
    object.map_or_else(|| allocate_by_class(size, kind), |object| object.0)
}

/// No pointer keeps an uncollectable object alive, so it needs no padding.
fn allocate_uncollectable(size: usize, kind: c_int) -> usize {
    match take_exactly(kind, size) {
        Some((object, bytes)) => {
            count_uncollectable(bytes);
            object
        }
        None => tidily(move || {
            allocate_exactly(kind, size, |object| count_uncollectable(GC_size(object)))
        }),
    }
}

/// Only statistics read the count, so a race that loses a step is cheaper than a locked addition.
fn count_uncollectable(change: usize) {
    GC_non_gc_bytes.store(GC_non_gc_bytes.load(Relaxed).wrapping_add(change), Relaxed);
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_malloc(size: usize) -> usize {
    allocate(size, NORMAL)
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_malloc_atomic(size: usize) -> usize {
    allocate(size, ATOMIC)
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_malloc_uncollectable(size: usize) -> usize {
    allocate_uncollectable(size, UNCOLLECTABLE)
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_malloc_atomic_uncollectable(size: usize) -> usize {
    allocate_uncollectable(size, ATOMIC_UNCOLLECTABLE)
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_generic_malloc(size: usize, kind: c_int) -> usize {
    match kind {
        ATOMIC => GC_malloc_atomic(size),
        NORMAL => GC_malloc(size),
        UNCOLLECTABLE | ATOMIC_UNCOLLECTABLE => allocate_uncollectable(size, kind),
        _ => allocate_by_class(size, kind),
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_memalign(alignment: usize, size: usize) -> usize {
    if alignment <= GRANULE {
        return GC_malloc(size);
    }
    let cached = kinds::usable(NORMAL).filter(|_| alignment.is_power_of_two()).and_then(|kind| {
        take_cached(kind, Class::aligned(size.saturating_add(PADDING.announced()), alignment)?)
    });
    if let Some(object) = cached {
        return object.0;
    }
    tidily(move || {
        let room = padded(size);
        (alignment.checked_next_power_of_two())
            .and_then(|alignment| with_retries(kinds::heap_kind(NORMAL), room, alignment))
            .unwrap_or_else(|| out_of_memory(size))
    })
}

#[unsafe(no_mangle)]
extern "C" fn GC_posix_memalign(result: &mut usize, alignment: usize, size: usize) -> c_int {
    if alignment < WORD || !alignment.is_power_of_two() {
        return libc::EINVAL;
    }
    *result = GC_memalign(alignment, size);
    if *result == 0 { libc::ENOMEM } else { 0 }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn GC_strndup(text: *const c_char, most: usize) -> usize {
    // SAFETY: the text ends within `most` bytes or is that long.
    let length = unsafe { libc::strnlen(text, most) };
    let fill = move |copy: usize| {
        match copy {
            0 => crate::os::set_errno(libc::ENOMEM),
            // SAFETY: the copy has room for the text and its end.
            _ => unsafe {
                ptr::copy_nonoverlapping(text, copy as *mut c_char, length);
                *(copy as *mut c_char).add(length) = 0;
            },
        }
        copy
    };
    match take_padded(ATOMIC, length + 1) {
        Some(copy) => fill(copy),
        None => tidily(move || fill(allocate_padded(ATOMIC, length + 1, |_| {}))),
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn GC_strdup(text: *const c_char) -> usize {
    // SAFETY: a text that is not null has an end.
    if text.is_null() { 0 } else { unsafe { GC_strndup(text, isize::MAX as usize) } }
}

#[cold]
fn refuse(function: &str, address: usize, error: FreeError) -> ! {
    let reason = match error {
        FreeError::Foreign => "is not the start of an object from GC_malloc or its family",
        FreeError::Twice => "has been freed already",
    };
    messages::fail(format_args!("{function}: {address:#x} {reason}"))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn GC_free(object: usize) {
    let cached = Me::get().and_then(|me| me.enter().free_into_cache(Addr(object)));
    match cached {
        Some((size, kind)) => count_freed(object, size, kind),
        None if object != 0 => free_slowly(object),
        None => {}
    }
}

#[inline(never)]
fn free_slowly(object: usize) {
    let was_scanned = crate::api::known().is_some();
    let mut critical = bridge::me().enter();
    let tables = &critical.heap().tables;
    let in_span = tables.state_at(Addr(object)).any(State::SPAN);
    let kind = KindId(if in_span { tables.shape(tables.block_of(Addr(object))).kind() } else { 0 });
    // An unknown thread's pointer has kept nothing alive, so the slot may be free or another object's
    // by now. Nim's threads free their last object after they have unregistered.
    let is_permanent = in_span && critical.heap().kinds.get(kind).uncollectable;
    if !was_scanned && !is_permanent && tables.contains(Addr(object)) {
        return;
    }
    let freed = critical.free(Addr(object), true);
    drop(critical);
    count_freed(object, freed.unwrap_or_else(|error| refuse("GC_free", object, error)), kind);
}

#[inline(always)]
pub fn count_freed(object: usize, size: usize, kind: KindId) {
    statistics::count_freed(size);
    match kinds::number_of(kind) {
        ATOMIC | NORMAL => {}
        UNCOLLECTABLE | ATOMIC_UNCOLLECTABLE => count_uncollectable(size.wrapping_neg()),
        _ => _ = disclaim::take_back(Addr(object)),
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn GC_realloc(object: usize, size: usize) -> usize {
    if object == 0 {
        return GC_malloc(size);
    }
    let Some(old) = bridge::heap().untyped_at(Addr(object)) else {
        refuse("GC_realloc", object, FreeError::Foreign)
    };
    if size == 0 {
        // SAFETY: the program has given it up.
        unsafe { GC_free(object) };
        return 0;
    }
    if resizing::fits(bridge::heap(), old, size, padded(size)) {
        return object;
    }
    // SAFETY: the same.
    tidily(move || unsafe { grow_or_move(object, size) })
}

/// # Safety
/// The program has given up `object`, which is untyped, for one of `size` bytes.
unsafe fn grow_or_move(object: usize, size: usize) -> usize {
    let (collector, me) = crate::api::enter();
    let (heap, old) = (collector.heap(), collector.heap().tables.cell_at(Addr(object)));
    let (old_size, kind) = (old.words.bytes(), kinds::number_of(KindId(old.shape.kind())));
    if resizing::grows(collector, me, old, size, padded(size)) {
        if matches!(kind, UNCOLLECTABLE | ATOMIC_UNCOLLECTABLE) {
            count_uncollectable(GC_size(object) - old_size);
        }
        return object;
    }
    let ample = resizing::ample_to_move(me, old_size, padded(size)) - PADDING.load(Relaxed);
    let new = GC_generic_malloc(ample.max(size), kind);
    if new != 0 {
        // The program's handler for a lack of memory may have supplied it.
        if let Some(cell) = heap.untyped_at(Addr(new)) {
            heap.set_room(cell, cell.words.bytes().saturating_sub(size));
        }
        // SAFETY: both objects have that many bytes, and the caller has promised the rest.
        unsafe {
            ptr::copy(object as *const u8, new as *mut u8, size.min(old_size));
            GC_free(object);
        }
    }
    new
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_base(address: usize) -> usize {
    let (heap, addr) = (bridge::heap(), Addr(address));
    match heap.untyped_at(addr) {
        Some(_) => address,
        None if heap.tables.state_at(addr) == State::FREE => 0,
        None => heap.find(addr).map_or(0, |found| found.addr().0),
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_size(object: usize) -> usize {
    // A tagged object's size counts its header.
    bridge::find(object).map_or(0, |found| match found {
        Found::Untyped(cell) => cell.words.bytes(),
        Found::Small(_) => found.size() - WORD,
        Found::Large(object, cell) => cell.words.end() - object.addr(),
    })
}

#[unsafe(no_mangle)]
extern "C" fn GC_is_heap_ptr(address: usize) -> c_int {
    bridge::heap().tables.contains(Addr(address)).into()
}

/// The size of the object that a request gets, for the small sizes that Boehm tabulates.
#[unsafe(no_mangle)]
extern "C" fn GC_get_size_map_at(request: c_int) -> usize {
    match request {
        0..=2048 => Class::of(padded(request as usize)).map_or(0, Class::size),
        _ => usize::MAX,
    }
}
