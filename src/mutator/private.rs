//! Private nurseries, after Anderson: the blocks, and publishing what other threads are to see.
//!
//! Invariant PRIVATE: only its own thread's roots and other private objects point at a private
//! object. Anderson restores that with a collection at each escaping store. Here the value is in a
//! register and so cannot move; instead it and all that it reaches are flagged as published where
//! they lie. A private collection leaves published objects alone, and a shared one moves them out.
//! No shared collection changes whether an object is private, since the owner may be stopped
//! between the inline barrier's test and its store.
//!
//! The one exception is an open struct: a shared one that may still take plain stores of private
//! pointers, because it was allocated large, or before the nursery was, or was just given a handle.
//! Its children are published when it is, and before any private collection.

use super::saved_stack::SavedStack;
use super::thread::{Critical, Own};
use super::{Need, Spend, World};
use crate::heap::block::{BlockId, State};
use crate::heap::copier::Copier;
use crate::heap::find::Found;
use crate::heap::object::{Header, Object};
use crate::heap::{BLOCK, Heap};
use crate::os::meta::{List, Map, Sorting};
use crate::os::sync::{Counter, Relaxed};
use crate::os::{Addr, WORD, Words};

/// Larger immutable objects are published in place like any other.
const LARGEST_DUPLICATE: usize = 256;

#[derive(Default)]
pub struct Nursery {
    /// The program has asked for one.
    pub wanted: bool,
    /// New objects are private. The policy turns this off for a while when it does not pay.
    pub active: bool,
    pub blocks: List<BlockId>,
    /// How many of them have been used since the last collection.
    pub used: usize,
    /// How many it may have.
    pub capacity: usize,
    /// Bytes published since the last private collection.
    pub published: usize,
    /// Blocks still to allocate in the shared nursery before it is tried again, and the last such
    /// count.
    pub exile: usize,
    pub last_exile: usize,
    /// Where survivors and duplicates go. A shared collection takes its blocks away.
    pub copier: Copier,
    /// The open structs, with their fields.
    pub open: Map<Addr, Words>,
    /// Changes whenever structs on a suspended stack may have stopped being listed as open.
    pub epoch: u32,
    /// Suspended fibers whose stacks may point at private objects, by index.
    pub fibers: List<u32>,
    /// The id of its thread, which those fibers bear unless they have been freed since.
    owner: u32,
    pub saved_stack: SavedStack,
    /// Kept between uses, so that publishing and collecting allocate nothing.
    pub pending: List<Object>,
    pub work: List<usize>,
}

impl Nursery {
    /// The open struct that a field which holds `addr` points at.
    fn open_at(&self, heap: &Heap, addr: Addr) -> Option<Addr> {
        let start = match heap.types.have_interior() && !self.open.is_empty() {
            true if heap.tables.state_at(addr).any(State::PRIVATE) => {
                heap.started_before(addr)?.addr()
            }
            true => heap.find(addr)?.addr(),
            false => addr.align_down(WORD),
        };
        self.open.contains_key(&start).then_some(start)
    }

    pub(super) fn count_shared_block(&mut self, spend: Spend) -> Result<(), Need> {
        if self.wanted && self.exile == 0 && spend == Spend::WithinBudget {
            return Err(Need::PrivateNursery);
        }
        self.exile = self.exile.saturating_sub(1);
        Ok(())
    }
}

impl Heap {
    /// Whether `addr`, which the calling thread came by honestly, points into a private object.
    #[inline]
    pub fn is_private(&self, addr: Addr) -> bool {
        // Published objects always have start bits.
        let published = |object: Object| {
            let header = object.header();
            header.has(Header::PUBLISHED) && addr - object.start() < header.size()
        };
        self.tables.state_at(addr).any(State::PRIVATE)
            && !self.started_before(addr).is_some_and(published)
    }

    /// Makes a private block, in which nothing needs to stay private, part of the shared nursery.
    pub fn share_block(&self, block: BlockId) {
        self.tables.set_state(block, State::BUMP | State::YOUNG);
        self.usage.young.add(BLOCK);
    }

    /// Flags one object of a private block. Only its owner, or a collection, calls this.
    pub fn note_published(&self, object: Object) {
        self.tables.block(self.tables.block_of(object.addr())).published.set(true);
    }
}

