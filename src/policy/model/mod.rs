//! The policy: [`Model::observe`] learns, [`Model::decide`] says what to do next, [`Model::plan`]
//! fills in a pause, and [`Model::limits`] says when to ask again. Each part has a module.
//!
//! A collection is worth its cost once there is enough for it to release. So the *room* until the
//! next major one is in proportion to what that would have to trace, and the nursery grows for as
//! long as minor ones find much to do. Under a pause goal the old generation is marked concurrently
//! instead, within the same room.

mod compaction;
mod cost;
mod finalizers;
mod generations;
mod moving;
mod nursery;
mod pacing;
mod partitions;
pub mod private;
pub mod regions;
mod relief;
mod room;

pub use compaction::in_steps;
pub use nursery::PauseBudget;
pub use partitions::with_predecessors;

use super::facts::{Action, Cycle, Effort, Facts, Limits, Outcome, PauseKind, Progress};
use super::facts::{Request, Survey, Trigger};
use super::rates::Rates;
use super::units::{Bytes, Nanos, Share, Work};
use crate::collect::plan::{Manner, Plan};
use std::time::Duration;

#[derive(Default)]
pub struct Model {
    pub rates: Rates,
    room: room::Room,
    nursery: nursery::Nursery,
    moving: moving::Moving,
    generations: generations::Generations,
    finalizers: finalizers::Finalizers,
    compaction: compaction::Compaction,
    partitions: partitions::Partitions,
    pacer: pacing::Pacer,
    relief: relief::Relief,
    /// What the last collection cost.
    cost: Work,
    /// The last sample of [`Survey::tagged_leaves`].
    leaves: Share,
}

impl Model {
    /// The program's wishes, the limit or the charged memory have changed.
    pub fn retune(&mut self, facts: &Facts) {
        self.room.reconsider(facts);
    }

    /// A pause has carried out `plan`. The world is still stopped.
    pub fn observe(&mut self, facts: &Facts, outcome: &Outcome, plan: &Plan, survey: &impl Survey) {
        self.cost = cost::of(facts, outcome);
        self.rates.observe(facts, outcome);
        self.generations.observe(facts, outcome, self.cost, self.room.size());
        self.finalizers.observe(outcome, self.cost);
        self.nursery.observe(facts, outcome, self.cost, &self.rates, self.room.size());
        self.moving.observe(facts, outcome);
        self.room.observe(facts, outcome);
        self.pacer.observe(facts, outcome, &self.room);
        self.compaction.observe(outcome, plan, survey);
        self.partitions.observe(plan, survey);
        if matches!(outcome.kind, PauseKind::Major | PauseKind::Partition | PauseKind::MarkStart) {
            self.leaves = survey.tagged_leaves().unwrap_or_default();
        }
    }

    /// The old generation has been swept: in the pause for `request`, or else concurrently.
    pub fn observe_sweep(&mut self, facts: &Facts, request: Option<Request>, survey: &impl Survey) {
        let (holes, mut floating) = (compaction::Holes::of(survey), Bytes::ZERO);
        if request.is_none() {
            floating = self.pacer.floating;
            self.finalizers.observe_marking(self.pacer.marked);
            self.partitions.observe_whole(survey);
        }
        self.compaction.holes = holes;
        self.room.observe_sweep(facts, self.leaves, self.partitions.spared(), floating);
        if self.moving.is_futile() {
            // Nothing fills the old holes before the next major collection.
            self.room.strand(holes.all.min(self.room.size() / 2));
        }
        self.finalizers.observe_sweep();
        self.relief.observe_sweep(facts, request);
        let fragmented =
            request.is_none() && self.compaction.is_fragmented(facts) && !self.will_fill_holes();
        self.pacer.observe_sweep(facts, fragmented);
        if request == Some(Request::Major(Effort::Asked)) || self.pacer.wants_compaction {
            self.room.forget_past(facts);
        }
    }

    /// Whether promotion will fill the holes that the last sweep left, so that none need be compacted.
    fn will_fill_holes(&self) -> bool {
        self.nursery.is_promoting() && self.room.will_fill(self.compaction.holes.all)
    }

    /// So many bytes of objects have been loaded into the old generation.
    pub fn observe_adoption(&mut self, facts: &Facts, bytes: Bytes) {
        self.room.observe_adoption(facts, bytes);
    }

    /// A thread of the program's has done this much of the marking.
    pub fn observe_assist(&mut self, marked: Work) {
        self.pacer.assisted += marked;
    }

    /// Nothing more is to be done, and the thread that asked goes on.
    pub fn observe_release(&mut self, now: Nanos) {
        self.pacer.released = now;
    }

