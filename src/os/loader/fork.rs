//! The locks of glibc's that must be held across a `fork`.

use super::Loader;
use crate::os::sync::Relaxed;
use crate::os::{Addr, Slot, WORD, Words, thread};
use std::sync::atomic::{AtomicUsize, Ordering};

/// The address of the loader's variables; zero if unknown.
pub(super) static LOADER_STATE: AtomicUsize = AtomicUsize::new(0);
/// The loader's lock while it is held across a `fork`; otherwise zero.
static HELD_FOR_FORK: AtomicUsize = AtomicUsize::new(0);

/// How many times the calling thread has locked the recursive mutex at the start of `words`.
fn times_locked(words: Words, tid: i32) -> Option<usize> {
    let mut slots = words.slots().map(Slot::load);
    let (count, owner, kind) = (slots.next()? >> 32, slots.next()? as i32, slots.next()? as i32);
    (owner == tid && kind == libc::PTHREAD_MUTEX_RECURSIVE).then_some(count)
}

unsafe extern "C" {
    safe fn pinfold_sees_fork_handlers() -> bool;
    safe fn _IO_list_lock();
    fn _IO_list_unlock();
    fn _IO_list_resetlock();
}

/// Takes two locks of glibc's until [`after_fork`], while their holders can still allocate.
pub fn before_fork() {
    hold_for_fork();
    // `fork` takes the lock on the list of streams after every handler has run. Its holder may be
    // in a stream's own functions, or waiting for a stream that is in `malloc`. But where other
    // handlers may run after ours, they may wait for a thread that opens a file.
    if pinfold_sees_fork_handlers() {
        _IO_list_lock();
    }
}

/// Holds the loader's lock. glibc neither takes it for a `fork` nor resets it, so a child could
/// otherwise never collect if some other thread had it. It has no name, but it is the one mutex of
/// the loader's whose count follows the nesting of `dl_iterate_phdr`.
fn hold_for_fork() {
    let (state, tid) = (Addr(LOADER_STATE.get()), thread::id());
    Loader::lock(|loader| {
        let mut found = None;
        loader.modules(|module| {
            for globals in module.globals().filter(|globals| globals.contains(state)) {
                let from = |slot: Slot| globals.clip(slot.addr(), globals.end());
                let mut places = globals.clip(state, globals.end()).slots().map(from);
                found = places.rfind(|&place| times_locked(place, tid) == Some(2));
            }
        });
        if let Some(mutex) = found.filter(|&place| times_locked(place, tid) == Some(1)) {
            // SAFETY: it is a recursive mutex, and this thread has it already.
            unsafe { libc::pthread_mutex_lock(mutex.start().ptr()) };
            HELD_FOR_FORK.set(mutex.start().0);
        }
    });
}

pub fn after_fork(in_child: bool) {
    if pinfold_sees_fork_handlers() {
        // SAFETY: `before_fork` locked it. In the child, which is alone, glibc may have reset it.
        unsafe { if in_child { _IO_list_resetlock() } else { _IO_list_unlock() } };
    }
    let mutex = Addr(HELD_FOR_FORK.swap(0, Ordering::Relaxed));
    // SAFETY: `before_fork` locked it. The child's thread has another id, and so cannot unlock it,
    // but it is alone; the first two words hold the state, the count and the owner.
    unsafe {
        match in_child {
            _ if mutex.is_null() => {}
            true => Words::new(mutex, 2 * WORD).fill(0),
            false => _ = libc::pthread_mutex_unlock(mutex.ptr()),
        }
    }
}
