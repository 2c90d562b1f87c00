//! Finding the blocks that are in some state.
//!
//! Every pause asks many times, mostly for a few blocks, so 64 are passed over with one test. The
//! search is not inlined, or its dozens of copies would be a tenth of the library.

use super::bitmap::Table;
use super::block::{BlockId, State};
use crate::os::{Addr, Slot, WORD};
use std::ops::Range;
use std::sync::atomic::AtomicU8;

const LINE: usize = 64;

/// Each block's state is read as the search comes to it, so the caller may change those ahead.
pub struct BlocksWith {
    states: Table<AtomicU8>,
    left: Range<usize>,
    flags: State,
}

impl BlocksWith {
    /// `states` is aligned, and mapped for whole lines as far as `blocks` reach.
    pub(super) fn new(states: Table<AtomicU8>, blocks: Range<usize>, flags: State) -> BlocksWith {
        BlocksWith { states, left: blocks, flags }
    }

    #[inline(always)]
    fn has(&self, block: usize) -> bool {
        State::load(self.states.at(block)).any(self.flags)
    }

    /// Whether none of the `count` blocks from `first` on has a flag. Both are multiples of a word.
    #[inline(always)]
    fn has_none(&self, first: usize, count: usize) -> bool {
        // SAFETY: see `new`.
        let eight = |at| unsafe { Slot::new(Addr::of(self.states.at(first + at * WORD))) }.load();
        let all = (0..count / WORD).fold(0, |all, at| all | eight(at));
        all & usize::from_ne_bytes([self.flags.0; WORD]) == 0
    }

    /// How many blocks can be passed over from `edge`, given where so many would `begin`.
    #[inline(always)]
    fn stride(&self, edge: usize, begin: impl Fn(usize) -> usize) -> usize {
        let is_empty = |count| edge.is_multiple_of(count) && self.has_none(begin(count), count);
        [LINE, WORD].into_iter().find(|&count| is_empty(count)).unwrap_or(0)
    }
}

impl Iterator for BlocksWith {
    type Item = BlockId;

    #[inline(never)]
    fn next(&mut self) -> Option<BlockId> {
        while self.left.start < self.left.end {
            let block = self.left.start;
            let stride = self.stride(block, |_| block);
            self.left.start += stride.max(1);
            if stride == 0 && self.has(block) {
                return Some(BlockId(block as u32));
            }
        }
        None
    }
}

impl DoubleEndedIterator for BlocksWith {
    #[inline(never)]
    fn next_back(&mut self) -> Option<BlockId> {
        while self.left.start < self.left.end {
            let end = self.left.end;
            let stride = self.stride(end, |count| end - count);
            self.left.end -= stride.max(1);
            if stride == 0 && self.has(end - 1) {
                return Some(BlockId(end as u32 - 1));
            }
        }
        None
    }
}
