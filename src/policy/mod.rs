//! When to collect, and what to condemn.
//!
//! An allocating thread that has spent the budget comes to [`Collector::allocate`], which takes the
//! collector's lock, asks the policies for a plan, runs it, and sets the next budget.

mod background;
mod compaction;
mod generations;
mod pacing;
mod partitions;
mod private;
mod sizing;
pub mod stats;

use crate::collect::Runtime;
use crate::collect::cycle::{Pause, Plan};
use crate::collect::hooks::Event;
use crate::collect::record::{Kind, Phase, Record};
use crate::heap::Heap;
use crate::heap::layout::MAX_SIZE;
use crate::mutator::thread::{Critical, Me};
use crate::mutator::{Need, Spend, World};
use crate::os::print::say;
use crate::os::sync::{Guard, Mutex, Relaxed};
use crate::os::{self, Addr, cpu, limits, meta};
use crate::settings::{MAX_THREADS, Settings};
use compaction::Effort;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

/// What the interfaces may change while the program runs. [`Collector::retune`] applies it at once.
#[derive(Default)]
pub struct Tuning {
    /// Automatic collections are held off while this is above zero.
    pub disabled: AtomicUsize,
    /// A bound on the collector's resident memory; zero for none.
    pub max_heap: AtomicUsize,
    /// No major collection is due until this much is in use.
    pub min_heap: AtomicUsize,
    /// Scales the room between major collections; in hundredths.
    pub growth: AtomicUsize,
    /// The goal for a pause; zero for none.
    pub pause_ns: AtomicU64,
    /// Zero for as many as there are processors.
    pub workers: AtomicUsize,
}

/// The state of the policies, under the collector's lock.
#[derive(Default)]
pub struct Control {
    sizing: sizing::Sizing,
    generations: generations::Generations,
    compaction: compaction::Compaction,
    partitions: partitions::Partitions,
    pacing: pacing::Pacing,
    /// Collections to go before helpers that the system refused are asked for again.
    until_recruiting: usize,
}

pub struct Collector {
    pub runtime: Runtime,
    pub settings: Settings,
    pub tuning: Tuning,
    pub counters: stats::Counters,
    background: background::Background,
    control: Mutex<Control>,
}

/// The collector's lock, held by a thread that has saved its registers.
pub struct Turn {
    collector: &'static Collector,
    control: Guard<'static, Control>,
    me: Me,
    sp: Addr,
    collected: bool,
}

