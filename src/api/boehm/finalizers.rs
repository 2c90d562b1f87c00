//! Finalizers as Boehm runs them: in a thread that has just collected, or on demand.

use std::cell::Cell;
use std::ffi::c_int;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::bridge::{self, collector};
use super::callback::callback;
use super::messages::{self, Warning};
use super::settings::{GC_finalize_on_demand, is_on};
use super::statistics::GC_get_gc_no;
use super::{give, start};
use crate::api::register;
use crate::collect::finalizers::{self as table, Cycles, FinalizerFn, Finalizers, Order, Queue};
use crate::heap::find::Found;
use crate::os::{Addr, cpu, stale};

pub type Finalizer = FinalizerFn;

callback! { #[unsafe(no_mangle)] GC_finalizer_notifier: extern "C" fn() = None,
GC_get_finalizer_notifier, GC_set_finalizer_notifier }
callback! { ON_ENQUEUE: extern "C" fn(usize) = None,
GC_get_await_finalize_proc, GC_set_await_finalize_proc }

pub fn with_table<T>(work: impl FnOnce(&mut Finalizers) -> T) -> T {
    bridge::critically(|| work(&mut collector().runtime.finalizers.lock()))
}

/// Replaces the finalizer of the object that `pointer` points into, and returns the old one.
/// ECL passes tagged pointers, and expects them back.
fn replace(
    pointer: usize,
    new: Option<(Finalizer, usize)>,
    order: Order,
) -> Option<table::Finalizer> {
    let old = register(|critical| {
        let Some(object) = critical.heap().find(Addr(pointer)).map(Found::addr) else {
            return Some(None);
        };
        let new = new.map(|(run, data)| {
            [object, Addr(data)].into_iter().for_each(|addr| critical.publish_registered(addr));
            let offset = u32::try_from(Addr(pointer) - object).unwrap_or(0);
            table::Finalizer { run, data: Addr(data), order, queue: Queue::Boehm, offset }
        });
        let old = collector().runtime.finalizers.lock().set(critical.heap(), object, new).ok()?;
        if new.is_some() && old.is_none() {
            critical.world.added.finalizer();
            // As on Boehm, it is an allocation that collects.
            critical.own.claims.must_ask = true;
        }
        Some(old)
    });
    if old.is_none() {
        messages::warn(Warning::OutOfMemory { bytes: 0 });
    }
    old.flatten()
}

macro_rules! registrars {
    ($($name:ident = $order:ident;)*) => {$(
        #[unsafe(no_mangle)]
        pub extern "C" fn $name(
            object: usize,
            finalizer: Option<Finalizer>,
            data: usize,
            old: Option<&mut Option<Finalizer>>,
            old_data: Option<&mut usize>,
        ) {
            start::ensure();
            let new = finalizer.map(|finalizer| (finalizer, data));
            let before = replace(object, new, Order::$order);
            give(old, before.map(|before| before.run));
            give(old_data, before.map_or(0, |before| before.data.0));
        }
    )*};
}

registrars! {
    GC_register_finalizer = Before;
    GC_register_finalizer_ignore_self = BeforeOthers;
    GC_register_finalizer_no_order = Any;
    GC_register_finalizer_unreachable = Last;
}

thread_local! {
    /// Where on its stack this thread is running finalizers. A flag would stay set for ever
    /// when a finalizer leaves by `longjmp`; a frame that is no deeper shows that it has left.
    static RUNNING_AT: Cell<usize> = const { Cell::new(0) };
}

/// A listener hears of an object before any thread can finalize it: it is told under the lock.
fn next_due() -> Option<(Addr, table::Finalizer)> {
    let take = || with_table(|table| table.next_due(Queue::Boehm));
    if ON_ENQUEUE.get().is_some() { bridge::with_lock(take) } else { take() }
}

/// Wipes what the finalizers leave on the stack, for an object that one of them saw may live on.
fn drain() -> c_int {
    let count = stale::on_wiped_stack(run_due);
    if count > 0 {
        stale::wipe_shallow();
    }
    count
}

fn run_due() -> c_int {
    let mut count = 0;
    let outer = RUNNING_AT.replace(&raw const count as usize);
    while let Some((object, finalizer)) = next_due() {
        let pointer = object + finalizer.offset as usize;
        // SAFETY: the program gave the function for this pointer and data.
        unsafe { (finalizer.run)(pointer.ptr(), finalizer.data.ptr()) };
        // They stay alive to the end, whatever the finalizer does with its own copies.
        _ = [object, finalizer.data].map(cpu::materialize);
        count += 1;
    }
    RUNNING_AT.set(outer);
    count
}

/// Tells of what the collection that has just ended found. The collector's lock is held.
pub fn announce_due() {
    static MOST_CYCLES: AtomicUsize = AtomicUsize::new(0);
    let Cycles { count, example } = with_table(|table| table.boehm_cycles);
    if MOST_CYCLES.fetch_max(count, Relaxed) < count {
        messages::warn(Warning::FinalizationCycle { object: example.0 });
    }
    if let Some(listener) = ON_ENQUEUE.get() {
        let newly_due = |index| with_table(|table| table.newly_due(Queue::Boehm, index));
        (0..).map_while(newly_due).for_each(|object| listener(object.0));
    }
}

/// Called with no lock held, by a thread that has collected.
#[inline(never)]
pub fn run_or_notify() {
    static NOTIFIED_AT: AtomicUsize = AtomicUsize::new(0);
    let frame = 0u8;
    let on_demand = is_on(&GC_finalize_on_demand);
    if &raw const frame as usize >= RUNNING_AT.get() && !bridge::me().finalizing.load(Relaxed) {
        RUNNING_AT.set(0);
        if !on_demand {
            drain();
        }
    }
    let collection = GC_get_gc_no();
    if on_demand
        && GC_should_invoke_finalizers() != 0
        && let Some(notify) = GC_finalizer_notifier.get()
        && NOTIFIED_AT.swap(collection, Relaxed) != collection
    {
        notify();
    }
}

#[unsafe(no_mangle)]
extern "C" fn GC_should_invoke_finalizers() -> c_int {
    with_table(|table| table.has_due(Queue::Boehm)).into()
}

#[unsafe(no_mangle)]
extern "C" fn GC_invoke_finalizers() -> c_int {
    drain()
}

#[unsafe(no_mangle)]
extern "C" fn GC_finalize_all() {
    while with_table(|table| table.make_all_due(Queue::Boehm)) {
        drain();
    }
}
