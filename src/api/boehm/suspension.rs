//! Suspending one thread. A signal holds another that is running; the rest are only listed.

use std::ffi::c_int;
use std::hash::BuildHasherDefault;

use super::bridge::{self, critically};
use super::messages::fail;
use crate::mutator::thread::Thread;
use crate::os::local::Local;
use crate::os::meta::{Map, Meta};
use crate::os::suspend::has_ended;
use crate::os::sync::{Bell, Mutex, Relaxed};
use crate::os::{Addr, suspend, thread};

#[derive(Clone, Copy)]
enum Unsignalled {
    /// It has suspended itself, and waits with no lock held.
    Waiting,
    /// It has ended and is not joined yet.
    Ended,
}

static LISTED: Mutex<Map<Addr, Unsignalled>> =
    Mutex::new(Map::with_hasher_in(BuildHasherDefault::new(), Meta));
static RESUMPTIONS: Bell = Bell::new();

fn list(thread: Addr, state: Unsignalled) {
    critically(|| LISTED.lock().insert(thread, state));
}

fn listed(thread: Addr) -> Option<Unsignalled> {
    critically(|| LISTED.lock().get(&thread).copied())
}

fn wait_for_resumption(me: Addr) {
    list(me, Unsignalled::Waiting);
    loop {
        let resumptions = RESUMPTIONS.rings();
        if listed(me).is_none() {
            return;
        }
        RESUMPTIONS.wait(resumptions);
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn GC_suspend_thread(thread: Addr) {
    if thread == thread::handle() {
        return wait_for_resumption(thread);
    }
    // SAFETY: the program names a thread that has not been joined, and it is another.
    unsafe {
        // Held in a critical section, it could not be stopped for a collection.
        let is_busy = || {
            let record =
                Addr(Local::of(thread::pointer_of(thread)).thread.get()).ptr::<Thread>().as_ref();
            record.is_some_and(Thread::is_busy)
        };
        let hold = || !has_ended(thread) && suspend::suspend(thread, || !is_busy());
        if GC_is_thread_suspended(thread) != 0 || bridge::with_lock(hold) {
            return;
        }
        if !has_ended(thread) {
            fail(format_args!("GC_suspend_thread: thread {thread:?} cannot be suspended"));
        }
    }
    list(thread, Unsignalled::Ended);
}

#[unsafe(no_mangle)]
extern "C" fn GC_resume_thread(thread: Addr) {
    suspend::resume(thread);
    if critically(|| LISTED.lock().remove(&thread)).is_some() {
        RESUMPTIONS.ring();
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn GC_is_thread_suspended(thread: Addr) -> c_int {
    let is_listed = listed(thread).is_some_and(|state| match state {
        Unsignalled::Waiting => true,
        // SAFETY: the program's promise. After a join the name may have gone to a new thread.
        Unsignalled::Ended => unsafe { has_ended(thread) },
    });
    (is_listed || suspend::is_suspended(thread)).into()
}
