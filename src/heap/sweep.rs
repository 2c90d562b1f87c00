//! Sweeping: what is still white stops being allocated. Only the side tables are read.

use super::bitmap::ones;
use super::block::{BlockId, Scan, State, status};
use super::bump::MIXED;
use super::graves::Fate;
use super::kinds::KindId;
use super::object::Object;
use super::{BLOCK, Heap, Load, POISON};
use crate::os::sync::{Counter, Relaxed};
use std::ops::Range;
use std::sync::atomic::{Ordering, fence};

impl Heap {
    /// Readies the fresh spans for a marking of everything (WHITE). Tagged objects in them become
    /// old, though their fields are not remembered: `promoted` hears of each. The world is stopped.
    pub fn whiten_fresh_spans(&self, mut promoted: impl FnMut(Object)) {
        for head in self.spans_with(State::FRESH) {
            let new = self.large_objects(head).filter(|(_, cell)| self.tables.white.get(cell.bit));
            new.for_each(|(object, _)| promoted(object));
            self.whiten_span(head);
        }
    }

    fn whiten_span(&self, head: BlockId) {
        if !self.kinds.get(KindId(self.tables.shape(head).kind())).uncollectable {
            for word in self.span_words(head) {
                self.tables.white.word(word).set(self.tables.starts.word(word).get());
            }
        }
    }

    /// Forgets an unfinished marking. The world is stopped.
    pub fn whiten_all(&self) {
        self.old_blocks().for_each(|block| self.whiten_bump_block(block));
        self.spans_with(State::SPAN).for_each(|head| self.whiten_span(head));
        // White no longer tells the new objects from the old.
        self.age_fresh_spans();
    }

    fn age_fresh_spans(&self) {
        for block in self.pool.blocks_with(State::FRESH) {
            self.tables.set_state(block, State::SPAN);
        }
    }

    /// Declares a marking finished, which leaves every old block and span unswept. It was `full`
    /// if it visited every live object. The world is stopped, and no thread owns a span.
    pub fn finish_marking(&self, full: bool) {
        self.marking.set(false);
        self.epoch.add(1);
        self.full_markings.add(full.into());
        self.usage.fresh.set(0);
        self.partial.forget_all(self.kinds.iter().count());
        self.forget_old_blocks();
        self.age_fresh_spans();
        if full {
            // DANGLING: nothing enters limbo while a marking runs.
            self.usage.add_old(Load::Leaf, -(self.pool.empty_limbo() as isize));
        }
    }

    /// Sweeps what is unswept among `blocks`, highest first so that the lowest is reused first.
    /// The program may be running, but no other thread sweeps the same blocks.
    pub fn sweep(&self, blocks: Range<usize>) {
        for block in self.tables.blocks_with(blocks, State::BUMP | State::SPAN).rev() {
            if self.tables.state(block).is_old_bump() && !self.is_swept(block) {
                self.sweep_bump_block(block);
            } else if self.is_head(block) {
                // The epoch must be no older than the shape (SWEPT).
                fence(Ordering::Acquire);
                if !self.is_swept(block) {
                    self.sweep_span(block);
                }
            }
        }
    }

    /// Ends a minor collection of the spans, and of any old blocks that it has condemned. The world
    /// is stopped, and no thread owns a span.
    pub fn sweep_fresh(&self) {
        for block in self.pool.blocks_with(State::FRESH).rev() {
            if self.is_head(block) {
                self.sweep_span(block);
            } else if self.tables.state(block).any(State::BUMP) {
                self.tables.clear_state(block, State::FRESH);
                self.sweep_bump_block(block);
            }
        }
        self.usage.fresh.set(0);
    }

    /// Comes after the dead have lost their start bits, and before the live are whitened, so that
    /// [`Heap::find_live`] is right at every moment (SWEPT).
    fn declare_swept(&self, block: BlockId) {
        self.tables.block(block).epoch.store(self.epoch.get(), Ordering::Release);
        fence(Ordering::Release);
    }

