//! The variables that tune Boehm, and their getters and setters.

use std::ffi::{c_int, c_uint};
use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::Relaxed};

use super::bridge;

/// The value of `GC_time_limit` that asks for no limit.
pub const TIME_UNLIMITED: usize = 999_999;
pub const DEFAULT_DIVISOR: usize = 3;

/// Defines an integer with its exported getter and setter.
macro_rules! setting {
    ($(#[$meta:meta])* $name:ident: $cell:ty, $type:ty = $initial:expr, $get:ident, $set:ident) => {
        $(#[$meta])*
        pub static $name: $cell = <$cell>::new($initial);

        #[unsafe(no_mangle)]
        extern "C" fn $get() -> $type {
            $name.load(Relaxed)
        }

        #[unsafe(no_mangle)]
        extern "C" fn $set(value: $type) {
            $name.store(value, Relaxed);
            publish();
        }
    };
}

macro_rules! int {
    ($(#[$meta:meta])* $name:ident = $($rest:tt)*) => {
        setting!($(#[$meta])* $name: AtomicI32, c_int = $($rest)*);
    };
}

macro_rules! word {
    ($(#[$meta:meta])* $name:ident = $($rest:tt)*) => {
        setting!($(#[$meta])* $name: AtomicUsize, usize = $($rest)*);
    };
}

int! { #[unsafe(no_mangle)]
GC_all_interior_pointers = 1, GC_get_all_interior_pointers, GC_set_all_interior_pointers }
int! { #[unsafe(no_mangle)] GC_dont_expand = 0, GC_get_dont_expand, GC_set_dont_expand }
int! { #[unsafe(no_mangle)]
GC_finalize_on_demand = 0, GC_get_finalize_on_demand, GC_set_finalize_on_demand }
int! { #[unsafe(no_mangle)] GC_find_leak = 0, GC_get_find_leak, GC_set_find_leak }
int! { #[unsafe(no_mangle)] GC_no_dls = 0, GC_get_no_dls, GC_set_no_dls }
int! { NO_AUTOMATIC_COLLECTION = 0,
GC_get_disable_automatic_collection, GC_set_disable_automatic_collection }
int! { FORCE_UNMAP = 0, GC_get_force_unmap_on_gcollect, GC_set_force_unmap_on_gcollect }
int! { PAGES_EXECUTABLE = 0, GC_get_pages_executable, GC_set_pages_executable }
word! { #[unsafe(no_mangle)]
GC_free_space_divisor = DEFAULT_DIVISOR, GC_get_free_space_divisor, GC_set_free_space_divisor }
word! { #[unsafe(no_mangle)] GC_max_retries = 0, GC_get_max_retries, GC_set_max_retries }
word! { #[unsafe(no_mangle)] GC_non_gc_bytes = 0, GC_get_non_gc_bytes, GC_set_non_gc_bytes }
word! { #[unsafe(no_mangle)] GC_time_limit = TIME_UNLIMITED, GC_get_time_limit, GC_set_time_limit }
word! { MIN_BYTES_ALLOCATED = 1, GC_get_min_bytes_allocd, GC_set_min_bytes_allocd }
word! { BYTES_PER_FINALIZER = 10_000,
GC_get_allocd_bytes_per_finalizer, GC_set_allocd_bytes_per_finalizer }

// These steer machinery that pinfold does not have. They only read back.
int! { #[unsafe(no_mangle)] GC_dont_precollect = 0, GC_get_dont_precollect, GC_set_dont_precollect }
int! { #[unsafe(no_mangle)] GC_full_freq = 19, GC_get_full_freq, GC_set_full_freq }
int! { #[unsafe(no_mangle)]
GC_java_finalization = 1, GC_get_java_finalization, GC_set_java_finalization }
int! { MANUAL_DIRTY_BITS = 0, GC_get_manual_vdb_allowed, GC_set_manual_vdb_allowed }
int! { MAX_PRIOR_ATTEMPTS = 1, GC_get_max_prior_attempts, GC_set_max_prior_attempts }
int! { RATE = 10, GC_get_rate, GC_set_rate }
#[unsafe(no_mangle)]
pub static GC_use_entire_heap: AtomicI32 = AtomicI32::new(0);

/// Counts the calls of `GC_disable` that no `GC_enable` has answered.
#[unsafe(no_mangle)]
pub static GC_dont_gc: AtomicI32 = AtomicI32::new(0);
pub static INCREMENTAL: AtomicI32 = AtomicI32::new(0);
/// Threads that mark, or 0 for the collector's choice.
pub static MARKERS: AtomicUsize = AtomicUsize::new(0);
pub static MAX_HEAP: AtomicUsize = AtomicUsize::new(0);
/// What `GC_expand_hp` and `GC_INITIAL_HEAP_SIZE` have asked for.
pub static MIN_HEAP: AtomicUsize = AtomicUsize::new(0);
static TIME_LIMIT_NANOSECONDS: AtomicUsize = AtomicUsize::new(0);

pub fn is_on(switch: &AtomicI32) -> bool {
    switch.load(Relaxed) != 0
}

/// Hands the settings to the collector: after a setter, and before each collection for the
/// variables that were written directly.
pub fn publish() {
    if super::start::has_begun() {
        super::kinds::follow_interior_pointers();
        bridge::configure();
    }
}

/// The pause that incremental mode aims at.
pub fn pause_goal_nanoseconds() -> Option<u64> {
    const WITHOUT_LIMIT: usize = 50_000_000;
    let goal = match GC_time_limit.load(Relaxed) {
        TIME_UNLIMITED => WITHOUT_LIMIT,
        limit => limit.saturating_mul(1_000_000) | 1,
    };
    is_on(&INCREMENTAL).then(|| goal.saturating_add(TIME_LIMIT_NANOSECONDS.load(Relaxed)) as u64)
}

#[repr(C)]
struct TimeLimit {
    milliseconds: usize,
    nanoseconds: usize,
}

#[unsafe(no_mangle)]
extern "C" fn GC_set_time_limit_tv(limit: TimeLimit) {
    TIME_LIMIT_NANOSECONDS.store(limit.nanoseconds, Relaxed);
    GC_set_time_limit(limit.milliseconds);
}

#[unsafe(no_mangle)]
extern "C" fn GC_get_time_limit_tv() -> TimeLimit {
    let nanoseconds = TIME_LIMIT_NANOSECONDS.load(Relaxed);
    TimeLimit { milliseconds: GC_get_time_limit(), nanoseconds }
}

#[unsafe(no_mangle)]
extern "C" fn GC_set_markers_count(count: c_uint) {
    if !super::start::has_begun() {
        MARKERS.store(count as usize, Relaxed);
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_set_max_heap_size(size: usize) {
    MAX_HEAP.store(size, Relaxed);
    publish();
}

#[unsafe(no_mangle)]
extern "C" fn GC_expand_hp(size: usize) -> c_int {
    super::start::ensure();
    let wanted = super::statistics::GC_get_heap_size().saturating_add(size);
    if wanted > bridge::heap().pool.limit() {
        return 0;
    }
    MIN_HEAP.fetch_max(wanted, Relaxed);
    publish();
    1
}
