//! Finishing a collection whose lists could not grow (RESERVE).
//!
//! | lost | made up for by |
//! |---|---|
//! | items of the stack; entries of the remembered set | scanning every object that survives so far, until nothing more is lost |
//! | weak references and fields | looking for them among those objects |
//! | ephemerons and owned fibers | treating all of them as strong, this once |
//! | words of the roots | taking every address in their blocks for a root |
//! | shaded values | ending the concurrent marking with all objects live |
//!
//! Scanning an object again does no harm, and an object that is allocated has valid fields even if
//! it is dead, since a stale word could point at it. Each round scans all that was reached before
//! it, so the rounds end.

use super::item::Item;
use super::tracer::{Alone, Rules, Tracer};
use super::weak::Dependent;
use crate::heap::Heap;
use crate::heap::block::{BlockId, Scan, State};
use crate::heap::find::Found;
use crate::heap::object::Object;
use crate::os::sync::Relaxed;

/// The objects that have stayed in a moving block, in order.
fn kept_in(heap: &Heap, block: BlockId) -> impl Iterator<Item = Object> + use<> {
    heap.started_objects(block).filter(|object| object.header().is_kept())
}

impl Tracer {
    /// Whether a drained stack leaves something undone.
    pub(super) fn has_lost_work(&self) -> bool {
        self.stack.lost || self.out.deferred.lost || self.out.dependents.lost
    }

    /// The stack is empty, and no other thread traces.
    #[cold]
    #[inline(never)]
    pub(super) fn make_up_for_losses(&mut self) {
        while self.has_lost_work() {
            (self.stack.lost, self.out.deferred.lost, self.has_rescanned) = (false, false, true);
            if std::mem::take(&mut self.out.dependents.lost) {
                self.resolve_every_dependent();
            }
            self.each_survivor(&mut Tracer::rescan);
        }
    }

    fn resolve_every_dependent(&mut self) {
        self.all_are_strong = true;
        self.out.dependents.clear();
        for index in 0..self.world.fibers.len() {
            let fiber = self.world.fibers.at(index).lock();
            let is_owned = fiber.is_live() && !fiber.owner.is_null();
            drop(fiber);
            if is_owned {
                self.resolve::<Alone>(Dependent::Fiber(index));
                self.drain::<Alone>();
            }
        }
    }

    /// Visits each object that has been reached or is not condemned, and perhaps some that are
    /// reached meanwhile.
    pub(super) fn each_survivor(&mut self, visit: &mut dyn FnMut(&mut Tracer, Found)) {
        let heap = self.heap;
        let mut offer = |tracer: &mut Tracer, found: Found| {
            // What only waits to be swept may point anywhere.
            if tracer.survivor(found.addr()).is_some() && heap.find_live(found.addr()).is_some() {
                visit(tracer, found);
            }
        };
        for block in heap.pool.blocks_with(State::BUMP) {
            if self.rules.in_place && heap.tables.state(block).any(State::YOUNG) {
                heap.add_marked_starts(block);
            }
            if !heap.tables.state(block).any(self.rules.moves) {
                // CHAIN: a start bit may lie where a stopped thread will allocate next.
                let started = heap.started_objects(block).filter(|it| it.header().is_header());
                started.for_each(|object| offer(self, Found::Small(object)));
            }
        }
        for head in heap.spans_with(State::SPAN) {
            heap.cells(head, |starts, _| starts).for_each(|cell| offer(self, heap.in_cell(cell)));
        }
        for block in heap.pool.blocks_with(self.rules.moves) {
            kept_in(heap, block).for_each(|object| visit(self, Found::Small(object)));
        }
    }

    /// Reaches all that the object points at, however small the stack is.
    fn rescan(&mut self, found: Found) {
        match found {
            Found::Small(object) | Found::Large(object, _) => {
                let old = !self.tables.state_at(object.addr()).any(State::YOUNG | State::MOVING);
                let of = self.heap.types.of(object.header());
                if of.is_traced_whole() {
                    self.work += self.scan::<Alone>(Item::object(object, old));
                } else {
                    of.fields(object, &mut |slot, field| {
                        self.any_field::<Alone>(slot, field, old);
                        self.drain::<Alone>();
                    });
                    of.special_fields(object, &mut |slot, special| {
                        self.special_field::<Alone>(slot, special, old);
                        self.drain::<Alone>();
                    });
                }
            }
            Found::Untyped(cell) if cell.shape.scan() == Scan::Custom => {
                self.work += self.scan_custom::<Alone>(cell.words.start());
            }
            Found::Untyped(cell) if cell.shape.scan() == Scan::Words => {
                for slot in cell.words.slots() {
                    self.scan_untyped::<Alone>(slot.words());
                    self.drain::<Alone>();
                }
            }
            Found::Untyped(_) => {}
        }
        self.drain::<Alone>();
    }

    /// For the end of a concurrent marking that was not told of some shaded value.
    #[cold]
    pub(super) fn presume_all_live(&mut self) {
        let heap = self.heap;
        heap.old_blocks().for_each(|block| heap.tables.white.clear_words(block.words()));
        for head in heap.spans_with(State::SPAN) {
            heap.tables.white.clear_words(heap.span_words(head));
        }
        self.stack.lost = true;
    }

    /// An item that was lost has not been counted towards its block's live bytes.
    #[cold]
    pub(super) fn count_marked_again(heap: &Heap, rules: Rules) {
        for block in heap.pool.blocks_with(rules.marks) {
            let state = heap.tables.state(block);
            if rules.in_place && state.any(State::YOUNG) {
                heap.add_marked_starts(block);
            } else if !state.is_old_bump() || state.any(State::MOVING) {
                continue;
            }
            let is_black = |it: &Object| !heap.tables.white.get(heap.tables.bit_of(it.start()));
            let sizes = heap.started_objects(block).filter(is_black).map(|it| it.header().size());
            heap.tables.block(block).marked.set(sizes.sum::<usize>() as u32);
        }
    }
}
