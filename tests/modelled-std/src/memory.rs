//! The memory of a running model.
//!
//! Real memory always holds the newest value. A word that one thread changes and another uses is
//! *shared*, and has a twin in loom, which decides what each load sees. Twins must be made before
//! the threads start, so finding another shared word begins the search anew. A plain write to a
//! shared word, such as zeroing or copying, is noticed at the thread's next atomic operation, and
//! becomes a relaxed store.

use crate::model::Weakening;
use loom::sync::atomic::AtomicU64 as Twin;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::panic::Location;
use std::rc::Rc;
use std::sync::atomic::Ordering::{self, AcqRel, Acquire, Relaxed, Release, SeqCst};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub addr: usize,
    pub size: usize,
}

/// Values are kept in the top bits, where a sum of any size wraps as it should.
impl Place {
    fn shift(self) -> usize {
        64 - 8 * self.size
    }

    fn read(self) -> u64 {
        let mut bytes = [0; 8];
        // SAFETY: a place is an atomic in watched memory, which only this thread uses.
        unsafe { bytes.as_mut_ptr().copy_from(self.addr as *const u8, self.size) };
        u64::from_le_bytes(bytes) << self.shift()
    }

    fn write(self, value: u64) {
        let bytes = (value >> self.shift()).to_le_bytes();
        // SAFETY: as in `read`.
        unsafe { bytes.as_ptr().copy_to(self.addr as *mut u8, self.size) };
    }
}

#[derive(Clone, Copy)]
pub enum Change {
    Store,
    Swap,
    /// With the value that is expected, and the ordering of a failure.
    Replace(u64, Ordering),
    Add,
    Sub,
    Or,
    And,
    Xor,
}

/// How one execution has used a word that is not known to be shared.
struct Use {
    thread: usize,
    by_several: bool,
    changed: bool,
}

/// What lasts through all the executions of a model.
#[derive(Default)]
pub struct Memory {
    /// Each with what it holds when the threads start.
    pub watched: Vec<(Range<usize>, Vec<u8>)>,
    /// Parts of that in which no word counts as shared.
    pub hints: RefCell<Vec<Range<usize>>>,
    pub shared: RefCell<BTreeSet<Place>>,
    pub weakened: Cell<Option<Weakening>>,
    /// All the ways to weaken the orderings that the threads have used.
    pub weakenings: RefCell<BTreeSet<Weakening>>,
}

/// One execution.
pub struct Run {
    pub memory: Rc<Memory>,
    /// Each with its newest value.
    twins: BTreeMap<Place, (Twin, Cell<u64>)>,
    /// For each shared word and thread: see [`Thread::show_conflicts`].
    signs: BTreeMap<Place, Vec<Twin>>,
    uses: RefCell<BTreeMap<Place, Use>>,
}

/// One of its threads.
#[derive(Clone)]
pub struct Thread {
    pub run: Rc<Run>,
    pub number: usize,
    pub last: Last,
}

/// What a thread did last, which says what it would be waiting for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Last {
    Watched,
    /// Such as a lock of the allocator's, which another test may hold.
    Unwatched,
    GaveWay,
}

thread_local! {
    /// All of loom's threads share one of the system's, so each puts itself back when it resumes.
    pub static CURRENT: RefCell<Option<Thread>> = const { RefCell::new(None) };
}

impl Run {
    pub fn begin(memory: Rc<Memory>, threads: usize) -> Run {
        crate::model::restore(&memory.watched);
        let twin = |&place: &Place| {
            // loom hides an old value from a `SeqCst` load only if such a store wrote it.
            let twin = Twin::new(0);
            twin.store(place.read(), SeqCst);
            (place, (twin, Cell::new(place.read())))
        };
        let twins = memory.shared.borrow().iter().map(twin).collect();
        let sign = |&place: &Place| (place, (0..threads).map(|_| Twin::new(0)).collect());
        let signs = memory.shared.borrow().iter().map(sign).collect();
        Run { memory, twins, signs, uses: RefCell::default() }
    }

    pub fn knew_all_shared_words(&self) -> bool {
        self.twins.len() == self.memory.shared.borrow().len()
    }
}

impl Thread {
    pub fn current() -> Option<Thread> {
        let current = CURRENT.try_with(|it| it.borrow().clone()).ok()?;
        current.filter(|_| !std::thread::panicking())
    }

    /// Runs a step of loom's, in which other threads may run.
    pub fn step<T>(&self, last: Last, step: impl FnOnce() -> T) -> T {
        CURRENT.set(None);
        let result = step();
        CURRENT.set(Some(Thread { last, ..self.clone() }));
        result
    }

    pub fn store_plain_writes(&self) {
        let twins = self.run.twins.iter();
        let written = twins.filter(|(place, (_, newest))| place.read() != newest.get());
        let written: Vec<_> = written.map(|(place, twin)| (place, twin, place.read())).collect();
        written.iter().for_each(|(place, (_, newest), _)| place.write(newest.get()));
        for (place, (twin, newest), value) in written {
            self.show_conflicts(*place, true);
            self.step(Last::Watched, || twin.store(value, Relaxed));
            newest.set(value);
            place.write(value);
        }
    }

