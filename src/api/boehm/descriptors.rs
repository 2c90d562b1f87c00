//! Mark descriptors: one word that says where an object's pointers are.
//!
//! The low two bits choose a length, a bitmap, a mark procedure, or a descriptor that is found
//! through the object. Compilers emit these words, so the encoding is part of the ABI.

use std::ffi::c_uint;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::callback::Callback;
use super::{WORD, load, marks, messages};
use crate::heap::kinds::Marker;
use crate::os::Addr;
use crate::os::meta::{self, List};

const TAG_BITS: u32 = 2;
const TAG: usize = (1 << TAG_BITS) - 1;
const LENGTH: usize = 0;
const BITMAP: usize = 1;
const PROCEDURE: usize = 2;
const PER_OBJECT: usize = 3;
/// Subtracted from a negative per-object offset, so that offset 0 of a vtable can be named.
const VTABLE_BIAS: usize = 0x10;

const BITS: usize = usize::BITS as usize;
const INDEX_BITS: u32 = 6;
/// Lower indices are for procedures that compilers know by number.
const FIRST_FREE_INDEX: usize = 8;
/// This index has no procedure: its environment is the address of a `LongBitmap`.
const LONG_BITMAP: usize = (1 << INDEX_BITS) - 1;

/// The mark stack is opaque to clients, so its "pointer" and "limit" are both the marker.
type Stack<'s, 'm> = &'s mut &'m mut dyn Marker;
pub type MarkProcedure = extern "C" fn(usize, Stack, usize, usize) -> usize;
/// The indices of the words that hold pointers. Only a descriptor has its address, and in a form
/// that no scan knows, so a `malloc` that collects leaks must not own it.
type LongBitmap = List<usize>;

static PROCEDURES: [Callback<MarkProcedure>; LONG_BITMAP] =
    [const { Callback::new(None) }; LONG_BITMAP];
static NEXT_INDEX: AtomicUsize = AtomicUsize::new(FIRST_FREE_INDEX);

#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
pub struct Descriptor(pub usize);

impl Descriptor {
    pub const NO_POINTERS: Self = Self(LENGTH);

    pub const fn procedure(index: usize, environment: usize) -> Self {
        Self((environment << INDEX_BITS | index) << TAG_BITS | PROCEDURE)
    }

    /// The descriptor lies `offset` bytes into what the object's first word points at.
    pub const fn in_vtable(offset: usize) -> Self {
        Self((offset + VTABLE_BIAS).wrapping_neg() | PER_OBJECT)
    }

    /// Describes an object with pointers in the words of these ascending indices.
    pub fn of_words(indices: List<usize>) -> Self {
        match indices.last() {
            None => Self::NO_POINTERS,
            Some(&last) if last + 1 == indices.len() => Self(indices.len() * WORD),
            Some(&last) if last < BITS - TAG_BITS as usize => {
                Self(indices.iter().fold(BITMAP, |bits, index| bits | 1 << (BITS - 1 - index)))
            }
            _ => Self::procedure(LONG_BITMAP, Addr::of(meta::leak::<LongBitmap>(indices)).0),
        }
    }

    /// Whether scanning reads the object alone, and runs none of the client's code.
    pub fn is_plain(self) -> bool {
        matches!(self.0 & TAG, LENGTH | BITMAP)
    }

    /// Marks what the `size` bytes at `object` point at.
    ///
    /// # Safety
    /// The bytes are readable, and are either zero or as this descriptor says.
    pub unsafe fn scan(self, object: usize, size: usize, mut marker: &mut dyn Marker) {
        let mut mark_word = |index: usize| {
            if index < size / WORD {
                // SAFETY: the word lies inside the object.
                marker.mark(unsafe { load(object + index * WORD) });
            }
        };
        match self.0 & TAG {
            // A kind may subtract from the size, and go below zero for a small object.
            LENGTH => (0..size.min((self.0 as isize).max(0) as usize) / WORD).for_each(mark_word),
            BITMAP => {
                let mut bits = (self.0 & !TAG).reverse_bits();
                while bits != 0 {
                    mark_word(bits.trailing_zeros() as usize);
                    bits &= bits - 1;
                }
            }
            PROCEDURE => {
                let index = self.0 >> TAG_BITS & LONG_BITMAP;
                let environment = self.0 >> (TAG_BITS + INDEX_BITS);
                if index == LONG_BITMAP {
                    // SAFETY: `of_words` leaked this vector.
                    let indices = unsafe { &*(environment as *const LongBitmap) };
                    indices.iter().copied().for_each(mark_word);
                } else if let Some(procedure) = PROCEDURES[index].get() {
                    let limit = &raw const marker as usize;
                    procedure(object, &mut marker, limit, environment);
                    marks::mark_wanted(marker);
                }
            }
            // SAFETY: the caller's promise covers the descriptor that the object leads to.
            _ => unsafe { self.of_object(object, size).scan(object, size, marker) },
        }
    }

    /// Follows a per-object descriptor. An object that is still zero has no pointers.
    ///
    /// # Safety
    /// `object` has `size` bytes, and any vtable that it names is readable.
    unsafe fn of_object(self, object: usize, size: usize) -> Self {
        let offset = self.0 & !TAG;
        // SAFETY: each word read is in the object, or in the vtable that it names.
        unsafe {
            if offset < size {
                Self(load(object + offset))
            } else if (offset as isize) < 0 && load(object) != 0 {
                Self(load(load(object).wrapping_sub(offset) - VTABLE_BIAS))
            } else {
                Self::NO_POINTERS
            }
        }
    }
}

pub fn set_procedure(index: usize, procedure: Option<MarkProcedure>) {
    match PROCEDURES.get(index) {
        Some(slot) => slot.set(procedure),
        None => messages::fail(format_args!("there are only {LONG_BITMAP} mark procedures")),
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_new_proc(procedure: Option<MarkProcedure>) -> c_uint {
    let index = NEXT_INDEX.fetch_add(1, Relaxed);
    set_procedure(index, procedure);
    index as c_uint
}

#[unsafe(no_mangle)]
extern "C" fn GC_new_proc_inner(procedure: Option<MarkProcedure>) -> c_uint {
    GC_new_proc(procedure)
}

#[unsafe(no_mangle)]
extern "C" fn GC_mark_and_push(word: usize, stack: Stack, _limit: usize, _source: usize) -> usize {
    stack.mark(word);
    &raw mut *stack as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(indices: &[usize]) -> Descriptor {
        Descriptor::of_words(indices.iter().copied().collect())
    }

    #[test]
    fn the_shortest_encoding_is_chosen() {
        assert_eq!(of(&[]).0, 0);
        assert_eq!(of(&[0, 1, 2]).0, 24);
        assert_eq!(of(&[0, 61]).0, 1 << 63 | 1 << 2 | BITMAP);
        assert!(!of(&[62]).is_plain());
    }
}
