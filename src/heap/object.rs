//! Tagged objects and their header word.
//!
//! ```text
//! 63      48 47      32 31        12 11      0
//! [ !size  ] [ extra  ] [ type index ] [ flags ]
//! ```
//! The size counts the header, and is complemented so that a header is negative, a forwarding
//! address positive, and the type 0 too large to allocate inline. `extra` is an array's length, or
//! a small struct's map of pointer words. A `gc_type` is the header of a new struct; for an array
//! it holds the element size in `extra`, and the size of the fixed part with its top bit set.
//! The inline paths know the size, an array's `extra` and the flag `ARRAY`, so those are ABI.

use super::block::{State, Tables};
use super::types::FieldKind;
use crate::os::{Addr, Slot, WORD, Words, cpu};
use std::sync::atomic::Ordering;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header(pub u64);

impl Header {
    pub const ARRAY: u64 = 1;
    /// Has nothing to trace.
    pub const LEAF: u64 = 1 << 1;
    /// A struct whose pointers `extra` maps.
    pub const MAPPED: u64 = 1 << 2;
    /// An array of plain pointers and nothing else.
    pub const POINTERS: u64 = 1 << 3;
    /// It has been asked for a hash, which derives from where it is. A move must store that.
    pub const HASHED: u64 = 1 << 4;
    /// Its last word is its hash.
    pub const HASH_STORED: u64 = 1 << 5;
    /// The running collection must not move it.
    pub const PINNED: u64 = 1 << 6;
    /// The running collection has reached it and left it in place in a moving block.
    pub const KEPT: u64 = 1 << 7;
    /// It lies in a private block, but other threads may hold it.
    pub const PUBLISHED: u64 = 1 << 8;
    /// Its type asks for more than word alignment.
    pub const ALIGNED: u64 = 1 << 9;
    pub const IMMUTABLE: u64 = 1 << 10;

    pub const TYPES: usize = 1 << 20;
    /// In `extra`: the length is in the word before the header.
    pub const LONG: usize = 0xffff;
    /// As the size in a `gc_type`: more than any buffer holds.
    pub const NEVER_INLINE: usize = 0x7fff;
    /// Added to the size in the `gc_type` of an array.
    pub const ARRAY_TYPE: usize = 0x8000;
    /// The least size, which keeps the address of an empty object inside it.
    pub const SMALLEST: usize = 2 * WORD;

    pub fn new(index: usize, flags: u64) -> Header {
        Header((index as u64) << 12 | flags)
    }

    #[inline(always)]
    pub fn has(self, flags: u64) -> bool {
        self.0 & flags != 0
    }

    #[inline(always)]
    pub fn with(self, flags: u64) -> Header {
        Header(self.0 | flags)
    }

    #[inline(always)]
    pub fn without(self, flags: u64) -> Header {
        Header(self.0 & !flags)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        (self.0 as u32 >> 12) as usize
    }

    #[inline(always)]
    pub fn extra(self) -> usize {
        usize::from((self.0 >> 32) as u16)
    }

    pub fn with_extra(self, extra: usize) -> Header {
        Header(self.0 & !(0xffff << 32) | (extra as u64) << 32)
    }

    /// What a word of a weak reference or an ephemeron holds: `extra` has a bit for each value.
    pub fn built_in_field(self, index: usize) -> FieldKind {
        if self.extra() >> index & 1 == 0 { FieldKind::Pointer } else { FieldKind::Value }
    }

    /// Zero for a large object.
    #[inline(always)]
    pub fn size(self) -> usize {
        (!self.0 >> 48) as usize
    }

    /// The words between the header and any stored hash. For a large object, more than any has.
    #[inline(always)]
    pub fn payload_words(self) -> usize {
        (self.size() / WORD).wrapping_sub(1 + usize::from(self.has(Header::HASH_STORED)))
    }

    pub fn with_size(self, size: usize) -> Header {
        Header(self.0 & u64::MAX >> 16 | !(size as u64) << 48)
    }

    /// Whether the running collection has left its object in place.
    #[inline(always)]
    pub fn is_kept(self) -> bool {
        self.is_header() && self.has(Header::KEPT)
    }

    /// Whether it is a header, and its object is smaller than `size`.
    #[inline(always)]
    pub fn is_smaller_than(self, size: usize) -> bool {
        self.0 >> 48 > !size as u64 & 0xffff
    }

    /// False of a forwarding address, and of the zero that ends a chain.
    #[inline(always)]
    pub fn is_header(self) -> bool {
        (self.0 as i64) < 0
    }
}

/// A tagged object, by the address that the program holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Object(Addr);

impl Object {
    /// [`Tables::object`] and [`Target::object_in`] are the safe ways to one.
    ///
    /// # Safety
    /// `addr` is in one of the heap's blocks. Those stay mapped for good, so even a stale object
    /// can be read without a fault.
    #[inline(always)]
    pub unsafe fn at(addr: Addr) -> Object {
        Object(addr)
    }

    #[inline(always)]
    pub fn addr(self) -> Addr {
        self.0
    }

    /// The address of its header.
    #[inline(always)]
    pub fn start(self) -> Addr {
        self.0 - WORD
    }

    #[inline(always)]
    fn word(addr: Addr) -> Slot {
        // SAFETY: see `Object::at`.
        unsafe { Slot::new(addr) }
    }

    /// A word of a small object. It panics if the object has none there.
    #[inline(always)]
    pub fn field(self, offset: usize) -> Slot {
        Object::word(self.fields(offset, WORD).start())
    }

