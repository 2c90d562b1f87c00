//! Asking for collections, and holding them off.

use std::ffi::c_int;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use super::callback::callback;
use super::environment::NO_INCREMENTAL;
use super::settings::{self, FORCE_UNMAP, GC_dont_gc, INCREMENTAL, NO_AUTOMATIC_COLLECTION, is_on};
use super::{bridge, finalizers, start};
use crate::api::collecting;
use crate::os::stale::tidily;

/// What "a little" is.
const SLICE: std::time::Duration = std::time::Duration::from_micros(500);

/// Calls a collection off by returning other than 0. It is asked only before the collection.
type Stop = extern "C" fn() -> c_int;

callback!(STOP: Stop = Some(never_stop), GC_get_stop_func, GC_set_stop_func);

extern "C" fn never_stop() -> c_int {
    0
}

/// The number of threads that help the collecting one to mark.
#[unsafe(no_mangle)]
pub static GC_parallel: AtomicI32 = AtomicI32::new(0);

pub fn allows(stop: Option<Stop>) -> bool {
    !is_on(&GC_dont_gc) && stop.is_none_or(|stop| stop() == 0)
}

/// Whether a collection that nobody asked for may start.
pub fn may_collect() -> bool {
    let pool = &bridge::heap().pool;
    if pool.used() >= pool.limit() - pool.limit() / 16 {
        allows(None)
    } else {
        !is_on(&NO_AUTOMATIC_COLLECTION) && allows(STOP.get())
    }
}

/// Returns 1 if it has collected.
#[inline(always)]
fn collect(stop: Option<Stop>, release_memory: bool) -> c_int {
    start::ensure();
    collecting(move |collector, me| {
        let collected = collector.take_turn(me, None, |turn| allows(stop).then(|| turn.full()));
        if release_memory {
            bridge::critically(|| collector.heap().pool.release_down_to(0));
        }
        collected.flatten().is_some().into()
    })
}

#[unsafe(no_mangle)]
extern "C" fn GC_gcollect() {
    tidily(|| _ = collect(STOP.get(), is_on(&FORCE_UNMAP)));
}

#[unsafe(no_mangle)]
extern "C" fn GC_gcollect_and_unmap() {
    tidily(|| _ = collect(None, true));
}

#[unsafe(no_mangle)]
extern "C" fn GC_try_to_collect(stop: Option<Stop>) -> c_int {
    tidily(move || collect(stop, is_on(&FORCE_UNMAP)))
}

#[unsafe(no_mangle)]
extern "C" fn GC_collect_a_little() -> c_int {
    start::ensure();
    collecting(|collector, me| {
        let is_marking = || collector.heap().marking.load(Relaxed);
        match is_marking() && allows(None) {
            true => _ = collector.take_turn(me, None, |turn| turn.idle(SLICE)),
            false => collector.poll(me, 0),
        }
        finalizers::run_or_notify();
        (is_marking() && allows(None)).into()
    })
}

/// Takes the lock, so that no collection is under way once this returns.
#[unsafe(no_mangle)]
extern "C" fn GC_disable() {
    bridge::with_lock(|| GC_dont_gc.fetch_add(1, Relaxed));
}

#[unsafe(no_mangle)]
extern "C" fn GC_enable() {
    let _ = GC_dont_gc.fetch_update(Relaxed, Relaxed, |count| (count > 0).then(|| count - 1));
}

#[unsafe(no_mangle)]
extern "C" fn GC_is_disabled() -> c_int {
    is_on(&GC_dont_gc).into()
}

#[unsafe(no_mangle)]
extern "C" fn GC_enable_incremental() {
    start::ensure();
    INCREMENTAL.store((!NO_INCREMENTAL.load(Relaxed)).into(), Relaxed);
    settings::publish();
}

#[unsafe(no_mangle)]
extern "C" fn GC_is_incremental_mode() -> c_int {
    is_on(&INCREMENTAL).into()
}

/// No page is ever protected, so system calls may write anywhere.
#[unsafe(no_mangle)]
extern "C" fn GC_incremental_protection_needs() -> c_int {
    0
}

#[unsafe(no_mangle)]
extern "C" fn GC_start_incremental_collection() {
    if is_on(&INCREMENTAL) && allows(None) {
        // A cycle starts if the heap has grown enough for one to be of use.
        collecting(|collector, me| _ = collector.take_turn(me, None, |turn| turn.idle(SLICE)));
    }
}

/// Helpers start by themselves when there is work for them.
#[unsafe(no_mangle)]
extern "C" fn GC_start_mark_threads() {
    start::ensure();
}

#[unsafe(no_mangle)]
pub extern "C" fn GC_get_parallel() -> c_int {
    GC_parallel.load(Relaxed)
}
