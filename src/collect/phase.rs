//! Where a concurrent cycle stands.
//!
//! 1. **Idle.** A mark-start pause flags the blocks that are to be compacted, and begins:
//! 2. **Marking.** Markers, and threads that assist them, work behind the gate. Whoever runs out of
//!    grey objects precleans; when that finds little, or no less than before, the marking is
//!    *exhausted*. A mark-end pause then drains what is left. If it runs out of patience, marking
//!    goes on and is no longer exhausted. If not:
//! 3. **Sweeping.** Sweepers take blocks from the top down. When none is left, the lock's holder
//!    closes the gate, so that each has finished, and begins:
//! 4. **Compacting.** Each step is a pause that empties some of the flagged blocks. After the last,
//!    or if there are none, the cycle is idle again.
//!
//! Only the holder of the collector's lock changes the stage. A major or partition collection, or
//! the next mark-start, abandons a cycle in any stage.

use crate::os::WORD;
use crate::os::sync::{Counter, Relaxed};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};

/// Blocks that a sweeper takes at once.
const STRIDE: usize = 64;
/// A marking is exhausted when a round of precleaning finds no more bytes than this, or after so many
/// rounds.
const LITTLE: usize = 256 << 10;
const ROUNDS: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cycle {
    #[default]
    Idle,
    /// With the bytes `marked` so far, and the `attempts` to end it that have failed. It `is_outrun`
    /// once precleaning has found much to do.
    Marking { marked: usize, exhausted: bool, is_outrun: bool, attempts: u32 },
    /// With the blocks `left` to take.
    Sweeping { marked: usize, left: usize },
    /// With the steps `taken`, out of so many.
    Compacting { taken: u32, steps: u32 },
}

const IDLE: u32 = 0;
const MARKING: u32 = 1;
const SWEEPING: u32 = 2;
const COMPACTING: u32 = 3;

/// A [`Cycle`] as threads share it.
#[derive(Default)]
pub struct CycleState {
    stage: AtomicU32,
    /// Words scanned in this marking.
    work: AtomicUsize,
    exhausted: AtomicBool,
    /// Of precleaning, since the last pause that tried to end the marking.
    rounds: AtomicUsize,
    /// The bytes that the last round found.
    found: AtomicUsize,
    is_outrun: AtomicBool,
    attempts: AtomicU32,
    /// Blocks below this are still to be taken by a sweeper.
    unswept: AtomicUsize,
    next_step: AtomicU32,
    steps: AtomicU32,
}

impl CycleState {
    pub fn get(&self) -> Cycle {
        let marked = self.work.get() * WORD;
        match self.stage.get() {
            MARKING => {
                let (exhausted, attempts) = (self.exhausted.get(), self.attempts.get());
                Cycle::Marking { marked, exhausted, is_outrun: self.is_outrun.get(), attempts }
            }
            SWEEPING => Cycle::Sweeping { marked, left: self.unswept.get() },
            COMPACTING => {
                Cycle::Compacting { taken: self.next_step.get(), steps: self.steps.get() }
            }
            _ => Cycle::Idle,
        }
    }

    pub(super) fn begin_marking(&self, steps: u32) {
        self.resume_marking();
        self.attempts.set(0);
        self.is_outrun.set(false);
        self.work.set(0);
        self.next_step.set(0);
        self.steps.set(steps);
        self.stage.set(MARKING);
    }

    pub(super) fn add_work(&self, words: usize) {
        self.work.add(words);
    }

    /// The markers have run out of grey objects. `preclean` finds more, and returns their bytes.
    pub(super) fn run_out(&self, preclean: impl FnOnce() -> usize) {
        let rounds = self.rounds.fetch_add(1, Ordering::Relaxed);
        if rounds >= ROUNDS {
            return self.exhausted.set(true);
        }
        let found = preclean();
        let before = self.found.swap(found, Ordering::Relaxed);
        if found <= LITTLE {
            self.exhausted.set(true);
        } else if rounds > 0
            && self.is_outrun.swap(true, Ordering::Relaxed)
            && found > before / 8 * 7
        {
            // Nothing is gained any more, so this is the last.
            self.rounds.set(ROUNDS);
        }
    }

    /// A pause has failed to end it.
    pub(super) fn resume_marking(&self) {
        self.exhausted.set(false);
        self.rounds.set(0);
        self.attempts.add(1);
    }

    pub(super) fn begin_sweeping(&self, blocks: usize) {
        self.unswept.set(blocks);
        self.stage.set(SWEEPING);
    }

    pub(super) fn take_unswept(&self) -> Option<Range<usize>> {
        let take = |end: usize| end.checked_sub(STRIDE);
        let end = self.unswept.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take).ok()?;
        Some(end - STRIDE..end)
    }

    /// Follows the sweep, and each step. False if none is left, so that the cycle is over.
    pub(super) fn go_on_compacting(&self) -> bool {
        let more = self.next_step.get() < self.steps.get();
        self.stage.set(if more { COMPACTING } else { IDLE });
        more
    }

    pub(super) fn take_step(&self) -> u16 {
        self.next_step.fetch_add(1, Ordering::Relaxed) as u16
    }

    pub(super) fn end(&self) {
        self.stage.set(IDLE);
    }
}
