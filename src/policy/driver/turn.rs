//! What a thread does while it holds the collector's lock: it asks the policy what is next, and does
//! that, until nothing is.

use super::survey::Surveyor;
use super::{Collector, Control, Turn};
use crate::collect::cycle::Pause;
use crate::collect::hooks::Event;
use crate::collect::plan::{Manner, Plan};
use crate::collect::record::{Phase, Record};
use crate::os::print::say;
use crate::os::sync::Relaxed;
use crate::os::{self};
use crate::policy::facts::{Action, Cycle, Effort, Facts, Obstacle, PauseKind, Progress};
use crate::policy::facts::{Request, Trigger};
use crate::policy::units::{Bytes, Nanos};
use std::time::Duration;

/// An allocation that the pool has refused, to be tried again. True if it succeeds.
pub(super) type Errand<'e> = &'e mut dyn FnMut() -> bool;

impl Turn {
    /// Runs `work` with the world stopped and collects nothing.
    pub fn inspect<T>(&mut self, work: impl FnOnce(&mut Pause) -> T) -> T {
        let runtime = &self.collector.runtime;
        runtime.marking.gate.close();
        let result = runtime.pause(self.me, self.sp, &mut Record::begin(), work);
        self.collector.reopen_gate();
        result
    }

    pub fn minor(&mut self) {
        self.collector.runtime.checker.iter().for_each(|checker| checker.insist());
        self.act(Trigger::Minor, &mut || false);
    }

    /// A major collection, and another if that one shows the heap to be fragmented.
    pub fn full(&mut self) {
        self.act(Trigger::Full, &mut || false);
    }

    /// Uses about `time` for work that would otherwise interrupt the program later. True if more
    /// is left.
    pub fn idle(&mut self, time: Duration) -> bool {
        if self.collector.tuning.disabled.get() > 0 {
            return false;
        }
        let time = Nanos(time.as_nanos().min(u64::MAX.into()) as u64);
        self.act(Trigger::IdleUntil(Nanos(os::now()) + time), &mut || false);
        self.control.model.has_work_for_idle_time(&self.collector.facts())
    }

    /// Does all that `trigger` calls for. Says whether `errand` has succeeded in one of the pauses.
    pub(super) fn act(&mut self, mut trigger: Trigger, errand: Errand) -> bool {
        let (collector, mut facts) = (self.collector, self.collector.facts());
        if self.control.model.concurrent_goal(&facts).is_some() {
            collector.background.start(collector);
        }
        let mut done = Progress::new(facts.now);
        while let Some(action) = self.control.decide(&facts, trigger, &done) {
            let was_in_cycle = facts.cycle != Cycle::Idle;
            match action {
                Action::Pause(request) => self.pause(request, || {
                    if trigger != Trigger::Relieved && errand() {
                        trigger = Trigger::Relieved;
                    }
                }),
                Action::WatchPages => _ = collector.heap().pages.enable(collector.heap()),
                Action::Mark { time, insist } => done.starved = self.assist(time, insist),
                Action::Sweep(time) => {
                    let deadline = facts.now + time;
                    while collector.runtime.sweep_slice() && Nanos(os::now()) < deadline {}
                }
                Action::EndSweep => self.end_sweep(),
                Action::EndCycle => collector.runtime.skip_steps(),
            }
            done.add(action);
            facts = collector.facts();
            let keep = self.control.model.worth_keeping(&facts).0;
            match action {
                Action::Pause(Request::Major(Effort::Routine)) => {
                    collector.heap().release_surplus(keep)
                }
                Action::Pause(Request::Major(_)) => collector.heap().pool.release_down_to(keep),
                _ if was_in_cycle && facts.cycle == Cycle::Idle => collector.release_soon(keep),
                Action::Pause(_) if facts.wishes.pause_goal.is_none() => {
                    collector.heap().release_surplus(keep)
                }
                _ => {}
            }
        }
        if !matches!(done.last, Some(Action::Pause(_))) {
            self.control.set_budget(collector, &facts);
        }
        self.control.model.observe_release(facts.now);
        self.explain_goal(&facts);
        trigger == Trigger::Relieved
    }

    /// The plan is made inside the pause, when nothing can change any more. So is the `errand` run,
    /// before other threads can take the room that was made for it.
    fn pause(&mut self, request: Request, errand: impl FnOnce()) {
        let (collector, runtime) = (self.collector, &self.collector.runtime);
        self.look_for_idle_processor();
        self.recruit();
        runtime.hooks.announce(Event::Start);
        let (control, mut record) = (&mut *self.control, Record::begin());
        runtime.marking.gate.close();
        runtime.pause(self.me, self.sp, &mut record, |pause| {
            if matches!(request, Request::Major(_) | Request::Cycle) {
                // The blocks' counts are not right until then.
                while runtime.sweep_slice() {}
            }
            if request == Request::Major(Effort::Squeeze) {
                collector.heap().pool.overdraw();
            }
            control.graph.refresh(collector.heap());
            let (plan, manner) = control.plan(collector, request);
            pause.collect(&plan, &manner, control.graph.has_partitions());
            // Once the threads run again, what they allocate would be taken for live.
            control.observe(collector, request, &plan, pause.record);
            if !control.model.is_thrashing() {
                errand();
            }
        });
        let stopped = record.pause;
        record.end_phase(Phase::Stop);
        (control.resuming, control.last_pause) =
            (Nanos(record.pause - stopped), Nanos(record.pause));
        self.collected = true;

        collector.reopen_gate();
        record.resident = collector.heap().pool.footprint().0;
        collector.counters.count(&mut record);
        if collector.settings.log {
            say!("{record}");
        }
        self.release_helpers();
        runtime.hooks.announce(Event::End);
        runtime.hooks.iter().for_each(|hooks| hooks.collected(&record));
    }

