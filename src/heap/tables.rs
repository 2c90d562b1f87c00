//! Where the blocks and their side tables lie, and the arithmetic that leads from one to the other.
//!
//! Each table has room in a plot for the largest heap, and is mapped as far as the heap has grown.
//! So nothing ever moves, and only the heap's *reach* changes: the offset below which any address
//! can be looked up in the states.

use super::BLOCK;
use super::bitmap::{Bitmap, Table};
use super::block::{BLOCK_FOOTPRINT, BLOCK_WORDS, Block, BlockId, Shape, ShapeEntry, State};
use super::regions::Tenancy;
use super::search::BlocksWith;
use crate::os::memory::{HUGE_PAGE, Region};
use crate::os::space::{self, Refusal};
use crate::os::{Addr, Slot, WORD, Words, cpu};
use std::ops::Range;
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering};

/// The pool's bitmaps have a bit for each block, and their words for 64 blocks share a cache line.
const LINE: usize = 8;
pub type BlockBits = Bitmap<LINE>;

/// The states and the pool's bitmaps are read for any block below the frontier, so they cannot
/// step over another mapping. They are mapped for this many blocks at once.
const AHEAD: usize = (2 << 30) / BLOCK;
/// The table of the states begins with the reach, in a cache line of its own. That ends with two
/// 32-bit words for the inline barrier: the heap's address in blocks, and the reach in blocks.
const BEFORE_STATES: usize = 64;
/// The heap's plot has at least this much room, so that it can step over a large mapping.
const LEAST_PLOT: usize = 1 << 40;

/// It never changes, so hot loops keep a copy.
#[derive(Clone, Copy)]
pub struct Tables {
    /// The heap's plot, in which other mappings may lie too.
    pub memory: Region,
    states: Table<AtomicU8>,
    shapes: Table<ShapeEntry>,
    blocks: Table<Block>,
    /// Its pages are touched only by a program that has regions.
    tenancies: Table<Tenancy>,
    pub starts: Bitmap,
    pub white: Bitmap,
    lines: Table<AtomicU64>,
}

impl Tables {
    /// Finds room for a heap of `most` bytes, or for as much as there is room for.
    pub(super) fn new(most: usize) -> Option<Tables> {
        let memory = space::plot(most.max(LEAST_PLOT), most)?;
        let count = memory.size() / HUGE_PAGE * (HUGE_PAGE / BLOCK);
        // Each table is rounded up to a huge page, and two begin with a little more.
        let size = count * (BLOCK_FOOTPRINT - BLOCK + size_of::<Tenancy>()) + 9 * HUGE_PAGE;
        let mut rest = space::plot(size, size).filter(|plot| plot.size() >= size)?;
        let tables = Tables {
            states: Table::carve(&mut rest, BEFORE_STATES + count),
            lines: Table::carve(&mut rest, (count / 64 + 1) * LINE),
            shapes: Table::carve(&mut rest, count),
            blocks: Table::carve(&mut rest, count),
            starts: Bitmap(Table::carve(&mut rest, count * BLOCK_WORDS)),
            white: Bitmap(Table::carve(&mut rest, count * BLOCK_WORDS)),
            tenancies: Table::carve(&mut rest, count),
            memory: memory.part(0, count * BLOCK),
        };
        space::map(tables.states.region(0..BEFORE_STATES)).ok().map(|()| tables)
    }

    pub fn capacity(&self) -> usize {
        self.memory.size() / BLOCK
    }

    /// It lies beside the states, so that one register leads to both.
    #[inline(always)]
    fn reach_word<'a>(&self) -> &'a AtomicUsize {
        // SAFETY: `new` has mapped the word, and it is aligned.
        unsafe { Slot::new(self.states.start()) }.atomic()
    }

    /// BLOCK: what lies below it is known to be mapped.
    #[inline(always)]
    fn reach_in_bytes(&self) -> usize {
        self.reach_word().load(Ordering::Acquire)
    }

    /// The part of the plot that the heap has grown over.
    #[inline]
    pub fn reach(&self) -> Region {
        self.memory.part(0, self.reach_in_bytes())
    }