    fn sweep_bump_block(&self, id: BlockId) {
        let (tables, block) = (&self.tables, self.tables.block(id));
        let (marked, used) = (block.marked.get() as usize, block.used.get() as usize);
        let mut any = 0;
        for word in id.words() {
            let (starts, white) = (tables.starts.word(word), tables.white.word(word));
            if self.poison {
                for bit in ones(white.get()) {
                    let dead = tables.object_of_bit(word * 64 + bit);
                    self.bury_swept(dead);
                    dead.whole().fill(POISON);
                }
            }
            let live = starts.get() & !white.get();
            starts.set(live);
            any |= live;
        }
        if any == 0 {
            return self.free_bump_block(id);
        }
        self.usage.add_old(Load::Tagged, marked as isize - used as isize);
        block.used.set(marked as u64);
        self.recount_block(id, marked);
        block.resume.set(0);
        self.find_partition(id);
        self.declare_swept(id);
        self.whiten_bump_block(id);
        self.file_old_block(id, BLOCK.saturating_sub(marked));
    }

    fn sweep_span(&self, head: BlockId) {
        let (tables, block, shape) =
            (&self.tables, self.tables.block(head), self.tables.shape(head));
        let (list, load) = (self.lock_list_of(head), self.load(head));
        if self.poison {
            for cell in self.cells(head, |_, white| white) {
                self.bury_cell(cell, Fate::Died);
                cell.words.fill(POISON);
            }
        }
        if self.regions.in_use() {
            let dead = |word| tables.white.word(word).get();
            self.span_words(head).for_each(|word| self.discount_slots(head, word, dead(word)));
        }
        let mut allocated = 0;
        for word in self.span_words(head) {
            let (starts, white) = (tables.starts.word(word), tables.white.word(word));
            let live = starts.get() & !white.get();
            starts.set(live);
            allocated += live.count_ones() as usize;
        }
        if !self.is_swept(head) {
            block.status.set(status::FULL);
            self.declare_swept(head);
        }
        self.whiten_span(head);
        if tables.state(head).any(State::FRESH) {
            self.set_span_state(head, State::SPAN);
        }
        let before = block.used.get() as isize;
        let used = match shape.is_large() {
            true => block.blocks.get() as usize * BLOCK,
            false => allocated * shape.size(),
        };
        block.used.set(used as u64);
        let released = self.file_span(&list, head, allocated, true);
        self.usage.add_old(load, if released { 0 } else { used as isize } - before);
    }
}

impl Heap {
    /// Blackens every old object but the tagged ones in `condemned`, a bit for each partition.
    pub fn spare_partitions(&self, condemned: u64) {
        let tables = &self.tables;
        let is_spared = |partition: u8| condemned & 1 << partition == 0;
        let partition = |object: Object| self.types.of(object.header()).partition.get();
        for id in self.old_blocks() {
            let block = tables.block(id);
            match block.partition.get() {
                MIXED => {
                    let (mut first, mut mixed) = (None, false);
                    for object in self.started_objects(id) {
                        mixed |= *first.get_or_insert(partition(object)) != partition(object);
                        if is_spared(partition(object)) {
                            tables.white.take(tables.bit_of(object.start()), false);
                            block.marked.set(block.marked.get() + object.header().size() as u32);
                        }
                    }
                    block.partition.set(first.filter(|_| !mixed).unwrap_or(MIXED));
                }
                only if is_spared(only) => {
                    tables.white.clear_words(id.words());
                    block.marked.set(block.used.get() as u32);
                }
                _ => {}
            }
        }
        for head in self.spans_with(State::SPAN) {
            let fresh = tables.state(head).any(State::FRESH);
            if !fresh && tables.shape(head).scan() != Scan::Tagged {
                tables.white.clear_words(self.span_words(head));
            }
            // In a fresh span the old objects are black already, and the new ones stay white.
            for (object, cell) in self.large_objects(head) {
                if !is_spared(partition(object)) {
                    tables.white.set(cell.bit);
                } else if !fresh {
                    tables.white.take(cell.bit, false);
                }
            }
        }
    }
}
