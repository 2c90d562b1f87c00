//! Finalizers, for both interfaces: which objects have one, and which are due.
//!
//! A collection only queues them. They run later, with the world running and no lock held.

mod closing;
pub mod doomed;
mod table;

use super::ambiguous::Each;
use super::tracer::{Alone, ROOTS_AT_ONCE, Tracer};
use crate::heap::Heap;
use crate::heap::block::{Scan, State};
use crate::heap::find::Found;
use crate::heap::kinds::KindId;
use crate::heap::spans::Cell;
use crate::heap::special::Special;
use crate::os::Addr;
use crate::os::meta::{Pile, Table as _};
use std::ffi::c_void;
use table::{Entry, Fate, Table};

pub type FinalizerFn = unsafe extern "C" fn(object: *mut c_void, data: *mut c_void);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Due as soon as it is unreachable.
    Any,
    /// What it points at is not due before it has run. In a cycle it never is.
    Before,
    /// The same, but its pointers to itself do not count.
    BeforeOthers,
    /// As `Before`, and not due while an object that is due reaches it.
    Last,
}

/// Who runs a finalizer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// The library's own thread.
    Thread,
    /// The program, when it chooses.
    Program,
    /// Boehm's interface, by its own rules.
    Boehm,
}

#[derive(Clone, Copy)]
pub struct Finalizer {
    pub run: FinalizerFn,
    /// An ambiguous root until the finalizer has run.
    pub data: Addr,
    pub order: Order,
    pub queue: Queue,
    /// How far into the object the pointer is that `run` gets.
    pub offset: u32,
}

/// Finalizers that are due, first in, first out.
#[derive(Default)]
struct Due {
    entries: Pile<(Addr, Finalizer)>,
    /// How many, at the end, the last collection added.
    added: usize,
}

/// The cycles of ordered finalizers that the last collection found, to be reported.
#[derive(Clone, Copy, Default)]
pub struct Cycles {
    pub count: usize,
    /// An object in one of them.
    pub example: Addr,
}

#[derive(Default)]
pub struct Finalizers {
    table: Table,
    due: [Due; 3],
    closing: closing::Closing,
    pub native_cycles: Cycles,
    pub boehm_cycles: Cycles,
    /// How many have been taken up to be run, ever.
    pub begun: u64,
}

/// There is no room for the entry.
#[derive(Debug)]
pub struct Full;

/// False if there is no room. It stays registered then, and a later collection finds it again.
fn enqueue(entries: &mut Pile<(Addr, Finalizer)>, entry: &Entry) -> bool {
    entries.make_room().then(|| entries.push((entry.object, entry.finalizer))).is_some()
}

impl Finalizers {
    /// Replaces or removes the finalizer of the object at `addr`, and returns the one it had.
    #[inline]
    pub fn set(
        &mut self,
        heap: &Heap,
        addr: Addr,
        finalizer: Option<Finalizer>,
    ) -> Result<Option<Finalizer>, Full> {
        match finalizer {
            Some(finalizer) => {
                let is_late = self.closing.queue_for(heap, addr).is_some();
                self.table.insert(&heap.pool, addr, finalizer, is_late)
            }
            None => Ok(self.table.remove(addr)),
        }
    }

    /// Those that are not due.
    pub fn count(&self) -> usize {
        self.table.entries.len()
    }

    pub fn count_due(&self, queue: Queue) -> usize {
        self.due[queue as usize].entries.len()
    }

    /// Those that are due, in every queue.
    pub fn count_waiting(&self) -> usize {
        self.due.iter().map(|due| due.entries.len()).sum()
    }

    /// Those that the last collection queued.
    pub fn count_newly_due(&self) -> usize {
        self.due.iter().map(|due| due.added).sum()
    }

    pub fn has_due(&self, queue: Queue) -> bool {
        self.count_due(queue) > 0
    }

