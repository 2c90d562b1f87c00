//! What is tried when the pool has refused an allocation, and when to give up.

use super::compaction::Compaction;
use crate::policy::facts::{Effort, Facts, Progress, Request};
use crate::policy::units::{Bytes, Share};

/// A smaller nursery, as a share of the limit, is not worth a collection of its own.
const WORTH_A_MINOR: Share = Share(1.0 / 32.0);
/// Each compaction has the blocks that the one before it won.
const COMPACTIONS: usize = 4;
/// A collection is futile if it leaves less than this share of the limit, and less than twice that
/// was allocated since the one before.
const LITTLE: Share = Share(0.02);
const STRIKES: usize = 4;

#[derive(Default)]
pub struct Relief {
    /// Futile collections in a row, and what had been allocated by the last.
    strikes: usize,
    allocated: Bytes,
}

impl Relief {
    pub fn observe_sweep(&mut self, facts: &Facts, request: Option<Request>) {
        let little = facts.limit * LITTLE;
        if facts.limit - facts.in_use >= little {
            self.strikes = 0;
        } else if request == Some(Request::Major(Effort::Asked)) {
            let between = facts.allocated - std::mem::replace(&mut self.allocated, facts.allocated);
            self.strikes = if between < little * 2 { self.strikes + 1 } else { 0 };
        }
    }

    pub fn is_thrashing(&self) -> bool {
        self.strikes >= STRIKES
    }

    /// `None` if the allocation is to fail.
    pub fn next(&self, facts: &Facts, done: &Progress, compaction: &Compaction) -> Option<Request> {
        if done.pauses == 0 && facts.young > facts.limit * WORTH_A_MINOR {
            return Some(Request::Minor);
        }
        if done.count(Effort::Asked) == 0 {
            return Some(Request::Major(Effort::Asked));
        }
        let may_help = compaction.can_gain(facts) && done.count(Effort::Compact) <= COMPACTIONS;
        (may_help && !self.is_thrashing()).then_some(Request::Major(Effort::Compact))
    }
}
