//! How finalizable objects bring collections closer.
//!
//! Such an object may own a descriptor, or far more memory than its own, so it is counted whatever
//! its size. A collection comes as soon as its cost, shared among the new ones, is about what their
//! finalizers cost anyway.

use crate::policy::facts::{Outcome, PauseKind};
use crate::policy::units::Work;

/// So many are always allowed. With those that are due, that is well below the usual limit of 1,024
/// descriptors.
const LEAST: usize = 256;
/// About what setting and running one finalizer costs.
const EACH: Work = Work(512);
/// So many may still be due from before the last collection.
const BACKLOG: usize = 32;

#[derive(Default)]
pub struct Finalizers {
    minor_cost: Work,
    major_cost: Work,
    /// Objects with a finalizer: now, and when the old generation was last swept.
    count: usize,
    count_at_sweep: usize,
    newly_due: usize,
}

fn affordable(cost: Work) -> usize {
    LEAST + cost.share_of(EACH).0 as usize
}

impl Finalizers {
    pub fn observe(&mut self, outcome: &Outcome, cost: Work) {
        match outcome.kind {
            PauseKind::Minor => self.minor_cost = cost,
            PauseKind::Major | PauseKind::Partition => self.major_cost = cost,
            _ => {}
        }
        (self.count, self.newly_due) = (outcome.finalizers, outcome.newly_due);
    }

    /// A concurrent cycle has traced this much.
    pub fn observe_marking(&mut self, traced: Work) {
        self.major_cost = traced;
    }

    pub fn observe_sweep(&mut self) {
        self.count_at_sweep = self.count;
    }

    /// A major collection also visits those that live, so their number must have grown by half.
    fn until_major(&self) -> usize {
        affordable(self.major_cost) + self.count_at_sweep / 2
    }

    /// How many may be set before the next collection, which is a minor one if it is `by_minors`.
    pub fn allowance(&self, by_minors: bool) -> usize {
        if by_minors { affordable(self.minor_cost) } else { self.until_major() }
    }

    /// Minor collections have let so many grow old.
    pub fn want_major(&self) -> bool {
        self.count >= self.count_at_sweep + self.until_major()
    }

    /// Finalizers that keep up have run by the next collection.
    pub fn most_due(&self) -> usize {
        self.newly_due + BACKLOG
    }
}
