//! Where the pieces of the collector's own memory come from.
//!
//! A small piece is a power of two, and waits for its next use in a list. A large one is whole
//! pages, grows in place where it can, and when it is freed goes back to the kernel and joins its
//! free neighbours.

use crate::os::memory::{Region, page_size};
use crate::os::print::fatal;
use crate::os::space::{self, Refusal};
use crate::os::{Addr, Slot, WORD, limits};
use allocator_api2::alloc::Layout;

const SMALLEST: usize = 64;
const LARGE: usize = 256 << 10;
/// What a large piece is a multiple of: a page, on any system.
const UNIT: usize = 64 << 10;
const PLOT: usize = 1 << 42;

/// The bytes that a piece takes.
pub fn piece_size(layout: Layout) -> usize {
    match layout.size().max(layout.align()).max(SMALLEST) {
        size @ ..=LARGE => size.next_power_of_two(),
        size => size.next_multiple_of(UNIT),
    }
}

/// A free piece begins with the address of the next, and a large one then has its size.
fn word(piece: Addr, index: usize) -> Slot {
    // SAFETY: a free piece is mapped, and only the arena uses it.
    unsafe { Slot::new(piece + index * WORD) }
}

/// A place in the list of large free pieces.
#[derive(Clone, Copy)]
struct Gap {
    /// The piece before, or null.
    previous: Addr,
    start: Addr,
    size: usize,
}

pub struct Arena {
    plot: Option<Region>,
    /// Offsets in the plot. What lies between the two is mapped, and has never been used.
    carved: usize,
    mapped: usize,
    pub keeps_pages: bool,
    /// By the logarithm of the size.
    small: [Addr; LARGE.ilog2() as usize],
    /// In the order of their addresses.
    large: Addr,
}

impl Arena {
    pub const fn new() -> Arena {
        let small = [Addr::NULL; LARGE.ilog2() as usize];
        Arena { plot: None, carved: 0, mapped: 0, keeps_pages: false, small, large: Addr::NULL }
    }

    fn plot(&mut self) -> Region {
        *self.plot.get_or_insert_with(|| {
            space::plot(PLOT, limits::physical_memory())
                .unwrap_or_else(|| fatal!("no address space for the collector"))
        })
    }

    /// Maps up to the offset `goal`.
    fn map_to(&mut self, goal: usize) -> Result<(), Refusal> {
        let (plot, goal) = (self.plot(), goal.next_multiple_of(UNIT));
        if goal > plot.size() {
            return Err(Refusal::NoMemory);
        }
        if goal > self.mapped {
            space::map(plot.part(self.mapped, goal - self.mapped))?;
            self.mapped = goal;
        }
        Ok(())
    }

    /// Has `bytes` ready to be carved, beyond any other mapping that is in the way.
    fn prepare(&mut self, bytes: usize) -> bool {
        let mut stride = UNIT;
        loop {
            match self.map_to(self.carved + bytes) {
                Err(Refusal::Taken) => {
                    let unused = self.carved.next_multiple_of(UNIT);
                    if unused < self.mapped {
                        let start = self.plot().start();
                        self.give_large(start + unused, self.mapped - unused);
                    }
                    self.mapped += stride;
                    (self.carved, stride) = (self.mapped, 2 * stride);
                }
                outcome => return outcome.is_ok(),
            }
        }
    }

    /// Keeps some memory ahead of need, so that a collection can finish after the kernel has begun
    /// to refuse.
    fn prepare_with_slack(&mut self, bytes: usize) -> bool {
        let slack = (super::bytes_in_use() / 2).clamp(2 * LARGE, 4 << 20);
        self.carved + bytes + slack / 2 <= self.mapped
            || self.prepare(bytes + slack)
            || self.prepare(bytes)
    }

    pub fn map_ahead(&mut self, bytes: usize) -> bool {
        let most = self.plot().size().saturating_sub(self.carved + UNIT);
        self.gaps().any(|gap| gap.size >= bytes) || self.prepare(bytes.min(most))
    }

    /// A piece that has never been used.
    pub fn carve(&mut self, size: usize) -> Option<Addr> {
        let alignment = size.min(page_size());
        self.prepare_with_slack(size + alignment).then_some(())?;
        let start = self.carved.next_multiple_of(alignment);
        self.carved = start + size;
        Some(self.plot().start() + start)
    }

