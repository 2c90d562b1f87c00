//! Marking one object in place. Only the white bitmap is touched until the object is scanned.

use super::item::Item;
use super::tracer::{Mode, TALLIES, Tracer};
use crate::heap::block::Scan;
use crate::heap::object::Object;
use crate::heap::spans::Cell;
use crate::os::Addr;
use crate::os::sync::{Counter, Relaxed};

impl Tracer {
    /// Turns a white bit black, and says whether the caller is to scan the object.
    #[inline(always)]
    pub(super) fn blacken<M: Mode>(&mut self, bit: usize, addr: Addr) -> bool {
        if self.rules.only_shades {
            if self.tables.white.get(bit) {
                self.shade(addr);
            }
            return false;
        }
        let first = self.tables.white.take(bit, M::SHARED);
        if first {
            self.reached::<M>(addr);
        }
        first
    }

    #[cold]
    pub(super) fn shade(&mut self, addr: Addr) {
        self.out.log.shaded.push(addr);
    }

    #[inline(always)]
    pub fn mark_small<M: Mode>(&mut self, object: Object) {
        if self.blacken::<M>(self.tables.bit_of(object.start()), object.addr()) {
            self.push(Item::marked(object));
        }
    }

    /// False if the slot is free.
    #[inline(never)]
    pub(super) fn mark_in_span<M: Mode>(&mut self, target: Addr) -> bool {
        let cell = self.tables.cell_at(target);
        self.mark_cell::<M>(cell);
        self.tables.starts.get(cell.bit)
    }

    #[inline(always)]
    pub fn mark_cell<M: Mode>(&mut self, cell: Cell) {
        let tagged = M::WATCHES && cell.shape.scan() == Scan::Tagged;
        let addr = if tagged { self.heap.large_object(cell).addr() } else { cell.words.start() };
        if self.blacken::<M>(cell.bit, addr) {
            self.push_cell(cell);
        }
    }

    #[inline(always)]
    pub fn push_cell(&mut self, cell: Cell) {
        #[inline(never)]
        fn unusual(tracer: &mut Tracer, cell: Cell) {
            match cell.shape.scan() {
                Scan::Tagged => tracer.push(Item::object(tracer.heap.large_object(cell), true)),
                _ => tracer.push(Item::custom(cell.words)),
            }
        }
        match cell.shape.scan() {
            Scan::Words => self.push_words(cell.words),
            Scan::Nothing => {}
            Scan::Custom | Scan::Tagged => unusual(self, cell),
        }
    }

    /// Counts a marked object towards its block's live bytes.
    #[inline(always)]
    pub fn tally<M: Mode>(&mut self, object: Object, size: usize) {
        let block = self.tables.block_of(object.addr());
        if !M::SHARED {
            let marked = &self.tables.block(block).marked;
            return marked.set(marked.get() + size as u32);
        }
        let entry = &mut self.tally[block.index() % TALLIES];
        if entry.0 != block {
            let (other, bytes) = std::mem::replace(entry, (block, 0));
            self.tables.block(other).marked.add(bytes);
        }
        entry.1 += size as u32;
    }
}
