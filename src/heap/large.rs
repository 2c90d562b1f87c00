//! Large objects, which no thread's cache or buffer serves, and which are never copied.
//!
//! One has a span to itself if whole blocks fit it closely. Otherwise it is a slot of a span that
//! it shares with a few others of its class. The policy may have bulky tagged objects born here too.

use super::block::{BlockId, Scan, Shape, State};
use super::classes::{Class, GRANULE, LARGEST};
use super::kinds::KindId;
use super::object::{Header, Object};
use super::pages::PAGE;
use super::pool::Fill;
use super::regions::RegionId;
use super::spans::{Cell, Row};
use super::{BLOCK, Heap, Load};
use crate::os::sync::{Counter, Relaxed};
use crate::os::{Addr, WORD, cpu};
use std::ops::Range;
use std::sync::atomic::{Ordering, fence};

/// The words before a tagged object: its length and its header.
pub const LEAST_INSET: usize = 2 * WORD;

/// The free slots of shared spans add up to megabytes, which no compaction can win back. So within this
/// much of a limit, any that fits is used, and a span is begun only where whole blocks waste much.
const ROOM_FOR_SPANS: usize = 24 << 20;

/// The slot that a large object needs. The caller sees to its region's count.
#[derive(Clone, Copy)]
pub struct Wanted {
    size: usize,
    alignment: usize,
    pub region: RegionId,
}

impl Wanted {
    /// `size` is at most `MAX_SIZE`, and `alignment` a power of two no greater.
    pub fn untyped(size: usize, alignment: usize, region: RegionId) -> Wanted {
        Wanted { size: size.max(1).next_multiple_of(GRANULE), alignment, region }
    }

    pub fn tagged(payload: usize, alignment: usize, region: RegionId) -> Wanted {
        let inset = alignment.max(LEAST_INSET);
        Wanted::untyped(inset + payload.max(1), inset, region)
    }

    /// The size that the slot is likely to have.
    pub fn bytes(self) -> usize {
        Class::shared(self.size).map_or(self.size, Class::size)
    }
}

impl Heap {
    /// The tagged object in a slot of that sort.
    #[inline]
    pub fn large_object(&self, cell: Cell) -> Object {
        self.tables
            .object(cell.words.start() + self.tables.block(cell.shape.head()).inset.get().into())
    }

    /// The tagged objects of a span, if it is of that sort, each with its slot.
    pub fn large_objects(&self, head: BlockId) -> impl Iterator<Item = (Object, Cell)> {
        let tagged = self.tables.shape(head).scan() == Scan::Tagged;
        let cells = tagged.then(|| self.cells(head, |starts, _| starts)).into_iter().flatten();
        cells.map(|cell| (self.large_object(cell), cell))
    }

    /// Claims blocks for one object of `size` bytes.
    pub(super) fn take_aligned(
        &self,
        size: usize,
        alignment: usize,
        zeroed: bool,
    ) -> Option<BlockId> {
        let (blocks, slack) = (size.div_ceil(BLOCK), (alignment / BLOCK).saturating_sub(1));
        let zeroed = if zeroed { size + slack * BLOCK } else { 0 };
        let group = self.pool.take_group(blocks + slack, zeroed, Fill::Unknown)?.first;
        let head = self.tables.block_of(self.tables.start(group).align_up(alignment));
        let before = head.index() - group.index();
        for (spare, count) in [(group, before), (head.plus(blocks), slack - before)] {
            if count > 0 {
                self.pool.give(spare, count);
            }
        }
        Some(head)
    }

    /// Makes a span of one slot of blocks that the caller has claimed. No collection sees its
    /// object until that is opened.
    fn lone_cell(&self, head: BlockId, size: usize, row: Row, region: RegionId) -> Cell {
        let (shape, blocks) = (self.shape_for(head, size, true, row), size.div_ceil(BLOCK));
        self.label_block(head, region);
        self.describe_span(shape, Class::LARGE, blocks);
        self.set_span_state(head, State::SPAN | State::FRESH);
        self.usage.fresh.add((blocks * BLOCK) as isize);
        self.tables.cell(shape, 0)
    }

