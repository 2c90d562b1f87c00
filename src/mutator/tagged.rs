//! Allocating tagged objects: the buffer behind the inline path, and all that the path declines.

use super::thread::{Critical, Me, Own};
use super::{Need, Spend};
use crate::heap::block::{BlockId, State};
use crate::heap::large::{LEAST_INSET, Wanted};
use crate::heap::object::{Header, Object};
use crate::heap::pages::PAGE;
use crate::heap::pool::Batch;
use crate::heap::types::{Type, small_size};
use crate::heap::{BLOCK, BULKY, Heap, SMALL};
use crate::os::local::Local;
use crate::os::meta::Table;
use crate::os::sync::{Counter, Relaxed};
use crate::os::{Addr, WORD, Words};
use std::sync::atomic::{Ordering, fence};

/// Smaller holes between pinned objects are passed over.
pub const LEAST_HOLE: usize = 32;
/// A larger object may fit none, so it tries only a few blocks before it takes an empty one.
const SURE_TO_FIT: usize = 256;
const TRIES: usize = 3;

#[derive(Default)]
pub struct Buffer {
    /// The block that the thread allocates in.
    pub block: BlockId,
    /// The end of the zeroed hole that it has reached.
    limit: Addr,
    /// Where the inline path ends: there, at the profile's next mark, or too soon for a bulky object.
    stop: Addr,
    /// Empty blocks, taken together so that threads seldom meet in the pool.
    spare: Batch,
    /// How many it took last time. That doubles while it goes on allocating.
    appetite: usize,
}

impl Buffer {
    pub fn limit(&self) -> Addr {
        self.limit
    }

    pub fn stop(&self) -> Addr {
        self.stop
    }

    pub fn take_block(&mut self, heap: &Heap, most: usize) -> Option<BlockId> {
        if self.spare.len() == 0 {
            self.appetite = (self.appetite * 2).min(most).max(1);
            self.spare = heap.pool.take_batch(self.appetite)?;
        }
        self.spare.next()
    }

    /// The inline path prefetches a block ahead, which is slow where no page is mapped.
    fn map_next_spare(&self, heap: &Heap) {
        let next = { self.spare }.next().map(|block| heap.block_words(block));
        if let Some(words) = next.filter(|words| !heap.pool.is_recycled(words.start())) {
            words.pieces(PAGE).for_each(|page| heap.tables.slot(page.start()).store(0));
        }
    }

    pub fn return_spare_blocks(&mut self, heap: &Heap) {
        heap.pool.give_batch(std::mem::take(&mut self.spare));
        self.appetite /= 2;
    }

    pub(super) fn abandon(&mut self, heap: &Heap) {
        self.return_spare_blocks(heap);
        *self = Buffer::default();
    }
}

impl Own {
    /// Ends the use of the current block. The thread is not in an inline path.
    pub fn close_buffer(&mut self, local: &Local) {
        (self.buffer.block, self.buffer.limit) = (BlockId::NONE, Addr::NULL);
        self.buffer.stop = Addr::NULL;
        [&local.limit, &local.cursor, &local.window_size].into_iter().for_each(|word| word.set(0));
    }

    /// The part of the buffer that is still to be used.
    pub fn unused_buffer(&self, heap: &Heap, local: &Local) -> Option<Words> {
        let (cursor, &Buffer { block, limit, .. }) = (Addr(local.cursor.get()), &self.buffer);
        (block != BlockId::NONE).then(|| heap.block_words(block).clip(cursor, limit))
    }
}

/// The inline path, for callers that do not have it. `None` means that the long way must be taken.
#[inline(always)]
pub fn take_buffered(of: &Type, length: usize) -> Option<Addr> {
    let payload = of.payload(length).filter(|&bytes| bytes < SMALL && of.alignment == WORD)?;
    let size = small_size(payload);
    let bump = || Local::bump(of.header(length, size).0, size);
    bump().or_else(|| take_next_hole(size).then(bump)?)
}

/// Moves the buffer on within its block, which among many pins happens every few objects.
#[inline(never)]
fn take_next_hole(size: usize) -> bool {
    let Some(mut critical) = Me::get().and_then(Me::try_enter) else { return false };
    let Buffer { block, limit, .. } = critical.own.buffer;
    let is_open = critical.local.limit.get() == limit.0 && !limit.0.is_multiple_of(BLOCK);
    let hole = is_open.then(|| critical.heap().next_hole(block, limit, size.max(LEAST_HOLE)));
    hole.flatten().is_some_and(|hole| critical.open_hole(hole, size).is_ok())
}

impl Critical {
    pub fn close_buffer(&mut self) {
        self.own.close_buffer(self.local);
    }

