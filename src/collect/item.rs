//! One word of the tracer's stack: something that is still to be scanned.
//!
//! An item is made only from a type that vouches for its memory, and gives the same type back.

use crate::heap::object::Object;
use crate::heap::types::FieldKind;
use crate::mutator::log::Remembered;
use crate::os::{Addr, Slot, WORD, Words};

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
pub struct Item(usize);

/// No words at all.
impl Default for Item {
    fn default() -> Item {
        Item::words(Words::default())
    }
}

impl Item {
    #[inline(always)]
    fn new(sort: Sort, addr: Addr, bytes: usize) -> Item {
        Item((bytes / WORD) << 48 | addr.0 | sort as usize)
    }

    #[inline(always)]
    pub fn object(object: Object, old: bool) -> Item {
        Item::new(if old { Sort::Old } else { Sort::Young }, object.addr(), 0)
    }

    #[inline(always)]
    pub fn marked(object: Object) -> Item {
        Item::new(Sort::Marked, object.addr(), 0)
    }

    /// At most a [`PIECE`] of them.
    #[inline(always)]
    pub fn words(words: Words) -> Item {
        debug_assert!(words.bytes() <= PIECE);
        Item::new(Sort::Words, words.start(), words.bytes())
    }

    pub fn custom(object: Words) -> Item {
        Item::new(Sort::Custom, object.start(), 0)
    }

    pub fn elements(first: Slot) -> Item {
        Item::new(Sort::Elements, first.addr(), 0)
    }

    /// # Safety
    /// The entries stay where they are until the item has been scanned.
    pub unsafe fn remembered(entries: &[Remembered]) -> Item {
        Item::new(Sort::Remembered, Addr::of(entries.as_ptr()), size_of_val(entries))
    }

    /// In place of a count, an edge says whether its holder is old and whether it holds a value.
    #[inline(always)]
    pub fn edge(slot: Slot, field: FieldKind, old: bool) -> Item {
        let flags = usize::from(old) | usize::from(field == FieldKind::Value) << 1;
        Item::new(Sort::Edge, slot.addr(), flags * WORD)
    }

    #[inline(always)]
    pub fn as_edge(self) -> Option<(Slot, FieldKind, bool)> {
        let field = if self.0 >> 49 == 0 { FieldKind::Pointer } else { FieldKind::Value };
        // SAFETY: an item of this sort was made from a slot.
        self.is(Sort::Edge)
            .then(|| (unsafe { Slot::new(self.addr()) }, field, self.0 >> 48 & 1 != 0))
    }

    #[inline(always)]
    pub fn as_words(self) -> Option<Words> {
        // SAFETY: an item of this sort was made from these words.
        self.is(Sort::Words).then(|| unsafe { Words::new(self.addr(), self.bytes()) })
    }

    pub fn as_remembered(&self) -> Option<&[Remembered]> {
        let (start, count) = (self.addr().ptr(), self.bytes() / WORD);
        // SAFETY: the promise made for an item of this sort.
        self.is(Sort::Remembered).then(|| unsafe { std::slice::from_raw_parts(start, count) })
    }

    #[inline(always)]
    pub fn is(self, sort: Sort) -> bool {
        self.0 & 7 == sort as usize
    }

    #[inline(always)]
    pub fn as_object(self) -> Option<Object> {
        // SAFETY: an item of these sorts was made from an object.
        (self.0 & 7 <= Sort::Marked as usize).then(|| unsafe { Object::at(self.addr()) })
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