    /// A free slot of a span that the caller owns until it opens the object.
    fn shared_cell(&self, head: BlockId, class: Class, zeroed: bool) -> Cell {
        let bits = head.first_bit()..head.first_bit() + self.slot_count(head);
        let index = self.tables.starts.first_clear(bits.clone()) - bits.start;
        assert!(index < bits.len(), "a listed span has a free slot");
        fence(Ordering::Acquire); // FREED
        let cell = self.tables.cell(self.tables.shape(head), index);
        if !self.begin_use(head, index) && zeroed {
            cell.words.fill(0);
        }
        if class.size() <= PAGE {
            self.prefetch_slot(cell.shape, cell.bit + 1..bits.end);
        }
        self.usage.fresh.add(class.size() as isize);
        cell
    }

    /// Fetches the first free slot among `bits`, whose zeroing would hold up the next allocation.
    fn prefetch_slot(&self, shape: Shape, bits: Range<usize>) {
        const CACHE_LINE: usize = 64;
        let free = self.tables.starts.first_clear(bits.clone());
        if free < bits.end {
            let cell = self.tables.cell(shape, free - shape.head().first_bit());
            cell.words.pieces(CACHE_LINE).for_each(|line| cpu::prefetch(line.start()));
        }
    }

    /// Makes the caller the owner of a span with a slot for `size` bytes, unless blocks of its own
    /// would serve the object better.
    fn span_to_share(&self, row: Row, class: Class, size: usize) -> Option<(BlockId, Class)> {
        let is_tight = self.pool.used() + ROOM_FOR_SPANS > self.pool.allowance();
        let alone = size.next_multiple_of(BLOCK);
        let larger = (class.0 + 1..).map(Class).take_while(|it| is_tight && it.size() < alone);
        let listed = |class| Some((self.take_listed_span(row, class)?, class));
        [class].into_iter().chain(larger).find_map(listed).or_else(|| {
            let is_worthwhile = !is_tight || alone - size > size / 3;
            is_worthwhile.then(|| Some((self.new_span(row, class, || self.pool.take())?, class)))?
        })
    }

    fn new_cell(&self, row: Row, wanted: Wanted, zeroed: bool) -> Option<Cell> {
        let Wanted { size, alignment, region } = wanted;
        let class = Class::shared(size).filter(|_| alignment <= GRANULE);
        match class.and_then(|class| self.span_to_share(row, class, size)) {
            Some((head, class)) if self.admit(head, region) => {
                let cell = self.shared_cell(head, class, zeroed);
                if self.regions.in_use() {
                    self.assign_slots(cell, 1, region);
                }
                Some(cell)
            }
            refused => {
                refused.inspect(|&(head, _)| self.return_span(head));
                Some(self.lone_cell(self.take_aligned(size, alignment, zeroed)?, size, row, region))
            }
        }
    }

    /// Makes a new object visible to collections, which may be marking (BIT).
    fn open(&self, cell: Cell, white: bool) -> Addr {
        self.usage.allocated.add(cell.words.bytes());
        self.tables.starts.set(cell.bit);
        if white {
            self.tables.white.set(cell.bit);
        }
        if !cell.shape.is_large() {
            self.return_span(cell.shape.head());
        }
        cell.words.start()
    }

    pub fn allocate_large(&self, kind: KindId, wanted: Wanted) -> Option<Addr> {
        let described = self.kinds.get(kind);
        let cell = self.new_cell(Row::Untyped(kind), wanted, described.zeroed)?;
        self.note_alignment(cell, wanted.alignment);
        Some(self.open(cell, !described.uncollectable))
    }

    /// The same from the blocks in limbo, which the heap has been charged for already.
    pub fn reuse_large(&self, kind: KindId, wanted: Wanted) -> Option<Addr> {
        let (Wanted { size, alignment, region }, described) = (wanted, self.kinds.get(kind));
        // A concurrent marker may be reading their shapes.
        let possible = self.types.in_use() && !self.marking.get() && alignment <= BLOCK;
        possible.then_some(())?;
        let (blocks, zeroed) = (size.div_ceil(BLOCK), if described.zeroed { size } else { 0 });
        let head = self.pool.take_from_limbo(blocks, zeroed)?.first;
        self.usage.add_old(Load::Leaf, -((blocks * BLOCK) as isize));
        let cell = self.lone_cell(head, size, Row::Untyped(kind), region);
        self.quarantine(head);
        self.note_alignment(cell, alignment);
        Some(self.open(cell, !described.uncollectable))
    }

    pub(super) fn note_alignment(&self, cell: Cell, alignment: usize) {
        self.tables.block(cell.shape.head()).inset.set(alignment.max(GRANULE).ilog2() as u16);
    }