    /// The caller's stack must hold the object and the data from here on.
    pub fn next_due(&mut self, queue: Queue) -> Option<(Addr, Finalizer)> {
        self.due[queue as usize].entries.pop_first().inspect(|_| self.begun += 1)
    }

    /// One of the objects that the last collection queued, counted from the end, if it still waits.
    pub fn newly_due(&self, queue: Queue, index: usize) -> Option<Addr> {
        let Due { entries, added } = &self.due[queue as usize];
        let place = entries.len().checked_sub(index + 1).filter(|_| index < *added)?;
        let (object, finalizer) = entries[place];
        Some(object + finalizer.offset as usize)
    }

    /// Queues every finalizer of `queue`, reachable or not. False if that leaves none due.
    pub fn make_all_due(&mut self, queue: Queue) -> bool {
        self.table.open(true);
        let due = &mut self.due[queue as usize].entries;
        let leaves = |entry: &Entry| entry.finalizer.queue == queue && enqueue(due, entry);
        self.table.close(leaves, |_| true);
        self.has_due(queue)
    }

    /// The objects that have a finalizer which is not due.
    pub fn objects(&self) -> impl Iterator<Item = Addr> {
        self.table.entries.from(0).map(|entry| entry.object)
    }

    fn due_entries(&mut self) -> impl Iterator<Item = &mut (Addr, Finalizer)> {
        self.due.iter_mut().flat_map(|due| due.entries.iter_mut()).chain(self.closing.entries())
    }

    /// The data of the recent finalizers, or of `all`.
    pub fn each_datum(&mut self, all: bool, mut visit: impl FnMut(Addr)) {
        self.table.entries.from(self.table.first(all)).for_each(|it| visit(it.finalizer.data));
        self.due_entries().for_each(|(_, finalizer)| visit(finalizer.data));
    }

    /// Replaces each object that waits for its finalizer to run by what `update` returns.
    pub fn update_due(&mut self, mut update: impl FnMut(Addr) -> Addr) {
        self.due_entries().for_each(|(object, _)| *object = update(*object));
    }

    /// Queues the finalizers of what tracing has not reached, and keeps those objects alive.
    pub fn queue_unreachable(
        &mut self,
        tracer: &mut Tracer,
        all: bool,
        mut drain: impl FnMut(&mut Tracer),
    ) {
        (self.native_cycles, self.boehm_cycles) = Default::default();
        let (open, mut unreached) = (self.table.open(all), [false; 4]);
        for index in open.clone() {
            let entry = &mut self.table.entries[index];
            (entry.object, entry.fate) = match tracer.survivor(entry.object) {
                Some(moved) => (moved, Fate::Lives),
                None if tracer.is_freed(entry.object) => (entry.object, Fate::Freed),
                None => (entry.object, Fate::Unreached),
            };
            unreached[entry.finalizer.order as usize] |= entry.fate == Fate::Unreached;
        }
        if unreached[Order::Before as usize..].contains(&true) {
            open.clone().for_each(|index| self.hold_back_followers(index, tracer, &mut drain));
        }
        let lasts = unreached[Order::Last as usize].then_some(true);
        for last in unreached.contains(&true).then_some(false).into_iter().chain(lasts) {
            let is_in_round = |entry: &Entry| (entry.finalizer.order == Order::Last) == last;
            // All are judged before any is revived, or one would keep the next from being due.
            for index in open.clone() {
                let entry = &mut self.table.entries[index];
                if entry.fate == Fate::Unreached && is_in_round(entry) {
                    entry.fate = tracer.survivor(entry.object).map_or(Fate::Due, |_| Fate::Waits);
                }
            }
            for index in open.clone() {
                let entry = &mut self.table.entries[index];
                if matches!(entry.fate, Fate::Due | Fate::Waits) && is_in_round(entry) {
                    entry.object = tracer.root::<Alone>(entry.object);
                }
                if tracer.stack.len() >= ROOTS_AT_ONCE {
                    drain(tracer);
                }
            }
            drain(tracer);
        }
        let waiting = self.due.each_ref().map(|due| due.entries.len());
        let leaves = |entry: &Entry| match entry.fate {
            Fate::Due => {
                let closing = self.closing.queue_for(tracer.heap, entry.object);
                let usual = &mut self.due[entry.finalizer.queue as usize].entries;
                enqueue(closing.filter(|_| !entry.is_late).unwrap_or(usual), entry)
            }
            fate => fate == Fate::Freed,
        };
        self.table.close(leaves, |entry| {
            tracer.may_stay_young(entry.object) || tracer.may_stay_young(entry.finalizer.data)
        });
        for (due, before) in self.due.iter_mut().zip(waiting) {
            due.added = due.entries.len() - before;
        }
    }

