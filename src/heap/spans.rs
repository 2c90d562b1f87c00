//! Spans of equal slots: untyped objects, and large objects of any sort.
//!
//! A slot's bits are numbered by its index from the span's first bit. A thread owns a span while
//! it claims slots from it, up to 64 at a time. Spans with room wait in [`super::lists`].

use super::bitmap::{ones, runs};
use super::block::{BLOCK_WORDS, BlockId, Scan, Shape, State, status};
use super::classes::Class;
use super::kinds::KindId;
use super::lists::Locked;
pub use super::lists::Row;
use super::pages::PAGE;
use super::pool::{Fill, Group};
use super::{BLOCK, Heap, Load};
use crate::os::sync::{Counter, Relaxed};
use crate::os::{Addr, Words, cpu};
use std::ops::Range;
use std::sync::atomic::{Ordering, fence};

/// The most bytes claimed at once, so that they are still in the cache when they are used.
pub const CLAIM: usize = 4 << 10;

/// A slot, whether or not it is allocated.
#[derive(Clone, Copy)]
pub struct Cell {
    pub words: Words,
    pub bit: usize,
    pub shape: Shape,
}

/// Slots that one thread may hand out: bit `n` stands for the one `n` sizes after `base`.
#[derive(Clone, Copy)]
pub struct Claim {
    pub base: Addr,
    pub mask: u64,
}

impl Heap {
    /// The first blocks of the spans with any of `flags`.
    pub fn spans_with(&self, flags: State) -> impl DoubleEndedIterator<Item = BlockId> {
        self.pool.blocks_with(flags).filter(|&block| self.is_head(block))
    }

    pub fn is_head(&self, block: BlockId) -> bool {
        self.tables.state(block).any(State::SPAN) && self.tables.shape(block).head() == block
    }

    pub fn slot_count(&self, head: BlockId) -> usize {
        let (shape, blocks) = (self.tables.shape(head), self.tables.block(head).blocks.get());
        if shape.is_large() { 1 } else { shape.slot_at(blocks as usize * BLOCK) }
    }

    /// The span's words in the object bitmaps.
    pub fn span_words(&self, head: BlockId) -> Range<usize> {
        let first = head.index() * BLOCK_WORDS;
        first..first + self.slot_count(head).div_ceil(64)
    }

    /// The slots of a span for which `select(starts, white)` has a bit.
    pub fn cells(
        &self,
        head: BlockId,
        select: impl Fn(u64, u64) -> u64,
    ) -> impl Iterator<Item = Cell> {
        let tables = self.tables;
        self.span_words(head).flat_map(move |word| {
            let selected = select(tables.starts.word(word).get(), tables.white.word(word).get());
            ones(selected)
                .map(move |bit| tables.cell(tables.shape(head), word * 64 + bit - head.first_bit()))
        })
    }

    /// The runs of such slots that overlap `within`, a part of one span. They are not clipped.
    #[inline]
    pub fn slot_runs(
        &self,
        within: Words,
        select: impl Fn(u64, u64) -> u64,
    ) -> impl Iterator<Item = Words> {
        let tables = self.tables;
        let (first, last) = (tables.cell_at(within.start()), tables.cell_at(within.end() - 1));
        super::bitmap::masks(first.bit..last.bit + 1).flat_map(move |(word, mask)| {
            let selected = select(tables.starts.word(word).get(), tables.white.word(word).get());
            runs(selected & mask).map(move |run| {
                let (size, index) = (first.shape.size(), word * 64 + run.start - first.bit);
                tables.words(first.words.start() + index * size, run.len() * size)
            })
        })
    }

    /// RESCAN: a marker that blackens a slot in `within` has done so by now, as the caller will see,
    /// or will read all that the caller knows to have been written there.
    pub fn meet_markers_in(&self, within: Words) {
        let [first, last] =
            [within.start(), within.end() - 1].map(|at| self.tables.cell_at(at).bit);
        for word in first / 64..=last / 64 {
            self.tables.white.word(word).fetch_add(0, Ordering::AcqRel);
        }
    }

    pub fn allocated_slots(&self, head: BlockId) -> usize {
        let count = |word| self.tables.starts.word(word).get().count_ones() as usize;
        self.span_words(head).map(count).sum()
    }

    pub(super) fn load(&self, head: BlockId) -> Load {
        let shape = self.tables.shape(head);
        match shape.scan() {
            Scan::Nothing => Load::Leaf,
            Scan::Words | Scan::Custom => Load::Words,
            Scan::Tagged if KindId(shape.kind()) == KindId::ATOMIC => Load::Leaf,
            Scan::Tagged => Load::Tagged,
        }
    }

    pub(super) fn set_span_state(&self, head: BlockId, state: State) {
        let blocks = self.tables.block(head).blocks.get() as usize;
        (0..blocks).for_each(|index| self.tables.set_state(head.plus(index), state));
    }

