//! Work stealing, and knowing when there is no more.
//!
//! A worker's stack is its own, and costs no atomic operation. While others are hungry it puts the
//! oldest part on its shelf, from which they steal. Only the owner fills a shelf, and it empties it
//! before it goes idle; a thief counts as active before it steals. So when no one is active there
//! is no work, and no one becomes active again. The counts need no ordering: items pass under a
//! shelf's lock (LOCK), and results through the gate (GATE).
//!
//! crossbeam-deque is not safe here: it calls the global allocator as it grows, and stealing may
//! free its epoch's garbage, while a stopped thread holds `malloc`'s lock (NO-MALLOC).

use super::primitives::{AtomicUsize, Backoff, Mutex, Ordering::Relaxed};

pub const SHELF: usize = 256;

#[repr(align(128))]
pub struct Shelf<T> {
    /// Changed only under the lock.
    len: AtomicUsize,
    items: Mutex<[T; SHELF]>,
}

impl<T: Copy + Default> Default for Shelf<T> {
    fn default() -> Self {
        Shelf { len: AtomicUsize::new(0), items: Mutex::new([T::default(); SHELF]) }
    }
}

impl<T: Copy> Shelf<T> {
    fn is_empty(&self) -> bool {
        self.len.load(Relaxed) == 0
    }

    /// Hands the oldest `share(len)` items to `take`, and says whether there were any.
    fn take(&self, share: fn(usize) -> usize, take: &mut impl FnMut(&[T])) -> bool {
        let mut items = self.items.lock();
        let len = self.len.load(Relaxed);
        let count = share(len);
        take(&items[..count]);
        items.copy_within(count..len, 0);
        self.len.store(len - count, Relaxed);
        count > 0
    }
}

/// One parallel phase. Worker 0 begins active, with all the work; the others may join late or
/// never.
pub struct Work<'s, T> {
    shelves: &'s [Shelf<T>],
    active: AtomicUsize,
    hungry: AtomicUsize,
}

impl<'s, T: Copy> Work<'s, T> {
    /// The shelves are empty, as they are again at the end.
    pub fn new(shelves: &'s [Shelf<T>]) -> Work<'s, T> {
        Work { shelves, active: AtomicUsize::new(1), hungry: AtomicUsize::new(0) }
    }

    /// Whether `worker` should [`Work::offer`] some of its stack.
    pub fn is_wanted_from(&self, worker: usize) -> bool {
        self.hungry.load(Relaxed) > 0 && self.shelves[worker].is_empty()
    }

    /// Puts up to [`SHELF`] items on the worker's empty shelf.
    pub fn offer(&self, worker: usize, offered: &[T]) {
        let shelf = &self.shelves[worker];
        let mut items = shelf.items.lock();
        items[..offered.len()].copy_from_slice(offered);
        shelf.len.store(offered.len(), Relaxed);
    }

    /// For an active worker whose stack is empty. False once the phase is over.
    pub fn refill(&self, worker: usize, mut take: impl FnMut(&[T])) -> bool {
        if self.shelves[worker].take(|len| len, &mut take) {
            return true;
        }
        self.active.fetch_sub(1, Relaxed);
        self.join(worker, take)
    }

    /// For a worker that is not active. If it gets work, it is.
    pub fn join(&self, worker: usize, mut take: impl FnMut(&[T])) -> bool {
        self.hungry.fetch_add(1, Relaxed);
        let (mut backoff, (before, after)) = (Backoff::default(), self.shelves.split_at(worker));
        let activate = |active| (active > 0).then_some(active + 1);
        while self.active.load(Relaxed) > 0 {
            if let Some(victim) = after.iter().chain(before).find(|shelf| !shelf.is_empty())
                && self.active.fetch_update(Relaxed, Relaxed, activate).is_ok()
            {
                if victim.take(|len| len.div_ceil(2), &mut take) {
                    self.hungry.fetch_sub(1, Relaxed);
                    return true;
                }
                self.active.fetch_sub(1, Relaxed);
            }
            backoff.pause();
        }
        false
    }
}
