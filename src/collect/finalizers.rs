//! Finalizers, for both interfaces: which objects have one, and which are due.
//!
//! A collection only queues them. They run later, with the world running and no lock held.

use super::ambiguous::Each;
use super::tracer::{Alone, Tracer};
use crate::heap::block::State;
use crate::heap::find::Found;
use crate::heap::kinds::KindId;
use crate::os::Addr;
use crate::os::meta::{List, Map};
use std::ffi::c_void;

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
    /// The same, for disclaim procedures, which never wait for the program to ask.
    Disclaim,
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
    entries: List<(Addr, Finalizer)>,
    next: usize,
    /// How many, at the end, the last collection added.
    added: usize,
}

#[derive(Default)]
pub struct Finalizers {
    /// Those that a minor collection must look at, and the rest.
    recent: Map<Addr, Finalizer>,
    settled: Map<Addr, Finalizer>,
    due: [Due; 4],
    /// What the last collection found in cycles of ordered finalizers, to be reported.
    pub cycles: List<(Addr, Queue)>,
    /// How many have been taken up to be run, ever.
    pub begun: u64,
}

/// There is no room for the entry.
#[derive(Debug)]
pub struct Full;

impl Finalizers {
    /// Replaces or removes the finalizer of the object at `addr`, and returns the one it had.
    pub fn set(
        &mut self,
        addr: Addr,
        finalizer: Option<Finalizer>,
    ) -> Result<Option<Finalizer>, Full> {
        if finalizer.is_some() {
            self.recent.try_reserve(1).map_err(|_| Full)?;
        }
        let before = self.recent.remove(&addr).or_else(|| self.settled.remove(&addr));
        self.recent.extend(finalizer.map(|finalizer| (addr, finalizer)));
        Ok(before)
    }

    /// Those that are not due.
    pub fn count(&self) -> usize {
        self.recent.len() + self.settled.len()
    }

    pub fn count_due(&self, queue: Queue) -> usize {
        let due = &self.due[queue as usize];
        due.entries.len() - due.next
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
        let due = &mut self.due[queue as usize];
        let entry = due.entries.get(due.next).copied()?;
        due.next += 1;
        self.begun += 1;
        if due.next * 2 >= due.entries.len() {
            due.entries.drain(..std::mem::take(&mut due.next));
        }
        Some(entry)
    }

    /// One of the objects that the last collection queued, counted from the end, if it still waits.
    pub fn newly_due(&self, queue: Queue, index: usize) -> Option<Addr> {
        let due = &self.due[queue as usize];
        let (object, finalizer) =
            due.entries[due.next..].iter().rev().take(due.added).nth(index)?;
        Some(*object + finalizer.offset as usize)
    }

    /// Queues every finalizer of `queue`, reachable or not. False if that leaves none due.
    pub fn make_all_due(&mut self, queue: Queue) -> bool {
        for table in [&mut self.recent, &mut self.settled] {
            let entries = table.extract_if(|_, finalizer| finalizer.queue == queue);
            self.due[queue as usize].entries.extend(entries);
        }
        self.has_due(queue)
    }

    /// The objects that have a finalizer which is not due.
    pub fn objects(&self) -> impl Iterator<Item = Addr> {
        self.recent.keys().chain(self.settled.keys()).copied()
    }

    fn due_entries(&mut self) -> impl Iterator<Item = &mut (Addr, Finalizer)> {
        self.due.iter_mut().flat_map(|due| &mut due.entries[due.next..])
    }

    /// The data of the recent finalizers, or of `all`.
    pub fn each_datum(&mut self, all: bool, mut visit: impl FnMut(Addr)) {
        let settled = all.then(|| self.settled.values()).into_iter().flatten();
        self.recent.values().chain(settled).for_each(|finalizer| visit(finalizer.data));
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
        self.cycles.clear();
        let waiting = self.due.each_ref().map(|due| due.entries.len());
        let (mut unreached, mut reached) = (List::default(), List::default());
        let is_young = |tracer: &Tracer, addr: Addr, data: Addr| {
            tracer.may_stay_young(addr) || tracer.may_stay_young(data)
        };
        let changes = |&addr: &Addr, finalizer: &mut Finalizer| {
            tracer.survivor(addr) != Some(addr) || is_young(tracer, addr, finalizer.data)
        };
        let settled = all.then(|| self.settled.extract_if(changes));
        for (addr, finalizer) in self.recent.drain().chain(settled.into_iter().flatten()) {
            match tracer.survivor(addr) {
                Some(moved) => reached.push((moved, finalizer)),
                None if tracer.is_freed(addr) => {}
                None => unreached.push((addr, finalizer)),
            }
        }
        for &(addr, finalizer) in unreached.iter() {
            let ordered = finalizer.order != Order::Any;
            if ordered && tracer.survivor(addr).is_none() {
                tracer.trace_children(addr, finalizer.order == Order::BeforeOthers);
                drain(tracer);
                self.cycles.extend(tracer.survivor(addr).map(|moved| (moved, finalizer.queue)));
            }
        }
        for last in [false, true] {
            let round =
                || unreached.iter().filter(|(_, entry)| (entry.order == Order::Last) == last);
            // All are judged before any is revived, or one would keep the next from being due.
            let verdicts: List<bool> =
                round().map(|&(addr, _)| tracer.survivor(addr).is_none()).collect();
            for (&(addr, finalizer), due) in round().zip(verdicts) {
                let entry = (tracer.root::<Alone>(addr), finalizer);
                (if due { &mut self.due[finalizer.queue as usize].entries } else { &mut reached })
                    .push(entry);
            }
            drain(tracer);
        }
        for (due, before) in self.due.iter_mut().zip(waiting) {
            due.added = due.entries.len() - before;
        }
        for (addr, finalizer) in reached {
            let young = is_young(tracer, addr, finalizer.data);
            (if young { &mut self.recent } else { &mut self.settled }).insert(addr, finalizer);
        }
        self.recent.shrink_to(self.recent.len().max(1024));
    }
}

impl Tracer {
    /// Whether `addr`, as it is after tracing, may point at a young object when the pause ends.
    pub fn may_stay_young(&self, addr: Addr) -> bool {
        self.tables.state_at(Addr(addr.0 & self.format.ambiguous_mask())).any(State::YOUNG)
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
                // Its fields are read first, since tracing one may lead back to it and move it.
                let mut children = List::default();
                heap.types.of(object.header()).fields(object, &mut |slot, field| {
                    children.push(self.format.decode(slot.load(), field));
                });
                for child in children.into_iter().filter(|&child| !(ignore_self && child == addr)) {
                    self.root::<Alone>(child);
                }
            }
            Found::Untyped(cell) if cell.shape.is_ambiguous() => {
                let mut marker = Each(|word| {
                    if !(ignore_self && cell.words.contains(Addr(word))) {
                        self.word::<Alone>(word, false);
                    }
                });
                heap.scan_untyped(KindId(cell.shape.kind()), cell.words, &mut marker);
            }
            Found::Untyped(_) => {}
        }
    }
}
