//! To-space: where one thread puts the objects that it copies.
//!
//! Copies into the old generation fill the holes of swept blocks before they take an empty one,
//! and a block left part-filled is listed for the next copier. So no space is lost for long, and a
//! heap with no free block can still be compacted, from its sparse blocks into its dense ones.

use super::block::{BlockId, State};
use super::regions::RegionId;
use super::{BLOCK, Heap};
use crate::os::sync::{Counter, Relaxed};
use crate::os::{Addr, WORD};

/// Smaller holes are not worth the search, until the pool runs low.
const LEAST_HOLE: usize = 32;
/// A larger object that does not fit goes elsewhere, and leaves the holes to the small ones.
const MEDIUM: usize = 256;
/// How many blocks a medium object searches for a hole.
const TRIES: usize = 4;
const TRIES_WHEN_LOW: usize = 128;
/// Where objects are kept apart, a block takes one, or this part of what has been copied so far.
const APART: usize = 8;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Destination {
    #[default]
    Young,
    /// With the partition.
    Old(u8),
}

/// A hole that is being filled.
#[derive(Default)]
struct Run {
    cursor: Addr,
    limit: Addr,
    start: Addr,
    block: BlockId,
}

#[derive(Default)]
pub struct Copier {
    main: Run,
    overflow: Run,
    destination: Destination,
    /// It may be changed only while the copier has no block.
    pub region: RegionId,
    /// The pool has said no, so it is not asked again.
    starved: bool,
    /// In runs that have been closed.
    copied: usize,
}

impl Copier {
    pub fn new(destination: Destination, region: RegionId) -> Copier {
        Copier { destination, region, ..Copier::default() }
    }

    /// Takes `size` bytes if the current hole has them.
    #[inline(always)]
    pub fn bump(&mut self, size: usize) -> Option<Addr> {
        let start = self.main.cursor;
        (start + size <= self.main.limit).then(|| {
            self.main.cursor = start + size;
            start
        })
    }

    /// Gives back what was just taken at `start`.
    pub fn undo(&mut self, start: Addr) {
        let main = start.align_down(BLOCK) == (self.main.limit - 1).align_down(BLOCK);
        (if main { &mut self.main } else { &mut self.overflow }).cursor = start;
    }

    /// Takes `size` bytes such that the word after the first has `alignment`. `None` if there is
    /// no room anywhere.
    pub fn reserve(&mut self, heap: &Heap, size: usize, alignment: usize) -> Option<Addr> {
        let needed = size + alignment - WORD;
        let fits = |run: &Run| run.cursor + needed <= run.limit;
        let aside = needed > MEDIUM && !fits(&self.main);
        let mut run = std::mem::take(if aside { &mut self.overflow } else { &mut self.main });
        let start =
            (needed <= BLOCK && (fits(&run) || self.advance(heap, &mut run, needed))).then(|| {
                let start = (run.cursor + WORD).align_up(alignment) - WORD;
                // Padding is not counted as used.
                run.start = run.start + (start - run.cursor);
                run.cursor = start + size;
                start
            });
        *(if aside { &mut self.overflow } else { &mut self.main }) = run;
        start
    }

    fn advance(&mut self, heap: &Heap, run: &mut Run, needed: usize) -> bool {
        self.close(heap, run);
        let apart = heap.pool.keeps_apart();
        if apart {
            self.leave(heap, std::mem::take(run), false);
        }
        // A medium object tries a few blocks, and then takes an empty one.
        let low = heap.pool.is_low();
        let mut tries = match needed {
            ..=MEDIUM => usize::MAX,
            _ if low => TRIES_WHEN_LOW,
            _ => TRIES,
        };
        let mut unsuited = crate::os::meta::List::default();
        let least = if low { needed } else { needed.max(LEAST_HOLE) };
        let hole = loop {
            if run.block != BlockId::NONE {
                if let Some(hole) = heap.next_hole(run.block, run.limit, least) {
                    break Some(hole);
                }
                match needed > MEDIUM {
                    true => unsuited.push(std::mem::take(run)),
                    false => self.leave(heap, std::mem::take(run), false),
                }
            }
            let listed = match self.destination {
                Destination::Old(partition) if tries > 0 => {
                    heap.take_old_block(self.region, partition)
                }
                _ => None,
            };
            tries = tries.saturating_sub(1);
            let Some(block) = listed.or_else(|| self.empty_block(heap)) else { break None };
            let resume = heap.tables.start(block) + heap.tables.block(block).resume.get().into();
            *run = Run { cursor: resume, limit: resume, start: resume, block };
        };
        unsuited.into_iter().for_each(|run| self.leave(heap, run, true));
        if let Some(hole) = hole {
            let most = if apart {
                needed.max((self.copied / APART).next_multiple_of(WORD))
            } else {
                BLOCK
            };
            let end = hole.end().min(hole.start() + most);
            (run.start, run.cursor, run.limit) = (hole.start(), hole.start(), end);
        }
        hole.is_some()
    }

    fn empty_block(&mut self, heap: &Heap) -> Option<BlockId> {
        let block = if self.starved { None } else { heap.pool.take() };
        self.starved = block.is_none();
        heap.label_block(block?, self.region);
        match self.destination {
            Destination::Young => {
                heap.start_bump_block(block?, State::YOUNG | State::AGED, 0);
                heap.usage.young.add(BLOCK);
            }
            Destination::Old(partition) => heap.start_bump_block(block?, State::FREE, partition),
        }
        block
    }

    fn close(&mut self, heap: &Heap, run: &mut Run) {
        let bytes = run.cursor - std::mem::replace(&mut run.start, run.cursor);
        self.copied += bytes;
        if bytes > 0 && self.destination != Destination::Young {
            heap.note_promoted(run.block, bytes);
        }
        if bytes > 0 && !self.region.is_default() {
            heap.regions.recount(self.region, 0, bytes);
            heap.note_counted(run.block, bytes as isize);
        }
    }

    /// Gives up the block of a closed run.
    fn leave(&self, heap: &Heap, run: Run, has_room: bool) {
        if run.block == BlockId::NONE || self.destination == Destination::Young {
            return;
        }
        if !heap.marking.get() {
            heap.whiten_bump_block(run.block);
        }
        let (block, resume) =
            (heap.tables.block(run.block), run.cursor - heap.tables.start(run.block));
        block.resume.set(resume as u16);
        let room = BLOCK.saturating_sub(resume.max(block.used.get() as usize));
        heap.file_old_block(run.block, if has_room { room } else { 0 });
    }

    /// The bytes copied since this was last asked. The copier keeps its blocks.
    pub fn take_copied(&mut self, heap: &Heap) -> usize {
        let (mut main, mut overflow) =
            (std::mem::take(&mut self.main), std::mem::take(&mut self.overflow));
        self.close(heap, &mut main);
        self.close(heap, &mut overflow);
        (self.main, self.overflow, self.starved) = (main, overflow, false);
        std::mem::take(&mut self.copied)
    }

    /// Gives up its blocks, and returns the bytes copied.
    pub fn finish(mut self, heap: &Heap) -> usize {
        let copied = self.take_copied(heap);
        let runs = [std::mem::take(&mut self.overflow), std::mem::take(&mut self.main)];
        runs.into_iter().for_each(|run| self.leave(heap, run, true));
        copied
    }
}
