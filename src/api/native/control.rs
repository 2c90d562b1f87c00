//! Collecting, pacing, and asking the collector about itself.

use super::fill_sized;
use crate::api::{collecting, enter, fail};
use crate::collect::plan::PauseKind;
use crate::os::local::{self, Local};
use crate::os::sync::{Counter, Relaxed};
use crate::policy::{Collector, Turn};
use std::ffi::{c_char, c_int};
use std::mem::offset_of;
use std::sync::atomic::Ordering;
use std::time::Duration;

/// Totals since the process began, and sizes now.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct gc_stats {
    /// `sizeof(gc_stats)`
    pub struct_size: usize,
    /// Pauses of any kind. Private collections are none.
    pub collections: u64,
    pub minor_collections: u64,
    /// Of everything, in one pause.
    pub major_collections: u64,
    pub private_collections: u64,
    pub partition_collections: u64,
    pub concurrent_cycles: u64,
    pub compaction_steps: u64,
    /// Counted as threads take blocks, so a little ahead of what they have used.
    pub allocated_bytes: u64,
    pub copied_bytes: u64,
    /// Of the copied bytes, those that went to the old generation.
    pub promoted_bytes: u64,
    /// Made shared where they lay in a private nursery.
    pub published_bytes: u64,
    /// Summed over all collections.
    pub pinned_objects: u64,
    /// As the last collection of the old generation found, with the records of the fibers.
    pub live_bytes: u64,
    /// In blocks that are not free.
    pub used_bytes: u64,
    /// The heap and the collector's tables, as the kernel counts them.
    pub resident_bytes: u64,
    pub peak_resident_bytes: u64,
    /// Holes between old tagged objects.
    pub fragmented_bytes: u64,
    pub nursery_bytes: u64,
    /// The most that `used_bytes` may be.
    pub limit_bytes: u64,
    pub total_pause_ns: u64,
    pub longest_pause_ns: u64,
    /// In major and partition collections.
    pub old_pause_ns: u64,
    /// The program's threads that the collector knows.
    pub threads: u64,
    /// Threads that a collection can use, the collecting one included.
    pub workers: u64,
}

/// Where the words that the inline paths use lie, as offsets from the thread pointer: `%fs` or
/// `tpidr_el0`. They are the same in every thread, for the life of the process.
#[repr(C)]
pub struct gc_fast_paths {
    /// `sizeof(gc_fast_paths)`
    pub struct_size: usize,
    pub cursor: isize,
    pub limit: isize,
    pub window_start: isize,
    pub window_size: isize,
    /// The table that tells which values need no barrier.
    pub states: isize,
}

/// Why the calling thread's last failed call failed; empty if none has. It begins with
/// "out of memory" if that is the cause, and otherwise the wording may change.
#[unsafe(no_mangle)]
pub extern "C" fn gc_last_error() -> *const c_char {
    enter().1.error()
}

/// The library's version, such as "1.2.3".
#[unsafe(no_mangle)]
pub extern "C" fn gc_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// A full collection, which also compacts and gives memory back. Returns when it is complete.
#[unsafe(no_mangle)]
pub extern "C" fn gc_collect() {
    collecting(|collector, me| collector.collect(me, Turn::full));
}

/// A collection of the young objects alone.
#[unsafe(no_mangle)]
pub extern "C" fn gc_collect_minor() {
    collecting(|collector, me| collector.collect(me, Turn::minor));
}

/// Counts memory that objects hold outside the heap towards the next collection. Give a negative
/// number when it is released.
#[unsafe(no_mangle)]
pub extern "C" fn gc_charge(bytes: isize) {
    const MOST: isize = 1 << 56;
    let collector = enter().0;
    let charge = |before: isize| Some(before.saturating_add(bytes).clamp(0, MOST));
    let _ =
        collector.heap().usage.external.fetch_update(Ordering::Relaxed, Ordering::Relaxed, charge);
    if bytes > 0 {
        if collector.world().is_over_budget(0) {
            collecting(|collector, me| collector.poll(me, 0));
        }
    } else {
        collector.note_released();
    }
}

/// Holds off all collections but those that the program asks for, until as many calls of
/// `gc_enable`. The heap grows meanwhile.
#[unsafe(no_mangle)]
pub extern "C" fn gc_disable() {
    enter().0.tuning.disabled.add(1);
}

/// Undoes one `gc_disable`.
#[unsafe(no_mangle)]
pub extern "C" fn gc_enable() -> c_int {
    let disabled = &enter().0.tuning.disabled;
    if disabled
        .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |count| count.checked_sub(1))
        .is_err()
    {
        fail!("gc_enable: collection is not disabled");
    }
    0
}

