//! The roots that the program registers, and the words that pass between its threads.
//!
//! The locks are taken in critical sections or under the registry's lock (CRITICAL).

use super::World;
use super::thread::{Me, Own, Thread};
use crate::heap::pool::Pool;
use crate::heap::types::{FieldKind, TraceFn, call_back};
use crate::os::meta::{self, List, Map, Table};
use crate::os::sync::{Mutex, Relaxed};
use crate::os::{Addr, Slot, Words};
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// What a new thread is to run.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Launch {
    pub start: Addr,
    pub argument: Addr,
}

#[derive(Default)]
pub struct Roots {
    /// Ambiguous ranges, by the start and size that the program gave, with a count.
    pub ranges: Mutex<Map<(Addr, usize), (Words, usize)>>,
    /// Parts of the globals and ranges that are not scanned, in order, as start and end.
    pub exclusions: Mutex<List<(Addr, Addr)>>,

    /// If not zero, the address of a word in which a coroutine library keeps the top of the stack
    /// that the first thread is on, or null.
    pub first_stack_top: AtomicUsize,
    /// Objects that `gc_pin` holds, with a count.
    pub pins: Mutex<Map<Addr, usize>>,
    /// Threads that have not started yet, by ticket.
    pub launches: Mutex<Map<usize, Launch>>,
    /// The results of threads that have not been joined, by `pthread_t`.
    pub results: Mutex<Map<usize, Addr>>,
    any_results: AtomicBool,
    /// The precise roots of threads that have ended.
    pub orphans: Mutex<PreciseRoots>,
}

impl Roots {
    /// False if there is no room.
    pub fn add_range(&self, key: (Addr, usize), words: Words) -> bool {
        let mut ranges = self.ranges.lock();
        let room = ranges.make_room();
        if room {
            ranges.entry(key).or_insert((words, 0)).1 += 1;
        }
        room
    }

    /// False if it is not registered.
    pub fn remove_range(&self, key: (Addr, usize)) -> bool {
        release(&mut self.ranges.lock(), key, |(_, count)| count)
    }

    pub fn change_results<T>(&self, change: impl FnOnce(&mut Map<usize, Addr>) -> T) -> T {
        let mut results = self.results.lock();
        let outcome = change(&mut results);
        self.any_results.set(!results.is_empty());
        outcome
    }

    /// Takes no lock.
    pub fn has_results(&self) -> bool {
        self.any_results.get()
    }

    /// False if there is no room.
    pub fn pin(&self, pool: &Pool, object: Addr) -> bool {
        let mut pins = self.pins.lock();
        let room =
            pins.wanted() == 0 || pins.contains_key(&object) || pool.make_room_in(&mut *pins);
        room.then(|| *pins.entry(object).or_insert(0) += 1).is_some()
    }

    pub fn unpin(&self, object: Addr) -> bool {
        release(&mut self.pins.lock(), object, |count| count)
    }

    pub fn exclude(&self, start: Addr, end: Addr) {
        let mut exclusions = self.exclusions.lock();
        let first = exclusions.partition_point(|&(_, other_end)| other_end < start);
        let last = exclusions.partition_point(|&(other_start, _)| other_start <= end);
        let merged = exclusions
            .drain(first..last)
            .fold((start, end), |(start, end), other| (start.min(other.0), end.max(other.1)));
        exclusions.insert(first, merged);
    }

    /// Visits what the exclusions leave of `words`.
    pub fn unexcluded(&self, mut words: Words, mut visit: impl FnMut(Words)) {
        let exclusions = self.exclusions.lock();
        let first = exclusions.partition_point(|&(_, end)| end <= words.start());
        let end = words.end();
        for &(start, end) in exclusions[first..].iter().take_while(|&&(start, _)| start < end) {
            let [before, after] = words.around(start, end);
            visit(before);
            words = after;
        }
        visit(words);
    }
}

/// A map of so many bytes gives most of them back when it is nearly empty.
const LARGE_MAP: usize = 256 << 10;

/// Counts an entry down, and removes it at zero.
fn release<K: Eq + std::hash::Hash, V>(
    map: &mut Map<K, V>,
    key: K,
    count: fn(&mut V) -> &mut usize,
) -> bool {
    let Some(count) = map.get_mut(&key).map(count) else { return false };
    *count -= 1;
    if *count == 0 {
        map.remove(&key);
        let (len, bytes) = (map.len(), map.allocation_size());
        if bytes >= LARGE_MAP && len.is_power_of_two() && len * size_of::<(K, V)>() < bytes / 32 {
            meta::sparing(bytes / 4, || {
                map.shrink_to(2 * len);
                true
            });
        }
    }
    true
}

/// Slots that are updated when their objects move. They belong to the thread that registered them.
#[derive(Default)]
pub struct PreciseRoots {
    pub ranges: Map<Addr, (Words, FieldKind)>,
    /// By the callback's address and its argument.
    pub callbacks: Map<(usize, Addr), TraceFn>,
}

impl PreciseRoots {
    pub fn append(&mut self, other: &mut PreciseRoots) {
        self.ranges.extend(other.ranges.drain());
        self.callbacks.extend(other.callbacks.drain());
    }

    pub fn visit(&self, visit: &mut impl FnMut(Slot, FieldKind)) {
        for &(words, field) in self.ranges.values() {
            words.slots().for_each(|slot| visit(slot, field));
        }
        for (&(_, argument), &callback) in &self.callbacks {
            call_back(callback, argument, visit);
        }
    }
}

impl World {
    /// Applies `remove` to the precise roots of `me`, and then of all others, until it succeeds.
    pub fn remove_precise(&self, me: Me, remove: impl Fn(&mut PreciseRoots) -> bool) -> bool {
        let critical = me.enter();
        let mut removed = remove(&mut me.precise.lock());
        drop(critical);
        if !removed {
            let registry = self.wait_for(&self.registry);
            let others = registry.entries.iter().map(|entry| &entry.thread.precise);
            removed = others.chain([&self.roots.orphans]).any(|roots| remove(&mut roots.lock()));
        }
        removed
    }

    /// The live frames of a thread that is at `sp`, if the library knows what stack that is.
    pub fn frames(&self, thread: &Thread, own: &Own, sp: Addr) -> Option<Words> {
        let announced = self.announced_top(thread, own).filter(|&top| top > sp);
        let top = announced
            .or_else(|| own.running.fiber_top(&self.fibers, sp))
            .or_else(|| own.stack.contains(sp).then_some(own.stack.top))?;
        // SAFETY: a stack is mapped from its pointer to its top.
        Some(unsafe { Words::between(sp, top) })
    }

    /// The top that a coroutine library has set, if it is not that of the thread's own stack.
    pub fn announced_top(&self, thread: &Thread, own: &Own) -> Option<Addr> {
        let shared = Addr(self.roots.first_stack_top.get());
        let top = match thread.stack_top.get() {
            // SAFETY: whoever set the address keeps the word mapped.
            0 if own.stack.is_first() && !shared.is_null() => unsafe { Slot::new(shared) }.load(),
            top => top,
        };
        (top != 0 && Addr(top) != own.stack.top).then_some(Addr(top))
    }
}
