//! Marking from large untyped objects, a batch of words and a part of a span at a time.
//!
//! 1. Vector instructions sift out the words that point into the heap.
//! 2. The side tables turn those into bits, with one look for all that point near each other.
//! 3. The bits gather in a queue, by word of the bitmap, and so by *stretch* of 64 slots of a span.
//! 4. The oldest stretch is marked at once, and neighbours in it are scanned as one.
//!
//! The queue follows Go's Green Tea collector, by Knyszek and Clements. For small objects these steps
//! cost more than they save, so those are left to [`super::words`].

use super::item::PIECE;
use super::tracer::{Mode, Tracer};
use crate::heap::BLOCK;
use crate::heap::bitmap::{ones, runs};
use crate::heap::block::{BLOCK_WORDS, BlockId, Scan, State};
use crate::os::meta::{self, Meta};
use crate::os::sync::Relaxed;
use crate::os::{Addr, WORD, Words, cpu};
use allocator_api2::boxed::Box;

/// The least that is worth these steps, in bytes.
pub const LARGE: usize = 256;
/// Words scanned before the queue is emptied, and the caller looks at the clock again.
const QUANTUM: usize = 8 << 10;
/// A batch ends once it has so many words.
const BATCH_WORDS: usize = 256;
const BATCH_ITEMS: usize = BATCH_WORDS * WORD / LARGE;
const MOST_WORDS: usize = BATCH_WORDS + PIECE / WORD;
/// A batch that is full of scattered pointers gains nothing, so then this many items go without.
const RESPITE: usize = 32;
const QUEUE: usize = 1024;
const PLACES: usize = 2048;

/// A tracer's room for batches, which is too large for a small stack. All zeroes are an empty one.
pub struct Batches {
    /// Offsets in the heap.
    found: [usize; MOST_WORDS + cpu::SIFT_SLACK],
    /// Words of the white bitmap, with the bits that are to be cleared in each. Word 0 is no span's.
    queue: [(usize, u64); QUEUE],
    /// By a hash of such a word, where in the queue it was last put.
    places: [u16; PLACES],
    head: usize,
    tail: usize,
}

impl Batches {
    /// `None` if the kernel refuses (RESERVE).
    fn new() -> Option<Box<Batches, Meta>> {
        let mut made = None;
        meta::sparing(size_of::<Batches>(), || {
            made = Box::try_new_zeroed_in(Meta).ok();
            made.is_some()
        });
        // SAFETY: all zeroes are valid.
        made.map(|zeroed| unsafe { zeroed.assume_init() })
    }

    /// Step 3. The queue has room.
    #[inline(always)]
    fn gather(&mut self, word: usize, bits: u64) {
        // Spans use only the first few of their 32 words.
        let place = &mut self.places[(word + (word >> 5) * 5) % PLACES];
        let last = &mut self.queue[usize::from(*place) % QUEUE];
        if last.0 == word {
            last.1 |= bits;
        } else {
            (*place, self.queue[self.tail % QUEUE]) = (self.tail as u16, (word, bits));
            self.tail += 1;
        }
    }
}

impl Tracer {
    /// Scans `first`, and the large items that lie on top of the stack. Returns the words that took.
    #[inline(never)]
    pub(super) fn scan_large<M: Mode>(&mut self, first: Words) -> usize {
        let Some(mut batches) = self.batches.take().or_else(Batches::new) else {
            self.scan_words::<M>(first);
            return first.bytes() / WORD;
        };
        let (mut next, mut pieces, mut work) = (Some(first), [Words::default(); BATCH_ITEMS], 0);
        while next.is_some() {
            let (mut count, mut words) = (0, 0);
            while let Some(piece) = next.filter(|_| words < BATCH_WORDS) {
                (pieces[count], count, words) = (piece, count + 1, words + piece.bytes() / WORD);
                next = if work + words < QUANTUM && self.large_by_word == 0 {
                    self.pop_large()
                } else {
                    None
                };
            }
            work += words;
            let (reach, mask) = (self.tables.reach(), self.format.ambiguous_mask());
            let found =
                cpu::sift(&pieces[..count], mask, reach.start(), reach.size(), &mut batches.found);
            while batches.tail - batches.head + found > QUEUE {
                self.mark_oldest::<M>(&mut batches);
            }
            let looks = self.gather_white::<M>(&mut batches, found);
            self.large_by_word = if looks > words / 4 { RESPITE } else { 0 };
        }
        while batches.head != batches.tail {
            self.mark_oldest::<M>(&mut batches);
        }
        self.batches = Some(batches);
        work
    }

    #[inline(always)]
    fn pop_large(&mut self) -> Option<Words> {
        let words = self.stack.last()?.as_words().filter(|words| words.bytes() >= LARGE)?;
        self.stack.pop();
        cpu::prefetch(words.start());
        Some(words)
    }

    /// Steps 2 and 3, for the first `count` offsets that were found. Returns the looks that it took.
    #[inline(always)]
    fn gather_white<M: Mode>(&mut self, batches: &mut Batches, count: usize) -> usize {
        let (tables, marks, kinds) = (self.tables, self.rules.marks, &self.heap.kinds);
        let (count, mut index, mut looks) = (count.min(MOST_WORDS), 0, 0);
        while index < count {
            let (offset, block) =
                (batches.found[index], BlockId((batches.found[index] / BLOCK) as u32));
            let state = tables.state(block);
            (index, looks) = (index + 1, looks + 1);
            if !state.any(marks) {
                continue;
            } else if !state.any(State::SPAN) {
                self.any_word::<M>(tables.memory.start() + offset);
                continue;
            }
            let shape = tables.shape(block);
            let start = shape.head().index() * BLOCK;
            let bit_for = |inside: usize| {
                let slot = shape.slot_at(inside);
                let counts = !shape.is_base_only()
                    || kinds.is_displacement(Addr(slot * shape.size()), Addr(inside));
                (slot / 64, u64::from(counts) << (slot % 64))
            };
            let (stretch, mut bits) = bit_for(offset - start);
            // Neighbours often point at neighbours, which then cost no look at the tables.
            while index < count && (batches.found[index] ^ offset) < BLOCK {
                let (other, bit) = bit_for(batches.found[index] - start);
                if other != stretch {
                    break;
                }
                (bits, index) = (bits | bit, index + 1);
            }
            let word = shape.head().index() * BLOCK_WORDS + stretch;
            if bits & tables.white.word(word).get() != 0 {
                batches.gather(word, bits);
            }
        }
        looks
    }

    /// Step 4.
    #[inline(always)]
    fn mark_oldest<M: Mode>(&mut self, batches: &mut Batches) {
        let (word, bits) = std::mem::take(&mut batches.queue[batches.head % QUEUE]);
        batches.head += 1;
        let (tables, first) = (self.tables, word % BLOCK_WORDS * 64);
        let (taken, shape) = (
            tables.white.take_all(word, bits, M::SHARED),
            tables.shape(BlockId((word / BLOCK_WORDS) as u32)),
        );
        match shape.scan() {
            Scan::Nothing => {}
            Scan::Words => runs(taken).for_each(|run| {
                let words = tables.cells(shape, first + run.start..first + run.end);
                cpu::prefetch(words.start());
                self.push_words(words);
            }),
            _ => ones(taken).for_each(|bit| self.push_cell(tables.cell(shape, first + bit))),
        }
    }
}
