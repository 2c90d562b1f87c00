//! When each part of a concurrent cycle is done, for a program that has a pause goal.
//!
//! A cycle starts early enough for the markers to finish within the room. If they fall behind, the
//! threads that allocate make up the difference, each in proportion to what it takes, so that
//! marking ends before the heap has passed its goal by more than a set share (BOUNDED).

use super::Model;
use super::nursery::PauseBudget;
use super::room::Room;
use crate::policy::facts::{Action, BLOCK, Cycle, Effort, Facts, Outcome, PageReports, PauseKind};
use crate::policy::facts::{Progress, Request};
use crate::policy::units::{Bytes, Nanos, Rate, Share, Work, kib, micros};

/// Bytes allocated between two looks at a cycle's progress.
pub const POLL: Bytes = kib(128);
/// The share of the room by which a marking may pass the goal.
const OVERSHOOT: Share = Share(0.5);
/// The share of the room that is left when a cycle starts: at first, at least, and at most.
const FIRST_LEAD: Share = Share(0.5);
const LEAST_LEAD: Share = Share(0.25);
const MOST_LEAD: Share = Share(0.875);
/// The next marking is expected to need this much more than the last.
const CAUTION: Share = Share(1.25);
/// The markers have this share of the way to themselves, so that a late start costs no assist.
const HEAD_START: Share = Share(0.0625);
/// It is meant to end at this share of the way. The rest is for what was not expected.
const FINISH: Share = Share(0.75);
/// A thread that is behind marks for as long as it has run, for each such share of the marking that
/// it lags by. So it is slowed gradually, and seldom stopped.
const LAG: Share = Share(1.0 / 32.0);
/// While untyped pages are written faster than they are scanned again, a thread is held up this many
/// times as long as it runs, so that fewer are left for the pause.
const THROTTLE: Share = Share(1.75);
/// One that has minor collections to wait for as well, this many times.
const THROTTLE_WITH_NURSERY: Share = Share(0.5);
/// It is held up no more than that for any reason, until this share of the way is gone.
const LAST_STRETCH: Share = Share(0.875);
/// An attempt to end the marking takes this many times what a minor pause aims at. After a few
/// that fail it doubles each time, so that marking ends however fast the program writes.
const PATIENCE: Share = Share(1.75);
const SHORT_ATTEMPTS: u32 = 4;
/// An assist marks or sweeps for this long before it looks again whether it has done enough.
const SLICE: Nanos = micros(50);

pub struct Pacer {
    lead: Share,
    /// The pressure when marking began, and the most by which it may rise until the end.
    start: Bytes,
    runway: Bytes,
    /// The work that this marking is expected to take, and the most that it can.
    expected: Work,
    most: Work,
    /// The part of it that the program's own threads have done.
    pub assisted: Work,
    /// When the policy last finished holding the program up.
    pub released: Nanos,
    /// What the last marking took, and how much was added meanwhile.
    pub marked: Work,
    pub floating: Bytes,
    /// What had been allocated when it ended.
    allocated: Bytes,
    /// The last cycle left holes that the next one should compact.
    pub wants_compaction: bool,
    blocks_before_steps: Bytes,
}

impl Default for Pacer {
    fn default() -> Pacer {
        let (zero, none) = (Bytes::ZERO, Work::ZERO);
        Pacer {
            lead: FIRST_LEAD,
            start: zero,
            runway: zero,
            expected: none,
            most: none,
            assisted: none,
            released: Nanos::ZERO,
            marked: none,
            floating: zero,
            allocated: zero,
            wants_compaction: false,
            blocks_before_steps: zero,
        }
    }
}

/// Whether most of the heap is untyped, and so cannot be marked concurrently with no watch.
fn needs_watch(facts: &Facts) -> bool {
    let may_be_scanned = facts.old_words > Bytes::ZERO || !facts.has_types;
    may_be_scanned && facts.old_words + facts.fresh > facts.old_tagged + facts.young
}

/// The pause goal, if the old generation is being collected concurrently.
pub fn goal_in_force(facts: &Facts) -> Option<Nanos> {
    let is_possible = facts.pages != PageReports::Refused || !needs_watch(facts);
    facts.wishes.pause_goal.filter(|_| is_possible || facts.cycle != Cycle::Idle)
}

/// A step has a minor collection to do too, and updating pointers costs more than copying.
pub fn step_size(copying: Rate, allowed: Nanos) -> Bytes {
    copying.bytes_in(allowed / 5).max(BLOCK)
}

