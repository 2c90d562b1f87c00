//! The pool of free blocks.
//!
//! The lowest address wins, which keeps the resident part of the heap compact. Single blocks are
//! claimed with one atomic operation and no lock. A free block's bits in the object bitmaps are all
//! clear.
//!
//! | module | its question |
//! |---|---|
//! | [`runs`] | where is a run of free blocks? |
//! | [`growth`] | where are more blocks mapped? |
//! | [`limit`] | how many may be in use? |
//! | [`residence`] | which blocks take memory, and which are given back? |
//! | [`density`] | which get huge pages? |
//! | [`quarantine`] | which are shut under stress, so that a stale pointer faults? |

mod density;
mod growth;
mod limit;
mod quarantine;
mod residence;
mod runs;

use super::BLOCK;
use super::bitmap::{masks, ones};
use super::block::{BLOCK_FOOTPRINT, BlockId, State, Tables};
use crate::os::memory::{HUGE_PAGE, Region};
use crate::os::sync::{Bell, Counter, Mutex, Relaxed};
use runs::Runs;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// The first block that is handed out.
const FIRST: usize = 1;
/// The blocks of one huge page are a *chunk*.
const CHUNK: usize = HUGE_PAGE / BLOCK;
/// So many blocks past the hint are looked at before the search by summaries takes over.
const NEARBY: usize = 16 * 64;

/// How much of some blocks will be touched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fill {
    /// Every page: they are for objects that are smaller than one.
    Dense,
    /// As much as the program chooses: they are for buffers.
    Unknown,
}

/// Adjacent blocks that have just been claimed.
#[derive(Clone, Copy)]
pub struct Group {
    pub first: BlockId,
    /// They are zero, though no one has zeroed them.
    pub clean: bool,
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
    /// The checker's copy of the heap, which is mapped along with it.
    pub mirror: Option<Region>,
    free: Runs,
    /// Blocks that are free for untyped objects only (DANGLING). They count as used.
    limbo: Runs,
    /// No free block is likely to lie below this one.
    hint: AtomicUsize,
    growth: Mutex<growth::Growth>,
    density: Mutex<density::Density>,
    regret: residence::Regret,
    quarantine: quarantine::Quarantine,
    /// Blocks may be shut, which making a huge page of their chunk would touch.
    may_shut: bool,
    /// Clean blocks that buffers have taken since a chunk was last begun.
    doubtful: AtomicUsize,
    /// They were few when it was.
    certain: AtomicBool,
    /// The program touches little of its buffers.
    sparse: AtomicBool,
    /// These are all counts of blocks.
    mapped: AtomicUsize,
    used: AtomicUsize,
    resident: AtomicUsize,
    peak: AtomicUsize,
    most: usize,
    /// In bytes.
    footprint_limit: AtomicUsize,
    /// The kernel refused the last request for a little more.
    refused: AtomicBool,
    /// The first block of a clean chunk has been taken, and the `watcher` has been told.
    pub has_grown: AtomicBool,
    pub watcher: Mutex<Option<&'static Bell>>,
}

impl Pool {
    /// No more than `most` bytes will be handed out.
    pub(super) fn new(tables: Tables, mirror: Option<Region>, most: usize, may_shut: bool) -> Pool {
        let most = (most / BLOCK).min(tables.capacity() - FIRST);
        Pool {
            tables,
            mirror,
            free: Runs::new(tables.free()),
            limbo: Runs::new(tables.limbo()),
            hint: AtomicUsize::new(0),
            growth: Mutex::default(),
            density: Mutex::default(),
            regret: Default::default(),
            quarantine: Default::default(),
            may_shut,
            doubtful: AtomicUsize::new(0),
            certain: AtomicBool::new(true),
            sparse: AtomicBool::new(false),
            mapped: AtomicUsize::new(0),
            used: AtomicUsize::new(0),
            resident: AtomicUsize::new(0),
            peak: AtomicUsize::new(0),
            footprint_limit: AtomicUsize::new(usize::MAX),
            most,
            refused: AtomicBool::new(false),
            has_grown: AtomicBool::new(false),
            watcher: Mutex::default(),
        }
    }

