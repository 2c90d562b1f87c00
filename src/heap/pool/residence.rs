//! Which blocks take memory: making them ready for use, and giving free ones back to the kernel.
//!
//! A block is *resident* from when it is handed out, or lies in a huge page, until it is given
//! back. That bounds what the kernel counts, which leaves out the pages that the program never
//! touches. A block is *dirty* if it may hold anything but zeroes.

use super::density::is_barely_used;
use super::runs::Runs;
use super::{CHUNK, Fill, Pool};
use crate::heap::BLOCK;
use crate::heap::bitmap::masks;
use crate::heap::block::{BLOCK_BITS, BlockId};
use crate::heap::tables::BlockBits;
use crate::os::Addr;
use crate::os::memory::{HUGE_PAGE, Region};
use crate::os::sync::{Counter, Relaxed};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

/// The blocks that one huge page of an object bitmap describes.
const BLOCKS_IN_BITMAP_PAGE: usize = HUGE_PAGE * 8 / BLOCK_BITS;
/// From this many blocks on, it costs less to drop a few pages than to zero all.
const DROPPED_FROM: usize = 16;
/// Memory is no longer kept for a need that has not recurred while this many times as much was
/// allocated.
const PATIENCE: usize = 4;

/// What shows that memory was given back too soon. All but `since` are in blocks.
#[derive(Default)]
pub struct Regret {
    /// Given back as surplus, and not yet faulted in again.
    released: AtomicUsize,
    refaulted: AtomicUsize,
    /// What stays resident for that reason.
    kept: AtomicUsize,
    /// The highest block handed out since `since` bytes had been allocated.
    reach: AtomicUsize,
    since: AtomicUsize,
    /// The same as of the last collection.
    recycled: AtomicUsize,
}

/// Sets bits, and counts those that were clear.
fn set_bits(bits: BlockBits, masks: impl Iterator<Item = (usize, u64)>) -> usize {
    let set = |(word, mask): (usize, u64)| match bits.word(word) {
        word if word.get() & mask == mask => 0,
        word => (mask & !word.fetch_or(mask, Ordering::Relaxed)).count_ones() as usize,
    };
    masks.map(set).sum()
}

impl Pool {
    /// Readies the blocks that have just been `taken`, which lie within `bounds`. Says whether they
    /// were all zero.
    pub(super) fn occupy(
        &self,
        bounds: Range<usize>,
        taken: impl Iterator<Item = (usize, u64)> + Clone,
        fill: Fill,
    ) -> bool {
        if bounds.end > self.regret.reach.get() {
            self.regret.reach.set(bounds.end);
        }
        let clean = set_bits(self.tables.dirty(), taken.clone());
        if clean > 0 {
            let unknown = if fill == Fill::Unknown { clean } else { 0 };
            self.doubtful.add(unknown);
            self.choose_pages(bounds.clone(), unknown);
            self.note_resident(taken);
            if bounds.start.next_multiple_of(CHUNK) < bounds.end
                && let Some(bell) = self.watcher.try_lock().and_then(|bell| *bell)
            {
                self.has_grown.set(true);
                bell.ring_for(1);
            }
        }
        clean == bounds.len()
    }

    /// Whether `addr` is in a block that has been used before, and so is likely to have its pages.
    #[inline]
    pub fn is_recycled(&self, addr: Addr) -> bool {
        let block = (addr - self.tables.memory.start()) / BLOCK;
        block < self.regret.recycled.get() && self.tables.dirty().get(block)
    }

    /// Whether a chunk could become one huge page. The first cannot, so that a small program stays
    /// small.
    fn is_untouched(&self, chunk: usize) -> bool {
        let (resident, mapped) = (self.tables.resident(), self.tables.mapped());
        let mut words = chunk * CHUNK / 64..(chunk + 1) * CHUNK / 64;
        chunk > 0
            && !self.may_shut
            && (chunk + 1) * CHUNK <= self.extent().end
            && words.all(|word| resident.word(word).get() == 0 && mapped.word(word).get() != 0)
    }

    /// Gives huge pages to the chunks that `blocks` are the first to use, if that will pay.
    /// `unknown` of them are new to the heap's buffers.
    fn choose_pages(&self, blocks: Range<usize>, unknown: usize) {
        let all = blocks.start / CHUNK..blocks.end.div_ceil(CHUNK);
        let mut untouched = all.filter(|&chunk| self.is_untouched(chunk));
        let count = untouched.clone().count();
        let Some(first) = untouched.next() else { return };
        let chunks = first..untouched.next_back().unwrap_or(first) + 1;
        let certain = self.doubtful.swap(unknown.min(CHUNK), Ordering::Relaxed) <= CHUNK / 8;
        self.certain.set(certain);
        let resident = self.resident.get() / CHUNK;
        let mut density = self.density.lock();
        let huge =
            density.decide(&self.tables, (chunks.clone(), count), blocks.start, certain, resident);
        self.sparse.set(density.sparse);
        drop(density);
        if huge && self.resident() + count * HUGE_PAGE <= self.limit() {
            for chunk in chunks.filter(|&chunk| self.is_untouched(chunk)) {
                self.make_huge(chunk * CHUNK..(chunk + 1) * CHUNK, certain);
            }
        }
    }

    fn make_huge(&self, chunk: Range<usize>, with_bitmaps: bool) {
        self.tables.regions(chunk.clone())[0].fill_with_huge_pages();
        if with_bitmaps && chunk.start.is_multiple_of(BLOCKS_IN_BITMAP_PAGE) {
            // They describe blocks that may never come, which a tight heap cannot afford.
            let roomy = self.resident() + BLOCKS_IN_BITMAP_PAGE * BLOCK <= self.limit();
            if roomy {
                let _growth = self.growth.lock();
                self.tables.huge_bitmap_pages(chunk.start).for_each(Region::fill_with_huge_pages);
            }
        }
        self.note_resident(masks(chunk));
    }

