//! The pool of free blocks.
//!
//! It is a bitmap, so free neighbours are a group without being merged, and blocks are claimed
//! with one atomic operation and no lock. The lowest address wins, which keeps the resident part
//! of the heap compact. A free block's bits in the object bitmaps are all clear.

use super::BLOCK;
use super::bitmap::{masks, ones};
use super::block::{BLOCK_FOOTPRINT, BlockId, State, Tables};
use crate::os::memory::{HUGE_PAGE, Region};
use crate::os::sync::{Counter, Mutex, Relaxed};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

/// The first block that is handed out. Only the rest of the first huge page is in small pages,
/// whose faults cost several times more by the byte.
const FIRST: usize = 64;
const GROWTH: usize = HUGE_PAGE / BLOCK;

/// What collecting a heap of `bytes` may need for its lists. A small heap can be all nursery.
fn working_room(bytes: usize) -> usize {
    (bytes / 3).max((2 * bytes).min(16 << 20))
}

/// Free blocks within one word of the bitmap, claimed together.
#[derive(Clone, Copy, Default)]
pub struct Batch {
    word: usize,
    mask: u64,
}

impl Batch {
    pub fn len(self) -> usize {
        self.mask.count_ones() as usize
    }
}

impl Iterator for Batch {
    type Item = BlockId;
    fn next(&mut self) -> Option<BlockId> {
        let bit = ones(self.mask).next()?;
        self.mask &= self.mask - 1;
        Some(BlockId((self.word * 64 + bit) as u32))
    }
}

pub struct Pool {
    tables: Tables,
    /// The whole reservation, tables included.
    pub reservation: Region,
    /// Blocks below this are committed.
    frontier: AtomicUsize,
    growing: Mutex<()>,
    /// By the logarithm of a group's length: no such group is likely to start below this block.
    hints: [AtomicUsize; 8],
    used: AtomicUsize,
    resident: AtomicUsize,
    peak: AtomicUsize,
    limit: AtomicUsize,
    /// The kernel refused the last request for a little more.
    refused: AtomicBool,
}

impl Pool {
    pub(super) fn new(tables: Tables, reservation: Region) -> Pool {
        Pool {
            tables,
            reservation,
            frontier: AtomicUsize::new(0),
            growing: Mutex::new(()),
            hints: Default::default(),
            used: AtomicUsize::new(0),
            resident: AtomicUsize::new(0),
            peak: AtomicUsize::new(0),
            refused: AtomicBool::new(false),
            limit: AtomicUsize::new(tables.capacity() - FIRST),
        }
    }

    /// The indexes of all blocks that may be in use.
    pub fn extent(&self) -> Range<usize> {
        0..self.frontier.load(Ordering::Acquire)
    }

    pub fn blocks_with(&self, flags: State) -> impl DoubleEndedIterator<Item = BlockId> + use<> {
        self.tables.blocks_with(self.extent(), flags)
    }

    /// Bytes in blocks that are not free.
    pub fn used(&self) -> usize {
        self.used.get() * BLOCK
    }

    /// Bytes in blocks that have been used since they were last given back to the kernel.
    pub fn resident(&self) -> usize {
        self.resident.get() * BLOCK
    }

    /// The resident blocks with their tables, now and at most.
    pub fn footprint(&self) -> (usize, usize) {
        (self.resident.get() * BLOCK_FOOTPRINT, self.peak.get() * BLOCK_FOOTPRINT)
    }

    /// The most bytes of blocks that may be in use, if the kernel agrees.
    pub fn allowance(&self) -> usize {
        self.limit.get() * BLOCK
    }

    /// The same, as far as the kernel has agreed. Plans for copying must not count on more.
    pub fn limit(&self) -> usize {
        let granted = if self.refused.get() { self.extent().end } else { usize::MAX };
        self.limit.get().min(granted.max(GROWTH) - FIRST) * BLOCK
    }

    /// Whether so few blocks are left that every hole counts.
    pub fn is_low(&self) -> bool {
        self.used.get() > self.limit.get() / 4 * 3
    }

    /// Bounds the blocks together with their tables.
    pub fn set_footprint_limit(&self, bytes: usize) {
        self.limit.set((bytes / BLOCK_FOOTPRINT).min(self.tables.capacity() - FIRST));
    }

    /// Raises the limit by under a hundredth, until it is next set.
    pub fn overdraw(&self) {
        let limit = self.limit.get();
        self.limit.set((limit + limit.div_ceil(128)).min(self.tables.capacity() - FIRST));
    }