    /// The most alignment that can have been asked for the untyped object of `cell`.
    pub fn alignment_of(&self, cell: Cell) -> usize {
        match cell.shape.size() {
            _ if cell.shape.is_large() => 1 << self.tables.block(cell.shape.head()).inset.get(),
            size @ ..=LARGEST => BLOCK.min(1 << size.trailing_zeros()),
            _ => GRANULE,
        }
    }

    /// DANGLING: ends the span of a freed large object that fields may still point into.
    pub(super) fn move_to_limbo(&self, head: BlockId, blocks: usize) {
        for block in (0..blocks).map(|index| head.plus(index)) {
            self.tables.set_shape(block, Shape::LIMBO);
            self.tables.set_state(block, State::SPAN);
        }
        // They count towards the collection that will free them.
        self.usage.add_old(Load::Leaf, (blocks * BLOCK) as isize);
        self.pool.give_to_limbo(head, blocks);
    }

    /// `wanted` is from [`Wanted::tagged`]. An object that is `born_old` is never scanned whole by a
    /// minor collection.
    pub fn allocate_large_tagged(
        &self,
        header: Header,
        length: usize,
        wanted: Wanted,
        born_old: bool,
    ) -> Option<Object> {
        let inset = wanted.alignment;
        let row = Row::Tagged { leaf: header.has(Header::LEAF) };
        // Only those with the least inset share a span, so that is the same for all its objects.
        let cell = self.new_cell(row, wanted, true)?;
        self.tables.block(cell.shape.head()).inset.set(inset as u16);
        let object = self.large_object(cell);
        object.set_long_length(length);
        let extra = if header.has(Header::ARRAY) { Header::LONG } else { header.extra() };
        object.set_header(header.with_size(0).with_extra(extra));
        // WHITE: in a fresh span, what is old is black.
        self.open(cell, !born_old || self.marking.get());
        Some(object)
    }

    /// Makes the untyped object of `cell` one of `size` bytes, which is more, if it has a span to
    /// itself, the blocks after that are free, and its region has room.
    pub fn extend_large(&self, cell: Cell, size: usize) -> Option<Cell> {
        let (head, kind) = (cell.shape.head(), KindId(cell.shape.kind()));
        // A concurrent marker may be reading its shape.
        (cell.shape.is_large() && !self.marking.get()).then_some(())?;
        let (block, size) = (self.tables.block(head), size.next_multiple_of(GRANULE));
        let (had, blocks) = (block.blocks.get() as usize, size.div_ceil(BLOCK));
        let (zeroed, added) = (self.kinds.get(kind).zeroed, (blocks - had) * BLOCK);
        let to_zero = if zeroed { size.saturating_sub(had * BLOCK) } else { 0 };
        let (region, more) = (self.region_of_cell(cell), size - cell.words.bytes());
        self.regions.grant(region, more, more)?;
        if blocks > had && !self.pool.take_at(head.plus(had), blocks - had, to_zero) {
            self.regions.recount(region, more, 0);
            return None;
        }
        if zeroed {
            self.tables.words(cell.words.end(), size.min(had * BLOCK) - cell.words.bytes()).fill(0);
        }
        let shape = self.shape_for(head, size, true, Row::Untyped(kind));
        let _against_sweeping = self.lock_list_of(head);
        (0..blocks).for_each(|index| self.tables.set_shape(head.plus(index), shape));
        block.blocks.set(blocks as u32);
        let state = self.tables.state(head);
        self.set_span_state(head, state);
        if state.any(State::FRESH) {
            self.usage.fresh.add(added as isize);
        } else {
            block.used.set(block.used.get() + added as u64);
            self.usage.add_old(self.load(head), added as isize);
        }
        self.usage.allocated.add(more);
        Some(self.tables.cell(shape, 0))
    }

    /// The bytes at the end of an object that it was given to grow into, and has not yet.
    pub fn room(&self, cell: Cell) -> usize {
        let room = &self.tables.block(cell.shape.head()).marked;
        if cell.shape.is_large() { room.get() as usize } else { 0 }
    }

    /// Only an object with a span to itself remembers it.
    pub fn set_room(&self, cell: Cell, bytes: usize) {
        if cell.shape.is_large() {
            self.tables.block(cell.shape.head()).marked.set(bytes.min(u32::MAX as usize) as u32);
        }
    }
}
