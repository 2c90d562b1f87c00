//! The `gc_*` functions. include/pinfold.h is generated from these files, comments and all.
//!
//! Each is unsafe in the way that C is: pointers must be what its documentation says.

#![allow(non_camel_case_types, clippy::missing_safety_doc)]

pub mod control;
pub mod fibers;
pub mod roots;
pub mod stores;
pub mod tagged;
pub mod threads;
pub mod types;
pub mod untyped;
pub mod weak;

use crate::heap::find::Found;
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