/// Bounds the collector's memory as `PINFOLD_MAX_HEAP` does; zero restores the bound that it began
/// with. If more is in use it collects, and it fails if that is not enough.
#[unsafe(no_mangle)]
pub extern "C" fn gc_set_heap_limit(bytes: usize) -> c_int {
    collecting(move |collector, me| {
        let (pool, limit) = (&collector.heap().pool, collector.limit_given(bytes));
        if !pool.would_fit_in(limit) {
            collector.collect(me, Turn::full);
        }
        if !pool.would_fit_in(limit) {
            let used = pool.used();
            fail!("out of memory: {used} bytes are in use, too many for a limit of {limit}");
        }
        collector.choose_limit(bytes);
        let _critical = me.enter();
        if pool.resident() > pool.limit() {
            pool.release_down_to(pool.limit());
        }
        0
    })
}

/// Sets the goal for pauses as `PINFOLD_PAUSE_MS` does. With zero, throughput comes first.
#[unsafe(no_mangle)]
pub extern "C" fn gc_set_pause_goal(microseconds: u64) {
    /// An hour, which no sum of times overflows with.
    const LONGEST: u64 = 3_600_000_000;
    let collector = enter().0;
    collector.tuning.pause_ns.set(microseconds.min(LONGEST) * 1000);
    collector.retune();
}

/// Offers about this much time for work that would interrupt the program later. Returns 1 if there
/// is more such work, and 0 if not.
#[unsafe(no_mangle)]
pub extern "C" fn gc_idle(microseconds: u64) -> c_int {
    collecting(move |collector, me| {
        let time = Duration::from_micros(microseconds);
        let patience = Some(time.min(Duration::from_secs(60)));
        let idle = |turn: &mut Turn| collector.may_collect() && turn.idle(time);
        collector.take_turn(me, patience, idle).unwrap_or(true).into()
    })
}

pub(crate) fn statistics(collector: &Collector) -> gc_stats {
    let (counters, heap, world) = (&collector.counters, collector.heap(), collector.world());
    let (resident, peak) = heap.resident_bytes();
    gc_stats {
        struct_size: size_of::<gc_stats>(),
        collections: counters.pauses.get(),
        minor_collections: [
            PauseKind::Minor,
            PauseKind::Step,
            PauseKind::MarkStart,
            PauseKind::MarkEnd,
        ]
        .map(|kind| counters.of(kind))
        .iter()
        .sum(),
        major_collections: counters.of(PauseKind::Major),
        private_collections: counters.private.get(),
        partition_collections: counters.of(PauseKind::Partition),
        concurrent_cycles: counters.of(PauseKind::MarkEnd),
        compaction_steps: counters.of(PauseKind::Step),
        allocated_bytes: heap.usage.allocated.get() as u64,
        copied_bytes: counters.copied.get(),
        promoted_bytes: counters.promoted.get(),
        published_bytes: world.published.get(),
        pinned_objects: counters.pins.get(),
        live_bytes: counters.live.get() + world.fibers.bytes() as u64,
        used_bytes: heap.pool.used() as u64,
        resident_bytes: resident as u64,
        peak_resident_bytes: peak as u64,
        fragmented_bytes: heap.fragmented_bytes() as u64,
        nursery_bytes: counters.nursery.get(),
        limit_bytes: heap.pool.limit() as u64,
        total_pause_ns: counters.pause_ns.get(),
        longest_pause_ns: counters.longest_pause_ns.get(),
        old_pause_ns: counters.old_pause_ns.get(),
        threads: world.thread_count() as u64,
        workers: collector.runtime.gang.workers() as u64,
    }
}

/// Fills in `stats`, whose `struct_size` the caller has set.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_get_stats(stats: *mut gc_stats) -> c_int {
    // SAFETY: the program's promise.
    unsafe { fill_sized("gc_get_stats", stats, &statistics(enter().0)) }
}

/// Fills in `paths`, whose `struct_size` the caller has set, for a JIT that emits the inline paths.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_get_fast_paths(paths: *mut gc_fast_paths) -> c_int {
    if !local::has_one_offset() {
        fail!("gc_get_fast_paths: after dlopen, this C library gives each thread other offsets");
    }
    let at = |offset: usize| local::offset() + offset as isize;
    let ours = gc_fast_paths {
        struct_size: size_of::<gc_fast_paths>(),
        cursor: at(offset_of!(Local, cursor)),
        limit: at(offset_of!(Local, limit)),
        window_start: at(offset_of!(Local, window_start)),
        window_size: at(offset_of!(Local, window_size)),
        states: at(offset_of!(Local, states)),
    };
    // SAFETY: the program's promise.
    unsafe { fill_sized("gc_get_fast_paths", paths, &ours) }
}
