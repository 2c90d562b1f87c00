//! Where in the image each object goes.

use super::super::format::{PAGE, Reference, is_small};
use super::edges::measure;
use super::{Error, push};
use crate::heap::Heap;
use crate::heap::block::BLOCK_BITS;
use crate::heap::find::Found;
use crate::heap::object::{Header, Object};
use crate::heap::types::small_size;
use crate::os::meta::{List, Map, Table};
use crate::os::{Addr, WORD};

/// A block has no more objects than this.
const PER_BLOCK: usize = BLOCK_BITS / 2;
/// The bytes of pages, and of groups, that an entry can tell apart.
const MOST: usize = WORD << 32;

#[derive(Default)]
pub struct Places {
    /// For each object of the blocks that have any: zero, or one more than its offset in words.
    entries: List<u32>,
    /// By block, one more than the number of its part of `entries`.
    parts: List<u32>,
    /// The small objects, in order.
    pub small: List<Object>,
    pub page_bytes: usize,
    /// The others, each after its offset.
    pub loose: List<(usize, Addr)>,
    groups_end: usize,
    /// An object that is too large for a page lies in a bump block, as the inline path allows, or a
    /// bulky one that fits a page lies in a span.
    has_strays: bool,
    /// By size, the offset of the next atomic object in a group that has been begun.
    open_groups: Map<usize, usize>,
}

/// The hash of an object, if the program may have asked for it.
pub fn known_hash(heap: &Heap, found: Found) -> Option<usize> {
    let object = match found {
        Found::Small(object) => object,
        Found::Large(object, _) => {
            return object.header().has(Header::HASHED).then(|| heap.hash_in_span(object.addr()));
        }
        Found::Untyped(_) => return heap.known_hash_in_span(found.addr()),
    };
    match object.header() {
        header if header.has(Header::HASH_STORED) => Some(object.hash_slot(header).load()),
        header => header.has(Header::HASHED).then(|| heap.hash_in_place(object)),
    }
}

/// The object, if it goes in a page. That follows from its type and length, not from where it is.
fn as_small(heap: &Heap, found: Found) -> Option<Object> {
    found.tagged().filter(|&object| {
        let (of, payload) = measure(heap, object);
        is_small(of, payload)
    })
}

/// The part of `entries`, and the entry within it.
fn key(heap: &Heap, found: Found) -> (usize, usize) {
    let (bit, spacing) = (heap.bit(found), if matches!(found, Found::Small(_)) { 2 } else { 1 });
    (bit / BLOCK_BITS, bit % BLOCK_BITS / spacing)
}

fn lengthen(list: &mut List<u32>, length: usize) -> Result<(), Error> {
    let more = length.saturating_sub(list.len());
    let length = list.len() + more;
    list.make_room_for(more).then(|| list.resize(length, 0)).ok_or(Error::NoMemory)
}

impl Places {
    fn offset(&self, heap: &Heap, found: Found) -> Option<usize> {
        let (block, index) = key(heap, found);
        let part = self.parts.get(block)?.checked_sub(1)? as usize;
        Some(self.entries[part * PER_BLOCK + index].checked_sub(1)? as usize * WORD)
    }

    pub fn has(&self, heap: &Heap, found: Found) -> bool {
        self.offset(heap, found).is_some()
    }

    /// To the byte at `inside` in an object.
    pub fn reference(&self, heap: &Heap, found: Found, inside: usize) -> Option<Reference> {
        let offset = self.offset(heap, found)? + inside;
        // The header is one more miss in the cache, and seldom needed.
        let is_small = match self.has_strays {
            true => as_small(heap, found).is_some(),
            false => matches!(found, Found::Small(_)),
        };
        Some(if is_small { Reference::Small(offset) } else { Reference::Loose(offset) })
    }

    /// The offset of a small object that has been added.
    pub fn offset_of_small(&self, heap: &Heap, found: Found) -> usize {
        self.offset(heap, found).expect("it has a place")
    }

    pub fn add(&mut self, heap: &Heap, found: Found) -> Result<(), Error> {
        let small = as_small(heap, found);
        self.has_strays |= small.is_some() != matches!(found, Found::Small(_));
        let offset = match small {
            Some(object) => self.add_small(heap, object, known_hash(heap, found).is_some())?,
            None => self.add_loose(heap, found)?,
        };
        if self.page_bytes.max(self.groups_end) >= MOST {
            return Err(Error::TooLarge);
        }
        let (block, index) = key(heap, found);
        lengthen(&mut self.parts, block + 1)?;
        if self.parts[block] == 0 {
            let parts = self.entries.len() / PER_BLOCK + 1;
            lengthen(&mut self.entries, parts * PER_BLOCK)?;
            self.parts[block] = parts as u32;
        }
        let part = self.parts[block] as usize - 1;
        self.entries[part * PER_BLOCK + index] = (offset / WORD + 1) as u32;
        Ok(())
    }

    fn add_small(&mut self, heap: &Heap, object: Object, is_hashed: bool) -> Result<usize, Error> {
        let (of, payload) = measure(heap, object);
        let size = small_size(payload) + if is_hashed { WORD } else { 0 };
        let start_after = |end: usize| Addr(end + WORD).align_up(of.alignment).0 - WORD;
        let mut start = start_after(self.page_bytes);
        if start % PAGE + size > PAGE {
            start = start_after(start.next_multiple_of(PAGE));
        }
        self.page_bytes = start + size;
        push(&mut self.small, object).map(|()| start + WORD)
    }

    fn add_loose(&mut self, heap: &Heap, found: Found) -> Result<usize, Error> {
        let size = found.tagged().map_or(found.size(), |object| measure(heap, object).1);
        let shares = matches!(found, Found::Untyped(cell) if !cell.shape.is_large());
        let open = shares.then(|| self.open_groups.remove(&size)).flatten();
        let offset = open.unwrap_or(self.groups_end);
        if open.is_none() {
            self.groups_end += size.next_multiple_of(PAGE);
        }
        if shares && offset % PAGE + 2 * size <= PAGE {
            self.open_groups.make_room().then_some(()).ok_or(Error::NoMemory)?;
            self.open_groups.insert(size, offset + size);
        }
        push(&mut self.loose, (offset, found.addr())).map(|()| offset)
    }
}