    /// The same in blocks.
    pub(super) fn frontier(&self) -> usize {
        self.reach().size() / BLOCK
    }

    pub(super) fn set_frontier(&self, blocks: usize) {
        let first = (self.memory.start().0 / BLOCK) as u32;
        // SAFETY: `new` has mapped the word, and it is aligned.
        unsafe { Slot::new(self.first_state() - WORD) }.store(blocks << 32 | first as usize);
        self.reach_word().store(blocks * BLOCK, Ordering::Release);
    }

    /// Where the state of block 0 lies.
    pub fn first_state(&self) -> Addr {
        self.states.start() + BEFORE_STATES
    }

    fn block_bits(&self, index: usize) -> BlockBits {
        Bitmap(self.lines.skip(index))
    }

    /// The bits and the links of a set of runs.
    pub(super) fn free(&self) -> [BlockBits; 2] {
        [0, 1].map(|index| self.block_bits(index))
    }

    pub(super) fn limbo(&self) -> [BlockBits; 2] {
        [2, 3].map(|index| self.block_bits(index))
    }

    pub(super) fn resident(&self) -> BlockBits {
        self.block_bits(4)
    }

    pub(super) fn dirty(&self) -> BlockBits {
        self.block_bits(5)
    }

    /// The blocks that fault when they are touched; see the pool's quarantine.
    pub(super) fn shut(&self) -> BlockBits {
        self.block_bits(7)
    }

    /// The blocks below the frontier that are part of the heap. A word is all or nothing.
    pub(super) fn mapped(&self) -> BlockBits {
        self.block_bits(6)
    }

    /// The runs of such blocks among `blocks`.
    pub fn mapped_runs(&self, blocks: Range<usize>) -> impl Iterator<Item = Range<usize>> + use<> {
        let (mapped, mut end) = (self.mapped(), blocks.start);
        std::iter::from_fn(move || {
            let start = mapped.first_set(end..blocks.end);
            end = mapped.first_clear(start..blocks.end);
            (start < end).then_some(start..end)
        })
    }

    /// All the memory of the heap.
    pub fn mapped_regions(&self) -> impl Iterator<Item = Region> + use<> {
        let tables = *self;
        self.mapped_runs(0..self.frontier()).map(move |run| tables.regions(run)[0])
    }

    /// The memory of `blocks`, and their parts of the two object bitmaps.
    pub(super) fn regions(&self, blocks: Range<usize>) -> [Region; 3] {
        let words = blocks.start * BLOCK_WORDS..blocks.end * BLOCK_WORDS;
        let memory = self.memory.part(blocks.start * BLOCK, blocks.len() * BLOCK);
        [memory, self.starts.0.region(words.clone()), self.white.0.region(words)]
    }

    /// The first `count` blocks with all that describes them, and the states and bits of 64 more.
    #[cfg(test)]
    pub(super) fn first_regions(&self, count: usize) -> impl Iterator<Item = Region> {
        let dense = [self.states.region(0..BEFORE_STATES + 128), self.lines.region(0..2 * LINE)];
        let described = [self.shapes.region(0..count), self.blocks.region(0..count)];
        self.regions(0..count).into_iter().chain(dense).chain(described)
    }

    /// The huge pages of the object bitmaps that begin with the bits of `block`, where they can be
    /// mapped. Only one thread at a time maps the heap.
    pub(super) fn huge_bitmap_pages(&self, block: usize) -> impl Iterator<Item = Region> + use<> {
        let words = block * BLOCK_WORDS..block * BLOCK_WORDS + HUGE_PAGE / WORD;
        let pages = [self.starts, self.white].map(|bitmap| bitmap.0.region(words.clone()));
        pages.into_iter().filter(|&page| space::map(page).is_ok())
    }

