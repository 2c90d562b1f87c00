//! A second tracer, as plain as can be: breadth first, on one thread, changing nothing.

use super::seen::Seen;
use crate::collect::ambiguous::Each;
use crate::collect::cycle::Pause;
use crate::collect::roots::{Snapshot, Source};
use crate::collect::weak::Dependent;
use crate::heap::Heap;
use crate::heap::block::State;
use crate::heap::find::Found;
use crate::heap::kinds::KindId;
use crate::heap::object::Object;
use crate::heap::special::Special;
use crate::heap::types::{Type, Weakness};
use crate::os::meta::{List, Map};
use crate::os::{Addr, WORD};
use std::fmt;

#[derive(Clone, Copy)]
pub enum Parent {
    Root(Source),
    /// By its index among the reached objects.
    Object(usize),
}

#[derive(Clone, Copy)]
pub struct Edge {
    pub parent: Parent,
    /// Where the pointer lies; null if that is not known.
    pub place: Addr,
    pub ambiguous: bool,
}

#[derive(Clone, Copy)]
pub struct Reached {
    pub found: Found,
    /// The first edge by which it was found, and so the last of a shortest path.
    pub edge: Edge,
}

/// Decides whether an edge is followed. Its target is `Err`, with the address, where a precise
/// pointer into the heap leads to no object.
pub type Judge<'j> = &'j mut dyn FnMut(&Graph, Edge, Result<Found, Addr>) -> bool;

pub struct Graph {
    pub heap: &'static Heap,
    pub reached: List<Reached>,
    seen: Seen,
    /// By key.
    waiting: Map<Addr, List<(Dependent, Parent)>>,
}

/// An object as a message names it.
pub struct Named<'h>(pub &'h Heap, pub Found);

impl Named<'_> {
    /// Its type, also once tracing has copied it.
    pub fn of(&self) -> Option<&'static Type> {
        let header = self.1.tagged()?.header();
        let copy = || self.0.tables.target(Addr(header.0 as usize)).object_in(State::BUMP);
        let header = if header.is_header() { header } else { copy()?.header() };
        self.0.types.by_index(header.index()).filter(|_| header.is_header())
    }
}

impl fmt::Display for Named<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (addr, size) = (self.1.addr(), self.1.size());
        match self.of() {
            Some(of) => write!(out, "the \"{of}\" at {addr:?}"),
            None if self.1.tagged().is_some() => write!(out, "the object that was at {addr:?}"),
            None => write!(out, "the untyped object of {size} bytes at {addr:?}"),
        }
    }
}

/// Where an edge begins, as a message names it.
pub struct Origin<'g>(pub &'g Graph, pub Edge);

impl fmt::Display for Origin<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Edge { parent, place, .. } = self.1;
        match parent {
            Parent::Root(source) if place.is_null() => write!(out, "{source}"),
            Parent::Root(source) => write!(out, "{source} at {place:?}"),
            Parent::Object(index) => {
                let found = self.0.reached[index].found;
                if !place.is_null() {
                    write!(out, "offset {} of ", (place - found.addr()) as isize)?;
                }
                Named(self.0.heap, found).fmt(out)
            }
        }
    }
}

impl Graph {
    /// All that the roots reach by strong pointers.
    pub fn trace(pause: &mut Pause, snapshot: &Snapshot, judge: Judge) -> Graph {
        let (runtime, heap) = (pause.runtime, pause.heap());
        let mut graph =
            Graph { heap, reached: List::new(), seen: Seen::new(heap), waiting: Map::default() };
        for (source, words, first) in snapshot.runs() {
            for (index, &word) in words.iter().enumerate() {
                let edge = Edge {
                    parent: Parent::Root(source),
                    place: snapshot.place(first + index),
                    ambiguous: true,
                };
                graph.ambiguous(edge, word, source.is_stack(), judge);
            }
        }
        let (format, exact) = (heap.values.format(), |source, place| Edge {
            parent: Parent::Root(source),
            place,
            ambiguous: false,
        });
        let threads: List<_> = pause.stopped.threads().map(|parked| parked.thread).collect();
        let precise = threads.iter().map(|thread| (thread.tid(), &thread.precise));
        for (tid, roots) in precise.chain([(0, &runtime.world.roots.orphans)]) {
            roots.lock().visit(&mut |slot, field| {
                graph.precise(
                    exact(Source::Precise(tid), slot.addr()),
                    format.decode(slot.load(), field),
                    judge,
                );
            });
        }
        let mut table = |source, object| {
            graph.precise(exact(source, Addr::NULL), object, judge);
            object
        };
        runtime
            .world
            .handles
            .lock()
            .objects(format)
            .for_each(|object| _ = table(Source::Handle, object));
        runtime.finalizers.lock().update_due(|object| table(Source::Finalizer, object));
        let any_uncollectable = heap.kinds.iter().any(|kind| kind.uncollectable);
        for head in any_uncollectable.then(|| heap.spans_with(State::SPAN)).into_iter().flatten() {
            if heap.kinds.get(KindId(heap.tables.shape(head).kind())).uncollectable {
                heap.cells(head, |starts, _| starts)
                    .for_each(|cell| _ = table(Source::Uncollectable, cell.words.start()));
            }
        }
        for &fiber in snapshot.owned.iter() {
            graph.depend(pause, fiber, Parent::Root(Source::Fiber), judge);
        }
        let mut next = 0;
        while let Some(&Reached { found, .. }) = graph.reached.get(next) {
            graph.scan(pause, next, found, judge);
            for (dependent, parent) in graph.waiting.remove(&found.addr()).into_iter().flatten() {
                graph.depend(pause, dependent, parent, judge);
            }
            next += 1;
        }
        graph
    }

