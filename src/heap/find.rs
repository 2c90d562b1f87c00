//! From any address to the object that it points into.

use super::Heap;
use super::block::{BlockId, Scan, State};
use super::kinds::KindId;
use super::object::Object;
use super::spans::Cell;
use crate::os::sync::Relaxed;
use crate::os::{Addr, WORD};
use std::sync::atomic::{Ordering, fence};

#[derive(Clone, Copy)]
pub enum Found {
    /// A tagged object in a bump block.
    Small(Object),
    /// A tagged object in a span.
    Large(Object, Cell),
    Untyped(Cell),
}

impl Found {
    /// The address that the program holds.
    pub fn addr(self) -> Addr {
        match self {
            Found::Small(object) | Found::Large(object, _) => object.addr(),
            Found::Untyped(cell) => cell.words.start(),
        }
    }

    pub fn tagged(self) -> Option<Object> {
        match self {
            Found::Small(object) | Found::Large(object, _) => Some(object),
            Found::Untyped(_) => None,
        }
    }

    /// The bytes that it takes in the heap.
    pub fn size(self) -> usize {
        match self {
            Found::Small(object) => object.header().size(),
            Found::Large(_, cell) | Found::Untyped(cell) => cell.words.bytes(),
        }
    }
}

impl Heap {
    /// The allocated object that `addr` points into, header included.
    pub fn find(&self, addr: Addr) -> Option<Found> {
        let state = self.tables.state_at(addr);
        if state.any(State::BUMP) {
            return self.find_small(addr, state).map(Found::Small);
        }
        let cell = state.any(State::SPAN).then(|| self.tables.cell_at(addr))?;
        (self.tables.starts.get(cell.bit) && cell.words.contains(addr)).then(|| self.in_cell(cell))
    }

    pub fn in_cell(&self, cell: Cell) -> Found {
        match cell.shape.scan() {
            Scan::Tagged => Found::Large(self.large_object(cell), cell),
            _ => Found::Untyped(cell),
        }
    }

    /// The same, if `addr` is the very address that the program was given.
    pub fn find_exact(&self, addr: Addr) -> Option<Found> {
        self.find(addr).filter(|found| found.addr() == addr)
    }

    /// The slot of the untyped object that begins at `addr`.
    #[inline(always)]
    pub fn untyped_at(&self, addr: Addr) -> Option<Cell> {
        let cell =
            self.tables.state_at(addr).any(State::SPAN).then(|| self.tables.cell_at(addr))?;
        let is_untyped = cell.words.start() == addr && cell.shape.scan() != Scan::Tagged;
        (is_untyped && self.tables.starts.get(cell.bit)).then_some(cell)
    }

    /// The same as [`Heap::find`], but not an object that only waits to be swept.
    pub fn find_live(&self, addr: Addr) -> Option<Found> {
        self.find(addr).filter(|&found| {
            let block = match found {
                Found::Small(_) if self.tables.state_at(addr).any(State::YOUNG) => return true,
                Found::Small(_) => self.tables.block_of(addr),
                Found::Large(_, cell) | Found::Untyped(cell) => cell.shape.head(),
            };
            // SWEPT: these are read in the opposite order to that in which a sweeper writes them.
            let white = self.is_white(found);
            fence(Ordering::Acquire);
            let swept = self.is_swept(block);
            fence(Ordering::Acquire);
            if swept { self.tables.starts.get(self.bit(found)) } else { !white }
        })
    }

    /// Whether a start bit says that the word before `addr` is a header, so that no object ends there.
    #[inline(always)]
    pub fn follows_header(&self, addr: Addr) -> bool {
        self.tables.state_at(addr).any(State::BUMP)
            && addr.0.is_multiple_of(WORD)
            && !addr.0.is_multiple_of(super::BLOCK)
            && self.tables.starts.get(self.tables.bit_of(addr - WORD))
    }

    /// The small object at exactly this address, if that is clear without a search.
    #[inline(always)]
    pub fn started_at(&self, addr: Addr) -> Option<Object> {
        self.tables.target(addr).object_in(State::BUMP).filter(|_| self.follows_header(addr))
    }

