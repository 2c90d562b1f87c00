//! What objects and edges are called. A name is written when it is first needed, and only its index
//! is kept.

use super::edges::Sort;
use super::json::{Quoting, Sink};
use crate::collect::inspect::Label;
use crate::heap::Heap;
use crate::heap::find::Found;
use crate::heap::object::Header;
use crate::os::WORD;
use crate::os::meta::Map;
use std::fmt::{self, Write};

/// The edges' types, as the header lists them.
pub const ELEMENT: usize = 1;
pub const PROPERTY: usize = 2;
pub const INTERNAL: usize = 3;
const WEAK: usize = 6;

/// Offsets from here on are too many to have a string each.
const NAMED_OFFSETS: usize = 4096;
/// Text is looked for at the words before this offset, since a runtime's strings have headers.
const TEXT_BEGINS_BY: usize = 32;
const SHORTEST_TEXT: usize = 3;
const LONGEST_TEXT: usize = 40;

pub struct Strings<'f> {
    pub sink: Sink<'f>,
    /// The index of the next one.
    pub count: usize,
    /// By a key that [`Strings::known`] is given.
    indexes: Map<usize, usize>,
}

impl<'f> Strings<'f> {
    /// `first` is the index of its first string.
    pub fn new(sink: Sink<'f>, first: usize) -> Strings<'f> {
        Strings { sink, count: first, indexes: Map::default() }
    }

    pub fn add(&mut self, write: impl FnOnce(&mut Quoting) -> fmt::Result) -> usize {
        self.sink.string(write);
        self.count += 1;
        self.count - 1
    }

    /// The string for `number` in one of sixteen families.
    #[inline]
    fn known(
        &mut self,
        (family, number): (usize, usize),
        write: impl FnOnce(&mut Quoting) -> fmt::Result,
    ) -> usize {
        let key = number << 4 | family;
        self.indexes.get(&key).copied().unwrap_or_else(|| {
            let index = self.add(write);
            self.indexes.insert(key, index);
            index
        })
    }

    pub fn object(&mut self, label: Label) -> usize {
        let key = match label {
            Label::Untyped => 0,
            Label::Atomic => 1,
            Label::Tagged(of) => 2 + of.word.index(),
        };
        self.known((15, key), |out| out.bytes(label.name().to_bytes()))
    }

    /// An edge's type, and its name or index.
    pub fn edge(&mut self, sort: Sort, offset: Option<usize>) -> (usize, usize) {
        let named = offset.filter(|&offset| offset < NAMED_OFFSETS);
        let (kind, alone, remark) = match (sort, offset) {
            (Sort::Precise, Some(offset)) if named.is_none() => return (ELEMENT, offset / WORD),
            (Sort::Precise, _) => (PROPERTY, "(precise)", ""),
            (Sort::Ambiguous, _) => (PROPERTY, "(ambiguous)", " (ambiguous)"),
            (Sort::Weak, _) => (WEAK, "(weak)", " (weak)"),
            (Sort::Value, _) => (PROPERTY, "", " (while the key lives)"),
            (Sort::Fiber, _) => (PROPERTY, "stack of its fiber (ambiguous)", ""),
        };
        let key = (sort as usize, named.unwrap_or(NAMED_OFFSETS));
        let name = self.known(key, |out| match named {
            Some(offset) => write!(out, "+{offset}{remark}"),
            None => out.write_str(alone),
        });
        (kind, name)
    }

    /// The start of the text that an object without pointers holds, if it seems to hold any.
    pub fn text(&mut self, heap: &Heap, found: Found) -> Option<usize> {
        let size = match (found, Label::of(heap, found)) {
            (_, Label::Atomic) => found.size(),
            (Found::Small(object) | Found::Large(object, _), Label::Tagged(of))
                if object.header().has(Header::LEAF) && of.is_array() =>
            {
                of.payload(object.length(object.header()))?
            }
            _ => return None,
        };
        let mut bytes = [0; TEXT_BEGINS_BY + LONGEST_TEXT];
        let size = size.min(bytes.len());
        let words = heap.tables.words(found.addr(), size.next_multiple_of(WORD));
        for (slot, into) in words.slots().zip(bytes.chunks_exact_mut(WORD)) {
            into.copy_from_slice(&slot.load().to_ne_bytes());
        }
        let text = (0..size.min(TEXT_BEGINS_BY)).step_by(WORD).find_map(|start| {
            let rest = &bytes[start..size.min(start + LONGEST_TEXT)];
            let length = rest.iter().take_while(|&&it| matches!(it, b' '..=b'~' | b'\n')).count();
            // The low bytes of an address or a number are often printable, but seldom this many.
            let ends_well = length >= WORD || rest.get(length).is_none_or(|&next| next == 0);
            (length >= SHORTEST_TEXT && ends_well).then(|| &rest[..length])
        })?;
        Some(self.add(|out| [b"\"", text, b"\""].into_iter().try_for_each(|it| out.bytes(it))))
    }
}