impl Collector {
    /// `None` if there is no address space for a heap. Calls no `malloc`.
    pub fn new(settings: Settings) -> Option<&'static Collector> {
        meta::region();
        if settings.check {
            meta::keep_freed_pages();
        }
        let wanted =
            (4 * limits::physical_memory()).max(2 * settings.max_heap.unwrap_or(0).min(1 << 43));
        let share = if settings.check { 3 } else { 6 };
        let heap = Heap::new(
            wanted.min(1 << 44).min(limits::free_address_space() / 10 * share),
            settings.stress,
        )?;
        let collector: &Collector = meta::leak(Collector {
            runtime: Runtime::new(meta::leak(World::new(heap, settings.check))),
            settings,
            tuning: Tuning::default(),
            counters: Default::default(),
            background: Default::default(),
            control: Mutex::default(),
        });
        // The rest of the process needs some of a control group's memory too.
        let allowed = || {
            limits::cgroup_memory()
                .map(|limit| (limit / 5 * 4).saturating_sub(8 << 20).max(limit / 4))
        };
        let tuning = &collector.tuning;
        tuning.max_heap.set(settings.max_heap.or_else(allowed).unwrap_or(0));
        tuning.growth.set(100);
        tuning.pause_ns.set(settings.pause.map_or(0, |goal| goal.as_nanos() as u64));
        tuning.workers.set(settings.threads.unwrap_or(0));
        collector.retune();
        Some(collector)
    }

    #[inline(always)]
    pub fn world(&self) -> &'static World {
        self.runtime.world
    }

    #[inline(always)]
    pub fn heap(&self) -> &'static Heap {
        self.runtime.heap()
    }

    /// Applies the tuning now, or at the next collection if one is running.
    pub fn retune(&self) {
        if let Some(mut control) = self.control.try_lock() {
            control.sizing.set_goal(self);
            control.set_budget(self);
        }
    }

    /// Follows a fall in the memory that is held outside the heap.
    pub fn note_released(&self) {
        if self.control.try_lock().is_some_and(|mut control| control.sizing.discount_released(self))
        {
            self.retune();
        }
    }

    /// The collector's lock. No collection begins while it is held.
    pub fn lock(&self) -> Guard<'_, Control> {
        self.control.lock()
    }

    /// Takes up again a lock whose guard was forgotten.
    ///
    /// # Safety
    /// The caller holds the lock, and no guard for it exists.
    pub unsafe fn assume_locked(&self) -> Guard<'_, Control> {
        // SAFETY: the caller's promise.
        unsafe { self.control.assume_locked() }
    }

    /// Runs `work` with the lock. With `patience`, gives up if that takes longer to get.
    #[inline(always)]
    pub fn take_turn<T>(
        &'static self,
        me: Me,
        patience: Option<Duration>,
        work: impl FnOnce(&mut Turn) -> T,
    ) -> Option<T> {
        let result = cpu::with_registers_spilled(|sp| {
            os::keeping_errno(|| {
                // Callbacks and reads of /proc pass cancellation points with the world stopped.
                let _uncancellable = os::thread::Uncancellable::begin();
                let control = patience
                    .map_or_else(|| Some(self.lock()), |time| self.control.lock_within(time))?;
                let mut turn = Turn { collector: self, control, me, sp, collected: false };
                Some((work(&mut turn), turn.collected))
            })
        });
        let (result, collected) = result?;
        if collected {
            cpu::clear_dead_frames();
            os::keeping_errno(|| self.runtime.hooks.iter().for_each(|hooks| hooks.released()));
        }
        Some(result)
    }

    /// Tries `attempt`, an allocation of `size` bytes, and makes room until it succeeds or there is
    /// no more to be made.
    #[inline(always)]
    pub fn allocate<T>(
        &'static self,
        me: Me,
        size: usize,
        attempt: impl Fn(&mut Critical, Spend) -> Result<T, Need>,
    ) -> Option<T> {
        let (mut spend, mut tries) = (Spend::WithinBudget, 0);
        loop {
            let outcome = attempt(&mut me.enter(), spend);
            match outcome {
                Ok(allocated) => return Some(allocated),
                Err(need) if self.make_room(me, need, size, &mut tries) => {
                    spend = Spend::Regardless
                }
                Err(_) => return None,
            }
        }
    }

    /// Whether an object of `size` bytes could exist at all.
    #[inline]
    pub fn could_hold(&self, size: usize) -> bool {
        size <= MAX_SIZE && size <= self.heap().pool.allowance()
    }

    #[cold]
    #[inline(never)]
    fn make_room(&'static self, me: Me, need: Need, size: usize, tries: &mut usize) -> bool {
        match need {
            Need::Budget => self.poll(me, size),
            Need::PrivateCollection => self.collect_privately(me),
            Need::PrivateNursery => self.resume_private_nursery(me),
            Need::Memory if !self.may_collect() => return false,
            Need::Memory => {
                *tries += 1;
                return self.take_turn(me, None, |turn| turn.relieve(*tries)) == Some(true);
            }
        }
        true
    }

    fn may_collect(&self) -> bool {
        self.tuning.disabled.get() == 0
            && self.runtime.hooks.iter().all(|hooks| hooks.may_collect())
    }

    /// Does whatever is due before `size` more bytes are allocated.
    #[inline(never)]
    pub fn poll(&'static self, me: Me, size: usize) {
        // The wait is bounded: the lock's holder may need the loader's lock, which this thread may have.
        if self.world().is_over_budget(size) && self.may_collect() {
            self.take_turn(me, Some(Duration::from_millis(20)), |turn| {
                // Collections may have been held off during the wait.
                if self.world().is_over_budget(size) && self.may_collect() {
                    turn.do_what_is_due(size);
                }
            });
        }
    }

    /// For a thread whose remembered set has grown too long.
    #[cold]
    pub fn forget_remembered(&'static self, me: Me) {
        if self.may_collect() {
            self.take_turn(me, Some(Duration::ZERO), Turn::minor);
        }
    }

    /// A full collection, which also compacts and gives memory back.
    #[inline(always)]
    pub fn collect(&'static self, me: Me) {
        self.take_turn(me, None, Turn::full);
    }

    /// Locks the collector, and keeps the other threads out of it, until [`Collector::after_fork`].
    pub fn before_fork(&'static self, me: Me) {
        std::mem::forget(self.lock());
        self.runtime.marking.gate.close();
        os::loader::before_fork();
        cpu::with_registers_spilled(|sp| self.world().stop(me, sp).begin_fork());
    }

    pub fn after_fork(&'static self, me: Me, in_child: bool) {
        // SAFETY: `before_fork` left it locked.
        let _control = unsafe { self.assume_locked() };
        os::loader::after_fork(in_child);
        self.world().end_fork(me, in_child);
        if in_child {
            self.runtime.gang.forget_helpers();
            self.background.forget();
        }
        self.reopen_gate();
    }

    fn workers(&self) -> usize {
        if self.tuning.workers.get() == 0 {
            self.tuning.workers.set(limits::processors().min(64));
        }
        self.tuning.workers.get().min(MAX_THREADS)
    }
}

