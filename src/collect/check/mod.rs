//! `PINFOLD_CHECK`: collections are verified against a plain second tracer.
//!
//! Before a collection the plain tracer lists all that is reachable, and finds the program's own
//! mistakes on the way. After tracing, all of that must have survived, with its fields up to date,
//! and in place if an ambiguous word points at it. Then the heap verifies its own invariants. Any
//! failure prints one line and aborts.
//!
//! | module | the program's mistakes that it finds |
//! |---|---|
//! | [`shadow`], [`held`] | stores that went around the barrier |
//! | [`suspects`] | pointers that a layout, a callback or the format of values leaves out |
//! | [`foreign`] | pointers in memory that is no root |
//! | [`fault`] | under `PINFOLD_STRESS`, touching an object that has moved or died |

mod fault;
mod foreign;
mod held;
pub mod plain;
mod seen;
mod shadow;
mod suspects;

pub use shadow::Checker;

use super::cycle::Pause;
use super::plan::Scope;
use super::record::Phase;
use super::roots::{Snapshot, Source};
use super::tracer::Tracer;
use crate::heap::Heap;
use crate::heap::block::State;
use crate::heap::find::Found;
use crate::heap::kinds::KindId;
use crate::heap::object::{Header, Object};
use crate::heap::pages::Reader;
use crate::heap::special::Special;
use crate::mutator::log::Log;
use crate::os::meta::{List, Map, Set};
use crate::os::print::{Text, fatal};
use crate::os::sync::Relaxed;
use crate::os::{Addr, Slot};
use held::{Held, PlainStore};
use plain::{Edge, Graph, Named, Origin, Parent};

/// What must hold after tracing.
pub struct Expected {
    graph: Graph,
    /// Objects that ambiguous words point at, with one such word.
    fixed: Map<Object, Edge>,
    /// Those of them that declared fields point at too, and that have no pin. A short test may end
    /// before the ambiguous word lets go of them.
    loose: Set<Object>,
    held: Held,
    /// Immutable objects that have been stored.
    frozen: Set<Object>,
    suspects: List<suspects::Suspect>,
    strays: List<foreign::Stray>,
}

/// The survivors that the shadow is to watch, whether each is frozen, and what a plain store means.
type Survivors = List<(Object, bool, PlainStore)>;

/// Reports a precise pointer to `addr`, where no live object starts.
fn refuse_pointer(graph: &Graph, edge: Edge, addr: Addr) -> ! {
    let (heap, origin) = (graph.heap, Origin(graph, edge));
    let text = Text::<512>::new(format_args!(
        "check: {origin} holds {addr:?}, which is not the start of a live object"
    ));
    let start = text.as_str();
    match heap.find_live(addr).map(|found| (Named(heap, found), (addr - found.addr()) as isize)) {
        Some((name, tag @ 1..8)) => {
            fatal!(
                "{start}, but a value with the tag {tag} that points at {name}, or an address in it"
            )
        }
        Some((name, offset)) => fatal!("{start}, but offset {offset} of {name}"),
        None => match heap.grave_at(addr) {
            Some(grave) => fatal!("{start}, but of {grave}"),
            None => fatal!("{start}"),
        },
    }
}

fn check_declaration(heap: &Heap, holder: Object, place: Addr, target: Found) {
    let Some(child) = target.tagged().filter(|_| heap.declarations.version() > 0) else { return };
    let (of, offset) = (heap.types.of(holder.header()), place - holder.addr());
    if child == holder && of.special_at(offset) == Some(Special::Interior) {
        return;
    }
    if !of.is_traced_whole() && !heap.declarations.allows(of, offset, heap.types.of(child.header()))
    {
        let (holder, target) = (Named(heap, Found::Small(holder)), Named(heap, target));
        fatal!(
            "check: offset {offset} of {holder} points at {target}, a type that was not \
             declared for that field"
        );
    }
}

/// Whether the edge can only be a stale word: its page has not been written since before its
/// target existed, so a collection that skips the page is right.
fn is_stale(graph: &Graph, edge: Edge, target: Found, reader: Reader) -> bool {
    let (heap, Parent::Object(index)) = (graph.heap, edge.parent) else { return false };
    let Found::Untyped(cell) = graph.reached[index].found else { return false };
    let new = heap.tables.state_at(target.addr()).any(State::YOUNG | State::FRESH)
        || matches!(target, Found::Large(..));
    let place = if edge.place.is_null() { cell.words.start() } else { edge.place };
    new && !heap.kinds.get(KindId(cell.shape.kind())).external && !heap.is_page_dirty(reader, place)
}

