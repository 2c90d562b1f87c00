//! Regions.

use crate::api::finalizing::run_due_in;
use crate::api::{collecting, enter, fail, failure};
use crate::mutator::Need;
use crate::mutator::thread::Me;
use crate::os::Addr;
use crate::os::print::{Escaped, Text};
use crate::os::sync::Relaxed;
use std::ffi::{CStr, c_char, c_void};

/// A part of the heap with a count and a limit of its own. Zero is the default region. One that has
/// been closed is never given out again.
pub type gc_region = u64;

/// Makes a region, or returns 0. The name is copied. Allocations in it give null rather than take it
/// past `limit` bytes, and a limit of 0 is none. Up to 65535 can be open at once.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_region_new(name: *const c_char, limit: usize) -> gc_region {
    if name.is_null() {
        fail!("gc_region_new: the name is null");
    }
    // SAFETY: the program's promise.
    let name = unsafe { CStr::from_ptr(name) }.to_bytes();
    let made =
        enter().1.enter().heap().new_region(name, if limit == 0 { usize::MAX } else { limit });
    made.unwrap_or_else(|| fail!("gc_region_new: too many are open, or there is no memory for one"))
}

/// Makes `region` the one that the calling thread allocates in, and returns the one before. If it
/// is not open, the thread goes to the default region, with a reason for `gc_last_error`.
#[unsafe(no_mangle)]
pub extern "C" fn gc_region_enter(region: gc_region) -> gc_region {
    let (collector, me) = enter();
    let (before, is_open) = collector.enter_region(me, region);
    if !is_open {
        refuse::<()>("gc_region_enter", region);
    }
    before
}

pub(crate) fn refuse<T: crate::api::Failure>(function: &str, region: gc_region) -> T {
    failure(format_args!("{function}: {region:#x} is not a region, or has been closed"))
}

/// The region of the object that `address` points into.
#[unsafe(no_mangle)]
pub extern "C" fn gc_region_of(address: *const c_void) -> gc_region {
    let critical = enter().1.enter();
    let heap = critical.heap();
    let Some(found) = heap.find(Addr::of(address)) else {
        fail!("gc_region_of: {address:p} does not point into a collected object");
    };
    heap.regions.handle(heap.region_of(found))
}

/// The bytes of a region's objects, with headers and rounding. Dead ones count until a collection
/// has reclaimed them. It collects nothing, and takes next to no time.
#[unsafe(no_mangle)]
pub extern "C" fn gc_region_bytes(region: gc_region) -> usize {
    let critical = enter().1.enter();
    let (heap, regions) = (critical.heap(), &critical.heap().regions);
    let Some(id) = regions.find(region) else { return refuse("gc_region_bytes", region) };
    let counted = match id.is_default() {
        true => heap.usage.total().saturating_sub(regions.accounts().map(|it| it.bytes()).sum()),
        false => regions.account(id).bytes(),
    };
    let unused = || critical.own.unused_bytes(heap, critical.local, critical.thread.caches);
    counted.saturating_sub(if critical.own.region == id { unused() } else { 0 })
}

/// Reclaims what is dead in a region, and runs those objects' finalizers on the calling thread. What
/// is still reachable goes to the default region, and so does any thread that is in it. Returns the
/// bytes that were still reachable, or -1.
#[unsafe(no_mangle)]
pub extern "C" fn gc_region_close(region: gc_region) -> isize {
    collecting(move |collector, me| {
        if me.calling_back.get() {
            fail!("gc_region_close: a collection's callback cannot close a region");
        } else if region == 0 {
            fail!("gc_region_close: the default region cannot be closed");
        }
        let (heap, critical) = (collector.heap(), me.enter());
        let Some(id) = heap.regions.begin_closing(region) else {
            return refuse("gc_region_close", region);
        };
        collector.runtime.finalizers.lock().begin_closing(heap, id);
        let is_inside = critical.own.region == id;
        drop(critical);
        if is_inside {
            collector.enter_region(me, 0);
        }
        // An object is reclaimed by the collection after its finalizer has run, and the next in an
        // order is due only then.
        let mut thorough = false;
        loop {
            thorough =
                collector.take_turn(me, None, |it| it.collect_region(id, thorough)) == Some(true);
            if run_due_in(collector, me, id) {
                thorough = false;
                continue;
            }
            match collector.take_turn(me, None, |it| it.lift_region(id, thorough)).flatten() {
                Some(bytes) => return bytes as isize,
                None => thorough = true,
            }
        }
    })
}

/// If the `refusal` of `size` bytes is down to the limit of the thread's region, leaves that as the
/// reason. False if another thread has closed the region since; the allocation is then to be tried
/// again.
#[cold]
pub(crate) fn blames_limit(me: Me, refusal: Need, size: usize) -> bool {
    let critical = me.enter();
    if !critical.region_has_limit() || refusal != Need::Region && size <= critical.room_in_region()
    {
        return false;
    }
    let account = critical.heap().regions.account(critical.own.region);
    let name = Text::<200>::new(format_args!("{}", Escaped(&account.name())));
    let (name, limit) = (name.as_str(), account.limit());
    me.set_error(format_args!(
        "out of memory: the region \"{name}\" has no room for {size} bytes under its limit of {limit}"
    ));
    true
}
