//! glibc's table, for each thread, of the blocks of thread-locals by module.
//!
//! A thread grows its table with `realloc`, and only afterwards points its control block at the
//! result. If it is stopped in between, the installed table has been freed, and only the thread's
//! registers and newest frames know the live one. Nothing says that this is so. But a table that
//! reads as it last did is as good as the live one, so only a change calls for a search.

use super::sync::{self, Relaxed};
use super::{Addr, Slot, WORD, Words, memory, valgrind};
use std::hash::{DefaultHasher, Hasher};
use std::sync::atomic::AtomicUsize;

/// Where the control block points at the table.
pub(super) const POINTER: usize = WORD;
/// An entry has a block, and what `malloc` returned for it. Entry -1 has the length instead.
pub(super) const ENTRY: usize = 2 * WORD;
/// A length beyond this is rubbish.
const LONGEST: usize = 1 << 20;
/// Room for a signal's frame and those of any `realloc`.
pub const NEWEST_FRAMES: usize = 32 << 10;

/// How many modules the process has ever loaded, which no module's index exceeds.
pub(super) static MODULES_EVER: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy)]
pub(super) struct Table {
    start: Addr,
    pub length: usize,
}

/// # Safety
/// The thread with this thread pointer is alive.
unsafe fn installed(thread: Addr) -> Addr {
    // SAFETY: the word is part of the control block.
    Addr(unsafe { Slot::new(thread + POINTER) }.load())
}

impl Table {
    /// # Safety
    /// The thread with this thread pointer is alive, and is not replacing its table.
    pub unsafe fn of(thread: Addr) -> Table {
        // SAFETY: the caller's promise.
        unsafe { Table::at(installed(thread)) }
    }

    /// # Safety
    /// The length can be read, and before any other use so can that many entries.
    unsafe fn at(start: Addr) -> Table {
        // SAFETY: the caller's promise.
        Table { start, length: unsafe { Slot::new(start - ENTRY) }.load() }
    }

    fn entry(self, module: usize) -> [Addr; 2] {
        assert!(module <= self.length);
        let entry = self.start + module * ENTRY;
        // SAFETY: the entry lies within the table's length.
        [entry, entry + WORD].map(|addr| Addr(unsafe { Slot::new(addr) }.load()))
    }

    /// A module's block and its allocation, if it came from `malloc`.
    pub fn allocated(self, module: usize) -> Option<[Addr; 2]> {
        (module <= self.length).then(|| self.entry(module)).filter(|[_, whole]| !whole.is_null())
    }

    fn digest(self) -> u64 {
        let mut hasher = DefaultHasher::new();
        (1..=self.length).flat_map(|module| self.entry(module)).for_each(|word| {
            hasher.write_usize(word.0);
        });
        hasher.finish()
    }
}

/// One thread's table, as it was when it was last known to be the live one.
pub struct Fingerprint {
    length: usize,
    digest: u64,
    /// A module that came with the process, and its block. Every table of this thread has that
    /// entry, and no other running thread's does.
    landmark: Option<(usize, Addr)>,
}

impl Fingerprint {
    /// For the calling thread.
    pub fn own() -> Fingerprint {
        // SAFETY: the calling thread is alive, and `realloc` has freed nothing when it comes here.
        let table = unsafe { Table::of(super::cpu::thread_pointer()) };
        let fixed = super::loader::own_static_locals();
        let mut blocks = (1..=table.length).map(|module| (module, table.entry(module)[0]));
        let landmark = blocks.find(|&(_, block)| fixed.contains(block));
        Fingerprint { length: table.length, digest: table.digest(), landmark }
    }

    /// The table of this thread at `start`, which may be any address.
    fn recognise(&self, start: Addr) -> Option<Table> {
        let (module, block) = self.landmark?;
        let landmark = start + module * ENTRY;
        if !memory::is_readable(start - ENTRY, landmark + ENTRY)
            || !sync::holds(landmark, block.0 as u32)
        {
            return None;
        }
        // SAFETY: the length was just found to be readable, and the rest is below.
        let table = unsafe { Table::at(start) };
        let whole = (self.length..LONGEST).contains(&table.length)
            && memory::is_readable(start, start + (table.length + 1) * ENTRY);
        (whole && table.entry(module)[0] == block).then_some(table)
    }

    /// Says whether the installed table can be relied on. If not, it has visited every table that
    /// may be the live one; some of those may hold rubbish.
    ///
    /// # Safety
    /// `thread` is this table's thread pointer. The thread is stopped.
    pub(super) unsafe fn review(
        &mut self,
        thread: Addr,
        newest_frames: impl FnOnce() -> [Words; 3],
        mut visit: impl FnMut(Table),
    ) -> bool {
        if self.length >= MODULES_EVER.get() || self.landmark.is_none() {
            return true;
        }
        // SAFETY: the caller's promise.
        let start = unsafe { installed(thread) };
        let table = self.recognise(start);
        if table.is_some_and(|table| table.digest() == self.digest) {
            return true;
        }
        let slots = newest_frames().into_iter().flat_map(Words::slots);
        let words = slots.map(|slot| valgrind::defined(Addr(slot.load())));
        let pointers =
            words.filter(|word| word.0 % 16 == 0 && (1 << 16..1 << 47).contains(&word.0));
        // The thread holds the table, or what `realloc` returns, or the header of that chunk.
        let starts = pointers.flat_map(|word| [word, word + ENTRY, word + ENTRY + 2 * WORD]);
        let rivals =
            starts.filter(|&other| other != start).filter_map(|other| self.recognise(other));
        match (rivals.map(&mut visit).count(), table) {
            (0, Some(table)) => {
                (self.length, self.digest) = (table.length, table.digest());
                true
            }
            _ => {
                table.map(visit);
                false
            }
        }
    }
}
