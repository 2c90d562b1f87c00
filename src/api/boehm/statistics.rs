//! The heap in Boehm's terms. None of these takes the lock: callbacks that hold it call them.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::bridge::{collector, heap};
use super::collection::{GC_get_parallel, GC_parallel};
use super::settings::{GC_non_gc_bytes, MIN_HEAP};
use super::{WORD, give};
use crate::collect::record::Record;
use crate::heap::BLOCK;
use crate::heap::block::BLOCK_FOOTPRINT;

#[unsafe(no_mangle)]
static GC_gc_no: AtomicUsize = AtomicUsize::new(0);

static ALLOCATED_BEFORE: AtomicUsize = AtomicUsize::new(0);
static ALLOCATED_BY_CLIENT: AtomicUsize = AtomicUsize::new(0);
static FREED_SINCE: AtomicUsize = AtomicUsize::new(0);
static RECLAIMED_BEFORE: AtomicUsize = AtomicUsize::new(0);
static RECLAIMED_BY_LAST: AtomicUsize = AtomicUsize::new(0);
/// The time in full collections when measuring began.
static MEASURED_FROM: AtomicUsize = AtomicUsize::new(usize::MAX);

pub fn count_collection() {
    GC_gc_no.fetch_add(1, Relaxed);
}

pub fn note_end(record: &Record) {
    GC_parallel.store(collector().runtime.gang.workers() as i32 - 1, Relaxed);
    ALLOCATED_BEFORE.store(GC_get_total_bytes(), Relaxed);
    FREED_SINCE.store(0, Relaxed);
    let reclaimed = record.before.saturating_sub(record.after);
    RECLAIMED_BEFORE.fetch_add(RECLAIMED_BY_LAST.swap(reclaimed, Relaxed), Relaxed);
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_get_gc_no() -> usize {
    GC_gc_no.load(Relaxed)
}

/// Room that `GC_expand_hp` promised counts, as Boehm's untouched pages do.
#[unsafe(no_mangle)]
pub extern "C" fn GC_get_heap_size() -> usize {
    heap().pool.resident().max(MIN_HEAP.load(Relaxed))
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_get_memory_use() -> usize {
    heap().usage.total()
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_get_free_bytes() -> usize {
    GC_get_heap_size().saturating_sub(GC_get_memory_use())
}

#[unsafe(no_mangle)]
extern "C" fn GC_get_unmapped_bytes() -> usize {
    (heap().pool.footprint().1 / BLOCK_FOOTPRINT * BLOCK).saturating_sub(GC_get_heap_size())
}

#[unsafe(no_mangle)]
extern "C" fn GC_get_obtained_from_os_bytes() -> usize {
    GC_get_heap_size() + GC_get_unmapped_bytes()
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_get_total_bytes() -> usize {
    heap().usage.allocated.load(Relaxed).wrapping_add(ALLOCATED_BY_CLIENT.load(Relaxed))
}

#[unsafe(no_mangle)]
extern "C" fn GC_get_bytes_since_gc() -> usize {
    GC_get_total_bytes().saturating_sub(ALLOCATED_BEFORE.load(Relaxed))
}

#[unsafe(no_mangle)]
extern "C" fn GC_get_expl_freed_bytes_since_gc() -> usize {
    FREED_SINCE.load(Relaxed)
}

#[unsafe(no_mangle)]
extern "C" fn GC_incr_bytes_allocd(bytes: usize) {
    ALLOCATED_BY_CLIENT.fetch_add(bytes, Relaxed);
}

/// Every `GC_free` comes here. Threads that free at one moment may lose a count, which is
/// cheaper than a locked addition.
#[inline]
pub fn count_freed(bytes: usize) {
    FREED_SINCE.store(FREED_SINCE.load(Relaxed).wrapping_add(bytes), Relaxed);
}

#[unsafe(no_mangle)]
extern "C" fn GC_incr_bytes_freed(bytes: usize) {
    count_freed(bytes);
}

#[unsafe(no_mangle)]
extern "C" fn GC_get_heap_usage_safe(
    heap: Option<&mut usize>,
    free: Option<&mut usize>,
    unmapped: Option<&mut usize>,
    since_collection: Option<&mut usize>,
    total: Option<&mut usize>,
) {
    give(heap, GC_get_heap_size());
    give(free, GC_get_free_bytes());
    give(unmapped, GC_get_unmapped_bytes());
    give(since_collection, GC_get_bytes_since_gc());
    give(total, GC_get_total_bytes());
}

/// Fills a `GC_prof_stats_s` of any release: fields that 8.2 does not know become all ones.
#[unsafe(no_mangle)]
unsafe extern "C" fn GC_get_prof_stats(stats: *mut u8, size: usize) -> usize {
    let fields = [
        GC_get_obtained_from_os_bytes(),
        GC_get_free_bytes() + GC_get_unmapped_bytes(),
        GC_get_unmapped_bytes(),
        GC_get_bytes_since_gc(),
        ALLOCATED_BEFORE.load(Relaxed),
        GC_non_gc_bytes.load(Relaxed),
        GC_get_gc_no(),
        GC_get_parallel() as usize,
        RECLAIMED_BY_LAST.load(Relaxed),
        RECLAIMED_BEFORE.load(Relaxed),
        GC_get_expl_freed_bytes_since_gc(),
        GC_get_obtained_from_os_bytes(),
    ];
    let filled = size.min(fields.len() * WORD);
    // SAFETY: the caller has `size` bytes at `stats`.
    unsafe {
        stats.write_bytes(0xff, size);
        stats.copy_from_nonoverlapping(fields.as_ptr().cast(), filled);
    }
    filled
}

#[unsafe(no_mangle)]
unsafe extern "C" fn GC_get_prof_stats_unsafe(stats: *mut u8, size: usize) -> usize {
    // SAFETY: the two functions have one contract.
    unsafe { GC_get_prof_stats(stats, size) }
}

#[unsafe(no_mangle)]
extern "C" fn GC_start_performance_measurement() {
    MEASURED_FROM.fetch_min(collector().counters.old_pause_ns.load(Relaxed) as usize, Relaxed);
}

#[unsafe(no_mangle)]
extern "C" fn GC_get_full_gc_total_time() -> usize {
    let total = collector().counters.old_pause_ns.load(Relaxed) as usize;
    total.saturating_sub(MEASURED_FROM.load(Relaxed)) / 1_000_000
}