    /// The same for several.
    #[inline(always)]
    pub fn fields(self, offset: usize, bytes: usize) -> Words {
        let fields = self.whole().clip(self.0 + offset, self.0 + offset + bytes);
        assert!(fields.bytes() == bytes, "a field lies outside its object");
        fields
    }

    /// # Safety
    /// The object's header or type says that it has a word at `offset`.
    #[inline(always)]
    pub unsafe fn field_unchecked(self, offset: usize) -> Slot {
        Object::word(self.0 + offset)
    }

    /// A small object with its header. Nothing of a large one, or of one that has moved.
    #[inline(always)]
    pub fn whole(self) -> Words {
        let header = self.header();
        // SAFETY: a small object lies within one block.
        unsafe { Words::new(self.start(), if header.is_header() { header.size() } else { 0 }) }
    }

    /// # Safety
    /// It is a small object of `size` bytes, and a copier has just given out as many at `start`.
    #[inline(always)]
    pub unsafe fn copy_to(self, start: Addr, size: usize) -> Object {
        // SAFETY: the caller's promise.
        unsafe { cpu::copy_object(Words::new(self.start(), size), Words::new(start, size)) };
        Object(start + WORD)
    }

    /// A forwarding address comes with its copy (STORE), and a header with the zeroes after it (WALK).
    #[inline(always)]
    pub fn header(self) -> Header {
        Header(Object::word(self.start()).atomic().load(Ordering::Acquire) as u64)
    }

    #[inline(always)]
    pub fn set_header(self, header: Header) {
        Object::word(self.start()).store(header.0 as usize);
    }

    /// `shared` if other threads may try the same; only then can it fail.
    #[inline(always)]
    pub fn replace_header(self, old: Header, new: Header, shared: bool) -> bool {
        if shared {
            return Object::word(self.start()).replace(old.0 as usize, new.0 as usize);
        }
        self.set_header(new);
        true
    }

    pub fn add_flags(self, flags: u64) {
        Object::word(self.start()).atomic().fetch_or(flags as usize, Ordering::Relaxed);
    }

    /// The number of elements; zero for a struct.
    #[inline(always)]
    pub fn length(self, header: Header) -> usize {
        match header.extra() {
            _ if !header.has(Header::ARRAY) => 0,
            Header::LONG => Object::word(self.start() - WORD).load(),
            length => length,
        }
    }

    pub fn set_long_length(self, length: usize) {
        Object::word(self.start() - WORD).store(length);
    }

    /// Where a small object with `HASH_STORED` has its hash.
    pub fn hash_slot(self, header: Header) -> Slot {
        Object::word(self.start() + header.size() - WORD)
    }
}

/// An address, with the state that its block was found in.
#[derive(Clone, Copy)]
pub struct Target(Addr, State);

impl Target {
    #[inline(always)]
    pub fn addr(self) -> Addr {
        self.0
    }

    #[inline(always)]
    pub fn state(self) -> State {
        self.1
    }

    /// The object that a precise pointer names, if its block has any of `flags`.
    #[inline(always)]
    pub fn object_in(self, flags: State) -> Option<Object> {
        // Only a block of the heap has any.
        self.1.any(flags).then_some(Object(self.0))
    }
}

impl Tables {
    #[inline(always)]
    pub fn target(&self, addr: Addr) -> Target {
        Target(addr, self.state_at(addr))
    }

    /// The same, but `None` for most addresses outside the heap.
    #[inline(always)]
    pub fn target_within(&self, addr: Addr) -> Option<Target> {
        self.state_within(addr).map(|state| Target(addr, state))
    }

    /// It panics unless the header would be a word of the heap.
    #[inline]
    pub fn object(&self, addr: Addr) -> Object {
        Object(self.slot(addr - WORD).addr() + WORD)
    }

    /// The object whose header is at `bit`, which the caller has read in an object bitmap or has
    /// reached along a chain. The bitmaps are mapped together with their blocks.
    #[inline(always)]
    pub(super) fn object_of_bit(&self, bit: usize) -> Object {
        Object(self.addr_of(bit) + WORD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::heap::{BLOCK, Heap};
    use std::panic::{AssertUnwindSafe, catch_unwind};

    #[test]
    fn addresses_outside_the_heap_or_the_object_are_refused() {
        let heap = Heap::new(64 << 20, false, false).unwrap();
        let (tables, block) = (heap.tables, heap.pool.take().unwrap());
        heap.start_bump_block(block, State::YOUNG, 0);
        let (start, end) = (tables.start(block), tables.reach().start() + tables.reach().size());
        let object = tables.object(start + WORD);
        object.set_header(Header::new(0, 0).with_size(3 * WORD));
        object.field(WORD).store(7);
        assert_eq!(tables.slot(start + 2 * WORD).load(), 7);
        assert_eq!(tables.words(start, BLOCK).bytes(), BLOCK);
        assert_eq!(tables.target(start + WORD).object_in(State::BUMP), Some(object));
        assert_eq!(tables.target(end + WORD).object_in(State(u8::MAX)), None);
        let wrong: [&dyn Fn(); 6] = [
            &|| _ = tables.object(Addr(64)),
            &|| _ = tables.slot(end),
            &|| _ = tables.slot(start + 1),
            &|| _ = tables.words(end - WORD, 2 * WORD),
            &|| _ = tables.words(start, usize::MAX - 7),
            &|| _ = object.field(2 * WORD),
        ];
        for (index, access) in wrong.into_iter().enumerate() {
            assert!(catch_unwind(AssertUnwindSafe(access)).is_err(), "access {index}");
        }
    }
}
