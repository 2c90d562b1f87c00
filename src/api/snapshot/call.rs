//! The C function.

#![allow(clippy::missing_safety_doc)]

use super::write;
use crate::api::{collecting, fail};
use crate::os::print::Escaped;
use crate::os::sync::Relaxed;
use std::ffi::{CStr, c_char, c_int};

/// Writes the reachable objects to `path` in V8's `.heapsnapshot` format, which Chrome's DevTools
/// and `pinfold heap` read. Nothing is collected or moved, and an object has the same id in every
/// snapshot. 0 on success; on failure, any file that had the name is left as it was.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_snapshot(path: *const c_char) -> c_int {
    if path.is_null() {
        fail!("gc_snapshot: the path is null");
    }
    // SAFETY: the caller's promise.
    let path = unsafe { CStr::from_ptr(path) }.to_bytes();
    collecting(move |_, me| {
        if me.calling_back.get() || me.is_busy() {
            fail!("gc_snapshot: called from inside the collector, as by a collection's callback");
        }
        match write(path) {
            Ok(()) => 0,
            Err(error) => fail!("gc_snapshot: cannot write \"{}\": {error}", Escaped(path)),
        }
    })
}