    pub fn take(&mut self, size: usize) -> Option<Addr> {
        if size < LARGE {
            let first = &mut self.small[size.ilog2() as usize];
            if !first.is_null() {
                return Some(std::mem::replace(first, Addr(word(*first, 0).load())));
            }
            // Near a limit, all that is left may be a large piece.
            return self.carve(size).or_else(|| self.reuse(size.next_multiple_of(UNIT)));
        }
        self.reuse(size).or_else(|| self.carve(size))
    }

    fn reuse(&mut self, size: usize) -> Option<Addr> {
        let gap = self.gaps().find(|gap| gap.size >= size)?;
        self.cut(gap, size);
        Some(gap.start)
    }

    /// Makes a large piece of `size` bytes one of `grown`, if what follows it is free.
    pub fn extend(&mut self, piece: Addr, size: usize, grown: usize) -> bool {
        let (end, more) = (piece + size, grown - size);
        if size < LARGE {
            return false;
        }
        if end == self.plot().start() + self.carved {
            let fits = self.map_to(self.carved + more).is_ok();
            self.carved += if fits { more } else { 0 };
            return fits;
        }
        let gap = self.gaps().find(|gap| gap.start == end && gap.size >= more);
        gap.map(|gap| self.cut(gap, more)).is_some()
    }

    pub fn give(&mut self, piece: Addr, size: usize) {
        if size < LARGE {
            let first = &mut self.small[size.ilog2() as usize];
            return word(piece, 0).store(std::mem::replace(first, piece).0);
        }
        if !self.keeps_pages {
            Region::between(piece, piece + size).release();
        }
        self.give_large(piece, size);
    }

    fn give_large(&mut self, mut start: Addr, mut size: usize) {
        let mut previous = Addr::NULL;
        if let Some(before) = self.gaps().take_while(|gap| gap.start < start).last() {
            previous = before.start;
            if before.start + before.size == start {
                self.cut(before, before.size);
                (previous, start, size) = (before.previous, before.start, before.size + size);
            }
        }
        let mut next = self.after(previous);
        if next == start + size {
            (next, size) = (Addr(word(next, 0).load()), size + word(next, 1).load());
        }
        self.link(previous, start, size, next);
    }

    fn after(&self, previous: Addr) -> Addr {
        if previous.is_null() { self.large } else { Addr(word(previous, 0).load()) }
    }

    fn gaps(&self) -> impl Iterator<Item = Gap> {
        let after = |previous| {
            let start = Some(self.after(previous)).filter(|start| !start.is_null())?;
            Some(Gap { previous, start, size: word(start, 1).load() })
        };
        std::iter::successors(after(Addr::NULL), move |gap| after(gap.start))
    }

    /// Takes `size` bytes off the front of a free piece.
    fn cut(&mut self, gap: Gap, size: usize) {
        self.link(gap.previous, gap.start + size, gap.size - size, self.after(gap.start));
    }

    /// Puts a free piece, unless it is empty, between two others.
    fn link(&mut self, previous: Addr, start: Addr, size: usize, mut next: Addr) {
        if size > 0 {
            word(start, 0).store(std::mem::replace(&mut next, start).0);
            word(start, 1).store(size);
        }
        match previous.is_null() {
            true => self.large = next,
            false => word(previous, 0).store(next.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::mix;
    use super::*;

    #[test]
    fn pieces_never_overlap_and_free_neighbours_join() {
        let (mut arena, mut held) = (Arena::new(), Vec::<(Addr, usize)>::new());
        for step in 0..3000 {
            let random = mix(step) as usize;
            let (size, index) = (LARGE + (random >> 8) % 40 * UNIT, (random >> 20) % 64);
            match held.get_mut(index) {
                None => held.push((arena.take(size).unwrap(), size)),
                Some((piece, old)) if size > *old && arena.extend(*piece, *old, size) => {
                    *old = size
                }
                Some(_) => {
                    let (piece, size) = held.swap_remove(index);
                    arena.give(piece, size);
                }
            }
            let gaps = arena.gaps().map(|gap| (gap.start, gap.size));
            let mut all: Vec<_> = held.iter().copied().chain(gaps).collect();
            all.sort();
            assert!(all.windows(2).all(|pair| pair[0].0 + pair[0].1 == pair[1].0));
        }
        held.into_iter().for_each(|(piece, size)| arena.give(piece, size));
        assert_eq!(arena.gaps().map(|gap| gap.size).collect::<Vec<_>>(), [arena.carved]);
    }
}