impl Own {
    /// Makes every object of the nursery shared, and new objects too from now on.
    pub fn share_nursery(&mut self, world: &World) {
        let nursery = &mut self.nursery;
        nursery.blocks.drain(..).for_each(|block| world.heap.share_block(block));
        for index in nursery.fibers.drain(..) {
            let mut fiber = world.fibers.at(index).lock();
            if fiber.private_to == nursery.owner {
                fiber.private_to = 0;
            }
        }
        nursery.open.clear();
        nursery.copier = Copier::default();
        world.published.add(std::mem::take(&mut nursery.published) as u64);
        (nursery.active, nursery.used) = (false, 0);
    }
}

impl Critical {
    /// Makes new objects private. `stack` holds the thread's frames and registers.
    pub fn activate_nursery(&mut self, stack: Words) {
        self.close_buffer();
        self.own.nursery.active = true;
        self.set_fast_paths();
        self.own.nursery.owner = self.thread.id();
        self.own.nursery.epoch += 1;
        self.open_structs_on(stack);
        for index in 0..self.own.scoped.len() {
            let mask = self.heap().values.ambiguous_mask();
            self.open_struct_at(Addr(self.own.scoped[index].0 & mask));
        }
    }

    pub(super) fn next_private_block(&mut self, spend: Spend) -> Result<BlockId, Need> {
        let (heap, nursery) = (self.heap(), &mut self.own.nursery);
        if nursery.used == nursery.blocks.len() {
            if nursery.used >= nursery.capacity && spend == Spend::WithinBudget {
                return Err(Need::PrivateCollection);
            }
            let block = self.own.buffer.take_block(heap, self.world.budget.batch.get());
            let block = block.ok_or(Need::Memory)?;
            heap.tables.block(block).owner.set(self.thread.id());
            heap.label_block(block, self.own.region);
            heap.start_bump_block(block, State::YOUNG | State::PRIVATE, 0);
            nursery.blocks.push(block);
            nursery.saved_stack.forget();
        }
        nursery.used += 1;
        Ok(nursery.blocks[nursery.used - 1])
    }

    pub(super) fn open_structs_on(&mut self, stack: Words) {
        let mask = self.heap().values.ambiguous_mask();
        stack.slots().for_each(|slot| self.open_struct_at(Addr(slot.load() & mask)));
    }

    fn open_struct_at(&mut self, addr: Addr) {
        if !self.heap().tables.state_at(addr).any(State::PRIVATE)
            && let Some(object) = self.heap().find_live(addr).and_then(Found::tagged)
        {
            self.leave_open(object);
        }
    }

    /// Lists a shared object as open, if it is a struct. Another thread may be writing it, so its
    /// fields are only ever read as ambiguous words.
    pub fn leave_open(&mut self, object: Object) {
        let (heap, header) = (self.heap(), object.header());
        if self.own.nursery.active
            && !header.has(Header::ARRAY | Header::LEAF)
            && let Some(of) = heap.types.by_index(header.index())
        {
            let extent = match heap.find(object.addr()) {
                Some(Found::Large(_, cell)) => cell.words,
                _ => heap.block_words(heap.tables.block_of(object.addr())),
            };
            let fields = extent.clip(object.addr(), object.addr() + of.fixed.size);
            self.own.nursery.open.insert(object.addr(), fields);
        }
    }

    /// Returns the word to store in place of `word`, which other threads are about to see.
    #[inline]
    pub fn publish_word(&mut self, word: usize) -> usize {
        let (heap, format) = (self.heap(), self.heap().values.format());
        let addr = Addr(word & format.ambiguous_mask());
        if !heap.tables.state_at(addr).any(State::PRIVATE) && self.own.nursery.open.is_empty() {
            return word;
        }
        // A word that could be an immediate may only look like a pointer, so it must not change.
        let (certain, start) = match heap.values.is_defined() {
            true => (format.is_pointer(word), format.strip(word)),
            false => (true, addr),
        };
        let object =
            self.private_object_at(addr).filter(|object| certain && object.addr() == start);
        if let Some(copy) = object.and_then(|object| self.duplicate(object)) {
            return word ^ start.0 ^ copy.addr().0;
        }
        self.publish(addr);
        word
    }

