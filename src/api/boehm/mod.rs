//! The interface of Boehm's libgc 8.2, as a translation onto the one heap.
//!
//! Each file is a topic of `gc.h` or of a header beside it.
//! docs/boehm.md lists every symbol and how it differs from Boehm's.
//!
//! Three things shape this layer:
//! - **Variables are the truth.** Programs write `GC_dont_gc` and its kind directly, often to a
//!   copy in the executable. So a setting is read from its variable when it is needed.
//! - **Callbacks may not return.** Clients leave out-of-memory handlers, finalizers and blocking
//!   regions by `longjmp`, exceptions and `pthread_exit`. No lock or destructor is live across one.
//! - **Pointers are words.** An address that is only looked up or passed on may be a `usize` here,
//!   which the C calling convention does not tell from a pointer.
//!
//! An unsafe `GC_*` function asks of its caller what Boehm's function of that name does.

pub(super) mod allocation;
mod bridge;
mod callback;
mod checks;
mod collection;
mod debug;
mod descriptors;
mod disclaim;
mod dump;
mod environment;
mod events;
mod finalizers;
mod free_lists;
mod gcj;
mod kinds;
mod links;
mod marks;
mod messages;
mod roots;
mod settings;
mod start;
mod statistics;
mod suspension;
mod threads;
mod toggle_refs;
mod typed;

use std::ffi::c_int;

use crate::heap::classes::GRANULE;
use crate::os::WORD;

const SUCCESS: c_int = 0;
const DUPLICATE: c_int = 1;
const NO_MEMORY: c_int = 2;
const NOT_FOUND: c_int = 4;

/// # Safety
/// `address` is that of a readable, aligned word.
unsafe fn load(address: usize) -> usize {
    // SAFETY: the caller's promise. Volatile, because the program may be writing the word.
    unsafe { (address as *const usize).read_volatile() }
}

/// # Safety
/// `address` is that of a writable, aligned word.
unsafe fn store(address: usize, value: usize) {
    // SAFETY: the caller's promise. Volatile, so that a stop sees the stores in their order.
    unsafe { (address as *mut usize).write_volatile(value) }
}

/// Fills an output parameter that may be null.
fn give<T>(output: Option<&mut T>, value: T) {
    if let Some(output) = output {
        *output = value;
    }
}
