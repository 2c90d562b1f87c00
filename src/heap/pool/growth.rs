//! Mapping more blocks, with their parts of the side tables.
//!
//! The heap grows upwards through its plot. Where another mapping is in the way it steps over it,
//! and the blocks that it has skipped are never free and never part of the heap.

use super::{CHUNK, FIRST, Fill, Pool};
use crate::heap::BLOCK;
use crate::heap::bitmap::masks;
use crate::os::meta;
use crate::os::space::Refusal;
use crate::os::sync::Relaxed;
use std::ops::Range;

/// The heap grows by multiples of this many blocks, which are a word of a bitmap.
pub const STEP: usize = 64;

/// The blocks that have been mapped for each [`Fill`].
#[derive(Default)]
pub struct Growth {
    dense: usize,
    unknown: usize,
}

impl Growth {
    fn with(&self, blocks: usize, fill: Fill) -> Growth {
        match fill {
            Fill::Dense => Growth { dense: self.dense + blocks, ..*self },
            Fill::Unknown => Growth { unknown: self.unknown + blocks, ..*self },
        }
    }

    /// What a collection may need for its lists, which have an entry for an object. A small heap
    /// can be all nursery. The first step asks for less, since no heap at all is worse than a slow one.
    fn working_room(&self) -> usize {
        let nursery = match self.dense {
            ..=STEP => 0,
            dense => ((2 * dense - STEP - STEP / 4) * BLOCK).min(16 << 20),
        };
        (self.dense * BLOCK / 3).max(nursery) + self.unknown * BLOCK / 64
    }
}

impl Pool {
    /// Adds a run of `count` free blocks, of which `have` are there already just before the
    /// frontier. It does nothing if another thread has moved that from `seen`.
    pub(super) fn grow(&self, seen: usize, count: usize, have: usize, fill: Fill) -> bool {
        let mut growth = self.growth.lock();
        if self.extent().end != seen {
            return true;
        }
        let (mut start, mut needed, mut stride) = (seen, count - have, STEP);
        let blocks = loop {
            let least = (start.max(FIRST) + needed).next_multiple_of(STEP);
            let ample = start + (self.mapped.get() / 8).min(16 * CHUNK + self.mapped.get() / 64);
            let ample =
                if least > CHUNK { ample.max(least).next_multiple_of(CHUNK) } else { least };
            let attempt = |end| self.map(start..end, &growth.with(end - start, fill));
            match attempt(ample).or_else(|_| attempt(least)) {
                Ok(blocks) => break Some(blocks),
                Err(Refusal::Taken) => {
                    (start, needed, stride) = (start + stride, count, 2 * stride)
                }
                Err(Refusal::NoMemory) => break None,
            }
        };
        self.refused.set(blocks.is_none() && count - have <= CHUNK);
        let Some(blocks) = blocks else { return false };
        *growth = growth.with(blocks.len(), fill);
        self.mapped.set(self.mapped.get() + blocks.len());
        for (word, mask) in masks(blocks.clone()) {
            self.tables.mapped().word(word).set(mask);
        }
        // No block is handed out before every thread would find it in the heap (BLOCK).
        self.tables.set_frontier(blocks.end);
        self.put(blocks.start.max(FIRST)..blocks.end);
        true
    }

    fn map(&self, blocks: Range<usize>, growth: &Growth) -> Result<Range<usize>, Refusal> {
        if blocks.end > self.tables.capacity() || !meta::map_ahead(growth.working_room()) {
            return Err(Refusal::NoMemory);
        }
        self.tables.map(blocks.clone(), self.mirror).map(|()| blocks)
    }
}
