//! What a thread can do while it holds the collector's lock: each kind of collection, from its plan
//! to the next budget.

use super::compaction::{self, Effort};
use super::{Control, Turn};
use crate::collect::cycle::{Pause, Plan};
use crate::collect::hooks::Event;
use crate::collect::record::{Kind, Phase, Record};
use crate::heap::SMALL;
use crate::os::print::say;
use crate::os::sync::Relaxed;
use crate::os::{self};
use std::time::Duration;

const SQUEEZES: usize = 8;
/// A helper that is started for one collection must have this many nanoseconds of it to shorten.
const PAUSE_PER_HELPER: usize = 500_000;

impl Turn {
    /// Runs `work` with the world stopped and collects nothing.
    pub fn inspect<T>(&mut self, work: impl FnOnce(&mut Pause) -> T) -> T {
        let runtime = &self.collector.runtime;
        runtime.marking.gate.close();
        let result = runtime.pause(self.me, self.sp, &mut Record::begin(), work);
        self.collector.reopen_gate();
        result
    }

    /// One pause. The plan is made inside it, when nothing can change any more.
    pub(super) fn run(
        &mut self,
        make_plan: impl FnOnce(&mut Control, &mut Pause) -> Plan,
    ) -> Record {
        let (collector, runtime) = (self.collector, &self.collector.runtime);
        self.recruit();
        runtime.hooks.announce(Event::Start);
        let (control, mut record) = (&mut *self.control, Record::begin());
        runtime.marking.gate.close();
        runtime.pause(self.me, self.sp, &mut record, |pause| {
            let partitioned = control.partitions.refresh(collector.heap());
            let plan = make_plan(control, pause);
            let watch_pages = control.generations.watch_pages(collector, plan.kind);
            let hole_allowance = control.sizing.hole_allowance(collector.heap());
            let plan = Plan { partitioned, watch_pages, hole_allowance, ..plan };
            pause.collect(&plan);
            control.compaction.observe(collector.heap(), &plan);
            control.partitions.observe(collector.heap(), pause.record);
            // Once the threads run again, what they allocate would be taken for live.
            control.generations.observe(collector, pause.record, &control.sizing);
            control.sizing.observe(collector, pause.record);
            control.pacing.observe(collector, pause.record, &control.sizing);
            control.set_budget(collector);
        });
        record.end_phase(Phase::Stop);
        self.collected = true;

        collector.reopen_gate();
        record.resident = collector.heap().pool.footprint().0;
        collector.counters.count(&mut record, control.sizing.live, control.sizing.nursery);
        if collector.settings.log {
            say!("{record}");
        }
        self.control.last_pause = record.pause as usize;
        if runtime.gang.workers() > 1 && !self.helpers_may_stay() && os::crew::dismiss() {
            os::crew::recall();
            runtime.gang.expect_work();
        }
        runtime.hooks.announce(Event::End);
        runtime.hooks.iter().for_each(|hooks| hooks.collected(&record));
        record
    }

    /// Whether helpers may stay between collections. A program with one thread must be able to
    /// make calls that need it alone, and only the wrappers can send them away for those.
    fn helpers_may_stay(&self) -> bool {
        os::thread::wrappers_are_in_the_way()
            || self.collector.world().thread_count() > 1
            || self.collector.background.is_running()
    }

    /// Starts helpers once they are wanted, so that a small program never pays for them.
    fn recruit(&mut self) {
        let workers = || match self.helpers_may_stay() {
            true => self.collector.workers(),
            false => self.collector.workers().min(1 + self.control.last_pause / PAUSE_PER_HELPER),
        };
        let gang = &self.collector.runtime.gang;
        let wanted = gang.is_short_handed()
            || gang.workers() == 1 && self.collector.heap().usage.total() > 16 << 20;
        if wanted && self.control.until_recruiting <= 1 {
            self.control.until_recruiting = if gang.grow(workers()) { 0 } else { 64 };
        } else {
            self.control.until_recruiting = self.control.until_recruiting.saturating_sub(1);
        }
    }