    /// Whether all that the buffer still holds lies in the window, where stores need no barrier.
    #[inline(always)]
    pub fn allocates_in_window(&self) -> bool {
        let (start, size) = (self.local.window_start.get(), self.local.window_size.get());
        start <= self.local.cursor.get() && self.local.limit.get() <= start + size
    }

    /// `payload` is the type's for `length`.
    pub fn new_object(
        &mut self,
        of: &Type,
        length: usize,
        payload: usize,
        spend: Spend,
    ) -> Result<Object, Need> {
        let size = small_size(payload);
        let takes_a_slot = size >= BULKY
            && of.word.has(Header::LEAF)
            && of.alignment <= LEAST_INSET
            && self.slots_bulky();
        let object = match size + of.alignment - WORD <= SMALL && !takes_a_slot {
            true => self.new_small(of, length, size, spend),
            false => self.new_large(of, length, payload, spend),
        }?;
        self.hand_out(object.addr());
        Ok(object)
    }

    /// A profile needs the end of the inline path for its marks, a private nursery has a policy of
    /// its own, and a region's limit would be charged for the rounding.
    #[inline]
    fn slots_bulky(&self) -> bool {
        self.world.budget.slots_bulky.get()
            && self.heap().sample_every == 0
            && !self.own.nursery.active
            && !self.region_has_limit()
    }

    fn new_small(
        &mut self,
        of: &Type,
        length: usize,
        size: usize,
        spend: Spend,
    ) -> Result<Object, Need> {
        let needed = size + of.alignment - WORD;
        if Addr(self.local.cursor.get()) + needed > self.own.buffer.limit {
            self.refill(needed, spend)?;
        }
        let cursor = Addr(self.local.cursor.get());
        let object = self.heap().tables.object((cursor + WORD).align_up(of.alignment));
        object.set_header(of.header(length, size));
        if object.start() != cursor {
            // The padding ends a chain, so this begins another (CHAIN).
            self.heap().tables.starts.set(self.heap().tables.bit_of(object.start()));
        }
        let end = object.start() + size;
        self.local.cursor.set(end.0);
        if end > self.own.buffer.stop {
            if self.heap().sample_every != 0 {
                self.choose(object.addr(), end - cursor);
            }
            self.open_from(end);
        }
        Ok(object)
    }

    fn new_large(
        &mut self,
        of: &Type,
        length: usize,
        payload: usize,
        spend: Spend,
    ) -> Result<Object, Need> {
        self.world.afford(payload, spend)?;
        let has_fields = !of.word.has(Header::LEAF);
        let born_old = has_fields && payload >= self.world.budget.born_old.get();
        let (heap, wanted) = (self.heap(), Wanted::tagged(payload, of.alignment, self.own.region));
        let object = heap.tables.object(self.within_limit(wanted, |_| {
            let object = heap.allocate_large_tagged(of.word, length, wanted, born_old);
            object.map(Object::addr).ok_or(Need::Memory)
        })?);
        if self.is_marked(payload) {
            self.choose(object.addr(), payload);
        }
        if has_fields && !of.is_array() {
            // HELD: it takes plain stores, though it is neither in a young block nor private.
            self.own.log.held.push(object.addr());
            self.leave_open(object);
        }
        Ok(object)
    }

    /// Moves the buffer to a zeroed hole of at least `needed` bytes.
    fn refill(&mut self, needed: usize, spend: Spend) -> Result<(), Need> {
        let (heap, least) = (self.heap(), needed.max(LEAST_HOLE));
        let mut tries = if needed <= SURE_TO_FIT { usize::MAX } else { TRIES };
        loop {
            let Buffer { block, limit, .. } = self.own.buffer;
            if block != BlockId::NONE
                && let Some(hole) = heap.next_hole(block, limit, least)
            {
                return self.open_hole(hole, needed);
            }
            if heap.regions.in_use()
                && let Some(rest) = self.resume_buffer()
            {
                match rest.bytes() >= needed {
                    true => return self.open(rest, needed, true),
                    false => continue,
                }
            }
            let block = match self.own.nursery.active {
                true => self.next_private_block(spend),
                false => self.next_shared_block(tries > 0, spend),
            }?;
            tries = tries.saturating_sub(1);
            self.move_buffer(heap.tables.start(block));
            if !self.own.nursery.active && heap.tables.block(block).used.get() == 0 {
                return self.open_hole(heap.block_words(block), needed);
            }
        }
    }

    /// Leaves an empty buffer at `start`, from where its block is searched for holes.
    fn move_buffer(&mut self, start: Addr) {
        self.discount_buffer();
        let buffer = &mut self.own.buffer;
        (buffer.block, buffer.limit, buffer.stop) =
            (self.world.heap.tables.block_of(start), start, start);
        self.local.cursor.set(start.0);
        self.local.limit.set(0);
    }