    /// The next thing to do, given what has been done since the trigger.
    pub fn decide(&self, facts: &Facts, trigger: Trigger, done: &Progress) -> Option<Action> {
        let pause = |request| Some(Action::Pause(request));
        if let Some(effort) = self.compaction.follow_up(facts, done) {
            return pause(Request::Major(effort));
        }
        match trigger {
            Trigger::Minor if done.pauses == 0 => pause(Request::Minor),
            Trigger::Full if done.pauses == 0 => pause(Request::Major(Effort::Asked)),
            Trigger::Full if done.pauses == 1 && self.compaction.is_fragmented(facts) => {
                pause(Request::Major(Effort::Compact))
            }
            Trigger::Minor | Trigger::Full | Trigger::Relieved => None,
            Trigger::Region(region) => {
                let request = Request::Region(region);
                let next = || self.hurry_cycle(facts).unwrap_or(Action::Pause(request));
                (done.last != pause(request)).then(next)
            }
            Trigger::Refusal => self.relief.next(facts, done, &self.compaction).and_then(pause),
            Trigger::Allocation(size) => match pacing::goal_in_force(facts) {
                Some(goal) => self.pace(facts, goal, size, done),
                None if done.pauses > 0 => None,
                None if self.minor_will_do(facts, size) => pause(Request::Minor),
                None => pause(Request::Major(Effort::Routine)),
            },
            Trigger::IdleUntil(deadline) if facts.now < deadline => {
                self.use_idle_time(facts, deadline - facts.now, done)
            }
            Trigger::IdleUntil(_) => None,
        }
    }

    /// Whether a look at the old generation is due, however much room is left.
    fn old_is_overdue(&self, facts: &Facts) -> bool {
        self.room.is_overdue(facts) || self.finalizers.want_major()
    }

    fn minor_will_do(&self, facts: &Facts, size: Bytes) -> bool {
        let limits = self.limits(facts);
        let only_nursery_is_full =
            facts.young >= limits.young && facts.pressure() + size < limits.pressure;
        // What stays in place is likely to survive again.
        let staying = if self.moving.is_futile() { self.nursery.survivors } else { Bytes::ZERO };
        let leaves_room = self.room.minor_would_leave_enough(facts, self.reserve(), size + staying);
        !self.old_is_overdue(facts)
            && !self.moving.wants_only_majors()
            && (only_nursery_is_full || leaves_room && self.generations.minor_pays(facts))
    }

    fn use_idle_time(&self, facts: &Facts, left: Nanos, done: &Progress) -> Option<Action> {
        if done.pauses == 0 && self.nursery.is_worth_emptying(facts) {
            return Some(Action::Pause(Request::Minor));
        }
        if let Some(goal) = pacing::goal_in_force(facts) {
            let wanted = self.has_work_for_idle_time(facts);
            return wanted.then(|| self.advance_cycle(facts, goal, left, done)).flatten();
        }
        let fits = self.rates.fixed() + self.rates.marking.time_for(self.room.live) <= left;
        (self.has_work_for_idle_time(facts) && fits && done.count(Effort::Routine) == 0)
            .then_some(Action::Pause(Request::Major(Effort::Routine)))
    }

    /// Whether work that would interrupt the program before long could be done now.
    pub fn has_work_for_idle_time(&self, facts: &Facts) -> bool {
        match pacing::goal_in_force(facts) {
            // A cycle would start by itself at about half.
            Some(_) => {
                facts.cycle != Cycle::Idle
                    || self.pacer.wants_compaction
                    || self.room.growth(facts) > self.room.size() / 4
            }
            None => self.room.growth(facts) > self.room.size() / 2,
        }
    }

    /// The plan for a pause. The world is stopped.
    pub fn plan(&mut self, facts: &Facts, request: Request, survey: &impl Survey) -> Plan {
        self.compaction.is_squeezing =
            matches!(request, Request::Major(Effort::Settle | Effort::Squeeze));
        self.moving.survey(facts, survey);
        let sizes =
            matches!(request, Request::Major(_) | Request::Cycle).then(|| survey.partitions());
        let choice = sizes.flatten().and_then(|it| self.partitions.choose(facts, &it, &self.room));
        let partition = |choice: partitions::Choice| {
            let evacuate = self.compaction.choose(facts, Effort::Routine, choice.condemned, survey);
            Plan::Partition { condemned: choice.condemned, evacuate }
        };
        match (request, choice) {
            (Request::Minor, _) => Plan::Minor,
            (Request::Region(region), _) if survey.is_watched(region) => Plan::Region(region),
            (Request::Region(_), _) => Plan::Minor,
            (Request::Step, _) => Plan::Step,
            (Request::MarkEnd { patience }, _) => {
                Plan::MarkEnd { patience: Duration::from_nanos(patience.0) }
            }
            (Request::Major(Effort::Routine), Some(choice)) => partition(choice),
            (Request::Major(Effort::Routine), None) if self.moving.is_futile() => {
                self.moving.plan_major(survey)
            }
            (Request::Major(effort), _) => {
                let stays = match effort {
                    Effort::Routine => self.moving.stays_in_place(facts),
                    _ => effort == Effort::Settle && !survey.must_copy(),
                };
                self.compaction.plan_major(facts, effort, stays, survey)
            }
            (Request::Cycle, Some(choice)) if self.fits_a_pause(facts, choice.live) => {
                Plan::Partition { condemned: choice.condemned, evacuate: Default::default() }
            }
            (Request::Cycle, _)
                if self.will_fill_holes() && self.compaction.holes_are_filling(survey) =>
            {
                Plan::MarkStart { candidates: Default::default() }
            }
            (Request::Cycle, _) => {
                let allowed = self.pause_budget(facts).map_or(Nanos::ZERO, |it| it.variable);
                let per_step = pacing::step_size(self.rates.copying, allowed);
                Plan::MarkStart { candidates: compaction::candidates(facts, per_step, survey) }
            }
        }
    }

