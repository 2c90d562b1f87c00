//! What the side tables say about a block, and the arithmetic that finds it.

use super::BLOCK;
use super::bitmap::{Bitmap, Table};
use crate::os::memory::{HUGE_PAGE, Region};
use crate::os::sync::Relaxed;
use crate::os::{Addr, Slot, WORD, Words};
use std::ops::{BitOr, Range};
use std::sync::atomic::{
    AtomicBool, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering,
};

/// Bits that a block has in each object bitmap: one a word.
pub const BLOCK_BITS: usize = BLOCK / WORD;
pub const BLOCK_WORDS: usize = BLOCK_BITS / 64;
/// A block and all that describes it.
pub const BLOCK_FOOTPRINT: usize =
    BLOCK + 2 * BLOCK_BITS / 8 + size_of::<Block>() + size_of::<ShapeEntry>() + 2;

/// The index of a block. Block 0 is never used, so it can stand for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId(pub u32);

impl BlockId {
    pub const NONE: BlockId = BlockId(0);

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as usize
    }

    #[inline(always)]
    pub fn plus(self, blocks: usize) -> BlockId {
        BlockId(self.0 + blocks as u32)
    }

    #[inline(always)]
    pub fn first_bit(self) -> usize {
        self.index() * BLOCK_BITS
    }

    /// Its words in an object bitmap.
    #[inline(always)]
    pub fn words(self) -> Range<usize> {
        self.index() * BLOCK_WORDS..(self.index() + 1) * BLOCK_WORDS
    }
}

/// The byte that the tracer and the barrier look at first. A free block's is empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct State(pub u8);

impl State {
    pub const FREE: State = State(0);
    /// Holds small tagged objects.
    pub const BUMP: State = State(1);
    /// Is part of a span.
    pub const SPAN: State = State(2);
    /// A bump block that the next collection condemns.
    pub const YOUNG: State = State(4);
    /// A span that has been allocated from since it was swept.
    pub const FRESH: State = State(8);
    /// The running collection copies its objects out.
    pub const MOVING: State = State(16);
    /// Is part of one thread's private nursery.
    pub const PRIVATE: State = State(32);
    /// An old block that a compaction step will empty; pointers into it are being recorded.
    pub const CANDIDATE: State = State(64);
    /// Its survivors are promoted.
    pub const AGED: State = State(128);

    #[inline(always)]
    pub fn any(self, flags: State) -> bool {
        self.0 & flags.0 != 0
    }

    #[inline(always)]
    pub const fn with(self, flags: State) -> State {
        State(self.0 | flags.0)
    }

    #[inline(always)]
    pub fn without(self, flags: State) -> State {
        State(self.0 & !flags.0)
    }

    #[inline(always)]
    pub fn is_old_bump(self) -> bool {
        self.any(State::BUMP) && !self.any(State::YOUNG)
    }
}

impl BitOr for State {
    type Output = State;
    #[inline(always)]
    fn bitor(self, other: State) -> State {
        self.with(other)
    }
}

/// Who may allocate in a swept span or an old bump block.
pub mod status {
    pub const FULL: u8 = 0;
    pub const LISTED: u8 = 1;
    pub const OWNED: u8 = 2;
}

/// All else about a block. For a span, most of it is kept with the first block.
#[repr(align(64))]
pub struct Block {
    /// Bytes in objects, as of the last sweep or promotion.
    pub used: AtomicU64,
    /// Bytes that the running marking has found in a bump block.
    pub marked: AtomicU32,
    pub epoch: AtomicU32,
    /// Links in a list of spans with free slots.
    pub next: AtomicU32,
    pub previous: AtomicU32,
    /// The length of a span.
    pub blocks: AtomicU32,
    /// The count of full markings that must be reached before the span is released (DANGLING).
    pub quarantine: AtomicU32,
    /// See [`super::hashes`].
    pub salt: AtomicU32,
    pub(super) vacancies: AtomicPtr<super::hashes::Vacancies>,
    /// Some object has been given its hash here since the block was last empty.
    pub hashed: AtomicBool,
    /// The thread whose private nursery it is in.
    pub owner: AtomicU32,
    /// The offset at which the search for a hole resumes.
    pub resume: AtomicU16,
    /// The offset of a large tagged object in its span.
    pub inset: AtomicU16,
    /// The compaction step that a candidate belongs to.
    pub step: AtomicU16,
    pub status: AtomicU8,
    pub class: AtomicU8,
    /// The partition of the types in an old bump block.
    pub partition: AtomicU8,
    /// Collections in a row that have left objects in place in a young block.
    pub rounds: AtomicU8,
    /// A private block holds published objects.
    pub published: AtomicBool,
    /// See [`super::pages`].
    pub dirty: AtomicU8,
    pub written: AtomicU8,
    pub protected: AtomicBool,
}

