//! Bump blocks in which a collection leaves objects where they are.
//!
//! A collection that copies flags such objects in their headers. One that works in place makes every
//! bit of a young block white, and marks as in an old one. Either way the survivors end up as the
//! block's only start bits, and so in order.

use super::bitmap::ones;
use super::block::{BlockId, State, status};
use super::bump::MIXED;
use super::object::Header;
use super::{Heap, Load, POISON};
use crate::os::Words;
use crate::os::sync::Relaxed;

impl Heap {
    /// Leaves start bits only to the objects that have any of `flags`, and returns their bytes. They
    /// lose the flags that last for one collection.
    pub fn keep_flagged(&self, id: BlockId, flags: u64) -> usize {
        self.bury_condemned(id);
        let (tables, mut bytes) = (&self.tables, 0);
        for word in id.words() {
            let mut kept = 0;
            for bit in ones(tables.starts.word(word).get()) {
                let object = tables.object_of_bit(word * 64 + bit);
                let header = object.header();
                if header.is_header() && header.has(flags) {
                    if header.has(Header::PINNED | Header::KEPT) {
                        object.set_header(header.without(Header::PINNED | Header::KEPT));
                    }
                    (kept, bytes) = (kept | 1 << bit, bytes + header.size());
                }
            }
            // Stored whole, because other threads may be looking up a private block's published
            // objects.
            tables.starts.word(word).set(kept);
        }
        tables.block(id).marked.set(0);
        bytes
    }

    /// Readies a young block to be marked in place. Its objects need not have start bits for that.
    pub fn whiten_young_block(&self, id: BlockId) {
        id.words().for_each(|word| self.tables.white.word(word).set(u64::MAX));
        self.tables.block(id).marked.set(0);
    }

    /// Gives start bits to the objects that have been marked in such a block.
    pub fn add_marked_starts(&self, id: BlockId) {
        for word in id.words() {
            let starts = self.tables.starts.word(word);
            starts.set(starts.get() | !self.tables.white.word(word).get());
        }
    }

    /// Leaves them to those objects alone, and returns their bytes.
    pub fn keep_marked(&self, id: BlockId) -> usize {
        let block = self.tables.block(id);
        let bytes = block.marked.get() as usize;
        if bytes > 0 {
            // The survivors too, which does no harm: only the last entry for a place counts.
            self.bury_condemned(id);
            self.tables.starts.clear_words(id.words());
            self.add_marked_starts(id);
        }
        self.tables.white.clear_words(id.words());
        block.marked.set(0);
        bytes
    }

    /// Makes holes of all but the objects with start bits, for a block that `stays_young` or
    /// becomes old. `buffer` is a part that a stopped thread goes on allocating from.
    pub fn open_holes(&self, id: BlockId, stays_young: bool, buffer: Option<Words>) {
        let whole = self.block_words(id);
        let buffer = buffer.unwrap_or(whole.clip(whole.end(), whole.end()));
        let end_chain = |gap: Words| {
            for part in gap.around(buffer.start(), buffer.end()) {
                if self.poison {
                    part.fill(POISON);
                }
                // CHAIN
                part.slots().take(1).for_each(|first| first.store(0));
            }
        };
        if stays_young || self.poison {
            let mut free = whole.start();
            for object in self.started_objects(id) {
                if free < object.start() {
                    end_chain(whole.clip(free, object.start()));
                }
                free = object.start() + object.header().size();
            }
            end_chain(whole.clip(free, whole.end()));
        }
        self.tables.block(id).resume.set(0);
        self.vacate_around(id);
        if !buffer.is_empty() {
            self.tables.starts.set(self.tables.bit_of(buffer.start()));
        }
    }

    /// Makes a block whose objects have just been kept in place an old one, all of it black.
    pub fn promote_in_place(&self, id: BlockId, bytes: usize) {
        let block = self.tables.block(id);
        let was_young = self.tables.state(id).any(State::YOUNG);
        let before = if was_young { 0 } else { block.used.get() };
        self.usage.add_old(Load::Tagged, bytes as isize - before as isize);
        if was_young {
            block.partition.set(MIXED);
        }
        block.used.set(bytes as u64);
        block.marked.set(bytes as u32);
        block.epoch.set(self.epoch.get());
        self.tables.white.clear_words(id.words());
        self.tables.set_state(id, State::BUMP);
        self.stamp(id);
    }

    /// Makes an old block young again, for a collection that will see every pointer into it. If it
    /// is not emptied, the nursery can then fill its holes.
    pub fn demote(&self, id: BlockId) {
        let block = self.tables.block(id);
        self.usage.add_old(Load::Tagged, -(block.used.get() as isize));
        self.tables.white.clear_words(id.words());
        block.status.set(status::OWNED);
        block.rounds.set(0);
        self.tables.set_state(id, State::BUMP | State::YOUNG | State::AGED);
    }
}