    /// Claims at least one block and at most `wanted`.
    pub fn take_batch(&self, wanted: usize) -> Option<Batch> {
        let wanted = wanted.min(self.limit.get().saturating_sub(self.used.get()));
        if wanted == 0 {
            return None;
        }
        let mut from = self.hints[0].get();
        loop {
            let end = self.extent().end;
            let word = self.tables.free.first_set(from.min(end)..end) / 64;
            if word * 64 == end {
                // The hint can overshoot a block that was freed while it moved.
                from = if from > 0 { 0 } else { self.grow(end, 1).then_some(end)? };
                continue;
            }
            let free = self.tables.free.word(word);
            let seen = free.get();
            let mask = ones(seen).take(wanted).fold(0, |mask, bit| mask | 1 << bit);
            let mask = mask & free.fetch_and(!mask, Ordering::AcqRel);
            if mask != 0 {
                if self.hints[0].get() != word * 64 {
                    self.hints[0].set(word * 64);
                }
                self.used.add(mask.count_ones() as usize);
                self.note_resident([(word, mask)].into_iter());
                return Some(Batch { word, mask });
            }
        }
    }

    pub fn take(&self) -> Option<BlockId> {
        self.take_batch(1)?.next()
    }

    /// Claims `count` adjacent blocks. If `zeroed` is not zero, that many bytes of them read as
    /// zero.
    pub fn take_group(&self, count: usize, zeroed: usize) -> Option<BlockId> {
        if self.used.get().saturating_add(count) > self.limit.get() {
            return None;
        }
        let hint = &self.hints[(count.ilog2() as usize).min(self.hints.len() - 1)];
        let free = self.tables.free;
        let (mut from, mut searched_all) = (hint.get(), false);
        let first = loop {
            let end = self.extent().end;
            let start = free.first_set(from.min(end)..end);
            from = free.first_clear(start..end.min(start + count));
            if from - start == count {
                if self.claim(start..from) {
                    break start;
                }
            } else if from == end {
                if self.grow(end, count - (end - start)) {
                    from = start;
                } else if !std::mem::replace(&mut searched_all, true) {
                    from = 0;
                } else {
                    return None;
                }
            }
        };
        hint.set(first);
        self.used.add(count);
        self.zero_resident(first, zeroed);
        self.note_resident(masks(first..first + count));
        Some(BlockId(first as u32))
    }

    /// Blocks that are not resident are zero already, and touching them would make them resident.
    fn zero_resident(&self, first: usize, bytes: usize) {
        let (resident, last) = (self.tables.resident, first + bytes.div_ceil(BLOCK));
        let all = self.tables.words(self.tables.start(BlockId(first as u32)), bytes);
        let mut end = first;
        while end < last {
            let start = resident.first_set(end..last);
            end = resident.first_clear(start..last);
            let [start, end] = [start, end].map(|block| self.tables.start(BlockId(block as u32)));
            all.clip(start, end).fill(0);
        }
    }

    /// Claims all of `blocks` or none.
    fn claim(&self, blocks: Range<usize>) -> bool {
        let free = self.tables.free;
        let lost = masks(blocks.clone()).position(|(word, mask)| {
            let take = |seen| (seen & mask == mask).then_some(seen & !mask);
            free.word(word).fetch_update(Ordering::AcqRel, Ordering::Relaxed, take).is_err()
        });
        for (word, mask) in masks(blocks).take(lost.unwrap_or(0)) {
            free.word(word).fetch_or(mask, Ordering::Release);
        }
        lost.is_none()
    }

    fn note_resident(&self, taken: impl Iterator<Item = (usize, u64)>) {
        let mut added = 0;
        for (word, mask) in taken {
            let word = self.tables.resident.word(word);
            if word.get() & mask != mask {
                added += (mask & !word.fetch_or(mask, Ordering::Relaxed)).count_ones() as usize;
            }
        }
        if added > 0 {
            self.resident.add(added);
            self.release_down_to(self.limit());
            self.peak.fetch_max(self.resident.get(), Ordering::Relaxed);
        }
    }

