//! Words that look like pointers, and that the collector does not take for any.
//!
//! An integer can look like that, and so can a pointer that is never used again. So such a word
//! matters only once its object moves or dies, or is likely to, and then it gets a warning, once for
//! each type and offset. It aborts only if the program has itself called it a pointer or a value.

use super::plain::{Edge, Graph, Named, Origin, Parent};
use crate::collect::cycle::Pause;
use crate::collect::roots::{Snapshot, Source};
use crate::collect::tracer::Tracer;
use crate::heap::Heap;
use crate::heap::block::Scan;
use crate::heap::find::Found;
use crate::heap::object::Object;
use crate::heap::types::{FieldKind, Type};
use crate::heap::values::ADDRESS;
use crate::os::meta::{List, Map, Set};
use crate::os::print::{Text, fatal, say};
use crate::os::sync::Mutex;
use crate::os::{Addr, Slot, WORD};
use std::fmt;

/// The bits that are set in every NaN-boxed word.
const QUIET_NAN: usize = 0x7ff8 << 48;
/// A callback that has visited so many words in a row is taken to be visiting a stack.
const STACK_RUN: usize = 4;

/// Why the collector passes over a word.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Doubt {
    Undeclared,
    /// Its type has a trace callback.
    Unvisited,
    /// It has a tag, where a plain pointer is declared.
    ValueAsPointer,
    /// It lacks the tag of a pointer, where a value is declared.
    PointerAsValue,
    /// It has a tag that is not taken off, in ambiguous memory.
    Tagged,
    /// Not a word that is passed over, but one that was stored without the barrier.
    PlainStore,
    /// It lies outside the heap and the roots.
    Foreign,
}

/// A type's index, and an offset in it as a declaration gives it.
pub type Site = (usize, usize);

pub fn site(of: &Type, offset: usize) -> Site {
    (of.word.index(), of.canonical(offset))
}

/// What has been learnt of the program's types.
#[derive(Default)]
pub struct Sites {
    warned: Mutex<Set<(Doubt, Site)>>,
    /// Undeclared, though the barrier has stored a pointer there.
    written: Mutex<Set<Site>>,
    /// A trace callback has visited them in some object.
    visited: Mutex<Set<Site>>,
}

pub struct Suspect {
    edge: Edge,
    word: usize,
    target: Found,
    doubt: Doubt,
}

/// The live object that `word` would point into without its tags. A word with an unknown tag must
/// point at the start, since any 47 bits are likelier to fall somewhere inside.
#[inline]
pub fn resembled(heap: &Heap, word: usize) -> Option<Found> {
    let addr = Some(Addr(word & ADDRESS)).filter(|&addr| heap.tables.contains(addr))?;
    let found = heap.find_live(addr).filter(|found| found.addr() <= addr)?;
    (addr.0 == word & heap.values.ambiguous_mask() || is_start(word, found)).then_some(found)
}

fn is_start(word: usize, found: Found) -> bool {
    Addr(word & ADDRESS).align_down(WORD) == found.addr()
}

/// What is amiss with `word` in a place that is declared as `field`, if it is the pointer that it
/// resembles. A low tag in a pointer field is for the plain tracer to judge.
fn doubt(heap: &Heap, word: usize, field: Option<FieldKind>) -> Option<(Doubt, Found)> {
    let doubt = match field {
        None => Doubt::Undeclared,
        Some(FieldKind::Pointer) if word > ADDRESS => Doubt::ValueAsPointer,
        Some(FieldKind::Value) if !heap.values.format().is_pointer(word) => Doubt::PointerAsValue,
        Some(_) => return None,
    };
    let target = resembled(heap, word)?;
    (field.is_none() || is_start(word, target)).then_some((doubt, target))
}

/// A message, without its beginning.
struct Charge<'a, O>(&'a Heap, O, usize, Doubt, Found);

impl<O: fmt::Display> fmt::Display for Charge<'_, O> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let &Charge(heap, ref origin, word, doubt, target) = self;
        let has_values = heap.values.is_defined();
        let reason = match doubt {
            Doubt::Unvisited => "is not visited by its trace callback",
            Doubt::ValueAsPointer if has_values => "is declared as a pointer and not as a value",
            Doubt::PointerAsValue if has_values => {
                "is declared as a value, and lacks a pointer's tag from gc_define_values"
            }
            Doubt::Tagged if has_values => "has a tag outside the mask of gc_define_values",
            Doubt::ValueAsPointer | Doubt::PointerAsValue | Doubt::Tagged => {
                "is a tagged word, though gc_define_values has not been called"
            }
            _ => "is not declared in its layout",
        };
        let how = if is_start(word, target) { "at" } else { "into" };
        write!(out, "{origin} {reason}, but {word:#x} there points {how} {}", Named(heap, target))
    }
}

