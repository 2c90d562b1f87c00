//! Calling the program back around a collection, and when it runs out of memory.

use crate::api::enter;
use crate::collect::hooks::{Event, Hooks};
use crate::mutator::thread::Me;
use crate::os::sync::{Mutex, Relaxed};
use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering;

/// Runs on the thread that collects, while the others run. No collection can begin meanwhile:
/// allocation takes what room there is, and a request for one does nothing. It must return, and
/// must not fork, switch fibers, or wait for a thread that may allocate.
pub type gc_collection_fn = Option<unsafe extern "C" fn(data: *mut c_void)>;

/// Runs on a thread whose call has found no room for `size` bytes, even by collecting; the size is
/// zero for an entry of a table. It may call anything, and must return on the same thread: 0 to
/// let the call fail, or else to have it try again. It is not called for its own failures.
pub type gc_out_of_memory_fn =
    Option<unsafe extern "C" fn(data: *mut c_void, size: usize) -> c_int>;

#[derive(Clone, Copy, Default)]
struct Around {
    before: gc_collection_fn,
    after: gc_collection_fn,
    data: usize,
}

/// The locks are taken only in critical sections.
struct Callbacks {
    /// `None` until the hooks have been added.
    around: Mutex<Option<Around>>,
    out_of_memory: Mutex<(gc_out_of_memory_fn, usize)>,
}

static CALLBACKS: Callbacks =
    Callbacks { around: Mutex::new(None), out_of_memory: Mutex::new((None, 0)) };

impl Hooks for Callbacks {
    fn may_collect(&self) -> bool {
        Me::get().is_none_or(|me| !me.calling_back.get())
    }

    fn event(&self, event: Event) {
        if !matches!(event, Event::Start | Event::End) {
            return;
        }
        let me = enter().1;
        let critical = me.enter();
        let Around { before, after, data } = self.around.lock().unwrap_or_default();
        drop(critical);
        if let Some(callback) = if event == Event::Start { before } else { after } {
            me.calling_back.set(true);
            // SAFETY: the program gave the function for this use.
            unsafe { callback(data as *mut c_void) };
            me.calling_back.set(false);
        }
    }
}

/// Has `before` and `after` called around each pause that collects, in place of any that were set.
/// Either may be null. Once this returns, no other thread runs the earlier ones. `data` is not
/// itself a root.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_on_collection(
    before: gc_collection_fn,
    after: gc_collection_fn,
    data: *mut c_void,
) {
    let (collector, me) = enter();
    let set = || {
        let _critical = me.enter();
        if CALLBACKS.around.lock().replace(Around { before, after, data: data as usize }).is_none()
        {
            collector.runtime.hooks.add(&CALLBACKS);
        }
    };
    // In a callback, this thread has the turn already.
    collector.take_turn(me, None, |_| set()).unwrap_or_else(set);
}

/// Has `handler` called before a function of this header fails for want of room in the heap, in
/// place of any that was set. It may be null. `data` is not itself a root.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gc_on_out_of_memory(handler: gc_out_of_memory_fn, data: *mut c_void) {
    let _critical = enter().1.enter();
    *CALLBACKS.out_of_memory.lock() = (handler, data as usize);
}

/// Whether the program wants another try at `size` bytes, for which there was no room.
#[cold]
#[inline(never)]
pub(crate) fn wants_retry(size: usize) -> bool {
    let me = enter().1;
    let critical = me.enter();
    let (handler, data) = *CALLBACKS.out_of_memory.lock();
    drop(critical);
    let Some(handler) = handler.filter(|_| !me.relieving.swap(true, Ordering::Relaxed)) else {
        return false;
    };
    // SAFETY: the program gave the function for this use.
    let retry = unsafe { handler(data as *mut c_void, size) } != 0;
    me.relieving.set(false);
    retry
}
