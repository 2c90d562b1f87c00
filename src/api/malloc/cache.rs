//! Each thread's lists of free blocks, which serve `malloc` and `free` with no lock.
//!
//! To the collector a cached block is allocated. The lists start in a thread-local and run through
//! each block's first word, so they are reachable like any other data, and a thread may stop at
//! any instruction here. The second word holds a key by which a second `free` is recognised.

use crate::heap::classes::{CLASSES, Class};
use crate::os::{Addr, Slot, WORD};
use std::cell::Cell;

/// Mixed with the address, so that a copy of a free block's bytes is not taken for one.
const KEY: usize = 0xa9c5_71e3_5bd0_46f8;

fn word(block: Addr, index: usize) -> Slot {
    // SAFETY: every block has at least two words, and heap memory stays mapped.
    unsafe { Slot::new(block + index * WORD) }
}

#[inline(always)]
pub fn is_free(block: Addr) -> bool {
    word(block, 1).load() == block.0 ^ KEY
}

/// Wipes the link too: left in a block that is leaked, it would hold the next one alive.
#[inline(always)]
pub fn mark_in_use(block: Addr) {
    word(block, 0).store(0);
    word(block, 1).store(0);
}

/// Free blocks of one class.
#[derive(Clone, Copy, Default)]
pub struct Chain(pub Addr);

impl Chain {
    #[inline(always)]
    pub fn with(self, block: Addr) -> Chain {
        word(block, 0).store(self.0.0);
        word(block, 1).store(block.0 ^ KEY);
        Chain(block)
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0.is_null()
    }
}

impl Iterator for Chain {
    type Item = Addr;

    #[inline(always)]
    fn next(&mut self) -> Option<Addr> {
        let block = (!self.is_empty()).then_some(self.0)?;
        self.0 = Addr(word(block, 0).load());
        Some(block)
    }
}

pub const LONGEST_BATCH: usize = 128;

/// How many blocks pass between a thread and the depot at once.
pub fn batch_length(class: Class) -> usize {
    ((32 << 10) / class.size()).clamp(2, LONGEST_BATCH)
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Phase {
    /// As the loader leaves the thread-local.
    #[expect(dead_code, reason = "zeroed memory makes it")]
    New = 0,
    /// The thread is starting the collector, which may call `malloc`.
    Starting,
    Caching,
    /// The thread is exiting, or blocks are being tracked.
    Direct,
}

/// All zeroes are a valid cache, with no blocks and no room.
#[repr(C)]
pub struct Cache {
    current: [Cell<Chain>; CLASSES],
    /// How many more blocks make the current chain a whole batch.
    room: [Cell<usize>; CLASSES],
    /// A whole batch or nothing, so that a program at the edge of a batch does not thrash.
    spare: [Cell<Chain>; CLASSES],
    pub phase: Cell<Phase>,
    /// The thread is collecting on behalf of `malloc`, which may call it again.
    pub nested: Cell<bool>,
    /// For the profile: whether it has drawn a gap yet, and the bytes before the next mark.
    pub has_gap: Cell<bool>,
    pub gap: Cell<usize>,
}

// The size of the thread-local in src/malloc/shim.c.
const _: () = assert!(size_of::<Cache>() <= 392 * WORD);

impl Cache {
    #[inline(always)]
    pub fn pop(&self, class: Class) -> Option<Addr> {
        let mut chain = self.current[class.index()].get();
        let block = chain.next()?;
        self.current[class.index()].set(chain);
        self.room[class.index()].update(|room| room + 1);
        mark_in_use(block);
        Some(block)
    }

    /// False if there is no room.
    #[inline(always)]
    pub fn push(&self, class: Class, block: Addr) -> bool {
        let Some(room) = self.room[class.index()].get().checked_sub(1) else { return false };
        self.room[class.index()].set(room);
        self.current[class.index()].update(|chain| chain.with(block));
        true
    }

    /// Replaces the current chain, which is empty.
    pub fn load(&self, class: Class, chain: Chain, length: usize) {
        self.current[class.index()].set(chain);
        self.room[class.index()].set(batch_length(class) - length);
    }

    pub fn take_spare(&self, class: Class) -> Option<Chain> {
        Some(self.spare[class.index()].take()).filter(|chain| !chain.is_empty())
    }

    /// Makes room after a failed push. Returns the batch that no longer fits, if there is one.
    pub fn make_room(&self, class: Class) -> Option<Chain> {
        let surplus = self.take_spare(class);
        self.spare[class.index()].set(self.current[class.index()].get());
        self.load(class, Chain::default(), 0);
        surplus
    }

    /// Empties the cache as the chains are consumed.
    pub fn drain(&self) -> impl Iterator<Item = Chain> {
        self.room.iter().for_each(|room| room.set(0));
        self.current.iter().chain(&self.spare).map(Cell::take)
    }
}
