//! The loader's lock in the child of a `fork`.
//!
//! glibc neither takes that lock for a `fork` nor resets it, so a child could never collect if some
//! other thread had it. Holding it across the `fork` could deadlock with the locks that glibc does
//! take, so the child frees it instead. No public interface does that. But finding the lock takes
//! no description, only the layout of a mutex, so it is tried on every glibc.

use crate::os::loader::{self, Module, iterate};
use crate::os::sync::Relaxed;
use crate::os::{Addr, Slot, WORD, Words, memory, thread};
use std::sync::atomic::AtomicUsize;

/// The lock's address; zero if unknown.
static LOCK: AtomicUsize = AtomicUsize::new(0);
/// The address of the name of a module that was listed, but no longer mapped, at the `fork`.
static HALF_CLOSED: AtomicUsize = AtomicUsize::new(0);

pub fn is_listed(module: &Module) -> bool {
    module.info.dlpi_name.is_null() || module.info.dlpi_name.addr() != HALF_CLOSED.get()
}

/// How many times the calling thread has locked the recursive mutex at the start of `words`.
fn times_locked(words: Words, tid: i32) -> Option<usize> {
    let mut slots = words.slots().map(Slot::load);
    let (count, owner, kind) = (slots.next()? >> 32, slots.next()? as i32, slots.next()? as i32);
    (owner == tid && kind == libc::PTHREAD_MUTEX_RECURSIVE).then_some(count)
}

/// Finds the lock. It has no name, but it is the one mutex of the loader's whose count follows the
/// nesting of `dl_iterate_phdr`.
pub fn before_fork() {
    if LOCK.get() != 0 {
        return;
    }
    // In a static program the executable is the loader.
    let (inside, tid) = (super::inside_loader(), thread::id());
    let is_loader = |it: &Module| inside.is_none_or(|inside| it.range().contains(&inside));
    super::Listing::during(|_| {
        let found = loader::find(|module| {
            let mut all = is_loader(module).then(|| module.initialised_globals())?;
            all.find_map(|globals| {
                let mut places = globals.slots().map(|it| globals.clip(it.addr(), globals.end()));
                places.rfind(|&place| times_locked(place, tid) == Some(2))
            })
        });
        let confirmed = found.filter(|&place| times_locked(place, tid) == Some(1));
        LOCK.set(confirmed.unwrap_or_default().start().0);
    });
}

/// glibc's `fork` takes `malloc`'s locks last, and no other that the library needs.
pub fn unless_forking<T>(work: impl FnOnce() -> T) -> Option<T> {
    Some(work())
}

pub fn after_fork_in_parent() {}

/// For the child, which is alone.
pub fn after_fork_in_child() {
    if LOCK.get() == 0 {
        return;
    }
    // SAFETY: the mutex's first two words hold its state, count and owner.
    let mutex = unsafe { Words::new(Addr(LOCK.get()), 2 * WORD) };
    if mutex.slots().take(1).all(|state| state.load() == 0) {
        return;
    }
    mutex.fill(0);
    // `dlclose` unmaps a module under the lock, and only then takes it off the list.
    iterate(|module| {
        let headers = Addr::of(module.info.dlpi_phdr);
        if !memory::can_read(headers, headers + WORD) {
            HALF_CLOSED.set(module.info.dlpi_name.addr());
        }
        true
    });
}
