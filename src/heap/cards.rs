//! Which parts of old tagged objects have been overwritten in bulk.
//!
//! A block has a flag for each eighth of it, a *card*. Setting them takes a few instructions a block,
//! however often the same part is copied over, and the next collection reads each flagged card once.

use super::bitmap::runs;
use super::block::BlockId;
use super::{BLOCK, Heap};
use crate::os::Words;
use crate::os::sync::{Ordering, Relaxed};

const CARD: usize = BLOCK / u8::BITS as usize;

impl Heap {
    /// Flags the cards of `written`. `first` hears of each block that had none.
    #[inline]
    pub fn flag_cards(&self, written: Words, mut first: impl FnMut(BlockId)) {
        let mut start = written.start();
        while start < written.end() {
            let (id, end) = (self.tables.block_of(start), (start + 1).align_up(BLOCK));
            let (low, high) = (start.0 % BLOCK / CARD, (end - written.end().min(end)) / CARD);
            let (wanted, cards) = (u8::MAX << low & u8::MAX >> high, &self.tables.block(id).cards);
            if cards.get() & wanted != wanted && cards.fetch_or(wanted, Ordering::Relaxed) == 0 {
                first(id);
            }
            start = end;
        }
    }

    /// The runs of flagged cards in a block, which has none afterwards. The world is stopped.
    pub fn take_cards(&self, id: BlockId) -> impl Iterator<Item = Words> + use<> {
        let (tables, cards) = (self.tables, self.tables.block(id).cards.swap(0, Ordering::Relaxed));
        runs(cards.into())
            .map(move |run| tables.words(tables.start(id) + run.start * CARD, run.len() * CARD))
    }
}