    fn fits_a_pause(&self, facts: &Facts, live: Bytes) -> bool {
        self.pause_budget(facts).is_none_or(|it| self.rates.marking.time_for(live) <= it.variable)
    }

    /// How any plan is to be carried out.
    pub fn manner(&self, facts: &Facts, plan: &Plan) -> Manner {
        Manner {
            tenure: self.nursery.mostly_survives() || plan.kind() == PauseKind::Major,
            in_place: match *plan {
                Plan::Minor | Plan::Region(_) => self.moving.stays_in_place(facts),
                Plan::Major { in_place, .. } => in_place,
                _ => false,
            },
            keeps_holes: self.moving.wants_only_majors(),
            strands_all: self.compaction.is_squeezing,
            hole_allowance: self.room.hole_allowance(facts).0,
            // A helper that loses its processor holds up a pause for longer than it could shorten it.
            alone_for: self
                .pause_budget(facts)
                .map_or(0, |it| self.rates.copying.bytes_in(it.variable).0),
            pages: self.generations.pages_wanted(facts, plan),
        }
    }

    /// Room for the next minor collection's copies.
    fn reserve(&self) -> Bytes {
        if self.moving.is_futile() { Bytes::ZERO } else { self.nursery.expected_survivors() }
    }

    pub fn limits(&self, facts: &Facts) -> Limits {
        let mut limits = self.nursery.limits(facts, &self.rates, self.room.size());
        limits.pressure = self.room.usable_goal(self.reserve());
        match pacing::goal_in_force(facts) {
            Some(_) => limits.pressure = self.next_look(facts, limits.pressure),
            // Holes between young pins take no more memory, and each collection pays for the pins.
            None => {
                let holes = self.nursery.holes;
                limits.young = limits.young.max(self.nursery.survivors + holes);
                limits.pressure = limits.pressure.max(self.nursery.filled);
                if self.moving.wants_only_majors() {
                    limits.young = Bytes::UNLIMITED;
                }
            }
        }
        if facts.wishes.counts_finalizers {
            limits.new_finalizers =
                self.finalizers.allowance(self.generations.expects_minors(facts));
        }
        limits.slots_bulky = self.moving.slots_bulky(facts, self.room.goal);
        limits.due_finalizers = self.finalizers.most_due();
        limits
    }

    /// `None` if there is no pause goal.
    pub fn pause_budget(&self, facts: &Facts) -> Option<PauseBudget> {
        facts.wishes.pause_goal.map(|goal| PauseBudget::new(goal, &self.rates))
    }

    /// How much memory stays resident for the allocation to come.
    pub fn worth_keeping(&self, facts: &Facts) -> Bytes {
        self.room.worth_keeping(facts)
    }

    /// What the last marking of the old generation left in use.
    pub fn live(&self) -> Bytes {
        self.room.live
    }

    /// The charged memory that the goal allows for.
    pub fn charged(&self) -> Bytes {
        self.room.charged
    }

    /// A major collection is due when the pressure reaches this.
    pub fn goal(&self) -> Bytes {
        self.room.goal
    }

    /// What has been added outside the nursery since the old generation was last swept.
    pub fn growth(&self, facts: &Facts) -> Bytes {
        self.room.growth(facts)
    }

    /// What the last collection left in the young generation.
    pub fn survivors(&self) -> Bytes {
        self.nursery.survivors
    }

    /// The pause goal, if the old generation is being collected concurrently.
    pub fn concurrent_goal(&self, facts: &Facts) -> Option<Nanos> {
        pacing::goal_in_force(facts)
    }

    pub fn last_cost(&self) -> Work {
        self.cost
    }

    pub fn nursery_size(&self, facts: &Facts) -> Bytes {
        self.nursery.size(facts, &self.rates, self.room.size())
    }

    /// The heap is so full that it is better to fail than to collect without end.
    pub fn is_thrashing(&self) -> bool {
        self.relief.is_thrashing()
    }
}
