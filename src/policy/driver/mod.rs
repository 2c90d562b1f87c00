//! The one part of the policy that touches the collector.
//!
//! An allocating thread that has spent the budget comes to [`Collector::allocate`], which takes the
//! collector's lock, does what the policy decides, and sets the next budget.

mod adoption;
mod allocation;
mod background;
mod backlog;
mod counting;
mod helpers;
mod pager;
mod private;
mod regions;
pub mod stats;
mod survey;
mod turn;

use super::facts::{Obstacle, Trigger};
use super::model::Model;
use super::stress::Stress;
use super::units::{Bytes, Nanos};
use crate::collect::Runtime;
use crate::collect::type_graph::TypeGraph;
use crate::heap::Heap;
use crate::mutator::World;
use crate::mutator::fork::{Forking, Outer};
use crate::mutator::thread::Me;
use crate::os::cpu::OwnFloats;
use crate::os::sync::{Guard, Mutex, Relaxed};
use crate::os::{self, Addr, cpu, limits, meta};
use crate::settings::{MAX_THREADS, Settings};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

/// How long an allocation waits for the lock before it overdraws the budget instead. The lock's
/// holder may need the loader's lock, which the allocating thread may have.
const PATIENCE: Duration = Duration::from_millis(20);

/// What the interfaces may change while the program runs. [`Collector::retune`] applies it at once.
#[derive(Default)]
pub struct Tuning {
    /// Automatic collections are held off while this is above zero.
    pub disabled: AtomicUsize,
    /// A bound on the collector's resident memory; zero for none.
    pub max_heap: AtomicUsize,
    /// If not zero, it takes the place of `max_heap`.
    chosen_limit: AtomicUsize,
    /// No major collection is due until this much is in use.
    pub min_heap: AtomicUsize,
    /// Scales the room between major collections; in hundredths.
    pub growth: AtomicUsize,
    /// The goal for a pause; zero for none.
    pub pause_ns: AtomicU64,
    /// Zero for as many as there are processors.
    pub workers: AtomicUsize,
    /// Finalizable objects bring no collection closer.
    pub ignores_finalizers: AtomicBool,
}

/// What the collector's lock guards.
#[derive(Default)]
pub struct Control {
    model: Model,
    stress: Option<Stress>,
    graph: TypeGraph,
    until_recruiting: usize,
    pager: pager::Pager,
    /// How long the last pause was, and how much of that went on letting the threads go.
    last_pause: Nanos,
    resuming: Nanos,
    /// Those that the log has named.
    explained: [bool; Obstacle::ALL.len()],
}

pub struct Collector {
    pub runtime: Runtime,
    pub settings: Settings,
    pub tuning: Tuning,
    pub counters: stats::Counters,
    background: background::Background,
    backlog: backlog::Backlog,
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
    pub fn new(mut settings: Settings) -> Option<&'static Collector> {
        settings.stress |= settings.stress_every.is_some();
        if settings.check {
            meta::keep_freed_pages();
        }
        let wanted =
            (4 * limits::physical_memory()).max(2 * settings.max_heap.unwrap_or(0).min(1 << 43));
        let mut heap = Heap::new(wanted.min(1 << 44), settings.stress, settings.check)?;
        heap.sample_every = settings.sample_every();
        heap.watches_frees.set(heap.poison || heap.sample_every != 0);
        let collector: &Collector = meta::leak(Collector {
            runtime: Runtime::new(meta::leak(World::new(heap, settings.check))),
            settings,
            tuning: Tuning::default(),
            counters: Default::default(),
            background: Default::default(),
            backlog: Default::default(),
            control: Mutex::default(),
        });
        if settings.stress {
            collector
                .control
                .lock()
                .stress
                .insert(Stress::new(&settings))
                .ration(collector.world());
        }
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

    /// Applies the tuning and the charged memory now, or at the next collection if one is running.
    pub fn retune(&self) {
        if let Some(mut control) = self.control.try_lock() {
            self.apply_limit();
            OwnFloats::during(|| {
                let facts = self.facts();
                control.model.retune(&facts);
                control.set_budget(self, &facts);
            });
        }
    }