/// A word that is a pointer by the program's own format, in a field where only pointers belong.
fn is_certain(heap: &Heap, doubt: Doubt, word: usize) -> bool {
    doubt == Doubt::ValueAsPointer && heap.values.format().is_pointer(word)
}

impl Sites {
    /// True the first time only.
    pub fn should_warn(&self, doubt: Doubt, site: Site) -> bool {
        self.warned.lock().insert((doubt, site))
    }

    pub fn has_warned(&self, doubt: Doubt, site: Site) -> bool {
        self.warned.lock().contains(&(doubt, site))
    }

    /// Judges a word that `gc_write` or `gc_write_value` has just stored into `slot` of `holder`.
    pub fn judge_store(&self, heap: &Heap, holder: Object, slot: Slot) {
        let (of, offset) = (heap.types.of(holder.header()), slot.addr() - holder.addr());
        let word = slot.load();
        let found = (!of.is_traced_whole()).then(|| doubt(heap, word, of.field_at(offset)));
        let Some((doubt, target)) = found.flatten() else { return };
        let name = Named(heap, Found::Small(holder));
        let origin = Text::<320>::new(format_args!("offset {offset} of {name}"));
        let charge = Charge(heap, origin.as_str(), word, doubt, target);
        if is_certain(heap, doubt, word) {
            fatal!("check: {charge}");
        }
        if doubt == Doubt::Undeclared {
            self.written.lock().extend(is_start(word, target).then(|| site(of, offset)));
            // Any other may well be held elsewhere for good.
            if matches!(target, Found::Small(_)) && self.should_warn(doubt, site(of, offset)) {
                say!("check: warning: {charge}, and was stored with the barrier");
            }
        }
    }

    /// The suspects in a tagged object. `fields` is room to work in.
    fn search_object(
        &self,
        heap: &Heap,
        object: Object,
        fields: &mut Map<Addr, FieldKind>,
        mut suspect: impl FnMut(Slot, Doubt, Found),
    ) {
        let of = heap.types.of(object.header());
        if of.trace.is_some() {
            *fields = Map::default();
            of.fields(object, &mut |slot, field| _ = fields.insert(slot.addr(), field));
            self.visited.lock().extend(fields.keys().map(|&place| site(of, place - object.addr())));
        }
        let bytes = of.payload(object.length(object.header())).filter(|_| of.weakness.is_none());
        let payload = heap.tables.words(object.addr(), bytes.unwrap_or(0) / WORD * WORD);
        for slot in payload.slots().filter(|slot| heap.tables.contains(Addr(slot.load() & ADDRESS)))
        {
            let field = match of.trace {
                Some(_) => fields.get(&slot.addr()).copied(),
                None => of.field_at(slot.addr() - object.addr()),
            };
            if let Some((doubt, target)) = doubt(heap, slot.load(), field) {
                let is_unvisited = doubt == Doubt::Undeclared && of.trace.is_some();
                suspect(slot, if is_unvisited { Doubt::Unvisited } else { doubt }, target);
            }
        }
    }

