//! Spans of equal slots: untyped objects, and large objects of any sort.
//!
//! A slot's bits are numbered by its index from the span's first bit. A thread owns a span while
//! it claims slots from it, up to 64 at a time. Spans with room wait in a list for each kind and
//! class, whose lock also covers explicit frees and sweeping.

use super::bitmap::{ones, runs};
use super::block::{BLOCK_WORDS, BlockId, Scan, Shape, State, status};
use super::classes::{CLASSES, Class};
use super::kinds::{KINDS, KindId};
use super::object::Header;
use super::pages::PAGE;
use super::pool::Fill;
use super::{BLOCK, Heap, Load};
use crate::os::sync::{Counter, Guard, Mutex, Relaxed};
use crate::os::{Addr, Words, cpu};
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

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

#[derive(Default)]
pub(super) struct PartialList {
    lock: Mutex<()>,
    first: AtomicU32,
}

pub(super) struct Partial(&'static [[PartialList; CLASSES]; KINDS]);

impl Default for Partial {
    fn default() -> Partial {
        // SAFETY: an unlocked mutex and an empty list are all zeroes.
        Partial(unsafe { crate::os::meta::leak_zeroed() })
    }
}

impl Partial {
    /// The world is stopped.
    pub(super) fn forget_all(&self, kinds: usize) {
        self.0[..kinds].iter().flatten().for_each(|list| list.first.set(0));
    }
}

/// The list that a span belongs in, locked.
pub(super) struct Locked<'a> {
    partial: &'a PartialList,
    _guard: Guard<'a, ()>,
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

    pub fn allocated_slots(&self, head: BlockId) -> usize {
        let count = |word| self.tables.starts.word(word).get().count_ones() as usize;
        self.span_words(head).map(count).sum()
    }

    pub(super) fn load(&self, head: BlockId) -> Load {
        match self.tables.shape(head).scan() {
            Scan::Nothing => Load::Leaf,
            Scan::Words | Scan::Custom => Load::Words,
            Scan::Tagged if self.large_object(head).header().has(Header::LEAF) => Load::Leaf,
            Scan::Tagged => Load::Tagged,
        }
    }

    pub(super) fn set_span_state(&self, head: BlockId, state: State) {
        let blocks = self.tables.block(head).blocks.get() as usize;
        (0..blocks).for_each(|index| self.tables.set_state(head.plus(index), state));
    }

    pub(super) fn lock_list(&self, kind: KindId, class: Class) -> Locked<'_> {
        let list = &self.partial.0[kind.index()][class.index()];
        Locked { partial: list, _guard: list.lock.lock() }
    }

    pub(super) fn lock_list_of(&self, head: BlockId) -> Locked<'_> {
        let class = Class(self.tables.block(head).class.get());
        self.lock_list(KindId(self.tables.shape(head).kind()), class)
    }

    pub(super) fn link(&self, list: &Locked, head: BlockId) {
        let (block, first) = (self.tables.block(head), list.partial.first.get());
        block.status.set(status::LISTED);
        block.previous.set(0);
        block.next.set(first);
        if first != 0 {
            self.tables.block(BlockId(first)).previous.set(head.0);
        }
        list.partial.first.set(head.0);
    }

    pub(super) fn unlink(&self, list: &Locked, head: BlockId) {
        let block = self.tables.block(head);
        let (previous, next) = (block.previous.get(), block.next.get());
        match previous {
            0 => list.partial.first.set(next),
            _ => self.tables.block(BlockId(previous)).next.set(next),
        }
        if next != 0 {
            self.tables.block(BlockId(next)).previous.set(previous);
        }
        block.status.set(status::FULL);
    }

    pub(super) fn describe_span(&self, shape: Shape, class: Class, blocks: usize) {
        let block = self.tables.block(shape.head());
        block.blocks.set(blocks as u32);
        block.class.set(class.0);
        block.used.set(0);
        block.quarantine.set(0);
        block.status.set(if shape.is_large() { status::FULL } else { status::OWNED });
        block.epoch.set(self.epoch.get());
        (0..blocks).for_each(|index| self.tables.set_shape(shape.head().plus(index), shape));
    }

    pub(super) fn shape_for(&self, head: BlockId, size: usize, large: bool, kind: KindId) -> Shape {
        let described = self.kinds.get(kind);
        Shape::new(head, size, large, kind.0, described.scan).with_base_only(described.base_only)
    }

    /// Makes the caller the owner of a listed span, if there is one.
    pub fn take_listed_span(&self, kind: KindId, class: Class) -> Option<BlockId> {
        if self.partial.0[kind.index()][class.index()].first.get() == 0 {
            return None;
        }
        let list = self.lock_list(kind, class);
        let head = Some(BlockId(list.partial.first.get())).filter(|&head| head != BlockId::NONE)?;
        self.unlink(&list, head);
        self.tables.block(head).status.set(status::OWNED);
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
        kind: KindId,
        class: Class,
        single: impl FnOnce() -> Option<BlockId>,
    ) -> Option<BlockId> {
        let blocks = class.blocks();
        let fill = if class.size() > PAGE { Fill::Unknown } else { Fill::Dense };
        let head = match blocks == 1 && fill == Fill::Dense {
            true => single()?,
            false => self.pool.take_group(blocks, 0, fill)?.first,
        };
        self.describe_span(self.shape_for(head, class.size(), false, kind), class, blocks);
        self.set_span_state(head, State::SPAN | State::FRESH);
        Some(head)
    }

    /// Allocates free slots of an owned span, from the bitmap word `*word` of the span onwards.
    #[inline]
    pub fn claim(&self, head: BlockId, word: &mut u32) -> Option<Claim> {
        let (shape, count) = (self.tables.shape(head), self.slot_count(head));
        let (size, kind) = (shape.size(), self.kinds.get(KindId(shape.kind())));
        loop {
            let first = *word as usize * 64;
            let valid = u64::MAX >> 64usize.saturating_sub(count.checked_sub(first + 1)? + 1);
            let index = head.index() * BLOCK_WORDS + *word as usize;
            let free = valid & !self.tables.starts.word(index).get();
            let mask = match size * 64 <= CLAIM {
                true => free,
                false => {
                    ones(free).take(shape.slot_at(CLAIM) + 1).fold(0, |all, bit| all | 1 << bit)
                }
            };
            *word += u32::from(mask == free);
            if mask == 0 {
                continue;
            }
            let base = self.tables.start(head) + first * size;
            // These go first, or they would wait for the zeroing's cache misses. A concurrent
            // marker may then read stale words, which are ambiguous anyway.
            self.tables.starts.word(index).fetch_or(mask, Ordering::Release);
            if !kind.uncollectable {
                self.tables.white.word(index).fetch_or(mask, Ordering::Release);
            }
            if kind.zeroed {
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
            return self.tables.block(head).status.set(status::FULL);
        }
        let list = self.lock_list_of(head);
        self.tables.block(head).status.set(status::FULL);
        self.file_span(&list, head, self.allocated_slots(head), false);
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
        let (block, count) = (self.tables.block(head), self.slot_count(head));
        let listed = block.status.get() == status::LISTED;
        // A concurrent marker may be reading the shape of any span.
        let releasable = !self.marking.get() && !self.is_quarantined(head);
        if allocated == 0 && releasable {
            if listed {
                self.unlink(list, head);
            }
            if !swept_now {
                let used = block.used.get() as isize;
                self.usage.add_old(self.load(head), -used);
                self.usage.fresh.add(used);
            }
            self.pool.give(head, block.blocks.get() as usize);
            return true;
        }
        if !listed && !self.tables.shape(head).is_large() && (count - allocated) * 8 >= count {
            self.link(list, head);
        }
        false
    }

    /// Frees a slot that the program has freed. False, with nothing changed, if it is free already.
    pub fn free_slot(&self, cell: Cell) -> bool {
        self.free_slots(cell, 1, self.types.in_use())
    }

    /// Frees the slots of a claim that no thread will hand out; `first` is the one at its base.
    pub fn unclaim(&self, first: Cell, mask: u64) {
        self.free_slots(first, mask, false);
    }

    pub fn free_slots(&self, first: Cell, mask: u64, may_dangle: bool) -> bool {
        let (head, word) = (first.shape.head(), first.bit / 64);
        let list = self.lock_list_of(head);
        let (block, mask) = (self.tables.block(head), mask << (first.bit % 64));
        if self.tables.starts.word(word).get() & mask != mask {
            return false;
        }
        self.tables.white.word(word).fetch_and(!mask, Ordering::Relaxed);
        self.tables.starts.word(word).fetch_and(!mask, Ordering::Release);
        if may_dangle {
            block.quarantine.set(self.full_markings.get() + 1 + u32::from(self.marking.get()));
        }
        let blocks = block.blocks.get() as usize;
        let (large, swept) = (first.shape.is_large(), self.is_swept(head));
        let unowned = swept && block.status.get() != status::OWNED;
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
            words: self.words(self.start(head) + index * size, size),
            bit: head.first_bit() + index,
            shape,
        }
    }

    /// The slot that `addr`, which is in a span, points into.
    #[inline(always)]
    pub fn cell_at(&self, addr: Addr) -> Cell {
        let shape = self.shape(self.block_of(addr));
        self.cell(shape, shape.slot_at(addr - self.start(shape.head())))
    }
}
