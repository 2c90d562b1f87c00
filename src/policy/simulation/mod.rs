//! A program and a collector in a few numbers, with a clock of their own, for the policy's tests.

mod tests;

use super::facts::{Action, Cycle, Facts, Limits, Occupancy, Outcome, PageReports, PartitionSizes};
use super::facts::{PauseKind, Progress, Request, Survey, Trigger};
use super::model::Model;
use super::units::{Bytes, Nanos, Rate, Share, kib, micros};
use crate::collect::plan::Plan;

/// Of a machine with a `slowness` of 1.
const ALLOCATING: Rate = Rate(1.0);
const COPYING: Rate = Rate(1.0);
const MARKING: Rate = Rate(2.0);
const SWEEP: Nanos = micros(200);

#[derive(Clone, Copy)]
struct Program {
    /// What is alive once so much has been allocated.
    live: fn(Bytes) -> Bytes,
    /// The share of a nursery that is promoted, beyond what adds to the live data.
    turnover: Share,
    tagged: bool,
    /// Allocated at once.
    stride: Bytes,
    /// Objects with a finalizer in each stride.
    finalizers: usize,
    /// What stopping its threads takes.
    stop: Nanos,
    goal: Option<Nanos>,
    /// Of the whole machine, and of the concurrent marker besides.
    slowness: usize,
    marker_slowness: usize,
}

const STEADY: Program = Program {
    live: |allocated| allocated.min(super::units::mib(64)),
    turnover: Share(0.02),
    tagged: true,
    stride: kib(32),
    finalizers: 0,
    stop: micros(10),
    goal: None,
    slowness: 1,
    marker_slowness: 1,
};

/// A pause, and how things stood after it.
#[derive(Clone, Copy)]
struct Event {
    kind: PauseKind,
    pause: Nanos,
    allocated: Bytes,
    before: Bytes,
    finalizers: usize,
    goal: Bytes,
    nursery: Bytes,
    kept: Bytes,
}

struct Simulation {
    program: Program,
    model: Model,
    facts: Facts,
    limits: Limits,
    /// What the running marking has to trace, and what has been added to the heap since it began.
    to_mark: Bytes,
    floating: Bytes,
    live_at_pause: Bytes,
    /// The time that the program has run, and not been held up.
    running: Nanos,
    events: Vec<Event>,
}

/// The simulated heap has no holes and no partitions.
struct Tidy;

impl Survey for Tidy {
    fn occupancy(&self) -> impl Iterator<Item = Occupancy> {
        std::iter::empty()
    }

    fn locality(&self) -> Option<Share> {
        None
    }

    fn tagged_leaves(&self) -> Option<Share> {
        None
    }

    fn must_copy(&self) -> bool {
        false
    }

    fn partitions(&self) -> Option<PartitionSizes> {
        None
    }
}

impl Program {
    fn run(self, until: Bytes) -> Simulation {
        let mut facts = Facts {
            now: Nanos(1),
            limit: Bytes(1 << 40),
            threads: 1,
            has_types: self.tagged,
            has_markers: true,
            pages: PageReports::Watched,
            ..Facts::default()
        };
        facts.wishes.pause_goal = self.goal;
        let mut model = Model::default();
        model.retune(&facts);
        let (limits, (to_mark, floating, live_at_pause, running, events)) =
            (model.limits(&facts), Default::default());
        let mut it = Simulation {
            program: self,
            model,
            facts,
            limits,
            to_mark,
            floating,
            live_at_pause,
            running,
            events,
        };
        while it.facts.allocated < until {
            it.allocate();
        }
        it
    }
}

impl Simulation {
    fn live(&self) -> Bytes {
        (self.program.live)(self.facts.allocated)
    }

    fn old(&mut self) -> &mut Bytes {
        if self.program.tagged { &mut self.facts.old_tagged } else { &mut self.facts.old_words }
    }

    fn recount(&mut self) {
        self.facts.in_use = self.facts.old() + self.facts.young + self.facts.fresh;
        self.facts.blocks = self.facts.in_use;
    }

    fn spend(&mut self, time: Nanos) -> Nanos {
        self.facts.now += time * self.program.slowness;
        time * self.program.slowness
    }

    fn allocate(&mut self) {
        let (Program { stride, tagged, .. }, facts, limits) =
            (self.program, self.facts, self.limits);
        if facts.young >= limits.young
            || facts.pressure() + stride >= limits.pressure
            || facts.new_finalizers >= limits.new_finalizers
        {
            let mut done = Progress::new(facts.now);
            while let Some(next) =
                self.model.decide(&self.facts, Trigger::Allocation(stride), &done)
            {
                self.perform(next);
                done.add(next);
                assert!(done.pauses < 10, "one allocation pauses without end");
            }
            self.model.observe_release(self.facts.now);
            self.limits = self.model.limits(&self.facts);
        }
        let is_young = tagged && stride < kib(64);
        *(if is_young { &mut self.facts.young } else { &mut self.facts.fresh }) += stride;
        self.floating += if is_young { Bytes::ZERO } else { stride };
        self.facts.allocated += stride;
        self.facts.new_finalizers += self.program.finalizers;
        self.recount();
        let time = ALLOCATING.time_for(stride);
        let spent = self.spend(time);
        self.running += spent;
        self.mark(MARKING.bytes_in(time) / self.program.marker_slowness);
    }

