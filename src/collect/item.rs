//! One word of the tracer's stack: something that is still to be scanned.

use crate::heap::types::Field;
use crate::os::{Addr, Slot, WORD};

/// The most that one item of [`Sort::Words`] or [`Sort::Remembered`] covers.
pub const PIECE: usize = 4 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sort {
    /// A small tagged object that stays young.
    Young,
    /// A tagged object that is old.
    Old,
    /// The same, just marked in a bump block, whose live bytes are yet to be counted.
    Marked,
    /// Ambiguous words.
    Words,
    /// An untyped object with a custom scan.
    Custom,
    /// The elements of a large array, from this one on, for about a piece.
    Elements,
    /// Entries of a remembered set.
    Remembered,
    /// A field whose target is in a moving block, and is being prefetched.
    Edge,
}

/// An aligned address, with its sort in the low 3 bits and a count of words in the top 16.
#[derive(Clone, Copy)]
pub struct Item(pub usize);

impl Item {
    #[inline(always)]
    pub fn new(sort: Sort, addr: Addr, bytes: usize) -> Item {
        Item((bytes / WORD) << 48 | addr.0 | sort as usize)
    }

    /// In place of a count, an edge says whether its holder is old and whether it holds a value.
    #[inline(always)]
    pub fn edge(slot: Slot, field: Field, old: bool) -> Item {
        let flags = usize::from(old) | usize::from(field == Field::Value) << 1;
        Item::new(Sort::Edge, slot.addr(), flags * WORD)
    }

    #[inline(always)]
    pub fn as_edge(self) -> (Field, bool) {
        (if self.0 >> 49 == 0 { Field::Pointer } else { Field::Value }, self.0 >> 48 & 1 != 0)
    }

    #[inline(always)]
    pub fn is(self, sort: Sort) -> bool {
        self.0 & 7 == sort as usize
    }

    /// Whether it is a tagged object.
    #[inline(always)]
    pub fn is_object(self) -> bool {
        self.0 & 7 <= Sort::Marked as usize
    }

    #[inline(always)]
    pub fn sort(self) -> Sort {
        match self.0 & 7 {
            0 => Sort::Young,
            1 => Sort::Old,
            2 => Sort::Marked,
            3 => Sort::Words,
            4 => Sort::Custom,
            5 => Sort::Elements,
            6 => Sort::Remembered,
            _ => Sort::Edge,
        }
    }

    #[inline(always)]
    pub fn addr(self) -> Addr {
        Addr(self.0 & ((1 << 48) - WORD))
    }

    #[inline(always)]
    pub fn bytes(self) -> usize {
        (self.0 >> 48) * WORD
    }
}