    /// The indexes of all blocks that may be in use. Those that were skipped for another mapping's
    /// sake have the state of free ones, and nothing else in the side tables.
    pub fn extent(&self) -> Range<usize> {
        0..self.tables.frontier()
    }

    pub fn blocks_with(&self, flags: State) -> impl DoubleEndedIterator<Item = BlockId> + use<> {
        self.tables.blocks_with(self.extent(), flags)
    }

    /// Bytes in blocks that are not free.
    pub fn used(&self) -> usize {
        self.used.get() * BLOCK
    }

    /// Bytes in blocks that may take memory; see [`residence`].
    pub fn resident(&self) -> usize {
        self.resident.get() * BLOCK
    }

    /// The resident blocks with their tables, now and at most.
    pub fn footprint(&self) -> (usize, usize) {
        (self.resident.get() * BLOCK_FOOTPRINT, self.peak.get() * BLOCK_FOOTPRINT)
    }

    /// The most bytes of blocks that may be in use, if the kernel agrees.
    pub fn allowance(&self) -> usize {
        self.most_blocks() * BLOCK
    }

    /// The same, as far as the kernel has agreed. Plans for copying must not count on more.
    pub fn limit(&self) -> usize {
        let granted = if self.refused.get() { self.mapped.get() } else { usize::MAX };
        self.most_blocks().min(granted.max(growth::STEP) - FIRST) * BLOCK
    }

    /// Whether so few blocks are left that every hole counts.
    pub fn is_low(&self) -> bool {
        self.used.get() > self.most_blocks() / 4 * 3
    }

    /// Claims at least one block and at most `wanted`, for small objects.
    pub fn take_batch(&self, wanted: usize) -> Option<Batch> {
        let wanted = wanted.min(self.most_blocks().saturating_sub(self.used.get()));
        if wanted == 0 {
            return None;
        }
        let (word, mask) = loop {
            let (from, end) = (self.hint.get(), self.extent().end);
            let near = from.min(end)..end.min(from + NEARBY);
            let block = self.free.bits.first_set(near.clone());
            if block < near.end {
                let seen = self.free.bits.word(block / 64).get();
                let mask = ones(seen).take(wanted).fold(0, |mask, bit| mask | 1 << bit);
                match self.free.claim_in_word(block / 64, mask) {
                    0 => continue,
                    mask => break (block / 64, mask),
                }
            }
            let block = self.find_run(1, Fill::Dense)?;
            break (block / 64, 1 << (block % 64));
        };
        if self.hint.get() != word * 64 {
            self.hint.set(word * 64);
        }
        self.used.add(mask.count_ones() as usize);
        let (lowest, highest) = (mask.trailing_zeros() as usize, mask.ilog2() as usize);
        let bounds = word * 64 + lowest..word * 64 + highest + 1;
        self.occupy(bounds, [(word, mask)].into_iter(), Fill::Dense);
        Some(Batch { word, mask })
    }

    pub fn take(&self) -> Option<BlockId> {
        self.take_batch(1)?.next()
    }

    /// Claims the lowest run of `count` free blocks, for which the heap grows if it must.
    fn find_run(&self, count: usize, fill: Fill) -> Option<usize> {
        loop {
            let end = self.extent().end;
            if let Some(first) = self.free.claim_lowest(count) {
                return Some(first);
            }
            // A thread that is growing the heap moves the frontier before it adds the blocks.
            drop(self.growth.lock());
            if let Some(first) = self.free.claim_lowest(count) {
                return Some(first);
            }
            let have = self.free.run_before(end, count - 1);
            (self.grow(end, count, have, fill) || self.empty_quarantine()).then_some(())?;
        }
    }

    fn has_room_for(&self, count: usize) -> bool {
        self.used.get().saturating_add(count) <= self.most_blocks()
    }

    /// Claims `count` adjacent blocks, of which the first `zeroed` bytes read as zero.
    pub fn take_group(&self, count: usize, zeroed: usize, fill: Fill) -> Option<Group> {
        let first = self.has_room_for(count).then(|| self.find_run(count, fill))??;
        self.used.add(count);
        Some(self.prepare(first..first + count, zeroed, fill))
    }

