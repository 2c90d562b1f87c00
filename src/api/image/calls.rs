//! The C functions.

#![allow(clippy::missing_safety_doc)]

use super::{load, save, undisturbed};
use crate::api::{collecting, enter, fail, register};
use crate::collect::image::names::Naming;
use crate::os::Addr;
use crate::os::print::Escaped;
use crate::os::sync::Relaxed;
use std::ffi::{CStr, c_char, c_int, c_void};

/// Writes all that `root` reaches to an image at `path`, and returns 0. `root` may be null, or a
/// pointer with the tag of a value. An untyped object that is scanned is refused, and so is a field
/// that points outside the heap at an address with no name. Weak targets that nothing else in the
/// image holds are cleared in it. Whatever happens, the file is the old one or the whole new one.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_image_save(path: *const c_char, root: *mut c_void) -> c_int {
    if path.is_null() {
        fail!("gc_image_save: the path is null");
    }
    // SAFETY: the caller's promise.
    let path = unsafe { CStr::from_ptr(path) }.to_bytes();
    collecting(move |_, me| {
        if me.calling_back.get() || me.is_busy() {
            fail!("gc_image_save: called from inside the collector, as by a collection's callback");
        }
        undisturbed(|| save(path, Addr::of(root)))
    })
}

/// Makes new objects from the image at `path`, and returns its root. They keep their hashes, have
/// no finalizers or pins, and take no plain stores. First define the image's types, in any order,
/// and its values and names. If the root is null, `gc_last_error` is made empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_image_load(path: *const c_char) -> *mut c_void {
    if path.is_null() {
        fail!("gc_image_load: the path is null");
    }
    // SAFETY: the caller's promise.
    let path = unsafe { CStr::from_ptr(path) }.to_bytes();
    collecting(move |_, me| {
        if me.calling_back.get() || me.is_busy() {
            fail!("gc_image_load: called from inside the collector, as by a collection's callback");
        }
        undisturbed(|| load(path))
    })
}

/// Names an address outside the heap, such as a C function's. A field that holds it is saved as the
/// name, and loaded as the address that has the name then; so declare a pointer to a function as a
/// pointer field. The name is copied. A null `address` frees it for another. 0 on success.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_image_name(name: *const c_char, address: *const c_void) -> c_int {
    if name.is_null() {
        fail!("gc_image_name: the name is null");
    }
    // SAFETY: the caller's promise.
    let (name, address) = (unsafe { CStr::from_ptr(name) }.to_bytes(), Addr::of(address));
    let (collector, shown) = (enter().0, Escaped(name));
    if collector.heap().tables.contains(address) {
        fail!("gc_image_name: {address:?}, for \"{shown}\", is not outside the heap");
    }
    match register(|critical| collector.runtime.image_names.set(critical, name, address)) {
        Some(Naming::Done) => 0,
        Some(Naming::Taken(other)) => fail!("gc_image_name: \"{shown}\" already names {other:?}"),
        None => fail!("out of memory: gc_image_name has no room for its tables"),
    }
}
