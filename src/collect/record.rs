//! What one pause did.

use super::plan::PauseKind;
use crate::os;
use std::fmt;

/// The work of any further workers is added to that of these.
pub const WORKERS_SHOWN: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Stop,
    Roots,
    Trace,
    Weak,
    Sweep,
    Check,
}

impl Phase {
    pub const ALL: [Phase; 6] =
        [Phase::Stop, Phase::Roots, Phase::Trace, Phase::Weak, Phase::Sweep, Phase::Check];

    pub fn name(self) -> &'static str {
        ["stop", "roots", "trace", "weak", "sweep", "check"][self as usize]
    }
}

/// What a pause would have spent with a nursery of any size, apart from stopping the threads.
#[derive(Clone, Copy, Default)]
pub struct Fixed {
    pub roots_ns: u64,
    /// On finding which untyped memory was written, or on reading all of it.
    pub untyped_ns: u64,
    /// Scanned in large objects with a trace callback.
    pub whole_words: usize,
}

/// Times are nanoseconds on the monotonic clock, and sizes are bytes.
#[derive(Clone, Copy)]
pub struct Record {
    /// From 1.
    pub number: u64,
    pub kind: PauseKind,
    pub start: u64,
    pub pause: u64,
    /// By [`Phase`].
    pub phases: [u64; 6],
    /// In use before and after.
    pub before: usize,
    pub after: usize,
    pub resident: usize,
    /// The young generation that was condemned.
    pub young: usize,
    /// Of the condemned bump blocks, what was left in place and what was copied; of the copies,
    /// what went to the old generation.
    pub kept: usize,
    pub copied: usize,
    pub promoted: usize,
    /// The bulky objects with no pointers that were copied, and their bytes.
    pub bulky: usize,
    pub bulky_bytes: usize,
    pub pins: usize,
    /// Bytes of untyped objects, not known to be live, that were searched for pins.
    pub searched: usize,
    /// Young objects were marked where they lay.
    pub in_place: bool,
    /// Holes in blocks that were promoted in place, beyond the plan's allowance.
    pub stranded: usize,
    /// Holes around pins that the nursery will fill.
    pub young_holes: usize,
    /// Blocks that stay in the nursery because a thread allocates there.
    pub buffers: usize,
    /// Ambiguous roots read, and the entries of tables besides.
    pub roots: usize,
    pub entries: usize,
    /// The finalizers that earlier collections had found due, and that had still not run.
    pub due_finalizers: usize,
    /// Words scanned, by worker.
    pub work: [usize; WORKERS_SHOWN],
    pub fixed: Fixed,
}

impl Record {
    pub fn begin() -> Record {
        Record {
            number: 0,
            kind: PauseKind::Minor,
            start: os::now(),
            pause: 0,
            phases: [0; 6],
            before: 0,
            after: 0,
            resident: 0,
            young: 0,
            kept: 0,
            copied: 0,
            promoted: 0,
            bulky: 0,
            bulky_bytes: 0,
            pins: 0,
            searched: 0,
            in_place: false,
            stranded: 0,
            young_holes: 0,
            buffers: 0,
            roots: 0,
            entries: 0,
            due_finalizers: 0,
            work: [0; WORKERS_SHOWN],
            fixed: Fixed::default(),
        }
    }

    /// Puts the time since the last call down to `phase`, and returns it.
    pub fn end_phase(&mut self, phase: Phase) -> u64 {
        let elapsed = os::now() - self.start;
        let taken = elapsed - std::mem::replace(&mut self.pause, elapsed);
        self.phases[phase as usize] += taken;
        taken
    }

    /// The threads that took part.
    pub fn workers(&self) -> usize {
        self.work.iter().filter(|&&words| words > 0).count().max(1)
    }
}

/// Bytes as the log shows them.
pub struct LoggedSize(pub usize);

impl fmt::Display for LoggedSize {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            ..0x10_0000 => write!(out, "{} KiB", self.0.div_ceil(1 << 10)),
            bytes => write!(out, "{}.{} MiB", bytes >> 20, (bytes % (1 << 20) * 10) >> 20),
        }
    }
}

impl fmt::Display for Record {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [before, after, copied, resident] =
            [self.before, self.after, self.copied, self.resident].map(LoggedSize);
        let (number, kind, micros) = (self.number, self.kind.name(), self.pause / 1000);
        write!(
            out,
            "{kind} {number}: {}.{:03} ms, {before} -> {after}, ",
            micros / 1000,
            micros % 1000
        )?;
        write!(
            out,
            "copied {copied}, pinned {}, workers {}, resident {resident}{}",
            self.pins,
            self.workers(),
            if self.in_place { ", in place" } else { "" }
        )
    }
}
