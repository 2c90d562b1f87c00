//! A set of blocks in which the lowest run of any length is found in logarithmic time.
//!
//! The set is a bitmap, so neighbours form a run without being merged, and blocks are added and
//! claimed with no lock. Above its words stands a binary tree of summaries, as in Go's page
//! allocator. Only a search for a run reads the tree, and brings it up to date first: adding blocks
//! puts their word on a stack of stale ones. Claiming single blocks tells no one, so a summary may
//! promise too much, and the search that is disappointed corrects it.

use crate::heap::bitmap::{masks, runs};
use crate::heap::tables::BlockBits;
use crate::os::meta::List;
use crate::os::sync::{Mutex, Relaxed};
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed as Unordered, Release};

/// In a word's link: it is on the stack. The rest is one more than the index of the word below it.
const STACKED: u64 = 1 << 63;

/// The runs in a stretch of blocks: at its start, anywhere in it, and at its end.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Summary {
    first: u32,
    longest: u32,
    last: u32,
}

impl Summary {
    fn of(word: u64) -> Summary {
        let longest = runs(word).map(|run| run.len() as u32).max().unwrap_or(0);
        Summary { first: word.trailing_ones(), longest, last: word.leading_ones() }
    }

    /// Both stretches have `length` blocks.
    fn then(self, right: Summary, length: u32) -> Summary {
        Summary {
            first: self.first + if self.first == length { right.first } else { 0 },
            longest: self.longest.max(right.longest).max(self.last + right.first),
            last: right.last + if right.last == length { self.last } else { 0 },
        }
    }
}

/// The root is at 1, the children of `n` are at `2n` and `2n + 1`, and the second half are leaves.
#[derive(Default)]
struct Tree(List<Summary>);

impl Tree {
    fn leaves(&self) -> usize {
        self.0.len() / 2
    }

    fn set(&mut self, word: usize, mut summary: Summary) {
        if word >= self.leaves() {
            let blank = (0..2 * (word + 1).next_power_of_two()).map(|_| Summary::default());
            let old = std::mem::replace(self, Tree(blank.collect()));
            (0..old.leaves()).for_each(|word| self.set(word, old.0[old.leaves() + word]));
        }
        let (mut node, mut length) = (self.leaves() + word, 64);
        while std::mem::replace(&mut self.0[node], summary) != summary && node > 1 {
            summary = self.0[node & !1].then(self.0[node | 1], length);
            (node, length) = (node / 2, 2 * length);
        }
    }

    /// Where the summaries say that the lowest run of `count` begins: at that very block, or if it
    /// lies within one word, at the first block of that.
    fn lowest(&self, count: usize) -> Option<usize> {
        self.0.get(1).filter(|root| root.longest as usize >= count)?;
        let (mut node, mut start, mut length) = (1, 0, self.leaves() * 64);
        while node < self.leaves() {
            let (left, right) = (self.0[2 * node], self.0[2 * node + 1]);
            (node, length) = (2 * node, length / 2);
            if (left.longest as usize) < count {
                if (left.last + right.first) as usize >= count {
                    return Some(start + length - left.last as usize);
                }
                (node, start) = (node + 1, start + length);
            }
        }
        Some(start)
    }
}

pub struct Runs {
    pub bits: BlockBits,
    /// For each word of the bits, its link in the stack.
    links: BlockBits,
    /// One more than the index of the top word.
    stale: AtomicU64,
    tree: Mutex<Tree>,
}

impl Runs {
    pub fn new([bits, links]: [BlockBits; 2]) -> Runs {
        Runs { bits, links, stale: AtomicU64::new(0), tree: Mutex::default() }
    }

    pub fn add(&self, blocks: Range<usize>) {
        masks(blocks).for_each(|(word, mask)| self.add_to_word(word, mask));
    }

    pub fn add_to_word(&self, word: usize, mask: u64) {
        // POOL: either this sees the word off the stack, or the search that took it off sees the bits.
        self.bits.word(word).fetch_or(mask, AcqRel);
        let link = self.links.word(word);
        if link.get() == 0 && link.compare_exchange(0, STACKED, Unordered, Unordered).is_ok() {
            let _ = self.stale.fetch_update(Release, Unordered, |top| {
                link.set(STACKED | top);
                Some(word as u64 + 1)
            });
        }
    }

    /// Claims those blocks of `mask` that are in the set, and returns them.
    pub fn claim_in_word(&self, word: usize, mask: u64) -> u64 {
        mask & self.bits.word(word).fetch_and(!mask, Acquire)
    }

    /// Claims all of `blocks` or none.
    pub fn claim(&self, blocks: Range<usize>) -> bool {
        let lost = masks(blocks.clone()).position(|(word, mask)| {
            let take = |seen| (seen & mask == mask).then_some(seen & !mask);
            self.bits.word(word).fetch_update(Acquire, Unordered, take).is_err()
        });
        let claimed = masks(blocks).take(lost.unwrap_or(0));
        claimed.for_each(|(word, mask)| self.add_to_word(word, mask));
        lost.is_none()
    }

    /// Claims the lowest run of `count` blocks.
    pub fn claim_lowest(&self, count: usize) -> Option<usize> {
        let mut tree = self.tree.lock();
        let summary = |word| Summary::of(self.bits.word(word).get());
        loop {
            let mut top = if self.stale.get() == 0 { 0 } else { self.stale.swap(0, Acquire) };
            while let Some(word) = (top as usize).checked_sub(1) {
                top = self.links.word(word).get() & !STACKED;
                self.links.word(word).set(0);
                // POOL: a read that also writes is ordered against every `add_to_word`.
                tree.set(word, Summary::of(self.bits.word(word).fetch_add(0, Release)));
            }
            let mut start = tree.lowest(count)?;
            if start.is_multiple_of(64) {
                let within = runs(self.bits.word(start / 64).get()).find(|run| run.len() >= count);
                start += within.map_or(0, |run| run.start);
            }
            let claimed = self.claim(start..start + count);
            masks(start..start + count).for_each(|(word, _)| tree.set(word, summary(word)));
            if claimed {
                return Some(start);
            }
        }
    }

    /// How many blocks of the set, up to `most`, lie just before `end`, a multiple of 64.
    pub fn run_before(&self, end: usize, most: usize) -> usize {
        let mut length = 0;
        for word in (0..end / 64).rev().take(most.div_ceil(64)) {
            let ones = self.bits.word(word).get().leading_ones() as usize;
            length += ones;
            if ones < 64 {
                break;
            }
        }
        length.min(most)
    }
}
