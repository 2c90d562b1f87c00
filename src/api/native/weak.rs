//! Weak references, ephemerons and finalizers.

use super::tagged::new_object;
use super::{held_word, object_at};
use crate::api::finalizing::{FINALIZING, run_due};
use crate::api::{collecting, enter, fail, register};
use crate::collect::finalizers::{Finalizer, Order, Queue};
use crate::heap::find::Found;
use crate::heap::object::Object;
use crate::heap::types::{FieldKind, Weakness};
use crate::os::stale::tidily;
use crate::os::sync::Relaxed;
use crate::os::{Addr, WORD, cpu};
use std::ffi::{c_int, c_void};

/// Runs once, with the world running, after `object` has become unreachable. It may revive it.
pub type gc_finalizer_fn = Option<unsafe extern "C" fn(object: *mut c_void, data: *mut c_void)>;

/// For `gc_set_finalizer`: it runs before the finalizers of the objects that this one reaches.
/// Cycles of such objects are reported, and never finalized.
pub const PINFOLD_ORDERED: u64 = 4;
/// For `gc_set_finalizer`: it waits for `gc_run_finalizers`, and does not run on the library's
/// thread.
pub const PINFOLD_QUEUED: u64 = 8;

fn new_weak(function: &str, weakness: Weakness, targets: &[*mut c_void]) -> *mut c_void {
    let (collector, me) = enter();
    let heap = collector.heap();
    let mut values = 0;
    for (index, &target) in targets.iter().enumerate() {
        // An ephemeron's value may be anything that a field may hold.
        let Some(field) = held_word(&me.enter(), function, target, index == 1) else {
            return std::ptr::null_mut();
        };
        values |= usize::from(field == FieldKind::Value) << index;
    }
    let weak = new_object(heap.types.weak(weakness), 0);
    if !weak.is_null() {
        let (mut critical, object) = (me.enter(), heap.tables.object(Addr::of(weak)));
        object.set_header(object.header().with_extra(values));
        for (index, &target) in targets.iter().enumerate() {
            critical.publish_registered(Addr::of(target));
            object.field(index * WORD).store(target as usize);
        }
        // A collection may have made it old since it was allocated.
        critical.after_copy(object, object.fields(0, targets.len() * WORD));
    }
    weak
}

fn read_weak(function: &str, weak: *mut c_void, ephemeron: bool, offset: usize) -> *mut c_void {
    let mut critical = enter().1.enter();
    let fits = |object: &Object| {
        let weakness = critical.heap().types.of(object.header()).weakness;
        weakness.is_some_and(|weakness| (weakness == Weakness::Ephemeron) == ephemeron)
    };
    match critical.heap().find_exact(Addr::of(weak)).and_then(Found::tagged).filter(fits) {
        Some(object) => critical.hand_out(Addr(object.field(offset).load())).ptr(),
        None => fail!(
            "{function}: {weak:p} is not {}",
            if ephemeron { "an ephemeron" } else { "a weak reference" }
        ),
    }
}

/// Makes a weak reference, itself a tagged object. It is cleared once `target` is unreachable,
/// before any finalizer runs. The target may be a value cast to a pointer; an immediate stays.
#[unsafe(no_mangle)]
pub extern "C" fn gc_weak_new(target: *mut c_void) -> *mut c_void {
    tidily(move || new_weak("gc_weak_new", Weakness::Short, &[target]))
}

/// Makes a weak reference that is cleared only when no finalizer can revive `target` any more.
#[unsafe(no_mangle)]
pub extern "C" fn gc_weak_new_long(target: *mut c_void) -> *mut c_void {
    tidily(move || new_weak("gc_weak_new_long", Weakness::Long, &[target]))
}

/// The target of a weak reference; null once it has been cleared.
#[unsafe(no_mangle)]
pub extern "C" fn gc_weak_get(weak: *mut c_void) -> *mut c_void {
    read_weak("gc_weak_get", weak, false, 0)
}

/// Makes an ephemeron, a tagged object that holds `value` only while something else holds `key`.
/// Either may be a value cast to a pointer. A key that is an immediate never dies.
#[unsafe(no_mangle)]
pub extern "C" fn gc_ephemeron_new(key: *mut c_void, value: *mut c_void) -> *mut c_void {
    tidily(move || new_weak("gc_ephemeron_new", Weakness::Ephemeron, &[key, value]))
}

/// The key of an ephemeron; null once it has died.
#[unsafe(no_mangle)]
pub extern "C" fn gc_ephemeron_key(ephemeron: *mut c_void) -> *mut c_void {
    read_weak("gc_ephemeron_key", ephemeron, true, 0)
}

/// The value of an ephemeron; null once its key has died.
#[unsafe(no_mangle)]
pub extern "C" fn gc_ephemeron_value(ephemeron: *mut c_void) -> *mut c_void {
    read_weak("gc_ephemeron_value", ephemeron, true, WORD)
}

/// Sets or replaces an object's finalizer; a null one removes it. `data` is an ambiguous root until
/// the finalizer has run. Finalizers do not run at exit.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_set_finalizer(
    object: *mut c_void,
    finalizer: gc_finalizer_fn,
    data: *mut c_void,
    flags: u64,
) -> c_int {
    if flags & !(PINFOLD_ORDERED | PINFOLD_QUEUED) != 0 {
        fail!("gc_set_finalizer: unknown flags {flags:#x}");
    }
    let (collector, me) = enter();
    let Some(object) = object_at(&me.enter(), "gc_set_finalizer", object).map(Found::addr) else {
        return -1;
    };
    let (data, world) = (Addr::of(data), collector.world());
    let order = if flags & PINFOLD_ORDERED != 0 { Order::Before } else { Order::Any };
    let queue = if flags & PINFOLD_QUEUED != 0 { Queue::Program } else { Queue::Thread };
    let finalizer = finalizer.map(|run| Finalizer { run, data, order, queue, offset: 0 });
    let registered = register(|critical| {
        [object, data].into_iter().for_each(|addr| critical.publish_registered(addr));
        let mut table = collector.runtime.finalizers.lock();
        Some((table.set(&world.heap, object, finalizer).ok()?, table.count_due(Queue::Thread)))
    });
    let Some((before, due)) = registered else {
        fail!("out of memory: gc_set_finalizer has no room for its tables");
    };
    if finalizer.is_some() && before.is_none() {
        world.added.finalizer();
        if world.is_over_budget(0) || due > world.budget.due_finalizers.get() {
            collecting(|collector, me| collector.keep_pace_with_finalizers(me));
            // A caller with no other use for it may still count on its being alive so far.
            cpu::materialize(object);
        }
    }
    0
}

/// Runs every finalizer that is due, waits for any that the library's thread has in hand, and
/// returns how many it ran. Inside a finalizer it does nothing.
#[unsafe(no_mangle)]
pub extern "C" fn gc_run_finalizers() -> usize {
    let (collector, me) = enter();
    let count = [Queue::Program, Queue::Thread].map(|queue| run_due(collector, me, queue));
    if !me.finalizing.get() {
        FINALIZING.wait_for_thread();
    }
    count.into_iter().sum()
}