    /// Marks for about `time`. True if there was nothing to take.
    fn assist(&mut self, time: Nanos, insist: bool) -> bool {
        let (collector, marking) = (self.collector, &self.collector.runtime.marking);
        if insist {
            // A marker that has lost its processor keeps its grey objects from any helper.
            marking.gate.close();
            marking.gate.open();
        }
        // The critical section keeps a stop, or a fork, from finding it holding a lock.
        let critical = self.me.enter();
        // Precleaning takes longer than an assist should.
        let precleans = insist || !collector.background.is_running();
        let deadline = os::now().saturating_add(time.0);
        let mark = |inside| collector.runtime.mark_until(&inside, deadline, precleans);
        let marked = marking.gate.try_enter().map_or(0, mark);
        drop(critical);
        if insist {
            collector.reopen_gate();
        }
        self.control.model.observe_assist(Bytes(marked * os::WORD).to_trace());
        marked == 0 && (marking.is_busy() || !precleans)
    }

    fn end_sweep(&mut self) {
        let (collector, Control { model, graph, .. }) = (self.collector, &mut *self.control);
        // A sweeper may still be at its last blocks.
        collector.runtime.marking.gate.close();
        collector.runtime.go_on_compacting();
        let survey = Surveyor { heap: collector.heap(), graph, in_pause: false };
        model.observe_sweep(&collector.facts(), None, &survey);
        collector.reopen_gate();
    }

    /// Says once in the log what stands in the way of the pause goal.
    fn explain_goal(&mut self, facts: &Facts) {
        let Control { model, explained, .. } = &mut *self.control;
        let Some(budget) = model.pause_budget(facts).filter(|_| self.collector.settings.log) else {
            return;
        };
        let is_stopped = model.concurrent_goal(facts).is_none();
        let obstacle = if is_stopped { Some(Obstacle::Untyped) } else { budget.obstacle };
        let Some(obstacle) = obstacle.filter(|&it| !explained[it as usize]) else { return };
        explained[obstacle as usize] = true;
        let (micros, threads) = (model.rates.cost_of(obstacle).0 / 1000, facts.threads);
        let start = "the pause goal cannot be met: every pause spends";
        match obstacle {
            _ if is_stopped => say!(
                "the kernel does not report written pages (userfaultfd), so untyped objects are \
                 marked in a parallel stop"
            ),
            Obstacle::Threads => say!("{start} {micros} us on stopping {threads} threads"),
            Obstacle::Roots => say!("{start} {micros} us on roots: stacks, globals and ranges"),
            Obstacle::WholeObjects => say!("{start} {micros} us in trace callbacks"),
            Obstacle::Untyped => say!("{start} {micros} us on finding the written untyped objects"),
        }
    }
}

impl Control {
    fn decide(&self, facts: &Facts, trigger: Trigger, done: &Progress) -> Option<Action> {
        match &self.stress {
            Some(stress) => stress.decide(&self.model, facts, trigger, done),
            None => self.model.decide(facts, trigger, done),
        }
    }

    fn plan(&mut self, collector: &Collector, request: Request) -> (Plan, Manner) {
        let facts = collector.facts();
        let survey = Surveyor { heap: collector.heap(), graph: &self.graph, in_pause: true };
        let mut plan = self.model.plan(&facts, request, &survey);
        if let Some(stress) = &mut self.stress {
            plan = stress.plan(&facts, request, plan, &survey);
        }
        let manner = self.model.manner(&facts, &plan);
        (plan, self.stress.as_ref().map_or(manner, |stress| stress.manner(&facts, manner)))
    }

    fn observe(&mut self, collector: &Collector, request: Request, plan: &Plan, record: &Record) {
        collector.apply_limit();
        collector.age_regions();
        let (facts, outcome) = (collector.facts(), collector.outcome(record, self.resuming));
        let survey = Surveyor { heap: collector.heap(), graph: &self.graph, in_pause: true };
        self.model.observe(&facts, &outcome, plan, &survey);
        if matches!(outcome.kind, PauseKind::Major | PauseKind::Partition) {
            self.model.observe_sweep(&facts, Some(request), &survey);
        }
        self.set_budget(collector, &facts);
    }

    pub(super) fn set_budget(&self, collector: &Collector, facts: &Facts) {
        let (model, budget, counters) =
            (&self.model, &collector.world().budget, &collector.counters);
        let limits = match &self.stress {
            Some(stress) => stress.limits(model, facts),
            None => model.limits(facts),
        };
        budget.young.set(limits.young.0);
        budget.total.set(limits.pressure.0);
        budget.finalizers.set(limits.new_finalizers);
        budget.due_finalizers.set(limits.due_finalizers);
        budget.remembered.set(limits.remembered);
        budget.batch.set(limits.batch.0 / crate::heap::BLOCK);
        budget.born_old.set(limits.born_old.0);
        budget.slots_bulky.set(limits.slots_bulky);
        collector.background.ceiling.set(model.worth_keeping(facts).0);
        counters.live.set(model.live().0 as u64);
        counters.nursery.set(model.nursery_size(facts).0 as u64);
        counters.thrashing.set(model.is_thrashing());
    }
}