/// Whether the edge may be a field that an explicit free left behind, whose slot has been handed
/// out again (DANGLING). No barrier saw that pointer, so it need not keep the new object.
fn may_dangle(heap: &Heap, edge: Edge, target: Found) -> bool {
    let Found::Untyped(cell) = target else { return false };
    let head = cell.shape.head();
    !edge.ambiguous && heap.tables.state(head).any(State::FRESH) && heap.is_quarantined(head)
}

/// Whether the edge is a word at its target's header, which is how the end of the object before
/// it looks.
fn is_past_end(edge: Edge, target: Found) -> bool {
    // SAFETY: the word was read there in this pause.
    let word = || Addr(unsafe { Slot::new(edge.place) }.load());
    !edge.place.is_null() && target.tagged().is_some_and(|object| word() == object.start())
}

impl Pause<'_, '_> {
    /// Reports a private object that something other than its own thread points at.
    fn escape_check(&mut self) -> impl Fn(&Graph, Edge, Found) + use<> {
        let (mut owners, mut open) = (Map::<u32, i32>::default(), Set::<Addr>::default());
        for parked in self.stopped.threads() {
            owners.insert(parked.thread.id(), parked.thread.tid());
            open.extend(parked.own.nursery.open.keys());
        }
        move |graph, edge, target| {
            let heap = graph.heap;
            if !heap.is_private(target.addr()) || is_past_end(edge, target) {
                return;
            }
            let owner =
                owners.get(&heap.tables.block(heap.tables.block_of(target.addr())).owner.get());
            let escaped = match edge.parent {
                // Stale words abound in these, so one there proves nothing.
                Parent::Root(Source::Locals(_) | Source::Hook) => false,
                Parent::Root(Source::Precise(tid)) => Some(&tid) != owner,
                Parent::Root(source) => !source.is_stack(),
                Parent::Object(index) => {
                    let holder = graph.reached[index].found.addr();
                    !heap.is_private(holder) && !open.contains(&holder)
                }
            };
            if escaped {
                let (origin, name) = (Origin(graph, edge), Named(heap, target));
                fatal!(
                    "check: a private pointer escaped without gc_share: {origin} points at {name}"
                );
            }
        }
    }

    /// Looks for the program's mistakes, and collects nothing.
    pub fn check_program(&mut self) {
        let (snapshot, check_escape) = (self.all_roots(), self.escape_check());
        Graph::trace(self, &snapshot, &mut |graph, edge, target| {
            target.inspect(|&target| check_escape(graph, edge, target)).is_ok()
        });
    }

    /// `skips` is the reader whose clean pages the collection passes over, if it does.
    pub(super) fn check_before(
        &mut self,
        snapshot: &Snapshot,
        skips: Option<Reader>,
    ) -> Option<Expected> {
        let (heap, checker) = (self.heap(), self.runtime.checker.as_ref()?);
        let ending = matches!(skips, Some(Reader::Marker));
        let mut frozen = if ending { Set::default() } else { checker.verify() };
        let (mut fixed, mut held, check_escape) =
            (Map::default(), Held::new(crate::os::thread::id()), self.escape_check());
        let mut loose = Set::default();
        let graph = Graph::trace(self, snapshot, &mut |graph, edge, target| {
            let target = target.unwrap_or_else(|addr| refuse_pointer(graph, edge, addr));
            let stale = skips.is_some_and(|reader| is_stale(graph, edge, target, reader));
            if stale || may_dangle(heap, edge, target) {
                return false;
            }
            check_escape(graph, edge, target);
            let Some(object) = target.tagged() else { return true };
            held.note(graph, edge, object);
            if let (Parent::Object(index), false) = (edge.parent, edge.ambiguous) {
                frozen.extend(object.header().has(Header::IMMUTABLE).then_some(object));
                let holder = graph.reached[index].found.tagged();
                holder.inspect(|&holder| check_declaration(heap, holder, edge.place, target));
            }
            if edge.ambiguous {
                fixed.insert(object, edge);
            } else if fixed.contains_key(&object) {
                loose.insert(object);
            }
            true
        });
        let pins = self.runtime.world.roots.pins.lock();
        loose.retain(|object: &Object| !pins.contains_key(&object.addr()));
        drop(pins);
        let suspects = checker.sites.search(self, &graph, snapshot);
        let strays = checker.foreign.search(self);
        self.record.end_phase(Phase::Check);
        Some(Expected { graph, fixed, loose, held, frozen, suspects, strays })
    }