    pub fn minor(&mut self) {
        self.run(|control, _| control.sizing.plan(Kind::Minor));
    }

    fn major(&mut self, effort: Effort) {
        let collector = self.collector;
        let record = self.run(|control, pause| {
            pause.abandon_cycle();
            let partitions = (effort == Effort::Routine)
                .then(|| control.partitions.choose(collector.heap(), &control.sizing));
            let (kind, partitions) = partitions
                .flatten()
                .map_or((Kind::Major, u64::MAX), |some| (Kind::Partition, some));
            let mut plan = Plan { partitions, ..control.sizing.plan(kind) };
            control.compaction.choose(collector, effort, &mut plan);
            plan
        });
        // What has stayed in place, and not for a pin, has found no hole.
        let stuck = record.kept > record.copied + record.pins * SMALL;
        match effort {
            _ if !compaction::starves_nursery(self.heap()) => {}
            Effort::Routine | Effort::Asked => self.major(Effort::Compact),
            Effort::Compact if stuck => self.squeeze(),
            Effort::Compact | Effort::Squeeze => {}
        }
        self.heap().release_surplus(self.control.sizing.worth_keeping());
    }

    /// A major collection, and another if that one shows the heap to be fragmented.
    pub fn full(&mut self) {
        self.major(Effort::Asked);
        if compaction::is_fragmented(self.heap()) {
            self.major(Effort::Compact);
        }
        self.control.sizing.forget_past(self.collector);
        self.control.set_budget(self.collector);
        self.heap().pool.release_down_to(self.control.sizing.worth_keeping());
    }

    pub(super) fn do_what_is_due(&mut self, size: usize) {
        if self.pace(size) {
            return;
        }
        match self.control.generations.minor_will_do(self.collector, &self.control.sizing, size) {
            true => self.minor(),
            false => return self.major(Effort::Routine),
        }
        self.heap().release_surplus(self.control.sizing.worth_keeping());
    }

    /// Each round has the blocks that the one before it won, so a few win much.
    fn squeeze(&mut self) {
        let pool = &self.heap().pool;
        for _ in 0..SQUEEZES {
            let before = pool.used();
            self.major(Effort::Squeeze);
            pool.release_down_to(pool.limit());
            if pool.used() + pool.limit() / 1024 >= before {
                return;
            }
        }
    }

    /// The pool has refused an allocation for the `tries`th time. False if it is to fail.
    pub(super) fn relieve(&mut self, tries: usize) -> bool {
        match tries {
            1 if self.heap().usage.young.get() > self.heap().pool.limit() / 32 => self.minor(),
            1 => {}
            2 => self.major(Effort::Asked),
            3..=6 if compaction::can_gain(self.heap()) => self.major(Effort::Compact),
            _ => return false,
        }
        let thrashing = tries == 2 && self.control.sizing.is_thrashing(self.collector.heap());
        self.collector.counters.thrashing.set(thrashing);
        !thrashing
    }

    /// Uses about `time` for work that would otherwise interrupt the program later. True if more
    /// is left.
    pub fn idle(&mut self, time: Duration) -> bool {
        let deadline = os::now().saturating_add(time.as_nanos().min(u64::MAX.into()) as u64);
        if self.collector.tuning.disabled.get() > 0 {
            return false;
        }
        let young = self.heap().usage.young.get();
        if young > self.control.sizing.survivors + self.control.sizing.nursery / 4
            && !time.is_zero()
        {
            self.minor();
        }
        if let Some(more) = self.pace_idly(deadline) {
            return more;
        }
        let sizing = &self.control.sizing;
        let major_is_near = sizing.growth(self.collector) > sizing.headroom() / 2;
        if major_is_near && sizing.major_ns <= deadline.saturating_sub(os::now()) {
            self.major(Effort::Routine);
            return false;
        }
        major_is_near
    }
}
