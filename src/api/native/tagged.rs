//! Tagged objects.

use super::events::wants_retry;
use super::regions::blames_limit;
use super::types::gc_type;
use super::{object_at, stores::gc_write_range};
use crate::api::{enter, existing, fail, profile, threads};
use crate::collect::image::load::on_trial;
use crate::heap::block::State;
use crate::heap::find::Found;
use crate::heap::object::{Header, Object};
use crate::heap::types::{Type, small_size};
use crate::heap::{BLOCK, Heap};
use crate::mutator::Need;
use crate::mutator::tagged::take_buffered;
use crate::mutator::thread::Me;
use crate::os::stale::tidily;
use crate::os::{Addr, WORD, cpu};
use std::ffi::c_void;

/// Allocates from the thread's buffer, if `word` is a type of that sort and there is room.
#[inline(always)]
fn new_quickly(word: gc_type, array: bool, length: usize) -> Option<*mut c_void> {
    let of = existing()?.heap().types.lookup(word).filter(|of| of.is_array() == array)?;
    take_buffered(of, length).map(Addr::ptr)
}

#[inline(always)]
pub(super) fn new_object(of: &Type, length: usize) -> *mut c_void {
    let (collector, me) = enter();
    threads::scan_every_thread();
    loop {
        let size = of.payload(length).filter(|&size| collector.could_hold(size));
        let outcome = match size {
            Some(size) => collector
                .allocate(me, size, |critical, spend| critical.new_object(of, length, size, spend)),
            None => Err(Need::Memory),
        };
        let refusal = match outcome {
            Ok(object) => {
                profile::note(me, object.addr());
                return object.addr().ptr();
            }
            Err(refusal) => refusal,
        };
        let asked = of.payload(length).unwrap_or(usize::MAX);
        match size {
            _ if blames_limit(me, refusal, asked) => return std::ptr::null_mut(),
            _ if refusal == Need::Region || wants_retry(asked) => {}
            Some(size) => {
                fail!("out of memory: the heap has no room for a \"{of}\" of {size} bytes")
            }
            None => {
                fail!("out of memory: a \"{of}\" of length {length} is more than the heap can hold")
            }
        }
    }
}

/// Allocates a tagged struct: zeroed, scanned precisely, and free to move. Until it is first
/// stored anywhere, its fields also take plain stores.
#[unsafe(no_mangle)]
pub extern "C" fn gc_new(type_: gc_type) -> *mut c_void {
    new_quickly(type_, false, 0).unwrap_or_else(|| tidily(move || new_struct(type_)))
}

fn new_struct(type_: gc_type) -> *mut c_void {
    match enter().0.heap().types.lookup(type_) {
        Some(of) if of.is_array() => fail!("gc_new: \"{of}\" is an array type; use gc_new_array"),
        Some(of) => new_object(of, 0),
        None => fail!("gc_new: {type_:#x} is not a type"),
    }
}

/// Allocates a tagged array. Its pointers are always stored with `gc_write`.
#[unsafe(no_mangle)]
pub extern "C" fn gc_new_array(type_: gc_type, length: usize) -> *mut c_void {
    new_quickly(type_, true, length).unwrap_or_else(|| tidily(move || new_array(type_, length)))
}

fn new_array(type_: gc_type, length: usize) -> *mut c_void {
    match enter().0.heap().types.lookup(type_) {
        Some(of) if of.is_array() => new_object(of, length),
        Some(of) => fail!("gc_new_array: \"{of}\" is a struct type; use gc_new"),
        None => fail!("gc_new_array: {type_:#x} is not a type"),
    }
}

/// The length of a tagged array; zero for a tagged struct.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_array_length(array: *const c_void) -> usize {
    // Callbacks call this in the middle of a collection, so it can only read the header.
    let tagged = existing().and_then(|collector| {
        let (heap, addr) = (collector.heap(), Addr::of(array));
        let small = heap.tables.target(addr).object_in(State::BUMP);
        small
            .or_else(|| heap.find_exact(addr).and_then(Found::tagged))
            .or_else(|| on_trial(heap, addr))
    });
    let Some(object) = tagged else {
        fail!("gc_array_length: {array:p} is not a tagged object");
    };
    object.length(object.header())
}