impl Pacer {
    pub fn observe(&mut self, facts: &Facts, outcome: &Outcome, room: &Room) {
        match (outcome.kind, facts.cycle) {
            (PauseKind::MarkStart, _) => {
                self.start = facts.pressure();
                let bound = room.goal + room.size() * OVERSHOOT;
                self.runway = (bound - self.start).max(room.size() * OVERSHOOT);
                self.most = (facts.old_tagged + facts.old_words + facts.fresh).to_trace();
                let known = Some(self.marked * CAUTION).filter(|&work| work > Work::ZERO);
                self.expected = known.unwrap_or(self.most).min(self.most);
                (self.assisted, self.wants_compaction) = (Work::ZERO, false);
            }
            (PauseKind::MarkEnd, Cycle::Sweeping { marked, .. }) => {
                (self.marked, self.allocated) = (Bytes(marked).to_trace(), facts.allocated);
                self.floating = outcome.before + facts.charged - self.start;
                // What the heap would have grown by, had the markers been left to it.
                let unassisted = self.floating * self.marked.share_of(self.marked - self.assisted);
                let lead = (unassisted * CAUTION).share_of(room.size());
                let alone = self.assisted < self.marked;
                self.lead =
                    if alone { Share(lead.0.clamp(LEAST_LEAD.0, MOST_LEAD.0)) } else { FIRST_LEAD };
            }
            _ => {}
        }
    }

    pub fn observe_sweep(&mut self, facts: &Facts, fragmented: bool) {
        self.wants_compaction = fragmented && !matches!(facts.cycle, Cycle::Compacting { .. });
        self.blocks_before_steps = facts.blocks;
    }

    /// The share of the runway that is gone once `size` more is allocated.
    fn spent(&self, facts: &Facts, size: Bytes) -> Share {
        (facts.pressure() + size - self.start).share_of(self.runway)
    }

    /// The share of the marking that should have been done by now, and is not.
    fn lag(&self, marked: Work, spent: Share) -> Share {
        // A marking that outlasts all expectation still has some way to go.
        let whole = self.expected.max(marked + self.most / 8);
        let due = (spent.0 - HEAD_START.0) / (FINISH.0 - HEAD_START.0);
        Share(due - marked.share_of(whole).0)
    }
}

impl Model {
    /// The pressure at which a cycle starts.
    fn cycle_starts_at(&self) -> Bytes {
        self.room.goal - self.room.size() * self.pacer.lead
    }

    /// The pressure at which to be asked again, given that of a policy with no goal.
    pub(super) fn next_look(&self, facts: &Facts, usual: Bytes) -> Bytes {
        let soon = facts.pressure() + POLL;
        match facts.cycle {
            Cycle::Idle if !self.pacer.wants_compaction => {
                usual.min(self.cycle_starts_at() + facts.young).max(soon)
            }
            _ => soon,
        }
    }

    fn cycle_is_due(&self, facts: &Facts, size: Bytes) -> bool {
        self.pacer.wants_compaction
            || self.old_is_overdue(facts)
            || facts.pressure() - facts.young + size >= self.cycle_starts_at()
    }

