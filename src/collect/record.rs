//! What one pause did.

use crate::os;
use std::fmt;

/// The work of any further workers is added to that of these.
pub const WORKERS_SHOWN: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Minor,
    Major,
    /// A minor collection together with some partitions of the old generation.
    Partition,
    /// A minor collection that also empties a few sparse old blocks.
    Step,
    /// A minor collection that begins a concurrent marking.
    MarkStart,
    /// One that ends it.
    MarkEnd,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Kind::Minor => "minor",
            Kind::Major => "major",
            Kind::Partition => "partition",
            Kind::Step => "step",
            Kind::MarkStart => "mark-start",
            Kind::MarkEnd => "mark-end",
        }
    }
}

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

/// Times are nanoseconds on the monotonic clock, and sizes are bytes.
#[derive(Clone, Copy)]
pub struct Record {
    /// From 1.
    pub number: u64,
    pub kind: Kind,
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
    pub pins: usize,
    /// Holes in blocks that were promoted in place, beyond the plan's allowance.
    pub stranded: usize,
    /// Holes around pins that the nursery will fill.
    pub young_holes: usize,
    /// Ambiguous roots read.
    pub roots: usize,
    /// Words scanned, by worker.
    pub work: [usize; WORKERS_SHOWN],
}

impl Record {
    pub fn begin() -> Record {
        Record {
            number: 0,
            kind: Kind::Minor,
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
            pins: 0,
            stranded: 0,
            young_holes: 0,
            roots: 0,
            work: [0; WORKERS_SHOWN],
        }
    }

    /// Puts the time since the last call down to `phase`.
    pub fn end_phase(&mut self, phase: Phase) {
        let elapsed = os::now() - self.start;
        self.phases[phase as usize] += elapsed - std::mem::replace(&mut self.pause, elapsed);
    }

    /// The threads that took part.
    pub fn workers(&self) -> usize {
        self.work.iter().filter(|&&words| words > 0).count().max(1)
    }
}

/// Bytes as people read them.
pub struct Bytes(pub usize);

impl fmt::Display for Bytes {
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
            [self.before, self.after, self.copied, self.resident].map(Bytes);
        let (number, kind, micros) = (self.number, self.kind.name(), self.pause / 1000);
        write!(
            out,
            "{kind} {number}: {}.{:03} ms, {before} -> {after}, ",
            micros / 1000,
            micros % 1000
        )?;
        write!(
            out,
            "copied {copied}, pinned {}, workers {}, resident {resident}",
            self.pins,
            self.workers()
        )
    }
}