    fn note_resident(&self, blocks: impl Iterator<Item = (usize, u64)>) {
        let added = set_bits(self.tables.resident(), blocks);
        if added > 0 {
            self.resident.add(added);
            self.regret.refaulted.add(added);
            self.release_down_to(self.limit());
            self.peak.fetch_max(self.resident.get(), Ordering::Relaxed);
        }
    }

    /// Zeroes the first `bytes` from the block `first` on, which the caller has just claimed.
    /// Touching blocks that are not dirty would only make them resident.
    pub(super) fn zero(&self, first: usize, bytes: usize) {
        let (dirty, last) = (self.tables.dirty(), first + bytes.div_ceil(BLOCK));
        let all = self.tables.words(self.tables.start(BlockId(first as u32)), bytes);
        let mut end = first;
        while end < last {
            let start = dirty.first_set(end..last);
            end = dirty.first_clear(start..last);
            let run = self.tables.regions(start..end)[0];
            let dropped = end - start >= DROPPED_FROM
                && self.sparse.get()
                && is_barely_used(&self.tables, run)
                && run.release();
            if !dropped {
                all.clip(run.start(), run.end()).fill(0);
            }
        }
    }

    /// Gives free blocks back to the kernel, highest first, until at most `bytes` are resident.
    pub fn release_down_to(&self, bytes: usize) {
        [&self.limbo, &self.free].into_iter().for_each(|set| self.release_from(set, bytes));
    }

    /// The same for a routine collection, but it keeps what has been given back before only to be
    /// faulted in again, for as long as the program goes on needing it. The program has `allocated`
    /// so many bytes in all.
    pub fn release_surplus(&self, bytes: usize, allocated: usize) {
        let Regret { released, refaulted, kept, reach, since, recycled } = &self.regret;
        recycled.set(recycled.get().max(reach.get()));
        let regretted = refaulted.swap(0, Ordering::Relaxed).min(released.get());
        released.sub(regretted);
        if regretted > 0 {
            kept.set(self.resident.get());
        }
        if allocated - since.get() > PATIENCE * (kept.get() + released.get()) * BLOCK {
            kept.set(kept.get().min(reach.swap(0, Ordering::Relaxed).next_multiple_of(CHUNK)));
            released.set(0);
            since.set(allocated);
        }
        let before = self.resident.get();
        self.release_down_to(bytes.max(kept.get() * BLOCK));
        released.add(before.saturating_sub(self.resident.get()));
    }

    fn release_from(&self, set: &Runs, bytes: usize) {
        let (free, resident) = (set.bits, self.tables.resident());
        let idle = |block: usize| free.get(block) && resident.get(block);
        let mut end = self.extent().end;
        while end > 0 && self.resident() > bytes {
            if free.word((end - 1) / 64).get() & resident.word((end - 1) / 64).get() == 0 {
                end = (end - 1) / 64 * 64;
                continue;
            }
            let excess = self.resident().saturating_sub(bytes).div_ceil(BLOCK);
            let length = (0..end).rev().take(excess).take_while(|&block| idle(block)).count();
            let blocks = end - length..end;
            end -= length.max(1);
            if length > 0 && set.claim(blocks.clone()) {
                let released = self.release(blocks.clone());
                self.lower_hint(blocks.start);
                set.add(blocks);
                if !released {
                    return;
                }
            }
        }
    }

    /// Drops the contents of blocks that the caller holds, and whose object bits are clear.
    /// Fails where memory is locked.
    pub(super) fn release(&self, blocks: Range<usize>) -> bool {
        let [memory, starts, white] = self.tables.regions(blocks.clone());
        if !memory.release() {
            return false;
        }
        starts.release();
        white.release();
        for (word, mask) in masks(blocks) {
            self.tables.dirty().word(word).fetch_and(!mask, Ordering::Relaxed);
            let before = self.tables.resident().word(word).fetch_and(!mask, Ordering::Relaxed);
            self.resident.sub((before & mask).count_ones() as usize);
        }
        true
    }

    /// Memory among the next `bytes` of free blocks that has not been touched yet, and is likely to
    /// be filled. It counts as resident from now on, so the caller should populate it.
    pub fn next_untouched(&self, bytes: usize) -> Option<[Region; 3]> {
        let (mut wanted, mut word) = (bytes.div_ceil(BLOCK), self.hint.get() / 64);
        let likely = || self.certain.get() && self.doubtful.get() <= CHUNK / 8;
        while wanted > 0 && self.resident() + HUGE_PAGE <= self.limit() && likely() {
            let end = self.extent().end;
            if word * 64 >= end && !self.grow(end, 1, 0, Fill::Dense) {
                return None;
            }
            let (free, chunk) = (self.free.bits.word(word).get(), word * 64 / CHUNK);
            if self.is_untouched(chunk) {
                self.note_resident(masks(chunk * CHUNK..(chunk + 1) * CHUNK));
                return Some(self.tables.regions(chunk * CHUNK..(chunk + 1) * CHUNK));
            }
            let untouched = free & !self.tables.resident().word(word).get();
            if untouched != 0 {
                self.note_resident([(word, untouched)].into_iter());
                return Some(self.tables.regions(word * 64..word * 64 + 64));
            }
            wanted = wanted.saturating_sub(free.count_ones() as usize);
            word += 1;
        }
        None
    }
}
