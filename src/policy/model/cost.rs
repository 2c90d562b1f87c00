//! What a collection cost, from its counts. The exchange rates were measured on one machine, and
//! need only be right within a factor of two.

use crate::policy::facts::{Facts, Outcome};
use crate::policy::units::{Bytes, Work, kib};

/// Stopping one thread, or beginning a collection at all.
const THREAD: Work = kib(4).to_trace();
/// Finding one pinned object, and settling its block.
const PIN: Work = Work(64);
/// Reading one entry of a hash table, and looking up what it points at.
const ENTRY: Work = Work(128);
/// A write to a protected page. It costs about as much as tracing the page.
pub const FAULT: Work = kib(4).to_trace();
/// Few words of the roots point into the heap, so they are read this many times as fast as objects.
const ROOT_SPEED: usize = 16;

pub fn of_roots(roots: Bytes) -> Work {
    roots.to_trace() / ROOT_SPEED
}

/// What it took to find out which objects could move.
pub fn of_pinning(outcome: &Outcome) -> Work {
    PIN * outcome.pins + outcome.searched.to_trace() / 2
}

pub fn of(facts: &Facts, outcome: &Outcome) -> Work {
    outcome.copied.to_trace()
        + outcome.traced
        + of_roots(outcome.roots)
        + PIN * outcome.pins
        + ENTRY * outcome.entries
        + THREAD * facts.threads
}
