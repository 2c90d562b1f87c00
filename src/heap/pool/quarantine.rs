//! Under `PINFOLD_STRESS`: emptied blocks are shut for a while, so that touching one faults.
//!
//! Such a block has the state of a free one, which the collector never reads, and is in no set of
//! free blocks. Its pages go back to the kernel, so it takes addresses but no memory, and does not
//! count as used. A block with one live object cannot be shut, so a small heap keeps its objects
//! apart.

use super::Pool;
use crate::heap::block::{BlockId, State};
use crate::heap::{BLOCK, POISON};
use crate::os::memory::page_size;
use crate::os::meta::List;
use crate::os::signal::trap;
use crate::os::sync::{Counter, Mutex, Relaxed};
use crate::os::{Words, limits, space};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// The most blocks that are shut. At worst each adds two mappings, of the 65,530 that Linux allows.
const MOST: usize = 4096;
/// Their tables still take memory, so under a limit there is one for so many blocks that it allows.
const SHARE_OF_LIMIT: usize = 8;
/// One in so many places stays with the first block that took it. What a program makes first is
/// often what it comes back to much later.
const FOUNDERS: usize = 4;
/// Objects get blocks of their own during this many collections.
const EARLY: usize = 1024;

#[derive(Default)]
pub struct Quarantine {
    /// Zero while no trap can be had.
    capacity: AtomicUsize,
    collections: AtomicUsize,
    is_collecting: AtomicBool,
    lists: Mutex<Lists>,
}

#[derive(Default)]
struct Lists {
    /// To be shut when the next collection ends, which takes one call for each run.
    waiting: List<BlockId>,
    /// Oldest first.
    shut: List<BlockId>,
}

/// Of blocks that are in order.
fn runs(blocks: &[BlockId]) -> impl Iterator<Item = Range<usize>> {
    let runs = blocks.chunk_by(|first, second| first.plus(1) == *second);
    runs.map(|run| run[0].index()..run[0].index() + run.len())
}

impl Pool {
    /// Begins a collection, which sets traps if they are `wanted` and can be had.
    pub fn begin_trapping(&self, wanted: bool) {
        // The heap grows over more addresses, which the program may need.
        let is_limited = |resource| limits::resource_limit(resource).is_some();
        let possible = wanted
            && page_size() <= BLOCK
            && !self.refused.get()
            && ![libc::RLIMIT_AS, libc::RLIMIT_DATA].into_iter().any(is_limited)
            && trap::arm();
        let capacity = if possible { MOST.min(self.most_blocks() / SHARE_OF_LIMIT) } else { 0 };
        self.quarantine.capacity.set(capacity);
        self.quarantine.collections.add(1);
        self.quarantine.is_collecting.set(true);
    }

    /// Shuts the blocks that wait, and frees the oldest of those that are shut.
    pub fn end_trapping(&self) {
        let (capacity, lists) = (self.trap_capacity(), &mut *self.quarantine.lists.lock());
        lists.waiting.sort_unstable();
        for run in runs(&lists.waiting) {
            // `hold` has made room. One that cannot be opened either must stay out of use.
            // Under an emulator a release reads the pages, so it comes first.
            if capacity > 0 && self.release(run.clone()) && self.shut(run.clone())
                || !self.reopen(run.clone())
            {
                lists.shut.extend(run.map(|index| BlockId(index as u32)));
            } else {
                let memory = self.tables.regions(run.clone())[0];
                self.tables.words(memory.start(), memory.size()).fill(POISON);
                run.clone().for_each(|block| self.tables.dirty().set(block));
                self.put(run);
            }
        }
        lists.waiting.clear();
        if lists.shut.len() > capacity {
            // Many go at once, since they then lie in long runs.
            let (first, kept) = (capacity / FOUNDERS, capacity - capacity / 8);
            self.set_free(first..first + lists.shut.len() - kept, &mut lists.shut);
        }
        self.quarantine.is_collecting.set(false);
    }

    /// The most blocks that may be shut; zero if none may.
    #[inline]
    pub fn trap_capacity(&self) -> usize {
        self.quarantine.capacity.get()
    }

    /// Whether a fault now would be the collector's own, or that of a callback which it runs.
    pub fn is_collecting(&self) -> bool {
        self.quarantine.is_collecting.get()
    }

    /// Whether the heap is so small that holes are better left poisoned than filled.
    #[inline]
    pub fn leaves_holes(&self) -> bool {
        self.trap_capacity() > 0 && self.used.get() < self.trap_capacity() / 8
    }

    /// Whether objects are to have blocks of their own, too.
    #[inline]
    pub fn keeps_apart(&self) -> bool {
        self.leaves_holes() && self.quarantine.collections.get() <= EARLY
    }

    /// As [`Pool::give`], but into the quarantine. False, with nothing done, if that has no room.
    #[inline]
    pub fn hold(&self, first: BlockId, count: usize) -> bool {
        if self.trap_capacity() == 0 {
            return false;
        }
        let Lists { waiting, shut } = &mut *self.quarantine.lists.lock();
        let all = waiting.len() + count;
        let has_room = all <= self.trap_capacity() / 2
            && waiting.make_room_for(count)
            && shut.make_room_for(all);
        if has_room {
            waiting.extend((0..count).map(|index| first.plus(index)));
            (0..count).for_each(|index| self.tables.set_state(first.plus(index), State::FREE));
            self.used.sub(count);
        }
        has_room
    }

    /// Frees all that is shut, for a heap that cannot grow. False if there is nothing.
    pub(super) fn empty_quarantine(&self) -> bool {
        let shut = &mut self.quarantine.lists.lock().shut;
        let before = shut.len();
        self.set_free(0..before, shut);
        shut.len() < before
    }

    /// Those that the kernel will not open stay in the list.
    fn set_free(&self, places: Range<usize>, shut: &mut List<BlockId>) {
        let (mut from, mut to) = (places.start, places.start);
        shut[places.clone()].sort_unstable();
        while from < places.end {
            let run = runs(&shut[from..places.end]).next().unwrap_or_default();
            if self.reopen(run.clone()) {
                self.put(run.clone());
            } else {
                shut.copy_within(from..from + run.len(), to);
                to += run.len();
            }
            from += run.len();
        }
        shut.drain(to..places.end);
    }

    pub fn is_shut(&self, block: BlockId) -> bool {
        self.tables.shut().get(block.index())
    }

    /// Has every access to `blocks` fault. They hold no object.
    pub fn shut(&self, blocks: Range<usize>) -> bool {
        blocks.clone().for_each(|block| self.tables.shut().set(block));
        space::shut(self.tables.regions(blocks)[0])
    }

    /// Undoes [`Pool::shut`], also one that failed part of the way.
    pub fn reopen(&self, blocks: Range<usize>) -> bool {
        let is_open = !blocks.clone().any(|block| self.tables.shut().get(block))
            || space::open(self.tables.regions(blocks.clone())[0]);
        blocks.filter(|_| is_open).for_each(|block| _ = self.tables.shut().take(block, true));
        is_open
    }

    /// Comes before roots are read. The program may have registered an object that has died since.
    pub fn reopen_under(&self, words: Words) {
        let ends = [words.start(), words.end() - 1];
        if !words.is_empty() && ends.iter().all(|&addr| self.tables.contains(addr)) {
            let [first, last] = ends.map(|addr| self.tables.block_of(addr));
            self.reopen(first.index()..last.index() + 1);
        }
    }
}