    pub(super) fn pace(
        &self,
        facts: &Facts,
        goal: Nanos,
        size: Bytes,
        done: &Progress,
    ) -> Option<Action> {
        let (limits, budget) = (self.limits(facts), PauseBudget::new(goal, &self.rates));
        // Finalizable objects fill the nursery, or else a runway of their own.
        let finalizers = Share(facts.new_finalizers as f64 / limits.new_finalizers as f64);
        let (of_nursery, of_runway) = match self.generations.expects_minors(facts) {
            true => (finalizers, Share(0.0)),
            false => (Share(0.0), finalizers),
        };
        let spent = Share(self.pacer.spent(facts, size).0.max(of_runway.0));
        let is_due = || of_runway >= Share::ALL || self.cycle_is_due(facts, size);
        let nursery_is_full = facts.young >= limits.young
            || of_nursery >= Share::ALL
            || facts.cycle == Cycle::Idle && self.nursery.spans_are_full(facts);
        // A pause that can wait does so until the program has had its turn, or until a minor
        // collection is due, which it does as well.
        let may_pause = done.pauses == 0 && (nursery_is_full || self.rates.has_rested(facts.now));
        // An allocation pays for each stretch between two looks that it covers.
        let stretches = 1 + size.0 / POLL.0;
        let advance = || self.advance_cycle(facts, goal, SLICE, done);
        let action = match facts.cycle {
            Cycle::Idle if done.pauses == 0 && is_due() => advance(),
            Cycle::Idle => None,
            Cycle::Marking { .. } if spent >= Share::ALL => Some(self.finish_marking(facts)),
            Cycle::Marking { exhausted: true, .. } => may_pause.then(advance).flatten(),
            Cycle::Marking { marked, is_outrun, .. } => {
                let lag = self.pacer.lag(Bytes(marked).to_trace(), spent);
                let (ran, slowed) = (done.began - self.pacer.released, Share(lag.0 / LAG.0));
                let most = if facts.young > Bytes::ZERO { THROTTLE_WITH_NURSERY } else { THROTTLE };
                let owed = match () {
                    () if lag > Share(0.0) && stretches > 1 => budget.variable * stretches,
                    () if lag > Share(0.0) && spent > LAST_STRETCH => {
                        (ran * slowed).min(budget.variable)
                    }
                    () if is_outrun => (ran * most).min(budget.variable),
                    () if lag > Share(0.0) => {
                        (ran * Share(slowed.0.min(most.0))).min(budget.variable)
                    }
                    () => Nanos::ZERO,
                };
                // With no marker, a cycle must get on even if nothing grows old.
                let is_needed =
                    facts.now - done.began < owed || !facts.has_markers && done.last.is_none();
                // Waiting helps too, once the end is near: less is written meanwhile.
                let can_help = is_outrun || spent > FINISH || !done.starved;
                (is_needed && can_help).then_some(Action::Mark { time: SLICE, insist: false })
            }
            // Sweeping is quick, and until it is done new memory is taken in place of the free.
            Cycle::Sweeping { left, .. } if left == 0 || of_runway >= Share::ALL => advance(),
            Cycle::Sweeping { .. } => {
                let since = facts.allocated + size - self.pacer.allocated;
                let is_late = !facts.has_markers || since > self.room.size() * HEAD_START;
                (is_late && facts.now - done.began < SLICE * stretches).then(advance).flatten()
            }
            // The steps that are left are not worth putting off the next cycle for.
            Cycle::Compacting { .. } if self.steps_are_overtaken(facts, size) => {
                Some(Action::EndCycle)
            }
            // Steps are many, so they take a quarter of the time, unless the room goes faster.
            Cycle::Compacting { taken, steps } => {
                let has_rested = self.rates.has_rested(facts.now - self.rates.last_pause * 2);
                let due = (self.room.growth(facts) + size).share_of(self.room.size() * FINISH);
                let is_behind = Share(f64::from(taken) / f64::from(steps)) < due;
                let most = if is_behind { 2 } else { usize::from(nursery_is_full || has_rested) };
                (done.pauses < most).then(advance).flatten()
            }
        };
        let minor = done.pauses == 0 && nursery_is_full;
        action.or(minor.then_some(Action::Pause(Request::Minor)))
    }

    /// Promotion has taken more memory than the steps so far have won back.
    fn steps_are_overtaken(&self, facts: &Facts, size: Bytes) -> bool {
        self.room.growth(facts) + size >= self.room.size()
            && facts.blocks > self.pacer.blocks_before_steps
    }

    /// The heap has reached its bound, so the allocation waits for the marking, whatever that takes.
    fn finish_marking(&self, facts: &Facts) -> Action {
        match facts.cycle {
            Cycle::Marking { exhausted: false, .. } => Action::Mark { time: SLICE, insist: true },
            _ => Action::Pause(Request::MarkEnd { patience: Nanos(u64::MAX / 2) }),
        }
    }

    /// What brings a cycle to the end of its sweep soonest. `None` if it is there.
    pub(super) fn hurry_cycle(&self, facts: &Facts) -> Option<Action> {
        match facts.cycle {
            Cycle::Marking { .. } => Some(self.finish_marking(facts)),
            Cycle::Sweeping { left: 0, .. } => Some(Action::EndSweep),
            Cycle::Sweeping { .. } => Some(Action::Sweep(SLICE)),
            Cycle::Idle | Cycle::Compacting { .. } => None,
        }
    }

    /// Takes the cycle one pause further, or works on it for `time`.
    pub fn advance_cycle(
        &self,
        facts: &Facts,
        goal: Nanos,
        time: Nanos,
        done: &Progress,
    ) -> Option<Action> {
        let budget = PauseBudget::new(goal, &self.rates);
        Some(match facts.cycle {
            Cycle::Idle
                if facts.pages == PageReports::Unwatched
                    && needs_watch(facts)
                    && done.last.is_none() =>
            {
                Action::WatchPages
            }
            // A cycle pays the fixed cost at least twice, and then a whole collection is cheaper.
            Cycle::Idle
                if budget.obstacle.is_some()
                    && self.rates.marking.time_for(facts.in_use - facts.young)
                        <= budget.variable =>
            {
                Action::Pause(Request::Major(Effort::Routine))
            }
            Cycle::Idle => Action::Pause(Request::Cycle),
            Cycle::Marking { exhausted: true, attempts, .. } => Action::Pause(Request::MarkEnd {
                patience: budget.variable
                    * PATIENCE
                    * (1 << attempts.saturating_sub(SHORT_ATTEMPTS).min(20)),
            }),
            Cycle::Marking { .. } if done.starved => return None,
            Cycle::Marking { .. } => Action::Mark { time, insist: false },
            Cycle::Sweeping { left: 0, .. } => Action::EndSweep,
            Cycle::Sweeping { .. } => Action::Sweep(time),
            Cycle::Compacting { .. } => Action::Pause(Request::Step),
        })
    }
}