    /// Whether the stack word `addr` also holds whatever the byte before it is in.
    #[inline]
    pub fn counts_past_end(&self, addr: Addr) -> bool {
        let (last, state) = (addr - 1, self.tables.state_at(addr - 1));
        let kind = || self.kinds.get(KindId(self.tables.shape(self.tables.block_of(last)).kind()));
        addr.0.is_multiple_of(WORD)
            && (state.any(State::BUMP) || state.any(State::SPAN) && kind().past_end)
    }

    /// Its bit in the object bitmaps.
    pub fn bit(&self, found: Found) -> usize {
        match found {
            Found::Small(object) => self.tables.bit_of(object.start()),
            Found::Large(_, cell) | Found::Untyped(cell) => cell.bit,
        }
    }

    pub fn is_white(&self, found: Found) -> bool {
        self.tables.white.get(self.bit(found))
    }

    /// `block` is old, or the first of a span.
    #[inline]
    pub fn is_swept(&self, block: BlockId) -> bool {
        self.tables.block(block).epoch.get() == self.epoch.get()
    }

    /// The object with the last start bit up to `addr` in its bump block, whatever its state.
    #[inline]
    pub fn started_before(&self, addr: Addr) -> Option<Object> {
        let (floor, bit) = (self.tables.block_of(addr).first_bit(), self.tables.bit_of(addr));
        let start = self.tables.starts.last_set(floor, bit)?;
        Some(self.tables.object_of_bit(start))
    }

    /// Nothing in the block has been forwarded. The object found has a start bit afterwards.
    #[inline(always)]
    pub fn find_small(&self, addr: Addr, state: State) -> Option<Object> {
        let chained = state.any(State::YOUNG) && !state.any(State::AGED);
        let object = self.started_before(addr)?;
        // CHAIN: elsewhere every start bit is an object's.
        if !chained && object.addr() == addr {
            return Some(object);
        }
        let header = Some(object.header()).filter(|header| header.is_header())?;
        if addr - object.start() < header.size() {
            return Some(object);
        }
        chained.then(|| self.follow_chain(object, addr))?
    }

    /// Walks from `object` to the one at `addr` (CHAIN), and on to the end of that word of the
    /// bitmap. All that it passes get start bits, so no object is walked over twice.
    #[inline(never)]
    fn follow_chain(&self, object: Object, addr: Addr) -> Option<Object> {
        let (tables, wanted) = (&self.tables, self.tables.bit_of(addr));
        let (mut bit, mut header) = (tables.bit_of(object.start()), object.header());
        let (mut step, mut found) = (header.size() / WORD, None);
        while found.is_none() && step > 0 {
            let (word, mut bits) = (bit / 64, 0u64);
            while bit / 64 == word {
                // Neighbours are often alike, and then no load has to wait for the one before.
                let next = tables.object_of_bit(bit).header();
                if next != header {
                    (header, step) = (next, if next.is_header() { next.size() / WORD } else { 0 });
                    if step == 0 {
                        break;
                    }
                }
                bits |= 1 << (bit % 64);
                bit += step;
            }
            tables.starts.set_in_word(word, bits);
            found = (bit > wanted).then(|| self.started_before(addr)).flatten();
        }
        found
    }

    /// Visits every allocated object, live or not. The world is stopped and no collection runs.
    pub fn each_object(&self, mut visit: impl FnMut(Found)) {
        for block in self.pool.blocks_with(State::BUMP) {
            let words = self.block_words(block);
            let mut addr = words.start();
            while addr < words.end() {
                let found = self.find_live(addr);
                found.map(&mut visit);
                let next = self.tables.bit_of(addr) + 1..self.tables.bit_of(words.end());
                addr = match found {
                    Some(found) => addr + found.size(),
                    None => self.tables.addr_of(self.tables.starts.first_set(next)),
                };
            }
        }
        for head in self.spans_with(State::SPAN) {
            let swept = self.is_swept(head);
            let live = |starts: u64, white: u64| if swept { starts } else { starts & !white };
            self.cells(head, live).for_each(|cell| visit(self.in_cell(cell)));
        }
    }
}