/// How the objects of a span are scanned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scan {
    Nothing,
    Words,
    Custom,
    Tagged,
}

/// What marking needs to know of a span, kept with each of its blocks.
#[derive(Clone, Copy)]
pub struct Shape {
    /// The first block, and above it the reciprocal of the slot size.
    place: u64,
    /// The scan, the kind, and above them the slot size.
    slots: u64,
}

pub struct ShapeEntry(AtomicU64, AtomicU64);

impl Shape {
    const BASE_ONLY: u64 = 4;

    /// A span of one slot is `large`.
    pub fn new(head: BlockId, size: usize, large: bool, kind: u8, scan: Scan) -> Shape {
        let reciprocal = if large { 0 } else { (1u64 << 32).div_ceil(size as u64) };
        let slots = (size as u64) << 16 | u64::from(kind) << 8 | scan as u64;
        Shape { place: reciprocal << 32 | u64::from(head.0), slots }
    }

    /// Pointers from outside stacks count only at the start of a slot or at a known displacement.
    pub fn with_base_only(self, base_only: bool) -> Shape {
        Shape { slots: self.slots | if base_only { Shape::BASE_ONLY } else { 0 }, ..self }
    }

    #[inline(always)]
    pub fn is_base_only(self) -> bool {
        self.slots & Shape::BASE_ONLY != 0
    }

    #[inline(always)]
    pub fn head(self) -> BlockId {
        BlockId(self.place as u32)
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        (self.slots >> 16) as usize
    }

    #[inline(always)]
    pub fn is_large(self) -> bool {
        self.place >> 32 == 0
    }

    #[inline(always)]
    pub fn kind(self) -> u8 {
        (self.slots >> 8) as u8
    }

    #[inline(always)]
    pub fn scan(self) -> Scan {
        match self.slots & 3 {
            0 => Scan::Nothing,
            1 => Scan::Words,
            2 => Scan::Custom,
            _ => Scan::Tagged,
        }
    }

    /// Whether the program writes pointers into it with no barrier.
    #[inline]
    pub fn is_ambiguous(self) -> bool {
        matches!(self.scan(), Scan::Words | Scan::Custom)
    }

    /// The slot that the byte at `offset` in the span belongs to.
    #[inline(always)]
    pub fn slot_at(self, offset: usize) -> usize {
        (offset * (self.place >> 32) as usize) >> 32
    }
}

/// Where the blocks and their tables lie. It never changes, so hot loops keep a copy.
#[derive(Clone, Copy)]
pub struct Tables {
    pub memory: Region,
    states: Table<AtomicU8>,
    shapes: Table<ShapeEntry>,
    blocks: Table<Block>,
    pub starts: Bitmap,
    pub white: Bitmap,
    /// One bit a block, for the pool.
    pub(super) free: Bitmap,
    pub(super) resident: Bitmap,
}

impl Tables {
    /// The seven tables are each rounded up to a huge page.
    const ROUNDING: usize = 7 * HUGE_PAGE;
    pub const SMALLEST: usize = Tables::ROUNDING + 3 * HUGE_PAGE;

    pub(super) fn new(mut region: Region) -> Option<Tables> {
        let count = (region.size() - Tables::ROUNDING) / BLOCK_FOOTPRINT;
        let count = count - count % (HUGE_PAGE / BLOCK);
        region.use_huge_pages(false);
        let tables = Tables {
            states: Table::carve(&mut region, count),
            free: Bitmap(Table::carve(&mut region, count / 64)),
            resident: Bitmap(Table::carve(&mut region, count / 64)),
            shapes: Table::carve(&mut region, count),
            blocks: Table::carve(&mut region, count),
            starts: Bitmap(Table::carve(&mut region, count * BLOCK_WORDS)),
            white: Bitmap(Table::carve(&mut region, count * BLOCK_WORDS)),
            memory: region.split_off(count * BLOCK),
        };
        // A small program should not pay for whole huge pages.
        let bits = [tables.starts, tables.white].map(|map| map.0.region(0..count * BLOCK_WORDS));
        for whole in bits.into_iter().chain([tables.memory]).filter(|all| all.size() > HUGE_PAGE) {
            whole.part(HUGE_PAGE, whole.size() - HUGE_PAGE).use_huge_pages(true);
        }
        // Any word may be looked up in the states, so all of them are readable from the start.
        tables.states.region(0..count).commit().then_some(tables)
    }

    pub fn capacity(&self) -> usize {
        self.memory.size() / BLOCK
    }

