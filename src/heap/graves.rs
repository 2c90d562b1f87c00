//! Under `PINFOLD_STRESS`: what lay where, so that a stale pointer's object can be named.
//!
//! The record is one list of bounded length, which is searched only to explain a mistake.

use super::block::{BlockId, Scan, State, status};
use super::object::{Header, Object};
use super::spans::Cell;
use super::types::small_size;
use super::{BLOCK, Heap};
use crate::os::meta::{List, Table};
use crate::os::sync::{Counter, Mutex, Relaxed};
use crate::os::{Addr, WORD};
use std::fmt;
use std::time::Duration;

/// The entries in the list, for each block that may be shut.
const FOR_A_BLOCK: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Moved,
    Died,
    Freed,
}

/// Neighbours that were alike, and have gone the same way.
#[derive(Clone, Copy)]
struct Row {
    start: Addr,
    size: usize,
    /// `None` for untyped objects.
    type_index: Option<u32>,
    count: u16,
    fate: Fate,
}

#[derive(Default)]
pub(super) struct Graves(Mutex<List<Row>>);

/// An object that is no longer at `addr`. It displays as a message names it.
pub struct Grave<'h> {
    heap: &'h Heap,
    pub addr: Addr,
    pub size: usize,
    type_index: Option<u32>,
    pub fate: Fate,
}

impl fmt::Display for Grave<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.type_index.and_then(|index| self.heap.types.by_index(index as usize)) {
            Some(of) => write!(out, "the \"{of}\"")?,
            None => write!(out, "the untyped object of {} bytes", self.size)?,
        }
        let fate = ["has moved", "has died", "has been freed"][self.fate as usize];
        write!(out, " that was at {:?} and {fate}", self.addr)
    }
}

impl Heap {
    fn bury(&self, rows: &mut List<Row>, new: Row) {
        if let Some(last) = rows.last_mut()
            && (last.size, last.type_index, last.fate) == (new.size, new.type_index, new.fate)
            && last.start + usize::from(last.count) * last.size == new.start
            && !new.start.0.is_multiple_of(BLOCK)
        {
            return last.count += 1;
        }
        if rows.len() >= self.pool.trap_capacity() * FOR_A_BLOCK {
            // The newer half stays, and the oldest of those that can still be trapped.
            let (length, mut index) = (rows.len(), 0);
            rows.retain(|row| {
                index += 1;
                let is_shut = || self.pool.is_shut(self.tables.block_of(row.start));
                index > length / 2 || index < length / 4 && is_shut()
            });
        }
        if rows.make_room() {
            rows.push(new);
        }
    }

    /// The header that a small object had, and its fate. `None` if there is no object.
    fn epitaph(&self, object: Object) -> Option<(Header, Fate)> {
        let (header, copy) = (object.header(), Addr(object.header().0 as usize));
        if header.is_header() {
            return Some((header, Fate::Died));
        }
        let is_copy = copy.0.is_multiple_of(WORD) && self.tables.state_at(copy).any(State::BUMP);
        is_copy.then(|| (self.tables.object(copy).header(), Fate::Moved))
    }

    /// Notes a small object unless it stays, and returns the size that it was allocated with.
    fn bury_small(&self, rows: &mut List<Row>, object: Object) -> Option<usize> {
        let (header, fate) = self.epitaph(object).filter(|(header, _)| header.is_header())?;
        let of = self.types.by_index(header.index())?;
        let length = if of.is_array() { header.extra() } else { 0 };
        let size = small_size(of.payload(length)?);
        [size, size + WORD].contains(&header.size()).then_some(())?;
        if fate == Fate::Moved || !header.has(Header::KEPT | Header::PUBLISHED) {
            let type_index = Some(header.index() as u32);
            self.bury(rows, Row { start: object.start(), size, type_index, count: 1, fate });
        }
        Some(size)
    }

