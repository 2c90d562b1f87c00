//! The `gc_*` functions. include/pinfold.h is generated from these files, comments and all.
//!
//! Each is unsafe in the way that C is: pointers must be what its documentation says.

#![allow(non_camel_case_types, clippy::missing_safety_doc)]

pub mod control;
pub mod events;
pub mod fibers;
pub mod fields;
pub mod regions;
pub mod roots;
pub mod stores;
pub mod tagged;
pub mod threads;
pub mod types;
pub mod untyped;
pub mod walk;
pub mod weak;

use crate::heap::find::Found;
use crate::heap::types::FieldKind;
use crate::heap::values::ADDRESS;
use crate::mutator::thread::Critical;
use crate::os::{Addr, Words};
use std::ffi::c_void;

/// The object that starts at `pointer`, or a reason that names `function`.
fn object_at(critical: &Critical, function: &str, pointer: *const c_void) -> Option<Found> {
    let found = critical.heap().find_exact(Addr::of(pointer));
    if found.is_none() {
        super::failure::<()>(format_args!(
            "{function}: {pointer:p} is not the start of a collected object"
        ));
    }
    found
}

/// How to trace `word`, which the library is to hold: as a pointer or as a value. `None`, with a
/// reason, if it could not. A plain pointer may lead `outside` the heap only if that is allowed.
fn held_word(
    critical: &Critical,
    function: &str,
    word: *const c_void,
    outside: bool,
) -> Option<FieldKind> {
    let (heap, bits) = (critical.heap(), word as usize);
    let (format, is_ours) = (heap.values.format(), |addr| heap.tables.contains(addr));
    let is_object = |addr| heap.find_exact(addr).is_some();
    let field = if word.is_null() || is_object(Addr(bits)) {
        Some(FieldKind::Pointer)
    } else if format.is_pointer(bits) {
        let target = format.strip(bits);
        (is_object(target) || !is_ours(target)).then_some(FieldKind::Value)
    } else if heap.values.is_defined() {
        // An address inside an object, with no tag at all, is a mistake sooner than an immediate.
        (format.strip(bits) != Addr(bits) || !is_ours(Addr(bits))).then_some(FieldKind::Value)
    } else {
        let untagged = Addr(bits & ADDRESS);
        (outside && !is_ours(untagged)).then_some(FieldKind::Pointer)
    };
    if field.is_none() {
        super::failure::<()>(format_args!(
            "{function}: {word:p} is not the start of a collected object, nor a value in the \
             format of gc_define_values"
        ));
    }
    field
}

/// `count` items at `items`; `None` if that is null though there are some.
///
/// # Safety
/// Otherwise they are readable.
unsafe fn slice<'a, T>(items: *const T, count: usize) -> Option<&'a [T]> {
    match count {
        0 => Some(&[]),
        _ if items.is_null() || count > isize::MAX as usize / size_of::<T>() => None,
        // SAFETY: the caller's promise.
        _ => Some(unsafe { std::slice::from_raw_parts(items, count) }),
    }
}

/// The words in `size` bytes at `start`; `None` if there can be no such memory.
///
/// # Safety
/// Otherwise they stay mapped for as long as the collector is to use them.
unsafe fn range(start: *const c_void, size: usize) -> Option<Words> {
    let end = (start as usize).checked_add(size).filter(|&end| end < 1 << 56)?;
    // SAFETY: the caller's promise.
    (size == 0 || !start.is_null()).then(|| unsafe { Words::between(Addr::of(start), Addr(end)) })
}

/// Copies `value`, a struct that starts with its size, into the caller's version of it, which may
/// be older and shorter, or newer and longer.
///
/// # Safety
/// `out` is null, or has as many bytes as its first word says.
unsafe fn fill_sized<T>(function: &str, out: *mut T, value: &T) -> i32 {
    const SIZE: usize = size_of::<usize>();
    // SAFETY: the caller's promise.
    let size = unsafe { out.cast::<usize>().as_ref() }.copied().unwrap_or(0);
    if !(2 * SIZE..=4096).contains(&size) {
        super::fail!("{function}: the struct is null, or its struct_size has not been set");
    }
    let known = size.min(size_of::<T>());
    // SAFETY: both structs have `known` bytes, and the caller's has `size`.
    unsafe {
        let (out, value) = (out.cast::<u8>(), std::ptr::from_ref(value).cast::<u8>());
        out.add(SIZE).copy_from_nonoverlapping(value.add(SIZE), known - SIZE);
        out.add(known).write_bytes(0, size - known);
    }
    0
}
