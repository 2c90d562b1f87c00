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
mod turn;

use crate::collect::Runtime;
use crate::heap::Heap;
use crate::heap::layout::MAX_SIZE;
use crate::mutator::fork::{Forking, Outer};
use crate::mutator::thread::{Critical, Me};
use crate::mutator::{Need, Spend, World};
use crate::os::sync::{Guard, Mutex, Relaxed};
use crate::os::{self, Addr, cpu, limits, meta};
use crate::settings::{MAX_THREADS, Settings};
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
    last_pause: usize,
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
        if settings.check {
            meta::keep_freed_pages();
        }
        let wanted =
            (4 * limits::physical_memory()).max(2 * settings.max_heap.unwrap_or(0).min(1 << 43));
        let heap = Heap::new(wanted.min(1 << 44), settings.stress, settings.check)?;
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
        self.world().wait_for(&self.control)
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
            me.wipe_deep();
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
            let need = match me.try_allocating(|critical| attempt(critical, spend)) {
                Ok(allocated) => return Some(allocated),
                Err(need) => need,
            };
            os::stale::wipe_shallow();
            self.make_room(me, need, size, &mut tries).then_some(())?;
            spend = Spend::Regardless;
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
        // The wait is bounded: the lock's holder may need the loader's lock, which this thread may
        // have.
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

    /// Locks the collector, and keeps the other threads out of it, until the `fork` has ended.
    pub fn begin_fork(&'static self) -> Forking {
        self.world().begin_fork(self)
    }

    /// A forked child has none of the collector's threads.
    pub fn forget_threads(&self) {
        self.runtime.gang.forget_helpers();
        self.background.forget();
    }

    fn workers(&self) -> usize {
        if self.tuning.workers.get() == 0 {
            self.tuning.workers.set(limits::processors().min(64));
        }
        self.tuning.workers.get().min(MAX_THREADS)
    }
}

const _: () = assert!(MAX_THREADS <= crate::collect::gang::MOST_WORKERS);

impl Outer for Collector {
    fn hold(&self, patience: Duration) -> bool {
        let held = self.control.lock_within(patience).map(std::mem::forget).is_some();
        if held {
            self.runtime.marking.gate.close();
        }
        held
    }

    fn release(&self) {
        // SAFETY: `hold` left it locked.
        let _control = unsafe { self.assume_locked() };
        self.reopen_gate();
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
}