    /// Maps `blocks` with all that describes them, and their part of a `mirror` of the heap.
    pub(super) fn map(&self, blocks: Range<usize>, mirror: Option<Region>) -> Result<(), Refusal> {
        let map_dense = |end: usize| {
            space::map(self.states.region(0..BEFORE_STATES + end))?;
            space::map(self.lines.region(0..end / 64 * LINE))
        };
        map_dense(blocks.end.next_multiple_of(AHEAD).min(self.capacity()))
            .or_else(|_| map_dense(blocks.end))
            .map_err(|_| Refusal::NoMemory)?;
        let [memory, starts, white] = self.regions(blocks.clone());
        let mirror = mirror.map(|mirror| mirror.part(blocks.start * BLOCK, memory.size()));
        let (shapes, tenancies) =
            (self.shapes.region(blocks.clone()), self.tenancies.region(blocks.clone()));
        let tables = [shapes, self.blocks.region(blocks), starts, white, tenancies];
        // The memory comes last, so that no more of it is mapped than becomes part of the heap.
        tables.into_iter().chain(mirror).chain([memory]).try_for_each(space::map)
    }

    /// Whether `addr` is in one of the heap's blocks, free or not.
    #[inline]
    pub fn contains(&self, addr: Addr) -> bool {
        let offset = addr - self.memory.start();
        offset < self.reach_in_bytes() && self.mapped().get(offset / BLOCK)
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
        self.state_within(addr).unwrap_or(State::FREE)
    }

    /// The same, but `None` for most addresses outside the heap.
    #[inline(always)]
    pub fn state_within(&self, addr: Addr) -> Option<State> {
        let offset = addr - self.memory.start();
        cpu::is_below(offset, self.reach_word()).then(|| self.state_of_index(offset / BLOCK))
    }

    #[inline(always)]
    pub fn state(&self, block: BlockId) -> State {
        self.state_of_index(block.index())
    }

    #[inline(always)]
    fn state_of_index(&self, index: usize) -> State {
        State::load(self.states.at(BEFORE_STATES + index))
    }

    #[inline(always)]
    pub fn set_state(&self, block: BlockId, state: State) {
        self.states.at(BEFORE_STATES + block.index()).store(state.0, Ordering::Release);
    }

    /// For a block whose state other threads may change too.
    pub fn clear_state(&self, block: BlockId, flags: State) {
        self.states.at(BEFORE_STATES + block.index()).fetch_and(!flags.0, Ordering::Relaxed);
    }

    /// The blocks in `range`, which starts at a multiple of 64, that have any of `flags`.
    pub fn blocks_with(&self, range: Range<usize>, flags: State) -> BlocksWith {
        BlocksWith::new(self.states.skip(BEFORE_STATES), range, flags)
    }

    #[inline(always)]
    pub fn block<'a>(&self, block: BlockId) -> &'a Block {
        self.blocks.at(block.index())
    }

    #[inline(always)]
    pub fn tenancy<'a>(&self, block: BlockId) -> &'a Tenancy {
        self.tenancies.at(block.index())
    }

    /// `block` is part of a span.
    #[inline(always)]
    pub fn shape(&self, block: BlockId) -> Shape {
        self.shapes.at(block.index()).get()
    }

    pub(super) fn set_shape(&self, block: BlockId, shape: Shape) {
        self.shapes.at(block.index()).set(shape);
    }

    /// Whole words of the heap, which stays mapped for good. It panics for any others.
    #[inline]
    pub fn words(&self, start: Addr, bytes: usize) -> Words {
        let (offset, reach) = (start - self.memory.start(), self.reach().size());
        let blocks = || offset / BLOCK..(offset + bytes).div_ceil(BLOCK);
        let inside = offset <= reach && bytes <= reach - offset;
        if !inside
            || !(offset | bytes).is_multiple_of(WORD)
            || self.mapped().first_clear(blocks()) < blocks().end
        {
            outside(start);
        }
        // SAFETY: they have just been found to be mapped and aligned.
        unsafe { Words::new(start, bytes) }
    }

    /// As [`Tables::words`], for one word.
    #[inline]
    pub fn slot(&self, addr: Addr) -> Slot {
        if !self.contains(addr) || !addr.0.is_multiple_of(WORD) {
            outside(addr);
        }
        // SAFETY: it has just been found to be mapped and aligned.
        unsafe { Slot::new(addr) }
    }
}

#[cold]
#[inline(never)]
fn outside(addr: Addr) -> ! {
    panic!("{addr:?} was taken for a word of the heap, and is none")
}
