//! Whether a minor collection pays, and whether untyped pages are watched for writes.
//!
//! Tagged objects always have minor collections. Untyped ones have no barrier, so theirs cost a
//! fault for each page that is written, and pay only if much of the heap holds still. The policy
//! tries them, compares their cost for each byte freed with a major's, and backs off if they lose.

use super::cost;
use crate::collect::plan::{PageWatch, Plan};
use crate::policy::facts::{Cycle, Facts, Outcome, PauseKind};
use crate::policy::units::{Bytes, Share, Work, kib, mib};

/// Below this, scanning all untyped objects costs less than asking the kernel.
const WORTH_WATCHING: Bytes = kib(256);
/// A cheaper major collection cannot be improved on.
const WORTH_TRYING: Work = mib(2).to_trace();
/// Asking the kernel about the heap's pages, and protecting them, costs this share of tracing it.
const LOOKING: Share = Share(1.0 / 32.0);
/// They must win clearly, since protection also splits huge pages.
const HANDICAP: Share = Share(0.75);
/// Major collections between two trials. The wait doubles after each that fails.
const SHORTEST_WAIT: u32 = 4;
const LONGEST_WAIT: u32 = 256;

#[derive(Clone, Copy)]
enum UntypedMinors {
    /// For this many more major collections.
    Off(u32),
    /// The next major collection protects the pages for the first of them.
    Armed,
    /// With what they have saved lately against major ones. They end when that is spent.
    On(Work),
}

pub struct Generations {
    untyped: UntypedMinors,
    last_wait: u32,
    major_cost: Work,
    /// The last collection had a nursery.
    had_nursery: bool,
}

impl Default for Generations {
    fn default() -> Generations {
        let untyped = UntypedMinors::Off(0);
        Generations { untyped, last_wait: 0, major_cost: Work::ZERO, had_nursery: false }
    }
}

impl Generations {
    /// Whether minor collections are cheap, whatever they free: little is scanned ambiguously, or
    /// that is being watched.
    pub fn expects_minors(&self, facts: &Facts) -> bool {
        matches!(self.untyped, UntypedMinors::On(_))
            || facts.has_types && facts.old_words <= facts.old() / 4
    }

    pub fn minor_pays(&self, facts: &Facts) -> bool {
        self.expects_minors(facts) || facts.young >= facts.fresh
    }

    /// For this collection, and those that follow.
    pub fn pages_wanted(&self, facts: &Facts, plan: &Plan) -> PageWatch {
        let marks =
            matches!(plan, Plan::MarkStart { .. }) || matches!(facts.cycle, Cycle::Marking { .. });
        let closes_regions = facts.watches_regions || matches!(plan, Plan::Region(_));
        let minors = !matches!(self.untyped, UntypedMinors::Off(_))
            || (self.had_nursery || closes_regions) && facts.old_words >= WORTH_WATCHING;
        let may_soon_matter = facts.wishes.pause_goal.is_some()
            || self.had_nursery && facts.old_words >= WORTH_WATCHING / 2;
        match () {
            () if minors => PageWatch::ForMinors,
            () if marks => PageWatch::ForMarking,
            () if may_soon_matter => PageWatch::AsItIs,
            () => PageWatch::Off,
        }
    }

    pub fn observe(&mut self, facts: &Facts, outcome: &Outcome, cost: Work, room: Bytes) {
        self.had_nursery = outcome.young > Bytes::ZERO;
        let freed = outcome.before - facts.in_use;
        if outcome.kind == PauseKind::Major {
            self.major_cost = cost;
        }
        self.untyped = match (self.untyped, outcome.kind) {
            (UntypedMinors::Armed, PauseKind::Major) => UntypedMinors::On(cost / 2),
            (UntypedMinors::Off(wait), PauseKind::Major) => {
                // While the heap only grows, a minor collection would free nothing either.
                let promising = cost >= WORTH_TRYING && freed > room / 2;
                let applies = !self.had_nursery && facts.wishes.pause_goal.is_none();
                match wait <= 1 && promising && applies {
                    true => UntypedMinors::Armed,
                    false => UntypedMinors::Off(wait.saturating_sub(1)),
                }
            }
            (UntypedMinors::On(credit), PauseKind::Minor) => {
                let saved = self.major_cost * HANDICAP * freed.share_of(room);
                let spent =
                    cost + cost::FAULT * outcome.faults + outcome.before.to_trace() * LOOKING;
                if credit + saved >= spent {
                    // Past gains excuse only so much.
                    UntypedMinors::On((credit + saved - spent).min(self.major_cost * 2))
                } else {
                    self.last_wait = (self.last_wait * 2).clamp(SHORTEST_WAIT, LONGEST_WAIT);
                    UntypedMinors::Off(self.last_wait)
                }
            }
            (unchanged, _) => unchanged,
        };
    }
}