/// Returns a new array of the same type, with the fixed part and as many of the elements as fit.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_resize_array(array: *mut c_void, length: usize) -> *mut c_void {
    match resize_quickly(Addr::of(array), length) {
        Some(new) => new.ptr(),
        None => tidily(move || resize(array, length)),
    }
}

/// The small object that would be at `addr`, if what lies before it may be a header.
#[inline(always)]
fn presumed_small(heap: &Heap, addr: Addr) -> Option<Object> {
    let object = heap.tables.target(addr).object_in(State::BUMP)?;
    (addr.0.is_multiple_of(WORD) && !addr.0.is_multiple_of(BLOCK) && object.header().is_header())
        .then_some(object)
}

/// Copies a small array into the thread's window, where stores need no barrier. A header whose type,
/// length and size agree is proof enough of an array; a search would walk all that is newer.
/// Its frame is gone before a collection can see it (TIDY).
#[inline(never)]
fn resize_quickly(array: Addr, length: usize) -> Option<Addr> {
    let critical = Me::get()?.try_enter()?;
    let heap = critical.heap();
    let old = presumed_small(heap, array)?;
    let header = old.header();
    let of = heap.types.by_index(header.index()).filter(|of| of.is_array())?;
    let had = of.payload(header.extra())?;
    let is_array = header.has(Header::ARRAY)
        && header.payload_words() == small_size(had) / WORD - 1
        && old.start().0 % BLOCK + header.size() <= BLOCK;
    if !is_array || !critical.allocates_in_window() {
        return None;
    }
    let kept = had.min(of.payload(length)?);
    let new = take_buffered(of, length)?;
    // SAFETY: both arrays have that many bytes.
    unsafe { new.ptr::<u8>().copy_from_nonoverlapping(array.ptr(), kept) };
    Some(new)
}

fn resize(array: *mut c_void, length: usize) -> *mut c_void {
    let (collector, me) = enter();
    let found = object_at(&me.enter(), "gc_resize_array", array).and_then(Found::tagged);
    let Some(old) = found.filter(|old| old.header().has(Header::ARRAY)) else {
        fail!("gc_resize_array: {array:p} is not a tagged array");
    };
    let of = collector.heap().types.of(old.header());
    let new = new_object(of, length);
    if let Some(size) = of.payload(length.min(old.length(old.header()))).filter(|_| !new.is_null())
    {
        // SAFETY: both arrays have that many bytes.
        unsafe { gc_write_range(new, new, array, size) };
    }
    new
}

/// A hash that stays the same for the object's whole life, moved or not.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_hash(object: *mut c_void) -> usize {
    repeat_hash(Addr::of(object)).unwrap_or_else(|| find_hash(object))
}

/// An object that has been hashed before has a start bit, and needs no search. While a register
/// holds it, a collection changes nothing that its hash depends on.
#[inline(always)]
fn repeat_hash(addr: Addr) -> Option<usize> {
    let heap = existing().filter(|_| Me::get().is_some())?.heap();
    let object = presumed_small(heap, addr)?;
    let header = object.header();
    let hash = match heap.tables.starts.get(heap.tables.bit_of(object.start())) {
        true if header.has(Header::HASH_STORED) => object.hash_slot(header).load(),
        true if header.has(Header::HASHED) => heap.hash_in_place(object),
        _ => return None,
    };
    cpu::materialize(addr);
    Some(hash)
}

#[inline(never)]
fn find_hash(object: *mut c_void) -> usize {
    let (critical, addr) = (enter().1.enter(), Addr::of(object));
    let heap = critical.heap();
    match object_at(&critical, "gc_hash", object) {
        Some(Found::Small(object)) if object.header().has(Header::HASH_STORED) => {
            object.hash_slot(object.header()).load()
        }
        Some(Found::Small(object)) => heap.hash_small(object),
        Some(Found::Large(object, _)) => heap.hash_large(object),
        Some(Found::Untyped(_)) => heap.hash_in_span(addr),
        None => 0,
    }
}

/// Keeps `object` alive and in place up to here, for code that uses it only through pointers that
/// the collector cannot see: hidden ones, or ones that an optimiser has moved outside the object.
#[unsafe(no_mangle)]
pub extern "C" fn gc_keep_alive(object: *const c_void) {
    cpu::materialize(Addr::of(object));
}
