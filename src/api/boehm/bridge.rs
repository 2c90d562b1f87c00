//! Reaching the collector: its lock, its tuning, and its objects as Boehm's interface sees them.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::settings::{self, GC_dont_expand, GC_free_space_divisor, is_on};
use crate::api::enter;
use crate::heap::Heap;
use crate::heap::classes::GRANULE;
use crate::heap::find::Found;
use crate::heap::kinds::KindId;
use crate::mutator::World;
use crate::mutator::thread::Me;
use crate::os::print::say;
use crate::os::sync::Relaxed;
use crate::os::{Addr, space};

/// Unlike [`me`], it does not make an unknown thread known, so a mark procedure may call it.
pub(super) use crate::api::collector;

#[inline]
pub fn me() -> Me {
    enter().1
}

#[inline]
pub fn world() -> &'static World {
    collector().world()
}

#[inline]
pub fn heap() -> &'static Heap {
    collector().heap()
}

/// What the heap may ever grow over. Other mappings may lie there too.
pub fn heap_bounds() -> Range<usize> {
    let memory = heap().tables.memory;
    memory.start().0..memory.end().0
}

/// Runs `work`, which changes the collector's tables, where the thread cannot be stopped.
#[inline]
pub fn critically<T>(work: impl FnOnce() -> T) -> T {
    let _critical = me().enter();
    work()
}

#[inline]
pub fn with_lock<T>(work: impl FnOnce() -> T) -> T {
    let _control = enter().0.lock();
    work()
}

pub fn lock() {
    std::mem::forget(enter().0.lock());
}

/// # Safety
/// The caller has called [`lock`].
pub unsafe fn unlock() {
    // SAFETY: the caller's promise.
    drop(unsafe { collector().assume_locked() });
}

/// The object that `address` points into.
#[inline]
pub fn find(address: usize) -> Option<Found> {
    heap().find(Addr(address))
}

/// `alignment` is a power of two.
#[inline]
pub fn allocate(kind: KindId, size: usize, alignment: usize) -> Option<usize> {
    let (collector, me) = enter();
    collector.could_hold(size.max(alignment)).then_some(())?;
    let object = collector.allocate(me, size, |critical, spend| {
        critical.allocate(kind, size, alignment.max(GRANULE), spend)
    });
    object.ok().inspect(|&object| crate::api::profile::note(me, object)).map(|object| object.0)
}

/// The limit that the collector had found for itself.
static OWN_LIMIT: AtomicUsize = AtomicUsize::new(0);

pub fn connect() {
    let collector = enter().0;
    OWN_LIMIT.set(collector.tuning.max_heap.get());
    if collector.settings.threads.is_none() && settings::MARKERS.get() != 0 {
        collector.tuning.workers.set(settings::MARKERS.get());
    }
    if is_on(&settings::PAGES_EXECUTABLE)
        && !space::make_executable(collector.heap().tables.mapped_regions())
    {
        say!("GC_set_pages_executable: the system forbids executable memory");
    }
    collector.runtime.hooks.add(&super::events::Boehm);
}

/// Turns Boehm's settings into the collector's tuning. A `PINFOLD_` setting wins.
pub fn configure() {
    let (collector, tuning) = (collector(), &collector().tuning);
    let mut changed = false;
    let mut set =
        |knob: &AtomicUsize, value| changed |= knob.swap(value, Ordering::Relaxed) != value;
    if collector.settings.max_heap.is_none() {
        let limits = [OWN_LIMIT.get(), settings::MAX_HEAP.get()].into_iter();
        set(&tuning.max_heap, limits.filter(|&limit| limit > 0).min().unwrap_or(0));
    }
    let between_collections = match settings::MIN_BYTES_ALLOCATED.get() {
        ..=1 => 0,
        bytes => bytes.saturating_add(collector.counters.live.get() as usize),
    };
    set(&tuning.min_heap, settings::MIN_HEAP.get().max(between_collections));
    // Part of the collector's room is fixed, so more than Boehm's default is granted by half.
    let growth = 100 * settings::DEFAULT_DIVISOR / GC_free_space_divisor.get().clamp(1, 30);
    let growth = growth.min((growth + 100) / 2);
    set(&tuning.growth, if is_on(&GC_dont_expand) { growth.min(25) } else { growth });
    let ignores = settings::BYTES_PER_FINALIZER.get() == 0;
    changed |= tuning.ignores_finalizers.swap(ignores, Ordering::Relaxed) != ignores;
    if let (None, Some(goal)) = (collector.settings.pause, settings::pause_goal_nanoseconds()) {
        changed |= tuning.pause_ns.swap(goal, Ordering::Relaxed) != goal;
    }
    if changed {
        collector.retune();
    }
}
