//! The marking loop for untyped objects, which is nearly all that a program built for Boehm pays.
//!
//! It does what [`Tracer::word`] does, with the tables in registers and three savings: objects wait
//! in a ring while they are prefetched, most never touch the stack, and workers that share the
//! bitmap clear many bits with one atomic operation.

use super::item::Item;
use super::stretches::LARGE;
use super::tracer::{Mode, Tracer};
use crate::heap::bitmap::Bitmap;
use crate::heap::block::{Scan, State};
use crate::os::sync::{Ordering, Relaxed};
use crate::os::{Addr, WORD, Words, cpu};

const RING: usize = 32;
const PENDING: usize = 64;

/// White bits that this worker has taken and not yet cleared, by bitmap word. Another worker may
/// take the same bit meanwhile, which only scans the object twice.
struct Pending([(usize, u64); PENDING]);

impl Pending {
    /// False if the bit is pending already.
    #[inline(always)]
    fn take(&mut self, white: Bitmap, index: usize, bit: u64) -> bool {
        // Spans use only the first few of their 32 words.
        let (held, bits) = &mut self.0[(index + (index >> 5) * 5) % PENDING];
        if *held != index {
            clear(white, *held, *bits);
            (*held, *bits) = (index, 0);
        }
        let first = *bits & bit == 0;
        *bits |= bit;
        first
    }
}

#[inline(always)]
fn clear(white: Bitmap, index: usize, bits: u64) {
    if bits != 0 {
        white.word(index).fetch_and(!bits, Ordering::Relaxed);
    }
}

impl Tracer {
    /// Whether [`Tracer::run_words`] applies. It is right beside tagged objects too, but slower
    /// for them than the general loops.
    #[inline]
    pub(super) fn has_only_words<M: Mode>(&self) -> bool {
        !M::WATCHES && !self.rules.only_shades && !self.heap.types.in_use()
    }

    /// Scans about `quantum` words, or until the stack is empty.
    #[inline(never)]
    pub(super) fn run_words<M: Mode>(&mut self, quantum: usize) {
        let (tables, marks, kinds) = (self.tables, self.rules.marks, &self.heap.kinds);
        let mask = self.format.ambiguous_mask();
        // While the program runs, an object must be black before it is scanned. Or it could be
        // written after the scan, and another marker would pass over it on its written page.
        let batches = M::SHARED && !self.rules.concurrent;
        let mut pending = batches.then_some(Pending([(0, 0); PENDING]));
        let (mut ring, mut head, mut tail, mut work) = ([Item::default(); RING], 0usize, 0usize, 0);
        while work < quantum {
            // Half of the ring is left for children.
            if tail - head < RING / 2
                && let Some(item) = self.stack.pop()
            {
                cpu::prefetch(item.addr());
                ring[tail % RING] = item;
                tail += 1;
                continue;
            }
            if head == tail {
                break;
            }
            let item = ring[head % RING];
            head += 1;
            let Some(words) = item.as_words() else {
                work += self.scan_any::<M>(item);
                continue;
            };
            if words.bytes() >= LARGE {
                let Some(left) = self.large_by_word.checked_sub(1) else {
                    work += self.scan_large::<M>(words);
                    continue;
                };
                self.large_by_word = left;
            }
            work += words.bytes() / WORD + 1;
            for slot in words.slots() {
                let addr = Addr(slot.load() & mask);
                let (state, link) = (tables.state_at(addr), cpu::opaque(addr));
                if !state.any(marks) {
                    continue;
                }
                if !state.any(State::SPAN) {
                    self.any_word::<M>(addr);
                    continue;
                }
                let cell = tables.cell_at(addr);
                let (index, bit, start) = (cell.bit / 64, 1 << (cell.bit % 64), cell.words.start());
                let white = tables.white.word(index).get();
                if white & bit == 0
                    || addr != start
                        && cell.shape.is_base_only()
                        && !kinds.is_displacement(start, addr)
                {
                    continue;
                }
                match &mut pending {
                    Some(pending) if M::SHARED => {
                        if !pending.take(tables.white, index, bit) {
                            continue;
                        }
                    }
                    None if M::SHARED => {
                        if !tables.white.take(cell.bit, true) {
                            continue;
                        }
                    }
                    _ => tables.white.word(index).set(white ^ bit),
                }
                let small = cell.shape.scan() == Scan::Words && cell.words.bytes() < LARGE;
                if small && tail - head < RING {
                    // Along a list, the next load must not wait for the arithmetic that finds a start.
                    let mut next = cell.words;
                    if addr == start {
                        // SAFETY: that is where the cell starts.
                        next = unsafe { Words::new(cpu::materialize(link), next.bytes()) };
                    }
                    cpu::prefetch(next.start());
                    ring[tail % RING] = Item::words(next);
                    tail += 1;
                } else if small {
                    self.push(Item::words(cell.words));
                } else if cell.shape.scan() != Scan::Nothing {
                    self.push_cell_at(start);
                }
            }
        }
        for &(index, bits) in pending.iter().flat_map(|pending| &pending.0) {
            clear(tables.white, index, bits);
        }
        self.stack.extend((head..tail).rev().map(|index| ring[index % RING]));
        self.work += work;
    }

    #[inline(never)]
    fn scan_any<M: Mode>(&mut self, item: Item) -> usize {
        self.scan::<M>(item)
    }

    #[cold]
    #[inline(never)]
    pub(super) fn any_word<M: Mode>(&mut self, addr: Addr) {
        self.word::<M>(addr.0, false);
    }

    #[inline(never)]
    fn push_cell_at(&mut self, start: Addr) {
        self.push_cell(self.tables.cell_at(start));
    }
}