    /// The same for the very blocks from `first` on, which follow a buffer.
    pub fn take_at(&self, first: BlockId, count: usize, zeroed: usize) -> bool {
        let (blocks, end) = (first.index()..first.index() + count, self.extent().end);
        let reaches_frontier = || self.free.bits.first_clear(blocks.start..end) == end;
        let taken = self.has_room_for(count)
            && (blocks.end <= end
                || reaches_frontier() && self.grow(end, count, end - blocks.start, Fill::Unknown))
            && blocks.end <= self.extent().end
            && self.free.claim(blocks.clone());
        if taken {
            self.used.add(count);
            self.prepare(blocks, zeroed, Fill::Unknown);
        }
        taken
    }

    /// The same as [`Pool::take_group`] for blocks in limbo.
    pub fn take_from_limbo(&self, count: usize, zeroed: usize) -> Option<Group> {
        let first = self.limbo.claim_lowest(count)?;
        Some(self.prepare(first..first + count, zeroed, Fill::Unknown))
    }

    fn prepare(&self, blocks: Range<usize>, zeroed: usize, fill: Fill) -> Group {
        self.zero(blocks.start, zeroed);
        let clean = self.occupy(blocks.clone(), masks(blocks.clone()), fill);
        Group { first: BlockId(blocks.start as u32), clean }
    }

    fn lower_hint(&self, block: usize) {
        if self.hint.get() > block {
            self.hint.set(block - block % 64);
        }
    }

    fn put(&self, blocks: Range<usize>) {
        self.free.add(blocks.clone());
        self.lower_hint(blocks.start);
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

    /// The same as [`Pool::give`] for blocks that go into limbo. They keep their state.
    pub fn give_to_limbo(&self, first: BlockId, count: usize) {
        self.limbo.add(first.index()..first.index() + count);
    }

    /// Frees the blocks in limbo, and returns their bytes. The world is stopped.
    pub fn empty_limbo(&self) -> usize {
        let words =
            (0..self.extent().end / 64).filter(|&word| self.limbo.bits.word(word).get() != 0);
        let batches =
            words.map(|word| Batch { word, mask: self.limbo.claim_in_word(word, u64::MAX) });
        batches.inspect(|&batch| self.give_batch(batch)).map(|batch| batch.len() * BLOCK).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::super::Heap;
    use super::*;
    use crate::os::meta::mix;

    #[test]
    fn the_lowest_run_is_taken_and_comes_back_zeroed() {
        let heap = Heap::new(96 << 20, false, false).unwrap();
        let (mut owned, mut held) = (vec![false; 1 << 15], Vec::new());
        for step in 0..6000 {
            let random = mix(step) as usize;
            if random % 5 < 2 && !held.is_empty() {
                let (first, count): (BlockId, usize) = held.swap_remove(random / 5 % held.len());
                owned[first.index()..][..count].fill(false);
                heap.pool.give(first, count);
            } else if random.is_multiple_of(97) {
                heap.pool.release_down_to(0);
                assert_eq!(heap.pool.resident(), heap.pool.used());
            } else {
                let count = 1 + (random >> 8) % (1 << (random % 9));
                let taken = match count {
                    1 => heap.pool.take().inspect(|&block| heap.block_words(block).fill(0)),
                    _ => heap.pool.take_group(count, count * BLOCK, Fill::Dense).map(|it| it.first),
                };
                let Some(first) = taken else {
                    assert!(heap.pool.used() + count * BLOCK > heap.pool.limit());
                    continue;
                };
                let lowest = owned[FIRST..].windows(count).position(|run| !run.contains(&true));
                assert_eq!(Some(first.index() - FIRST), lowest);
                owned[first.index()..][..count].fill(true);
                for index in 0..count {
                    let word = heap.tables.slot(heap.tables.start(first.plus(index)));
                    assert!(word.replace(0, 1));
                }
                held.push((first, count));
            }
            assert_eq!(heap.pool.used(), held.iter().map(|(_, count)| count * BLOCK).sum());
        }
    }
}