    /// Notes all that tracing has moved out of a block, or has not reached there.
    #[inline]
    pub fn bury_condemned(&self, block: BlockId) {
        if self.pool.trap_capacity() == 0 {
            return;
        }
        let (tables, rows) = (self.tables, &mut *self.graves.0.lock());
        let (state, end) = (tables.state(block), tables.start(block.plus(1)));
        let is_chained = state.any(State::YOUNG) && !state.any(State::AGED);
        for mut object in self.started_objects(block) {
            // CHAIN
            while let Some(next) = self.bury_small(rows, object).map(|size| object.start() + size)
                && is_chained
                && next < end
                && !tables.starts.get(tables.bit_of(next))
            {
                object = tables.object(next + WORD);
            }
        }
    }

    /// Notes an old object that a sweep has found dead.
    pub(super) fn bury_swept(&self, object: Object) {
        if self.pool.trap_capacity() > 0 {
            self.bury_small(&mut self.graves.0.lock(), object);
        }
    }

    pub fn bury_cell(&self, cell: Cell, fate: Fate) {
        if self.pool.trap_capacity() > 0 {
            let object = (cell.shape.scan() == Scan::Tagged).then(|| self.large_object(cell));
            let start = object.map_or(cell.words.start(), Object::start);
            let type_index = object.map(|object| object.header().index() as u32);
            let row = Row { start, size: cell.words.end() - start, type_index, count: 1, fate };
            self.bury(&mut self.graves.0.lock(), row);
        }
    }

    /// The last object that has gone from the place that `addr` points into, if that is known.
    pub fn grave_at(&self, addr: Addr) -> Option<Grave<'_>> {
        // A signal's handler asks, whose thread may hold the lock.
        let rows = self.graves.0.lock_within(Duration::from_secs(1))?;
        let covers = |row: &&Row| addr - row.start < usize::from(row.count) * row.size;
        let &Row { start, size, type_index, fate, .. } = rows.iter().rev().find(covers)?;
        let (start, header) = (addr - (addr - start) % size, type_index.map_or(0, |_| WORD));
        Some(Grave { heap: self, addr: start + header, size: size - header, type_index, fate })
    }

    /// Frees a slot that the program has freed and shuts its span at once, if it was alone there.
    /// The span stays one until no field can point into it (DANGLING).
    pub fn free_and_shut(&self, cell: Cell) -> bool {
        // A concurrent marker may be reading the object.
        if !self.pool.leaves_holes() || self.marking.get() {
            return false;
        }
        let (head, tables) = (cell.shape.head(), self.tables);
        let (list, block) = (self.lock_list_of(head), tables.block(head));
        let blocks = head.index()..head.index() + block.blocks.get() as usize;
        let is_alone = self.is_swept(head)
            && block.status.get() != status::OWNED
            && tables.starts.get(cell.bit)
            && self.allocated_slots(head) == 1;
        if !is_alone || !self.pool.shut(blocks.clone()) && self.pool.reopen(blocks) {
            return false;
        }
        if block.status.get() == status::LISTED {
            self.unlink(&list, head);
        }
        block.status.set(status::FULL);
        if self.regions.in_use() {
            self.discount_slots(head, cell.bit / 64, 1 << (cell.bit % 64));
        }
        [tables.white, tables.starts].into_iter().for_each(|bits| _ = bits.take(cell.bit, true));
        self.quarantine(head);
        if !cell.shape.is_large() {
            self.usage.fresh.sub(cell.words.bytes() as isize);
        }
        true
    }

    /// Whether an empty span that [`Heap::free_and_shut`] has shut must stay so. If not, it is open.
    #[inline]
    pub(super) fn stays_shut(&self, head: BlockId) -> bool {
        let blocks = head.index()..head.index() + self.tables.block(head).blocks.get() as usize;
        self.poison
            && blocks.clone().any(|block| self.pool.is_shut(BlockId(block as u32)))
            && (self.is_quarantined(head) || self.marking.get() || !self.pool.reopen(blocks))
    }
}