    pub(super) fn describe_span(&self, shape: Shape, class: Class, blocks: usize) {
        let block = self.tables.block(shape.head());
        block.blocks.set(blocks as u32);
        block.class.set(class.0);
        block.used.set(0);
        block.marked.set(0);
        block.quarantine.set(0);
        block.hashed.set(false);
        block.rounds.set(0);
        block.status.set(if shape.is_large() { status::FULL } else { status::OWNED });
        block.epoch.set(self.epoch.get());
        // The sweeper may be looking at a block from limbo, and must find its new span swept (SWEPT).
        fence(Ordering::Release);
        (0..blocks).for_each(|index| self.tables.set_shape(shape.head().plus(index), shape));
    }

    pub(super) fn shape_for(&self, head: BlockId, size: usize, large: bool, row: Row) -> Shape {
        let kind = match row {
            Row::Untyped(kind) => kind,
            Row::Tagged { leaf } => {
                let kind = if leaf { KindId::ATOMIC } else { KindId::WORDS };
                return Shape::new(head, size, large, kind.0, Scan::Tagged);
            }
        };
        let described = self.kinds.get(kind);
        Shape::new(head, size, large, kind.0, described.scan).with_base_only(described.base_only)
    }

    /// Makes the caller the owner of a listed span, if there is one.
    pub fn take_listed_span(&self, row: Row, class: Class) -> Option<BlockId> {
        self.first_listed(row, class)?;
        let list = self.lock_list(row, class);
        let head = self.first_listed(row, class)?;
        self.unlink(&list, head);
        self.tables.block(head).status.set(status::OWNED);
        self.tables.block(head).rounds.set(0);
        if !self.tables.state(head).any(State::FRESH) {
            if !self.marking.get() {
                // WHITE: from now on it marks what is new.
                self.span_words(head).for_each(|word| self.tables.white.word(word).set(0));
            }
            self.set_span_state(head, State::SPAN | State::FRESH);
        }
        Some(head)
    }

    /// Makes the caller the owner of an empty span. `single` supplies a block if one is enough.
    pub fn new_span(
        &self,
        row: Row,
        class: Class,
        single: impl FnOnce() -> Option<BlockId>,
    ) -> Option<BlockId> {
        let blocks = class.blocks();
        let fill = if class.size() > PAGE { Fill::Unknown } else { Fill::Dense };
        let Group { first: head, clean } = match blocks == 1 && fill == Fill::Dense {
            true => Group { first: single()?, clean: false },
            false => self.pool.take_group(blocks, 0, fill)?,
        };
        self.tables.block(head).resume.set(if clean { 0 } else { u16::MAX });
        self.describe_span(self.shape_for(head, class.size(), false, row), class, blocks);
        self.set_span_state(head, State::SPAN | State::FRESH);
        Some(head)
    }

    /// Notes that the lowest free slot of an owned span is about to be used, and says whether it is
    /// still zero. Its pages then need not be touched.
    pub(super) fn begin_use(&self, head: BlockId, index: usize) -> bool {
        let untouched = &self.tables.block(head).resume;
        let is_zero = index >= untouched.get().into();
        if is_zero {
            untouched.set(index as u16 + 1);
        }
        is_zero
    }

    /// [`Heap::claim`], from where the owner's last claim ended.
    #[inline]
    pub fn claim_next(&self, head: BlockId, most: usize) -> Option<Claim> {
        let next = &self.tables.block(head).rounds;
        let mut word = next.get().into();
        self.claim(head, &mut word, most).inspect(|_| next.set(word as u8))
    }

    /// Allocates free slots of an owned span, from the bitmap word `*word` of the span onwards:
    /// about `most` bytes of them, which is no more than [`CLAIM`], but at least one.
    #[inline]
    pub fn claim(&self, head: BlockId, word: &mut u32, most: usize) -> Option<Claim> {
        let (shape, count) = (self.tables.shape(head), self.slot_count(head));
        let (size, kind) = (shape.size(), self.kinds.get(KindId(shape.kind())));
        loop {
            let first = *word as usize * 64;
            let valid = u64::MAX >> 64usize.saturating_sub(count.checked_sub(first + 1)? + 1);
            let index = head.index() * BLOCK_WORDS + *word as usize;
            let free = valid & !self.tables.starts.word(index).get();
            let mask = match size * 64 <= most {
                true => free,
                false => {
                    ones(free).take(shape.slot_at(most) + 1).fold(0, |all, bit| all | 1 << bit)
                }
            };
            *word += u32::from(mask == free);
            if mask == 0 {
                continue;
            }
            let base = self.tables.start(head) + first * size;
            // These go first, or they would wait for the zeroing's cache misses. A concurrent
            // marker may then read stale words, which are ambiguous anyway.
            self.tables.starts.word(index).fetch_or(mask, Ordering::Acquire); // FREED
            if !kind.uncollectable {
                self.tables.white.word(index).fetch_or(mask, Ordering::Release); // RESCAN
            }
            // Such slots are claimed one by one.
            let is_zero = size > PAGE && self.begin_use(head, first + mask.ilog2() as usize);
            if kind.zeroed && !is_zero {
                for run in runs(mask) {
                    cpu::zero_granules(
                        self.tables.words(base + run.start * size, run.len() * size),
                    );
                }
            }
            return Some(Claim { base, mask });
        }
    }