    /// Gives the region back what is left of the buffer, which the caller then replaces.
    #[inline]
    fn discount_buffer(&mut self) {
        let Buffer { block, limit, .. } = self.own.buffer;
        if !self.own.region.is_default() && block != BlockId::NONE {
            let unused = limit - Addr(self.local.cursor.get());
            self.heap().regions.recount(self.own.region, unused, 0);
            self.heap().note_counted(block, -(unused as isize));
            self.local.cursor.set(limit.0);
        }
    }

    /// Closes the buffer, and leaves its block to the next thread that comes to the region.
    pub(super) fn set_buffer_aside(&mut self) {
        let heap = self.heap();
        let rest = self.own.unused_buffer(heap, self.local);
        self.discount_buffer();
        self.close_buffer();
        let buffers = &mut heap.regions.account(self.own.region).spare.lock().buffers;
        if let Some(rest) = rest.filter(|rest| !rest.is_empty() && buffers.make_room()) {
            // A buffer that has not been used has a start bit, which the search for holes would
            // take for an object's.
            heap.tables.starts.take(heap.tables.bit_of(rest.start()), true);
            buffers.push(rest);
        }
    }

    /// Moves the buffer to one that was set aside in the region, and returns its zeroed words.
    fn resume_buffer(&mut self) -> Option<Words> {
        (!self.own.nursery.active).then_some(())?;
        let rest = self.heap().regions.account(self.own.region).spare.lock().buffers.pop()?;
        self.move_buffer(rest.start());
        Some(rest)
    }

    fn next_shared_block(&mut self, with_holes: bool, spend: Spend) -> Result<BlockId, Need> {
        let heap = self.heap();
        self.own.nursery.count_shared_block(spend)?;
        self.world.afford(0, spend)?;
        // The holes between pins are filled first, or pins would make the nursery grow.
        let holey = if with_holes { heap.take_young_block(self.own.region) } else { None };
        let (block, bytes) = match holey {
            Some(block) => (block, BLOCK - heap.tables.block(block).used.get() as usize),
            None => {
                let block = self.own.buffer.take_block(heap, self.world.budget.batch.get());
                let block = block.ok_or(Need::Memory)?;
                heap.label_block(block, self.own.region);
                heap.start_bump_block(block, State::YOUNG, 0);
                self.own.buffer.map_next_spare(heap);
                (block, BLOCK)
            }
        };
        heap.usage.young.add(bytes);
        heap.usage.allocated.add(bytes);
        Ok(block)
    }

    /// Lets the inline path go from `cursor` to the end of the hole, or to a stop before that.
    #[inline]
    fn open_from(&mut self, cursor: Addr) {
        let (limit, every) = (self.own.buffer.limit, self.heap().sample_every);
        let mark = (every != 0).then(|| self.own.sampler.mark_within(limit - cursor, every));
        let most = mark.flatten().or_else(|| self.slots_bulky().then_some(BULKY - WORD));
        self.own.buffer.stop = most.map_or(limit, |bytes| limit.min(cursor + bytes));
        self.set_fast_paths();
    }

    #[inline]
    fn open_hole(&mut self, hole: Words, needed: usize) -> Result<(), Need> {
        self.open(hole, needed, false)
    }

    /// Makes `whole` the buffer, or as much of it as the region's limit allows.
    fn open(&mut self, whole: Words, needed: usize, is_zero: bool) -> Result<(), Need> {
        let (heap, local, mut hole) = (self.heap(), self.local, whole);
        if !self.own.region.is_default() {
            self.discount_buffer();
            let bytes = heap.regions.grant(self.own.region, needed, whole.bytes());
            hole = whole.clip(whole.start(), whole.start() + bytes.ok_or(Need::Region)?);
            heap.note_counted(self.own.buffer.block, hole.bytes() as isize);
        }
        if !is_zero {
            // CHAIN: a zero word follows the buffer, if it is only a part.
            whole.fill(0);
        }
        // WALK: the inline path stores its headers plainly.
        fence(Ordering::Release);
        heap.tables.starts.set(heap.tables.bit_of(hole.start()));
        self.own.buffer.limit = hole.end();
        local.cursor.set(hole.start().0);
        self.open_from(hole.start());
        if self.world.checking {
            return Ok(());
        }
        // A private block may hold published objects, into which stores need the barrier.
        let block = heap.block_words(self.own.buffer.block);
        let safe = if self.own.nursery.active { hole } else { block };
        let (start, size) = (Addr(local.window_start.get()), local.window_size.get());
        let extends = size > 0 && (start + size == safe.start() || start + size == safe.end());
        let start = if extends { start.min(safe.start()) } else { safe.start() };
        local.window_start.set(start.0);
        local.window_size.set(safe.end() - start);
        Ok(())
    }
}
