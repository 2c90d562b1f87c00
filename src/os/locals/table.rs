//! A thread's table of its blocks of thread-locals, by module.
//!
//! In glibc a thread grows its table with `realloc`, and only afterwards points its control block at
//! the result. If it is stopped in between, the installed table has been freed, and only the
//! thread's registers and newest frames know the live one. Nothing says that this is so. But a table
//! that reads as it last did is as good as the live one, so only a change calls for a search.

use super::layout::{self, at};
use crate::os::{Addr, Slot, WORD, Words, clib, cpu, memory, sync, valgrind};
use std::hash::{DefaultHasher, Hasher};

/// A length beyond this is rubbish.
const LONGEST: usize = 1 << 20;
/// Room for a signal's frame and those of any `realloc`.
pub const NEWEST_FRAMES: usize = 32 << 10;

#[derive(Clone, Copy)]
pub(super) struct Table {
    start: Addr,
    /// The highest index that can be read. On the public way that may lie beyond the table's end,
    /// so an entry may be any word.
    pub length: usize,
}

/// # Safety
/// The thread with this thread pointer is alive.
unsafe fn installed(thread: Addr) -> Addr {
    // SAFETY: the word is part of the control block.
    Addr(unsafe { Slot::new(at(thread, layout::get().table)) }.load())
}

/// # Safety
/// The same, and its table has the module.
pub(super) unsafe fn block_of(thread: Addr, module: usize) -> Addr {
    // SAFETY: the caller's promise.
    Table { start: unsafe { installed(thread) }, length: module }.word(module, 0)
}

impl Table {
    /// No module has an index above `highest`.
    ///
    /// # Safety
    /// The thread with this thread pointer is alive, and is not replacing its table.
    pub unsafe fn of(thread: Addr, highest: usize) -> Table {
        // SAFETY: the caller's promise.
        unsafe { Table::at(installed(thread), highest) }
    }

    /// # Safety
    /// The start can be read, with the length if it has one. Before any other use so can that many
    /// entries.
    unsafe fn at(start: Addr, highest: usize) -> Table {
        let entry = layout::get().entry;
        if !layout::is_public() {
            // SAFETY: the caller's promise.
            return Table { start, length: unsafe { Slot::new(start - entry) }.load() };
        }
        let (next, end) =
            ((start + 1).align_up(memory::page_size()), start + (highest + 1) * entry);
        let most = end.max(next).align_up(memory::page_size()) - next;
        let readable = next + memory::longest(most, |size| memory::can_read(next, next + size));
        Table { start, length: ((readable.min(end) - start) / entry).saturating_sub(1) }
    }

    fn word(self, module: usize, index: usize) -> Addr {
        assert!(module <= self.length);
        let addr = self.start + module * layout::get().entry + index * WORD;
        // SAFETY: the entry lies within the table's length.
        valgrind::defined(Addr(unsafe { Slot::new(addr) }.load()))
    }

    /// What `malloc` returned for a module's block. Not for the public way.
    pub fn allocation(self, module: usize) -> Option<Addr> {
        (module <= self.length).then(|| self.word(module, 1)).filter(|whole| !whole.is_null())
    }

    /// A module's block, if the thread may have one that is not in a fixed place.
    pub fn block(self, module: usize) -> Option<Addr> {
        let may_have = match layout::is_public() {
            true => module <= self.length,
            false => self.allocation(module).is_some(),
        };
        may_have.then(|| self.word(module, 0)).filter(|block| block.0 as isize > 0)
    }

    fn digest(self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for module in 1..=self.length {
            hasher.write_usize(self.block(module).unwrap_or_default().0);
        }
        hasher.finish()
    }
}

/// One thread's table, as it was when it was last known to be the live one.
#[derive(Default)]
pub struct Fingerprint {
    /// The live table is at least this long.
    length: usize,
    digest: u64,
}

impl Fingerprint {
    /// For the calling thread.
    pub fn own() -> Fingerprint {
        // SAFETY: the calling thread is alive, and `realloc` has freed nothing when it comes here.
        Fingerprint::of(unsafe { Table::of(cpu::thread_pointer(), 0) })
    }

    fn of(table: Table) -> Fingerprint {
        let length = if layout::is_public() { 0 } else { table.length };
        Fingerprint { length, digest: table.digest() }
    }

    /// The table of `thread` at `start`, which may be any address.
    fn recognise(&self, thread: Addr, start: Addr, highest: usize) -> Option<Table> {
        let &layout::Layout { entry, landmark: (module, block), .. } = layout::get();
        let (landmark, block) = (start + module * entry, at(thread, block));
        if !memory::is_readable(start - entry, landmark + entry)
            || !sync::holds(landmark, block.0 as u32)
        {
            return None;
        }
        // SAFETY: the start was just found to be readable, and the rest is below.
        let table = unsafe { Table::at(start, highest.max(module)) };
        let whole = (self.length.max(module)..LONGEST).contains(&table.length)
            && memory::is_readable(start, start + (table.length + 1) * entry);
        (whole && table.word(module, 0) == block).then_some(table)
    }

    /// Says whether the installed table can be relied on. If not, it has visited every table that
    /// may be the live one; some of those may hold rubbish.
    ///
    /// # Safety
    /// `thread` is this table's thread pointer. The thread is stopped.
    pub(super) unsafe fn review(
        &mut self,
        thread: Addr,
        &super::Late { loads, highest, .. }: &super::Late,
        newest_frames: impl FnOnce() -> [Words; 3],
        mut visit: impl FnMut(Table),
    ) -> bool {
        // No index ever exceeded the count of loads, so such a table has had no cause to grow.
        if !clib::FREES_TABLES || self.length as u64 >= loads {
            return true;
        }
        // SAFETY: the caller's promise.
        let (start, entry) = (unsafe { installed(thread) }, layout::get().entry);
        let table = self.recognise(thread, start, highest);
        if table.is_some_and(|table| table.digest() == self.digest) {
            return true;
        }
        let slots = newest_frames().into_iter().flat_map(Words::slots);
        let words = slots.map(|slot| valgrind::defined(Addr(slot.load())));
        let pointers =
            words.filter(|word| word.0 % 16 == 0 && (1 << 16..1 << 48).contains(&word.0));
        // The thread holds the table, or what `realloc` returns, or the header of that chunk.
        let starts = pointers.flat_map(|word| [word, word + entry, word + entry + 2 * WORD]);
        let others = starts.filter(|&other| other != start);
        let rivals = others.filter_map(|other| self.recognise(thread, other, highest));
        match (rivals.map(&mut visit).count(), table) {
            (0, Some(table)) => {
                *self = Fingerprint::of(table);
                true
            }
            _ => {
                table.map(visit);
                false
            }
        }
    }
}