    fn private_object_at(&self, addr: Addr) -> Option<Object> {
        let tables = &self.heap().tables;
        let state = tables.state_at(addr);
        let mine = || tables.block(tables.block_of(addr)).owner.get() == self.thread.id();
        let object = (state.any(State::PRIVATE) && mine())
            .then(|| self.heap().find_small(addr, state))??;
        (!object.header().has(Header::PUBLISHED)).then_some(object)
    }

    /// A shared copy of a small immutable object that points at nothing private. The nursery then
    /// keeps no hole, and the barrier's window stays open.
    fn duplicate(&mut self, object: Object) -> Option<Object> {
        let (heap, header) = (self.heap(), object.header());
        let size = header.size();
        let unique = header.has(Header::HASHED | Header::ALIGNED);
        // A region's limit would not see the copies.
        let may_copy = header.has(Header::IMMUTABLE) && self.own.region.is_default();
        if !may_copy || unique || size > LARGEST_DUPLICATE {
            return None;
        }
        let (mask, nursery) = (heap.values.ambiguous_mask(), &mut self.own.nursery);
        let private = |word| {
            heap.is_private(Addr(word & mask)) || nursery.open_at(heap, Addr(word & mask)).is_some()
        };
        let traced = heap.types.of(header).trace.is_some();
        if traced
            || !header.has(Header::LEAF)
                && object.fields(0, size - WORD).slots().any(|slot| private(slot.load()))
        {
            return None;
        }
        let start = nursery.copier.reserve(heap, size, WORD)?;
        heap.tables.words(start, size).copy_from(object.whole());
        let copy = heap.tables.object(start + WORD);
        heap.tables.starts.set_owned(heap.tables.bit_of(copy.start()));
        Some(copy)
    }

    /// Publishes what the ambiguous word `addr` points at, and all that it reaches, in place.
    pub fn publish(&mut self, addr: Addr) {
        if !self.own.nursery.active {
            return;
        }
        let (heap, format) = (self.heap(), self.heap().values.format());
        let before = self.own.nursery.published;
        self.reach(addr);
        while let Some(object) = self.own.nursery.pending.pop() {
            match self.own.nursery.open.remove(&object.addr()) {
                Some(fields) => fields.slots().for_each(|slot| self.reach(Addr(slot.load()))),
                None if !object.header().has(Header::PUBLISHED) => {}
                None => heap.types.of(object.header()).all_fields(object, &mut |slot, field| {
                    self.reach(format.decode(slot.load(), field));
                }),
            }
        }
        if self.own.nursery.published != before && !self.world.checking {
            // The window must not cover them, and they all lie outside the unused buffer.
            let cursor = Addr(self.local.cursor.get());
            self.local.window_start.set(cursor.0);
            self.local.window_size.set(self.own.buffer.limit() - cursor);
        }
    }

    fn reach(&mut self, word: Addr) {
        let heap = self.heap();
        let addr = Addr(word.0 & heap.values.ambiguous_mask()).align_down(WORD);
        if let Some(object) = self.private_object_at(addr) {
            let header = object.header();
            object.set_header(header.with(Header::PUBLISHED));
            heap.note_published(object);
            self.own.nursery.published += header.size();
            if !header.has(Header::LEAF) {
                self.own.nursery.pending.push(object);
            }
        } else if let Some(open) = self.own.nursery.open_at(heap, addr) {
            self.own.nursery.pending.push(heap.tables.object(open));
        }
    }

    /// Publishes an object that the library is about to keep a reference to. The program may not
    /// think of that as storing it, so a struct stays open.
    pub fn publish_registered(&mut self, addr: Addr) {
        if self.own.nursery.active {
            let addr = Addr(addr.0 & self.heap().values.ambiguous_mask()).align_down(WORD);
            let was_unshared =
                self.heap().is_private(addr) || self.own.nursery.open.contains_key(&addr);
            self.publish(addr);
            if was_unshared && let Some(object) = self.heap().find(addr).and_then(Found::tagged) {
                self.leave_open(object);
            }
        }
    }

    /// Publishes the children of every open struct, and returns those structs, in order, for the
    /// caller to list again if they are still held.
    pub fn close_open_structs(&mut self) -> List<(Addr, Words)> {
        let mut open: List<_> =
            self.own.nursery.open.iter().map(|(&addr, &fields)| (addr, fields)).collect();
        open.iter().for_each(|&(addr, _)| self.publish(addr));
        self.own.nursery.epoch += 1;
        open.sort_plainly(|&(addr, _)| addr);
        open
    }
}
