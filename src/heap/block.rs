//! What the side tables say about a block.

use super::BLOCK;
pub use super::tables::Tables;
use crate::os::WORD;
use crate::os::sync::Relaxed;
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
    /// A span that has been allocated from since it was swept. Within a pause, also a span or an old
    /// block with objects of a region that is condemned.
    pub const FRESH: State = State(8);
    /// The running collection copies its objects out.
    pub const MOVING: State = State(16);
    /// Is part of one thread's private nursery.
    pub const PRIVATE: State = State(32);
    /// An old block that a compaction step will empty; pointers into it are being recorded.
    pub const CANDIDATE: State = State(64);
    /// Its survivors are promoted.
    pub const AGED: State = State(128);

    /// BLOCK: the state comes with all else that describes the block.
    #[inline(always)]
    pub(super) fn load(entry: &AtomicU8) -> State {
        State(entry.load(Ordering::Acquire))
    }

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
    /// Bytes that the running marking has found in a bump block. In a moving one, not zero if some
    /// object stays. For a large object, its room.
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
    /// The offset at which the search for a hole resumes. In a span, the first slot from which all
    /// are known to be zero.
    pub resume: AtomicU16,
    /// The offset of a large tagged object in its slot. For an untyped one with a span to itself,
    /// the logarithm of the alignment that was asked for.
    pub inset: AtomicU16,
    /// The compaction step that a candidate belongs to.
    pub step: AtomicU16,
    pub status: AtomicU8,
    pub class: AtomicU8,
    /// The partition of the types in an old bump block.
    pub partition: AtomicU8,
    /// Collections in a row that have left objects in place in a young block. In a span, the word of
    /// the bitmap that its owner claims from next.
    pub rounds: AtomicU8,
    /// A private block holds published objects.
    pub published: AtomicBool,
    /// See [`super::pages`].
    pub dirty: AtomicU8,
    pub written: AtomicU8,
    pub protected: AtomicBool,
    /// See [`super::cards`].
    pub(super) cards: AtomicU8,
}

impl Block {
    /// OWNER: ends the caller's ownership with no lock held.
    #[inline(always)]
    pub(super) fn give_up(&self, status: u8) {
        self.status.store(status, Ordering::Release);
    }

    /// The status, and with it all that the last owner did (OWNER).
    #[inline(always)]
    pub(super) fn status_as_given_up(&self) -> u8 {
        self.status.load(Ordering::Acquire)
    }
}

const _: () = assert!(size_of::<Block>() == 64);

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

impl ShapeEntry {
    #[inline(always)]
    pub(super) fn get(&self) -> Shape {
        Shape { place: self.0.get(), slots: self.1.get() }
    }

    pub(super) fn set(&self, shape: Shape) {
        self.0.set(shape.place);
        self.1.set(shape.slots);
    }
}

impl Shape {
    const BASE_ONLY: u64 = 4;
    /// The reciprocal has this many bits after the point, which makes it exact in every span.
    const PRECISION: u32 = 35;

    /// That of a block in limbo (DANGLING). Its one slot is that of block 0, which is never used.
    pub const LIMBO: Shape = Shape { place: 0, slots: 0 };

    /// A span of one slot is `large`.
    pub fn new(head: BlockId, size: usize, large: bool, kind: u8, scan: Scan) -> Shape {
        let reciprocal = if large { 0 } else { (1u64 << Shape::PRECISION).div_ceil(size as u64) };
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
        (offset * (self.place >> 32) as usize) >> Shape::PRECISION
    }
}