    /// loom tries a write before the word's last load only. If that was the writer's own, it never
    /// tries it before another thread's. So a load stores to its thread's sign, and a write to all
    /// the others, which orders no memory but makes loom try both ways.
    fn show_conflicts(&self, place: Place, writes: bool) {
        let signs = self.run.signs.get(&place).into_iter().flatten().enumerate();
        for (_, sign) in signs.filter(|&(thread, _)| (thread != self.number) == writes) {
            self.step(Last::Watched, || sign.store(0, Relaxed));
        }
    }

    /// The ordering to use in place of `order`. `halved` is what `SeqCst` is weakened to.
    #[track_caller]
    fn ordering(&self, order: Ordering, halved: Ordering) -> Ordering {
        let weaker = match order {
            SeqCst => &[halved][..],
            AcqRel => &[Acquire, Release],
            Acquire | Release => &[Relaxed],
            _ => &[],
        };
        let (memory, site) = (&self.run.memory, Location::caller());
        let all = weaker.iter().map(|&to| Weakening::new(site, order, to));
        memory.weakenings.borrow_mut().extend(all.clone());
        let chosen = all.zip(weaker).find(|&(it, _)| Some(it) == memory.weakened.get());
        chosen.map_or(order, |(_, &to)| to)
    }

    /// The twin of a word that is about to be used, if it has one.
    fn twin(&self, place: Place, changes: bool) -> Option<&(Twin, Cell<u64>)> {
        let Run { memory, twins, uses, .. } = &*self.run;
        let watched = memory.watched.iter().find(|it| it.0.contains(&place.addr));
        self.step(if watched.is_some() { Last::Watched } else { Last::Unwatched }, || ());
        let (range, first) = watched?;
        self.store_plain_writes();
        self.show_conflicts(place, changes);
        twins.get(&place).or_else(|| {
            let mut uses = uses.borrow_mut();
            let first =
                Place { addr: &raw const first[place.addr - range.start] as usize, ..place };
            // A plain write may have been any thread's.
            let plain = place.read() != first.read();
            let new = Use { thread: self.number, by_several: plain, changed: plain };
            let used = uses.entry(place).or_insert(new);
            used.by_several |= used.thread != self.number;
            used.changed |= changes || plain;
            let is_hint = memory.hints.borrow().iter().any(|range| range.contains(&place.addr));
            if used.by_several && used.changed && !is_hint {
                memory.shared.borrow_mut().insert(place);
            }
            None
        })
    }
}

/// `None` leaves it to the real atomic.
#[track_caller]
pub fn load(place: Place, order: Ordering) -> Option<u64> {
    let thread = Thread::current()?;
    let (twin, _) = thread.twin(place, false)?;
    let order = thread.ordering(order, Acquire);
    Some(thread.step(Last::Watched, || twin.load(order)) >> place.shift())
}

/// Gives the old value. `None` leaves it to the real atomic.
#[track_caller]
pub fn change(place: Place, change: Change, value: u64, order: Ordering) -> Option<u64> {
    let thread = Thread::current()?;
    let ((twin, newest), value) = (thread.twin(place, true)?, value << place.shift());
    let order = thread.ordering(order, if let Change::Store = change { Release } else { AcqRel });
    let change = match change {
        Change::Replace(old, failure) => {
            Change::Replace(old << place.shift(), thread.ordering(failure, Acquire))
        }
        other => other,
    };
    let with = |old: u64, combine: fn(u64, u64) -> u64| (old, combine(old, value));
    let (old, new) = thread.step(Last::Watched, || match change {
        Change::Store => {
            twin.store(value, order);
            (0, value)
        }
        Change::Swap => (twin.swap(value, order), value),
        Change::Replace(old, failure) => match twin.compare_exchange(old, value, order, failure) {
            Ok(old) => (old, value),
            Err(seen) => (seen, newest.get()),
        },
        Change::Add => with(twin.fetch_add(value, order), u64::wrapping_add),
        Change::Sub => with(twin.fetch_sub(value, order), u64::wrapping_sub),
        Change::Or => with(twin.fetch_or(value, order), |old, value| old | value),
        Change::And => with(twin.fetch_and(value, order), |old, value| old & value),
        Change::Xor => with(twin.fetch_xor(value, order), |old, value| old ^ value),
    });
    newest.set(new);
    place.write(new);
    Some(old >> place.shift())
}

/// False leaves it to the real fence.
#[track_caller]
pub fn fence(order: Ordering) -> bool {
    let Some(thread) = Thread::current() else { return false };
    thread.store_plain_writes();
    let order = thread.ordering(order, AcqRel);
    if order != Relaxed {
        thread.step(Last::Watched, || loom::sync::atomic::fence(order));
    }
    true
}