impl Control {
    fn set_budget(&mut self, collector: &Collector) {
        self.sizing.set_budget(collector);
        self.pacing.adjust_budget(collector, &self.sizing);
    }
}

impl Turn {
    fn heap(&self) -> &'static Heap {
        self.collector.heap()
    }

    /// Runs `work` with the world stopped and collects nothing.
    pub fn inspect<T>(&mut self, work: impl FnOnce(&mut Pause) -> T) -> T {
        let runtime = &self.collector.runtime;
        runtime.marking.gate.close();
        let result = runtime.pause(self.me, self.sp, &mut Record::begin(), work);
        self.collector.reopen_gate();
        result
    }

    /// One pause. The plan is made inside it, when nothing can change any more.
    fn run(&mut self, make_plan: impl FnOnce(&mut Control, &mut Pause) -> Plan) -> Record {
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
        });
        record.end_phase(Phase::Stop);
        self.collected = true;
        control.generations.observe(collector, &record, &control.sizing);
        control.sizing.observe(collector, &record);
        control.pacing.observe(collector, &record, &control.sizing);
        control.set_budget(collector);
        collector.reopen_gate();
        record.resident = collector.heap().pool.footprint().0;
        collector.counters.count(&mut record, control.sizing.live, control.sizing.nursery);
        if collector.settings.log {
            say!("{record}");
        }
        runtime.hooks.announce(Event::End);
        runtime.hooks.iter().for_each(|hooks| hooks.collected(&record));
        record
    }

    /// Starts helpers once they are wanted, so that a small program never pays for them.
    fn recruit(&mut self) {
        let (gang, control) = (&self.collector.runtime.gang, &mut *self.control);
        let wanted = gang.is_short_handed()
            || gang.workers() == 1 && self.collector.heap().usage.total() > 16 << 20;
        control.until_recruiting = control.until_recruiting.saturating_sub(1);
        if wanted && control.until_recruiting == 0 {
            gang.grow(self.collector.workers());
            control.until_recruiting =
                if gang.workers() < self.collector.workers() { 64 } else { 0 };
        }
    }

    pub fn minor(&mut self) {
        self.run(|control, _| control.sizing.plan(Kind::Minor));
    }

    fn major(&mut self, effort: Effort) {
        let collector = self.collector;
        self.run(|control, pause| {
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
        if effort != Effort::Compact && compaction::starves_nursery(self.heap()) {
            self.major(Effort::Compact);
        }
        self.collector.heap().pool.release_down_to(self.control.sizing.worth_keeping());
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

    fn do_what_is_due(&mut self, size: usize) {
        if self.pace(size) {
            return;
        }
        match self.control.generations.minor_will_do(self.collector, &self.control.sizing, size) {
            true => self.minor(),
            false => self.major(Effort::Routine),
        }
    }

    /// The pool has refused an allocation for the `tries`th time. False if it is to fail.
    fn relieve(&mut self, tries: usize) -> bool {
        match tries {
            1 if self.heap().usage.young.get() > self.heap().pool.limit() / 32 => self.minor(),
            1 => {}
            2 => self.major(Effort::Asked),
            3..=6 if compaction::can_gain(self.heap()) => self.major(Effort::Compact),
            _ => return false,
        }
        tries != 2 || !self.control.sizing.is_thrashing(self.collector.heap())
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