    /// Gives up a span, which has room again if its slots were freed while it was owned.
    pub fn disown_span(&self, head: BlockId, may_have_room: bool) {
        if !may_have_room {
            return self.tables.block(head).give_up(status::FULL);
        }
        let list = self.lock_list_of(head);
        self.tables.block(head).status.set(status::FULL);
        self.file_span(&list, head, self.allocated_slots(head), false);
    }

    /// Gives up a span that was owned for one claim, so that others can have the rest of it.
    pub fn return_span(&self, head: BlockId) {
        let list = self.lock_list_of(head);
        match self.allocated_slots(head) < self.slot_count(head) {
            true => self.link(&list, head),
            false => self.tables.block(head).status.set(status::FULL),
        }
    }

    /// DANGLING: a tagged field may point into the span until a marking that is yet to begin ends.
    pub(super) fn quarantine(&self, head: BlockId) {
        let until = self.full_markings.get() + 1 + u32::from(self.marking.get());
        self.tables.block(head).quarantine.set(until);
    }

    /// Whether a tagged field may still point at a slot of the span that was freed (DANGLING).
    pub fn is_quarantined(&self, head: BlockId) -> bool {
        self.full_markings.get() < self.tables.block(head).quarantine.get()
    }

    /// Lists a swept span that no one owns if it has room worth having, or releases it if it is
    /// empty. Says whether it was released.
    pub(super) fn file_span(
        &self,
        list: &Locked,
        head: BlockId,
        allocated: usize,
        swept_now: bool,
    ) -> bool {
        if allocated == 0 && self.stays_shut(head) {
            return false;
        }
        let (block, count) = (self.tables.block(head), self.slot_count(head));
        let listed = block.status.get() == status::LISTED;
        let (large, quarantined) = (self.tables.shape(head).is_large(), self.is_quarantined(head));
        // A concurrent marker may be reading the shape of any span.
        if allocated == 0 && !self.marking.get() && (large || !quarantined) {
            if listed {
                self.unlink(list, head);
            }
            if !swept_now {
                let used = block.used.get() as isize;
                self.usage.add_old(self.load(head), -used);
                self.usage.fresh.add(used);
            }
            self.end_tenancy(head);
            match quarantined {
                true => self.move_to_limbo(head, block.blocks.get() as usize),
                false if swept_now && self.pool.hold(head, block.blocks.get() as usize) => {}
                false => self.pool.give(head, block.blocks.get() as usize),
            }
            return true;
        }
        if !listed && !large && (count - allocated) * 8 >= count {
            self.link(list, head);
        }
        false
    }

    /// Frees a slot that the program has freed. False, with nothing changed, if it is free already.
    pub fn free_slot(&self, cell: Cell) -> bool {
        self.free_slots(cell, 1, self.types.in_use())
    }

    /// The same for the slots of `mask`, whose bit 0 stands for `first`.
    pub fn free_slots(&self, first: Cell, mask: u64, may_dangle: bool) -> bool {
        let (head, word) = (first.shape.head(), first.bit / 64);
        let list = self.lock_list_of(head);
        let (block, mask) = (self.tables.block(head), mask << (first.bit % 64));
        if self.tables.starts.word(word).get() & mask != mask {
            return false;
        }
        if self.regions.in_use() {
            self.discount_slots(head, word, mask);
        }
        self.tables.white.word(word).fetch_and(!mask, Ordering::Relaxed);
        self.tables.starts.word(word).fetch_and(!mask, Ordering::Release); // FREED
        if may_dangle {
            self.quarantine(head);
        }
        let blocks = block.blocks.get() as usize;
        let (large, swept) = (first.shape.is_large(), self.is_swept(head));
        let unowned = swept && block.status_as_given_up() != status::OWNED;
        let released = unowned && self.file_span(&list, head, self.allocated_slots(head), false);
        if large && !released {
            // It stays counted as used, so that the collection which releases it will come.
            return true;
        }
        let bytes =
            if large { blocks * BLOCK } else { mask.count_ones() as usize * first.shape.size() };
        self.usage.fresh.sub(bytes as isize);
        true
    }
}

impl super::block::Tables {
    #[inline(always)]
    pub fn cell(&self, shape: Shape, index: usize) -> Cell {
        let (head, size) = (shape.head(), shape.size());
        Cell {
            // SAFETY: a shape describes a span, which stays mapped for good.
            words: unsafe { Words::new(self.start(head) + index * size, size) },
            bit: head.first_bit() + index,
            shape,
        }
    }

    /// The words of some adjacent slots.
    #[inline(always)]
    pub fn cells(&self, shape: Shape, slots: Range<usize>) -> Words {
        let start = self.cell(shape, slots.start).words.start();
        // SAFETY: as for one of them.
        unsafe { Words::new(start, slots.len() * shape.size()) }
    }

    /// The slot that `addr`, which is in a span, points into.
    #[inline(always)]
    pub fn cell_at(&self, addr: Addr) -> Cell {
        let shape = self.shape(self.block_of(addr));
        self.cell(shape, shape.slot_at(addr - self.start(shape.head())))
    }
}