    /// Follows a fall in the memory that is held outside the heap.
    pub fn note_released(&self) {
        let charged = Bytes(self.heap().usage.external());
        if self.control.try_lock().is_some_and(|control| control.model.charged() > charged) {
            self.retune();
        }
    }

    /// What the heap's limit is once the program has `chosen` this one; zero leaves it to the tuning.
    pub fn limit_given(&self, chosen: usize) -> usize {
        [chosen, self.tuning.max_heap.get()]
            .into_iter()
            .find(|&most| most > 0)
            .unwrap_or(usize::MAX)
    }

    /// The limit holds at once, even while a collection is running.
    pub fn choose_limit(&self, bytes: usize) {
        self.tuning.chosen_limit.set(bytes);
        self.apply_limit();
        self.retune();
    }

    fn apply_limit(&self) {
        self.heap().pool.set_footprint_limit(self.limit_given(self.tuning.chosen_limit.get()));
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

    /// Runs `work` with the lock. With `patience`, gives up if that takes longer to get. A
    /// collection's callback, whose thread has the lock, gets no turn.
    #[inline(always)]
    pub fn take_turn<T>(
        &'static self,
        me: Me,
        patience: Option<Duration>,
        work: impl FnOnce(&mut Turn) -> T,
    ) -> Option<T> {
        if me.calling_back.get() {
            return None;
        }
        let result = cpu::with_registers_spilled(|sp| {
            os::keeping_errno(|| {
                // Callbacks and reads of /proc pass cancellation points with the world stopped.
                let _uncancellable = os::thread::Uncancellable::begin();
                let control = patience
                    .map_or_else(|| Some(self.lock()), |time| self.control.lock_within(time))?;
                let mut turn = Turn { collector: self, control, me, sp, collected: false };
                Some((OwnFloats::during(|| work(&mut turn)), turn.collected))
            })
        });
        let (result, collected) = result?;
        if collected {
            me.wipe_deep();
            os::keeping_errno(|| self.runtime.hooks.iter().for_each(|hooks| hooks.released()));
        }
        Some(result)
    }

    /// Whether a collection that nobody asked for may begin.
    pub fn may_collect(&self) -> bool {
        self.tuning.disabled.get() == 0
            && self.runtime.hooks.iter().all(|hooks| hooks.may_collect())
    }

    /// Does whatever is due before `size` more bytes are allocated.
    #[inline(never)]
    pub fn poll(&'static self, me: Me, size: usize) {
        if self.world().is_over_budget(size) && self.may_collect() {
            self.take_turn(me, Some(PATIENCE), |turn| {
                // Collections may have been held off during the wait.
                if self.world().is_over_budget(size) && self.may_collect() {
                    turn.act(Trigger::Allocation(Bytes(size)), &mut || false);
                }
            });
        }
    }

    /// For a thread whose remembered set has grown too long.
    #[cold]
    pub fn forget_remembered(&'static self, me: Me) {
        if self.may_collect() {
            self.take_turn(me, Some(Duration::ZERO), |it| it.act(Trigger::Minor, &mut || false));
        }
    }

    /// A collection that the program has asked for, unless it has forbidden all of them.
    #[inline(always)]
    pub fn collect(&'static self, me: Me, collect: fn(&mut Turn)) {
        self.take_turn(me, None, |turn| self.allows_collection().then(|| collect(turn)));
    }

    fn allows_collection(&self) -> bool {
        !self.runtime.hooks.iter().any(|hooks| hooks.forbids_collection())
    }

    /// Locks the collector, and keeps the other threads out of it, until the `fork` has ended.
    pub fn begin_fork(&'static self) -> Forking {
        self.world().begin_fork(self)
    }

    /// A forked child has none of the collector's threads.
    pub fn forget_threads(&self) {
        self.runtime.gang.forget_helpers();
        self.background.forget();
        self.world().samples.forget_allocations();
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