    /// Comes before tracing, while objects can still be found from any address.
    pub fn search(&self, pause: &mut Pause, graph: &Graph, snapshot: &Snapshot) -> List<Suspect> {
        let (heap, mut suspects) = (graph.heap, List::default());
        let mut add = |parent, place, word, (doubt, target)| {
            let edge = Edge { parent, place, ambiguous: false };
            if is_certain(heap, doubt, word) {
                fatal!("check: {}", Charge(heap, Origin(graph, edge), word, doubt, target));
            }
            suspects.push(Suspect { edge, word, target, doubt });
        };
        let tagged = |word: usize| {
            let is_hidden = word & heap.values.ambiguous_mask() > ADDRESS;
            is_hidden.then(|| resembled(heap, word)).flatten().map(|it| (Doubt::Tagged, it))
        };
        for &(source, place, word) in snapshot.disguised() {
            // A short variable often overwrites the top of a stale pointer there.
            let is_likely = !source.is_stack() || word & QUIET_NAN == QUIET_NAN;
            if let Some(found) = tagged(word).filter(|_| is_likely) {
                add(Parent::Root(source), place, word, found);
            }
        }
        pause.each_precise_root(|source, slot, field| {
            if let Some(found) = doubt(heap, slot.load(), Some(field)) {
                add(Parent::Root(source), slot.addr(), slot.load(), found);
            }
        });
        let mut fields = Map::default();
        for (index, reached) in graph.reached.iter().enumerate() {
            let mut add =
                |slot: Slot, found| add(Parent::Object(index), slot.addr(), slot.load(), found);
            match reached.found {
                Found::Untyped(cell) if cell.shape.scan() == Scan::Words => {
                    let found = |slot: Slot| Some((slot, tagged(slot.load())?));
                    cell.words.slots().filter_map(found).for_each(|(slot, it)| add(slot, it));
                }
                Found::Untyped(_) => {}
                Found::Small(object) | Found::Large(object, _) => {
                    self.search_object(heap, object, &mut fields, |slot, doubt, target| {
                        add(slot, (doubt, target))
                    });
                }
            }
        }
        suspects
    }

    /// Whether a callback may be right to pass over a word: it visits that offset in other objects,
    /// as for a union, or visits a stack that ends below it.
    fn is_excused(&self, (index, offset): Site) -> bool {
        let visited = self.visited.lock();
        let below = (0..=offset / WORD).rev().map(|word| visited.contains(&(index, word * WORD)));
        let run = below.skip_while(|&is_visited| !is_visited).take(STACK_RUN);
        visited.contains(&(index, offset)) || run.filter(|&it| it).count() == STACK_RUN
    }

    /// Comes after tracing, and reports the suspects whose objects have gone, or are `loose`.
    pub fn judge(&self, graph: &Graph, tracer: &Tracer, suspects: &[Suspect], loose: &Set<Object>) {
        let (heap, mut excused) = (graph.heap, Set::default());
        for &Suspect { edge, word, target, doubt } in suspects {
            let is_loose = matches!(doubt, Doubt::Undeclared | Doubt::PointerAsValue)
                && matches!(target, Found::Small(object) if loose.contains(&object))
                && is_start(word, target);
            let gone = fate(tracer, target);
            let Some(fate) = gone.or(is_loose.then_some("may move later")) else { continue };
            let (mut place, mut at) = (edge.place, (usize::MAX, 0));
            if let Parent::Object(index) = edge.parent
                && let Some(before) = graph.reached[index].found.tagged()
                && let Some(now) = tracer.survivor(before.addr())
            {
                let (header, offset) = (heap.tables.object(now).header(), place - before.addr());
                (place, at) = (now + offset, site(heap.types.of(header), offset));
            }
            // The collector itself clears a disappearing link.
            if heap.tables.contains(place) && heap.tables.slot(place).load() != word {
                continue;
            }
            if doubt == Doubt::Unvisited && (excused.contains(&at) || self.is_excused(at)) {
                excused.insert(at);
                continue;
            }
            let charge = Charge(heap, Origin(graph, edge), word, doubt, target);
            let was_written = doubt == Doubt::Undeclared && self.written.lock().contains(&at);
            if was_written && gone.is_some() && is_start(word, target) {
                fatal!("check: {charge}, which {fate}");
            } else if self.should_warn(doubt, at) {
                say!("check: warning: {charge}, which {fate}");
            }
        }
    }
}

/// What tracing has done to an object, unless it stays where it is.
pub fn fate(tracer: &Tracer, target: Found) -> Option<&'static str> {
    match tracer.survivor(target.addr()) {
        Some(now) => (now != target.addr()).then_some("has moved"),
        None => Some("has died"),
    }
}

impl Pause<'_, '_> {
    pub(super) fn each_precise_root(&mut self, mut visit: impl FnMut(Source, Slot, FieldKind)) {
        let threads: List<_> = self.stopped.threads().map(|parked| parked.thread).collect();
        let precise = threads.iter().map(|thread| (thread.tid(), &thread.precise));
        for (tid, roots) in precise.chain([(0, &self.runtime.world.roots.orphans)]) {
            roots.lock().visit(&mut |slot, field| visit(Source::Precise(tid), slot, field));
        }
    }
}