    /// The memory of `blocks`, and their parts of the two object bitmaps.
    pub(super) fn regions(&self, blocks: Range<usize>) -> [Region; 3] {
        let words = blocks.start * BLOCK_WORDS..blocks.end * BLOCK_WORDS;
        let memory = self.memory.part(blocks.start * BLOCK, blocks.len() * BLOCK);
        [memory, self.starts.0.region(words.clone()), self.white.0.region(words)]
    }

    pub(super) fn commit(&self, blocks: Range<usize>) -> bool {
        let bits = blocks.start / 64..blocks.end / 64;
        let pool = [self.free.0.region(bits.clone()), self.resident.0.region(bits)];
        let descriptors = [self.shapes.region(blocks.clone()), self.blocks.region(blocks.clone())];
        self.regions(blocks).into_iter().chain(pool).chain(descriptors).all(Region::commit)
    }

    #[inline(always)]
    pub fn contains(&self, addr: Addr) -> bool {
        addr - self.memory.start() < self.memory.size()
    }

    /// `addr` is inside the heap.
    #[inline(always)]
    pub fn block_of(&self, addr: Addr) -> BlockId {
        debug_assert!(self.contains(addr));
        BlockId(((addr - self.memory.start()) / BLOCK) as u32)
    }

    #[inline(always)]
    pub fn start(&self, block: BlockId) -> Addr {
        self.memory.start() + block.index() * BLOCK
    }

    /// The bit of the word at `addr`, in a bump block.
    #[inline(always)]
    pub fn bit_of(&self, addr: Addr) -> usize {
        (addr - self.memory.start()) / WORD
    }

    #[inline(always)]
    pub fn addr_of(&self, bit: usize) -> Addr {
        self.memory.start() + bit * WORD
    }

    /// The state of whatever `addr` points into; free if that is not the heap.
    #[inline(always)]
    pub fn state_at(&self, addr: Addr) -> State {
        let offset = addr - self.memory.start();
        if offset >= self.memory.size() {
            return State::FREE;
        }
        State(self.states.at(offset / BLOCK).load(Ordering::Acquire))
    }

    #[inline(always)]
    pub fn state(&self, block: BlockId) -> State {
        State(self.states.at(block.index()).load(Ordering::Acquire))
    }

    #[inline(always)]
    pub fn set_state(&self, block: BlockId, state: State) {
        self.states.at(block.index()).store(state.0, Ordering::Release);
    }

    /// For a block whose state other threads may change too.
    pub fn clear_state(&self, block: BlockId, flags: State) {
        self.states.at(block.index()).fetch_and(!flags.0, Ordering::AcqRel);
    }

    /// The blocks in `range`, which starts at a multiple of 8, that have any of `flags`.
    pub fn blocks_with(
        &self,
        range: Range<usize>,
        flags: State,
    ) -> impl DoubleEndedIterator<Item = BlockId> + use<> {
        let (tables, wide) = (*self, u64::from_ne_bytes([flags.0; 8]));
        (range.start / 8..range.end.div_ceil(8))
            .filter(move |eighth| {
                // SAFETY: the table is aligned, and its length is a multiple of 8.
                let states = unsafe { Slot::new(Addr::of(tables.states.at(eighth * 8))) };
                states.load() as u64 & wide != 0
            })
            .flat_map(|eighth| (eighth * 8..eighth * 8 + 8).map(|index| BlockId(index as u32)))
            .filter(move |&block| tables.state(block).any(flags))
    }

    #[inline(always)]
    pub fn block<'a>(&self, block: BlockId) -> &'a Block {
        self.blocks.at(block.index())
    }

    /// `block` is part of a span.
    #[inline(always)]
    pub fn shape(&self, block: BlockId) -> Shape {
        let entry = self.shapes.at(block.index());
        Shape { place: entry.0.get(), slots: entry.1.get() }
    }

    pub(super) fn set_shape(&self, block: BlockId, shape: Shape) {
        let entry = self.shapes.at(block.index());
        entry.0.set(shape.place);
        entry.1.set(shape.slots);
    }

    /// Memory inside blocks that have been handed out. Those stay mapped for good, so no use of
    /// it can fault.
    #[inline(always)]
    pub fn words(&self, start: Addr, bytes: usize) -> Words {
        debug_assert!(self.contains(start));
        // SAFETY: as said.
        unsafe { Words::new(start, bytes) }
    }

    /// As [`Tables::words`], for one word.
    #[inline(always)]
    pub fn slot(&self, addr: Addr) -> Slot {
        debug_assert!(self.contains(addr));
        // SAFETY: as said.
        unsafe { Slot::new(addr) }
    }
}