    pub(super) fn check_after(
        &mut self,
        tracer: &Tracer,
        expected: Option<Expected>,
    ) -> Option<Survivors> {
        let (heap, mut survivors) = (self.heap(), List::default());
        let Expected { graph, fixed, loose, held, frozen, suspects, strays } = expected?;
        for reached in graph.reached.iter() {
            let (addr, origin) = (reached.found.addr(), Origin(&graph, reached.edge));
            let Some(moved) = tracer.survivor(addr) else {
                fatal!(
                    "check: the collector lost {}, which {origin} points at",
                    Named(heap, reached.found)
                );
            };
            let Some(before) = reached.found.tagged() else { continue };
            let object = heap.tables.object(moved);
            let (header, name) = (object.header(), Named(heap, Found::Small(object)));
            if let Some(&edge) = fixed.get(&before).filter(|_| moved != addr) {
                fatal!(
                    "check: the collector moved {name}, though {} points at it",
                    Origin(&graph, edge)
                );
            }
            let of = heap.types.of(header);
            of.fields(object, &mut |slot, field| {
                let target = tracer.format.decode(slot.load(), field);
                if heap.tables.state_at(target).any(State::MOVING)
                    && tracer.survivor(target) != Some(target)
                {
                    fatal!(
                        "check: the collector left offset {} of {name} stale",
                        slot.addr() - moved
                    );
                }
            });
            of.special_fields(object, &mut |slot, special| {
                let mut target = tracer.format.decode(slot.load(), special.field());
                if special == Special::Interior {
                    target = tracer.interior_target(target);
                }
                // DANGLING
                let is_freed =
                    heap.tables.state_at(target).any(State::SPAN) && heap.find(target).is_none();
                if !is_freed && tracer.survivor(target) != Some(target) {
                    fatal!(
                        "check: the collector left offset {} of {name} stale",
                        slot.addr() - moved
                    );
                }
            });
            let private =
                heap.tables.state_at(moved).any(State::PRIVATE) && !header.has(Header::PUBLISHED);
            let plain_store = held.plain_store_into(before);
            let exempt = header.has(Header::LEAF) || plain_store == PlainStore::Allowed;
            if !private && of.weakness.is_none() && (frozen.contains(&before) || !exempt) {
                survivors.push((object, frozen.contains(&before), plain_store));
            }
        }
        let checker = self.runtime.checker.as_ref()?;
        checker.sites.judge(&graph, tracer, &suspects, &loose);
        checker.foreign.judge(self, &checker.sites, tracer, &strays);
        self.record.end_phase(Phase::Check);
        Some(survivors)
    }

    pub(super) fn check_settled(&mut self, survivors: Option<Survivors>) {
        if let (Some(checker), Some(survivors)) = (&self.runtime.checker, survivors) {
            self.heap().verify();
            for (object, frozen, plain_store) in survivors {
                checker.watch(object, frozen, plain_store);
            }
            self.record.end_phase(Phase::Check);
        }
    }

    /// In place of [`Pause::check_after`], for a collection that is not verified.
    pub(super) fn pass_unchecked(&mut self, scope: &Scope, log: &Log) {
        if let Some(checker) = &self.runtime.checker {
            checker.follow(scope, log);
            // The collection has changed fields that the log does not name.
            if log.is_lost() {
                checker.retain(|_| false);
            }
            self.record.end_phase(Phase::Check);
        }
    }

    /// A marking has ended, and what is white is about to be swept.
    pub(super) fn forget_dead_in_check(&mut self) {
        let heap = self.heap();
        let lives =
            |object: &Object| !heap.is_white_at(object.addr(), heap.tables.state_at(object.addr()));
        self.runtime.checker.iter().for_each(|checker| checker.retain(lives));
    }
}