    pub fn has_reached(&self, found: Found) -> bool {
        self.seen.has(self.heap.bit(found))
    }

    fn follow(&mut self, edge: Edge, found: Found, judge: Judge) {
        if judge(self, edge, Ok(found)) && !self.has_reached(found) {
            self.seen.add(self.heap.bit(found));
            self.reached.push(Reached { found, edge });
        }
    }

    fn ambiguous(&mut self, edge: Edge, word: Addr, from_stack: bool, judge: Judge) {
        let heap = self.heap;
        let addr = Addr(word.0 & heap.values.ambiguous_mask());
        let counts = |found: &Found| match *found {
            Found::Untyped(cell) if cell.shape.is_base_only() && !from_stack => {
                heap.kinds.is_displacement(found.addr(), addr)
            }
            _ => true,
        };
        let before = (from_stack && heap.counts_past_end(addr)).then(|| heap.find_live(addr - 1));
        for found in heap.find_live(addr).filter(counts).into_iter().chain(before.flatten()) {
            self.follow(edge, found, judge);
        }
    }

    fn precise(&mut self, edge: Edge, target: Addr, judge: Judge) {
        let (heap, in_span) = (self.heap, self.heap.tables.state_at(target).any(State::SPAN));
        match heap.find_live(target) {
            Some(found) if found.addr() == target || in_span => self.follow(edge, found, judge),
            // DANGLING
            None if in_span && heap.find(target).is_none() => {}
            _ if heap.tables.contains(target) => _ = judge(self, edge, Err(target)),
            _ => {}
        }
    }

    fn scan(&mut self, pause: &Pause, index: usize, found: Found, judge: Judge) {
        let (heap, parent) = (self.heap, Parent::Object(index));
        match found {
            // This thread runs on it. The program's frames are roots, and the rest are our own.
            Found::Untyped(cell) if cell.words.contains(Addr::of(&index)) => {}
            Found::Untyped(cell) if cell.shape.is_ambiguous() => {
                let kind = KindId(cell.shape.kind());
                // A custom scan does not say where it found a word.
                let mut places = heap.kinds.get(kind).custom.is_none().then(|| cell.words.slots());
                heap.scan_untyped(
                    kind,
                    cell.words,
                    &mut Each(|word| {
                        let place = places
                            .as_mut()
                            .and_then(Iterator::next)
                            .map_or(Addr::NULL, |slot| slot.addr());
                        self.ambiguous(
                            Edge { parent, place, ambiguous: true },
                            Addr(word),
                            false,
                            judge,
                        );
                    }),
                );
            }
            Found::Untyped(_) => {}
            Found::Small(object) | Found::Large(object, _) => {
                let (of, format) = (heap.types.of(object.header()), heap.values.format());
                if of.weakness == Some(Weakness::Ephemeron) {
                    self.depend(pause, Dependent::Ephemeron(object), parent, judge);
                }
                of.fields(object, &mut |slot, field| {
                    let edge = Edge { parent, place: slot.addr(), ambiguous: false };
                    self.precise(edge, format.decode(slot.load(), field), judge);
                });
                of.special_fields(object, &mut |slot, special| {
                    let edge = Edge { parent, place: slot.addr(), ambiguous: false };
                    let addr = format.decode(slot.load(), special.field());
                    let start = heap.find_live(addr).map(Found::addr).filter(|&it| it <= addr);
                    match special {
                        Special::Interior => self.precise(edge, start.unwrap_or(addr), judge),
                        // It is not followed, and matters only if it is wrong.
                        Special::Weak { .. } if start == Some(addr) => {}
                        Special::Weak { .. } if heap.tables.state_at(addr).any(State::SPAN) => {}
                        Special::Weak { .. } => self.precise(edge, addr, judge),
                    }
                });
            }
        }
    }

    /// Follows a dependent if its key has been reached, and has it wait if not.
    fn depend(&mut self, pause: &Pause, dependent: Dependent, parent: Parent, judge: Judge) {
        let fibers = &pause.runtime.world.fibers;
        let key = match dependent {
            Dependent::Ephemeron(object) => self.heap.values.format().target_of(object, 0),
            Dependent::Fiber(index) => fibers.at(index).lock().owner,
        };
        if self.heap.tables.contains(key)
            && !self.heap.find(key).is_some_and(|key| self.has_reached(key))
        {
            return self.waiting.entry(key).or_default().push((dependent, parent));
        }
        match dependent {
            Dependent::Ephemeron(object) => {
                let value = Object::field(object, WORD);
                self.precise(
                    Edge { parent, place: value.addr(), ambiguous: false },
                    self.heap.values.format().target_of(object, 1),
                    judge,
                );
            }
            Dependent::Fiber(index) => {
                for slot in fibers.at(index).lock().frames().slots() {
                    self.ambiguous(
                        Edge { parent, place: slot.addr(), ambiguous: true },
                        Addr(slot.load()),
                        true,
                        judge,
                    );
                }
            }
        }
    }
}