    /// Commits at least `needed` blocks more, unless another thread has moved the frontier.
    fn grow(&self, seen: usize, needed: usize) -> bool {
        let _growing = self.growing.lock();
        if self.frontier.get() != seen {
            return true;
        }
        let least = (seen.max(FIRST) + needed).next_multiple_of(GROWTH);
        let ample = (seen + seen / 8).next_multiple_of(GROWTH).min(self.tables.capacity());
        let fits = |&end: &usize| {
            end <= self.tables.capacity()
                && crate::os::meta::commit_ahead(working_room(end * BLOCK))
                && self.tables.commit(seen..end)
        };
        let ends = [ample.max(least), least];
        let end = crate::os::keeping_errno(|| ends.into_iter().find(fits));
        self.refused.set(end.is_none() && needed <= GROWTH);
        let Some(end) = end else { return false };
        self.put(seen.max(FIRST)..end);
        self.frontier.store(end, Ordering::Release);
        true
    }

    fn put(&self, blocks: Range<usize>) {
        for (word, mask) in masks(blocks.clone()) {
            self.tables.free.word(word).fetch_or(mask, Ordering::Release);
        }
        let floor = blocks.start - blocks.start % 64;
        self.hints.iter().filter(|hint| hint.get() > floor).for_each(|hint| hint.set(floor));
    }

    /// Takes back `count` adjacent blocks, whose object bits the caller has cleared.
    pub fn give(&self, first: BlockId, count: usize) {
        (0..count).for_each(|index| self.tables.set_state(first.plus(index), State::FREE));
        self.used.sub(count);
        self.put(first.index()..first.index() + count);
    }

    pub fn give_batch(&self, batch: Batch) {
        batch.for_each(|block| self.give(block, 1));
    }

    /// Gives free blocks back to the kernel, highest first, until at most `bytes` are resident.
    pub fn release_down_to(&self, bytes: usize) {
        let Tables { free, resident, .. } = self.tables;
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
            if length > 0 && self.claim(blocks.clone()) {
                let released = self.release(blocks.clone());
                self.put(blocks);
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
            let before = self.tables.resident.word(word).fetch_and(!mask, Ordering::Relaxed);
            self.resident.sub((before & mask).count_ones() as usize);
        }
        true
    }

    /// Memory among the next `bytes` of free blocks that has not been touched yet. It counts as
    /// resident from now on, so the caller should populate it.
    pub fn next_untouched(&self, bytes: usize) -> Option<[Region; 3]> {
        let Tables { free, resident, .. } = self.tables;
        let (mut wanted, mut word) = (bytes.div_ceil(BLOCK), self.hints[0].get() / 64);
        while wanted > 0 && self.resident() + 64 * BLOCK <= self.limit() {
            let end = self.extent().end;
            if word * 64 >= end && !self.grow(end, 1) {
                return None;
            }
            let mask = free.word(word).get();
            // They are claimed meanwhile, so that their residence cannot change.
            let untouched = mask & !resident.word(word).get();
            if untouched != 0 {
                let claimed = untouched & free.word(word).fetch_and(!untouched, Ordering::AcqRel);
                self.note_resident([(word, claimed)].into_iter());
                free.word(word).fetch_or(claimed, Ordering::Release);
                return Some(self.tables.regions(word * 64..word * 64 + 64));
            }
            wanted = wanted.saturating_sub(mask.count_ones() as usize);
            word += 1;
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::super::Heap;
    use super::*;
    use crate::os::meta::mix;

    #[test]
    fn groups_never_overlap_and_come_back_zeroed() {
        let heap = Heap::new(96 << 20, false).unwrap();
        let (mut owners, mut held) = (vec![false; heap.tables.capacity()], Vec::new());
        for step in 0..4000 {
            let random = mix(step) as usize;
            if random % 5 < 2 && !held.is_empty() {
                let (first, count): (BlockId, usize) = held.swap_remove(random / 5 % held.len());
                owners[first.index()..][..count].fill(false);
                heap.pool.give(first, count);
            } else if random.is_multiple_of(97) {
                heap.pool.release_down_to(0);
                assert_eq!(heap.pool.resident(), heap.pool.used());
            } else {
                let count = 1 + (random >> 8) % (1 << (random % 8));
                let Some(first) = heap.pool.take_group(count, count * BLOCK) else {
                    assert!(owners[FIRST..].windows(count).all(|run| run.contains(&true)));
                    continue;
                };
                for index in 0..count {
                    assert!(!std::mem::replace(&mut owners[first.index() + index], true));
                    let word = heap.tables.slot(heap.tables.start(first.plus(index)));
                    assert!(word.replace(0, 1));
                }
                held.push((first, count));
            }
            assert_eq!(heap.pool.used(), held.iter().map(|(_, count)| count * BLOCK).sum());
        }
    }
}
