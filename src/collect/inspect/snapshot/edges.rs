//! What an object points at, by the collector's rules, and how.

use crate::collect::ambiguous::Each;
use crate::collect::cycle::Pause;
use crate::collect::roots::Snapshot;
use crate::collect::weak::Dependent;
use crate::heap::Heap;
use crate::heap::block::State;
use crate::heap::find::Found;
use crate::heap::kinds::KindId;
use crate::heap::object::Object;
use crate::heap::special::Special;
use crate::heap::types::Weakness;
use crate::mutator::World;
use crate::os::meta::List;
use crate::os::{Addr, WORD};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sort {
    Precise,
    Ambiguous,
    Weak,
    /// To an ephemeron's value, which it holds only while the key lives.
    Value,
    /// From the owner of a fiber, by a word of its stack.
    Fiber,
}

/// Is given an edge's target, its sort, and the offset of its word if that is known.
pub type Visit<'v> = &'v mut dyn FnMut(Found, Sort, Option<usize>);

pub struct Scanner {
    pub heap: &'static Heap,
    world: &'static World,
    /// Each owner in the heap with its fiber, in order.
    owners: List<(Addr, u32)>,
    /// The fibers whose owners lie outside the heap, and so never die.
    pub unowned: List<u32>,
    /// Each disappearing link in the heap with its target, in order.
    links: List<(Addr, Addr)>,
}

impl Scanner {
    /// `None` if there is no memory for it.
    pub fn new(pause: &Pause, roots: &Snapshot) -> Option<Scanner> {
        let (heap, world, table) = (pause.heap(), pause.runtime.world, pause.runtime.links.lock());
        let (mut owners, mut unowned, mut links) = (List::new(), List::new(), List::new());
        (owners.make_room_for(roots.owned.len()) && links.make_room_for(table.count()))
            .then_some(())?;
        for &dependent in roots.owned.iter() {
            let Dependent::Fiber(index) = dependent else { continue };
            let owner = world.fibers.at(index).lock().owner;
            match heap.tables.contains(owner) {
                true => owners.extend(heap.find_live(owner).map(|owner| (owner.addr(), index))),
                false => unowned.push(index),
            }
        }
        table.iter().filter(|link| heap.tables.contains(link.0)).for_each(|it| links.push(it));
        owners.sort_unstable();
        links.sort_unstable();
        Some(Scanner { heap, world, owners, unowned, links })
    }

    /// The objects that an ambiguous word holds. One from a stack may hold two.
    #[inline]
    pub fn ambiguous(&self, word: Addr, from_stack: bool, mut visit: impl FnMut(Found)) {
        let (heap, addr) = (self.heap, Addr(word.0 & self.heap.values.ambiguous_mask()));
        let counts = |found: &Found| match *found {
            Found::Untyped(cell) if cell.shape.is_base_only() && !from_stack => {
                heap.kinds.is_displacement(found.addr(), addr)
            }
            _ => true,
        };
        let inside = heap.find_live(addr).filter(counts);
        let before = (from_stack && heap.counts_past_end(addr)).then(|| heap.find_live(addr - 1));
        let before = before.flatten().filter(|it| Some(it.addr()) != inside.map(Found::addr));
        inside.into_iter().chain(before).for_each(&mut visit);
    }

    pub fn precise(&self, target: Addr) -> Option<Found> {
        let in_span = || self.heap.tables.state_at(target).any(State::SPAN);
        self.heap.find_live(target).filter(|found| found.addr() == target || in_span())
    }

    pub fn fiber(&self, index: u32, mut visit: impl FnMut(Found)) {
        let fiber = self.world.fibers.at(index).lock();
        let words = fiber.frames().slots().map(|slot| Addr(slot.load())).chain(fiber.extras());
        words.for_each(|word| self.ambiguous(word, true, &mut visit));
    }

    /// Where the key of an ephemeron lies.
    pub fn key(&self, ephemeron: Found) -> Addr {
        ephemeron.tagged().map_or(Addr::NULL, |it| self.heap.values.format().target_of(it, 0))
    }

    pub fn each(&self, found: Found, visit: Visit) {
        let start = found.addr();
        match found {
            // This thread runs on it. The program's frames are roots, and the rest are our own.
            Found::Untyped(cell) if cell.words.contains(Addr::of(&start)) => {}
            Found::Untyped(cell) if cell.shape.is_ambiguous() => {
                let kind = KindId(cell.shape.kind());
                // A custom scan does not say where it found a word.
                let mut offsets =
                    self.heap.kinds.get(kind).custom.is_none().then(|| (0..).step_by(WORD));
                let word = |word: usize| {
                    let offset = offsets.as_mut().and_then(Iterator::next);
                    self.ambiguous(Addr(word), false, |to| visit(to, Sort::Ambiguous, offset));
                };
                self.heap.scan_untyped(kind, cell.words, &mut Each(word));
            }
            Found::Untyped(_) => {}
            Found::Small(object) | Found::Large(object, _) => {
                self.fields(object, found.size(), visit)
            }
        }
        let owned = &self.owners[self.owners.partition_point(|it| it.0 < start)..];
        for &(_, fiber) in owned.iter().take_while(|it| it.0 == start) {
            self.fiber(fiber, |to| visit(to, Sort::Fiber, None));
        }
        let is_inside = |link| self.heap.find(link).is_some_and(|it| it.addr() == start);
        let links = &self.links[self.links.partition_point(|it| it.0 < start)..];
        for &(link, target) in links.iter().take_while(|it| is_inside(it.0)) {
            if let Some(to) = self.heap.find_live(target) {
                visit(to, Sort::Weak, Some(link - start));
            }
        }
    }

    fn fields(&self, object: Object, size: usize, visit: Visit) {
        let (of, format) = (self.heap.types.of(object.header()), self.heap.values.format());
        let mut edge = |to: Option<Found>, sort, place: Addr| {
            // A trace callback may visit a slot anywhere.
            let offset = Some(place - object.addr()).filter(|&offset| offset < size);
            to.into_iter().for_each(|to| visit(to, sort, offset));
        };
        if let Some(weakness) = of.weakness {
            edge(self.precise(format.target_of(object, 0)), Sort::Weak, object.addr());
            if weakness == Weakness::Ephemeron {
                edge(self.precise(format.target_of(object, 1)), Sort::Value, object.addr() + WORD);
            }
            return;
        }
        of.fields(object, &mut |slot, field| {
            edge(self.precise(format.decode(slot.load(), field)), Sort::Precise, slot.addr());
        });
        of.special_fields(object, &mut |slot, special| {
            let addr = format.decode(slot.load(), special.field());
            let to = self.heap.find_live(addr).filter(|it| it.addr() <= addr);
            let sort = if special == Special::Interior { Sort::Precise } else { Sort::Weak };
            edge(to, sort, slot.addr());
        });
    }
}