    /// Traces what the entry's object points at, if it is unreached and its finalizer is ordered.
    fn hold_back_followers(
        &mut self,
        index: usize,
        tracer: &mut Tracer,
        drain: &mut impl FnMut(&mut Tracer),
    ) {
        let Entry { object, finalizer, fate, .. } = self.table.entries[index];
        let is_ordered = finalizer.order != Order::Any;
        if fate == Fate::Unreached && is_ordered && tracer.survivor(object).is_none() {
            tracer.trace_children(object, finalizer.order == Order::BeforeOthers);
            drain(tracer);
            if let Some(example) = tracer.survivor(object) {
                let cycles = match finalizer.queue {
                    Queue::Boehm => &mut self.boehm_cycles,
                    _ => &mut self.native_cycles,
                };
                *cycles = Cycles { count: cycles.count + 1, example };
            }
        }
    }
}

impl Tracer {
    /// Whether `addr`, as it is after tracing, may point at a young object when the pause ends, or
    /// at one that counts as such (WATCHED).
    pub fn may_stay_young(&self, addr: Addr) -> bool {
        self.heap.is_recent(Addr(addr.0 & self.format.ambiguous_mask()))
    }

    fn is_freed(&self, addr: Addr) -> bool {
        self.tables.state_at(addr).any(State::SPAN) && self.heap.find(addr).is_none()
    }

    /// Traces what an unreached object points at, but not the object itself.
    fn trace_children(&mut self, addr: Addr, ignore_self: bool) {
        let heap = self.heap;
        let found = match self.tables.state_at(addr).any(State::BUMP) {
            true => Found::Small(self.tables.object(addr)),
            false => heap.in_cell(self.tables.cell_at(addr)),
        };
        match found {
            Found::Small(object) | Found::Large(object, _) => {
                // A pointer to itself comes last, since tracing that may move it.
                let mut points_at_itself = false;
                let (of, format) = (heap.types.of(object.header()), self.format);
                of.fields(object, &mut |slot, field| match format.decode(slot.load(), field) {
                    child if child == addr => points_at_itself = true,
                    child => _ = self.root::<Alone>(child),
                });
                // An interior pointer to itself is no cycle: it needs nothing finalized first.
                of.special_fields(object, &mut |slot, special| {
                    if special == Special::Interior {
                        let child = self.interior_target(Addr(slot.load()));
                        if child != addr {
                            self.root::<Alone>(child);
                        }
                    }
                });
                if points_at_itself && !ignore_self {
                    self.root::<Alone>(addr);
                }
            }
            Found::Untyped(cell) => self.trace_cell(cell, ignore_self),
        }
    }

    /// The same for an untyped object.
    #[inline]
    fn trace_cell(&mut self, cell: Cell, ignore_self: bool) {
        let (heap, kind) = (self.heap, KindId(cell.shape.kind()));
        let mut trace = |word| {
            if !(ignore_self && cell.words.contains(Addr(word))) {
                self.word::<Alone>(word, false);
            }
        };
        match cell.shape.scan() {
            Scan::Words => cell.words.slots().for_each(|slot| trace(slot.load())),
            Scan::Custom => heap.scan_untyped(kind, cell.words, &mut Each(trace)),
            Scan::Nothing | Scan::Tagged => {}
        }
    }
}
