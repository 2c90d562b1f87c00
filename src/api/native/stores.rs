//! Stores and loads that the collector takes part in.

use crate::api::{collecting, enter, fail};
use crate::heap::find::Found;
use crate::heap::object::Header;
use crate::mutator::barrier;
use crate::os::{Addr, Slot, WORD};
use crate::policy::Collector;
use std::ffi::{c_int, c_void};

/// Stores `value` into `slot`, a pointer field of `object`, with the barrier. The value is null,
/// the start of a collected object, or an address outside the heap. `object` may be any address
/// inside the object. It is harmless on untyped objects, and on memory outside the heap.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_write(object: *mut c_void, slot: *mut c_void, value: *mut c_void) {
    // SAFETY: the program's promise.
    unsafe { gc_write_value(object, slot, value as u64) }
}

/// `gc_write` for a field that holds a value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_write_value(object: *mut c_void, slot: *mut c_void, value: u64) {
    // SAFETY: the program's promise.
    let (holder, slot) = (Addr::of(object), unsafe { Slot::new(Addr::of(slot)) });
    barrier::write(holder, slot, value as usize, write_with_barrier);
}

#[inline(never)]
fn write_with_barrier(holder: Addr, slot: Slot, word: usize) {
    if write_and_remember(holder, slot, word) {
        collecting(Collector::forget_remembered);
    }
}

/// True if the thread remembers too much. Its frame is gone before a collection can see it (TIDY).
#[inline(never)]
fn write_and_remember(holder: Addr, slot: Slot, word: usize) -> bool {
    let (collector, me) = enter();
    let mut critical = me.enter();
    critical.write(holder, slot, word);
    if let Some(checker) = &collector.runtime.checker {
        checker.note_field(&critical, holder, slot);
    }
    critical.remembers_too_much()
}

/// `memmove` into `object`, with the barrier for every field that it covers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_write_range(
    object: *mut c_void,
    destination: *mut c_void,
    source: *const c_void,
    size: usize,
) -> c_int {
    // SAFETY: the program's promise.
    match unsafe { write_range(object, destination, source, size) } {
        REMEMBERS_TOO_MUCH => collecting(|collector, me| {
            collector.forget_remembered(me);
            0
        }),
        status => status,
    }
}

/// A success, after which a collection is due.
const REMEMBERS_TOO_MUCH: c_int = 1;

/// # Safety
/// `source` has `size` bytes.
#[inline(never)]
unsafe fn write_range(
    object: *mut c_void,
    destination: *mut c_void,
    source: *const c_void,
    size: usize,
) -> c_int {
    let (collector, me) = enter();
    let (mut critical, heap, start) = (me.enter(), collector.heap(), Addr::of(destination));
    if let Some((small, words)) = critical.plain_range(Addr::of(object), start, size)
        && !source.is_null()
    {
        // SAFETY: both have `size` bytes.
        unsafe { destination.cast::<u8>().copy_from(source.cast(), size) };
        critical.after_copy(small, words);
        return if critical.remembers_too_much() { REMEMBERS_TOO_MUCH } else { 0 };
    }
    let Some(found) = heap.find(Addr::of(object)) else {
        fail!("gc_write_range: {object:p} is not in a collected object");
    };
    let room = found.tagged().map_or(Some(found.size()), |tagged| {
        heap.types.of(tagged.header()).payload(tagged.length(tagged.header()))
    });
    if (start - found.addr()).checked_add(size).is_none_or(|end| Some(end) > room) {
        fail!("gc_write_range: {size} bytes at {destination:p} do not lie inside {object:p}");
    }
    if size == 0 {
        return 0;
    }
    let has_fields = found.tagged().is_some_and(|tagged| !tagged.header().has(Header::LEAF));
    let of = found.tagged().filter(|_| has_fields).map(|tagged| heap.types.of(tagged.header()));
    let splits = |addr: Addr| {
        !addr.0.is_multiple_of(WORD)
            && of.is_some_and(|of| of.field_at(addr.align_down(WORD) - found.addr()).is_some())
    };
    if source.is_null() || splits(start) || splits(start + size) {
        fail!("gc_write_range: the source is null, or the range covers only part of a pointer");
    }
    let written = heap
        .tables
        .words(start.align_down(WORD), (start + size).align_up(WORD) - start.align_down(WORD));
    let (source, whole) = (source.cast::<u8>(), written.clip(start, start + size));
    let word_for = |slot: Slot| {
        // SAFETY: the source has a word for each whole word of the destination.
        unsafe { source.add(slot.addr() - start).cast::<usize>().read_unaligned() }
    };
    if has_fields || matches!(found, Found::Untyped(cell) if cell.shape.is_ambiguous()) {
        critical.before_copy(found.addr(), whole.slots().map(word_for));
    }
    if has_fields && heap.marking.load(std::sync::atomic::Ordering::Relaxed) {
        // A concurrent marker must never see half a pointer, which `memmove` does not promise.
        let backwards = start > Addr::of(source);
        let copy_edge = |from: Addr, to: Addr| {
            // SAFETY: both have `size` bytes.
            unsafe { from.ptr::<u8>().copy_from(source.add(from - start), to.max(from) - from) }
        };
        let edges = [(start, whole.start().min(start + size)), (whole.end(), start + size)];
        let [first, last] = if backwards { [edges[1], edges[0]] } else { edges };
        copy_edge(first.0, first.1);
        match backwards {
            true => whole.slots().rev().for_each(|slot| slot.store(word_for(slot))),
            false => whole.slots().for_each(|slot| slot.store(word_for(slot))),
        }
        copy_edge(last.0, last.1);
    } else {
        // SAFETY: both have `size` bytes.
        unsafe { destination.cast::<u8>().copy_from(source, size) };
    }
    found.tagged().inspect(|&tagged| critical.after_copy(tagged, whole));
    if let Some(checker) = &collector.runtime.checker {
        checker.note_write(&critical, found.addr(), written);
    }
    if critical.remembers_too_much() { REMEMBERS_TOO_MUCH } else { 0 }
}

/// Loads the pointer or value in `slot` of `object`, and has the open scope hold it. A host that
/// cannot keep the word where the collector sees it must load fields this way.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_read(object: *mut c_void, slot: *const c_void) -> *mut c_void {
    if object.is_null() || slot.is_null() {
        fail!("gc_read: the object or the slot is null");
    }
    let mut critical = enter().1.enter();
    // SAFETY: the program's promise.
    critical.hand_out(Addr(unsafe { Slot::new(Addr::of(slot)) }.load())).ptr()
}

/// Gives the calling thread a nursery that it collects alone, or takes it away. While it has one,
/// its new tagged objects are private: before a plain store of one anywhere but in the thread's
/// own stack, thread-locals, precise roots or a new struct, call `gc_share`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_private_nursery(enable: c_int) -> c_int {
    collecting(move |collector, me| collector.set_private_nursery(me, enable != 0));
    0
}

/// Makes an object and all that it reaches fit for other threads, and returns the pointer to hand
/// them. That is `object` itself, unless it is immutable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_share(object: *mut c_void) -> *mut c_void {
    let (collector, me) = enter();
    let mut critical = me.enter();
    let shared = if critical.own.nursery.active {
        critical.publish_word(object as usize)
    } else {
        object as usize
    };
    collector.runtime.checker.iter().for_each(|checker| checker.note_stored(shared));
    critical.hand_out(Addr(shared)).ptr()
}