    fn mark(&mut self, bytes: Bytes) {
        if let Cycle::Marking { marked, exhausted, .. } = &mut self.facts.cycle {
            *marked = (*marked + bytes.0).min(self.to_mark.0);
            *exhausted = *marked == self.to_mark.0;
        }
    }

    fn perform(&mut self, action: Action) {
        match (action, self.facts.cycle) {
            (Action::Pause(request), _) => self.pause(request),
            (Action::Mark { time, .. }, _) => {
                let bytes = MARKING.bytes_in(time / self.program.slowness);
                self.facts.now += time;
                self.mark(bytes);
                self.model.observe_assist(bytes.to_trace());
            }
            (Action::Sweep(_), Cycle::Sweeping { marked, .. }) => {
                self.spend(SWEEP);
                (*self.old(), self.facts.fresh) = (self.to_mark + self.floating, Bytes::ZERO);
                self.recount();
                self.facts.cycle = Cycle::Sweeping { marked, left: 0 };
            }
            (Action::EndSweep, Cycle::Sweeping { left: 0, .. }) => {
                self.facts.cycle = Cycle::Idle;
                self.model.observe_sweep(&self.facts, None, &Tidy);
            }
            (action, cycle) => panic!("{action:?} makes no sense in {cycle:?}"),
        }
    }

    fn pause(&mut self, request: Request) {
        let (plan, before, live) =
            (self.model.plan(&self.facts, request, &Tidy), self.facts, self.live());
        let added = live - std::mem::replace(&mut self.live_at_pause, live);
        let survivors = |new: Bytes| (added + new * self.program.turnover).min(new);
        let (copied, of_spans) = (survivors(before.young), survivors(before.fresh));
        let mut traced = copied;
        *self.old() += copied;
        (self.facts.young, self.facts.new_finalizers) = (Bytes::ZERO, 0);
        self.floating += copied;
        match (&plan, before.cycle) {
            (Plan::Major { .. }, _) => {
                (*self.old(), self.facts.fresh, traced) = (live, Bytes::ZERO, live);
                self.facts.cycle = Cycle::Idle;
            }
            (Plan::MarkStart { .. }, Cycle::Idle) => {
                (self.to_mark, self.floating) = (live, Bytes::ZERO);
                self.facts.cycle =
                    Cycle::Marking { marked: 0, exhausted: false, is_outrun: false, attempts: 0 };
            }
            (Plan::MarkEnd { .. }, Cycle::Marking { marked, exhausted: true, .. }) => {
                self.facts.cycle = Cycle::Sweeping { marked, left: 1 };
            }
            (Plan::Minor, Cycle::Marking { .. }) => {}
            (Plan::Minor, _) => {
                *self.old() += of_spans;
                (self.facts.fresh, traced) = (Bytes::ZERO, traced + of_spans);
            }
            (plan, cycle) => panic!("{:?} makes no sense in {cycle:?}", plan.kind()),
        }
        self.recount();
        let stop = self.spend(self.program.stop);
        let pause = stop + self.spend(COPYING.time_for(copied) + MARKING.time_for(traced - copied));
        let outcome = Outcome {
            kind: plan.kind(),
            pause,
            fixed: [stop, Nanos::ZERO, Nanos::ZERO, Nanos::ZERO],
            before: before.in_use,
            young: before.young,
            copied,
            promoted: copied,
            traced: traced.to_trace(),
            newly_due: before.new_finalizers,
            ..Outcome::default()
        };
        self.model.observe(&self.facts, &outcome, &plan, &Tidy);
        if outcome.kind == PauseKind::Major {
            self.model.observe_sweep(&self.facts, Some(request), &Tidy);
        }
        self.events.push(Event {
            kind: outcome.kind,
            pause,
            allocated: before.allocated,
            before: before.in_use,
            finalizers: before.new_finalizers,
            goal: self.model.goal(),
            nursery: self.model.nursery_size(&self.facts),
            kept: self.model.worth_keeping(&self.facts),
        });
    }

    /// The pauses once so much had been allocated.
    fn after(&self, allocated: Bytes) -> impl Iterator<Item = &Event> + Clone {
        let events = self.events.iter().filter(move |event| event.allocated >= allocated);
        assert!(events.clone().count() > 3, "too few pauses to judge by");
        events
    }

    fn peak(&self) -> Bytes {
        self.events.iter().map(|event| event.before).max().unwrap_or_default()
    }
}
