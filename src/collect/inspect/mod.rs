//! Looking at the heap without changing it: what fills it, and what keeps an object alive.
//!
//! Both questions are put to the checker's plain tracer in a pause of their own. A snapshot answers
//! them for every object, with a tracer that takes less memory. Nothing moves and nothing is freed,
//! so a debugger may ask while it hides some of a thread's registers.

pub mod census;
pub mod identities;
pub mod path;
pub mod snapshot;

use crate::heap::Heap;
use crate::heap::block::Scan;
use crate::heap::find::Found;
use crate::heap::types::Type;
use std::ffi::CStr;

/// What an object is counted and named as.
#[derive(Clone, Copy)]
pub enum Label {
    Tagged(&'static Type),
    Untyped,
    Atomic,
}

impl Label {
    pub fn of(heap: &Heap, found: Found) -> Label {
        match found {
            Found::Small(object) | Found::Large(object, _) => {
                Label::Tagged(heap.types.of(object.header()))
            }
            Found::Untyped(cell) if cell.shape.scan() == Scan::Nothing => Label::Atomic,
            Found::Untyped(_) => Label::Untyped,
        }
    }

    pub fn name(self) -> &'static CStr {
        match self {
            // SAFETY: a type's name is NUL-terminated, and is never freed.
            Label::Tagged(of) => unsafe { CStr::from_ptr(of.c_name()) },
            Label::Untyped => c"(untyped)",
            Label::Atomic => c"(atomic)",
        }
    }
}
