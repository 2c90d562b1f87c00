//! Turning a plan into a condemned set, and the logs into the old places that may point at it.

use super::cycle::Pause;
use super::held::{add_held, old_tagged_at};
use super::plan::{Old, Scope};
use super::roots::{Snapshot, Source};
use crate::heap::Heap;
use crate::heap::block::{BlockId, State};
use crate::heap::object::{Header, Object};
use crate::mutator::barrier::REMEMBERED;
use crate::mutator::log::{Log, Remembered};
use crate::os::meta::List;
use crate::os::sync::Relaxed;
use crate::os::{Addr, WORD};
use std::ops::Range;

impl Pause<'_, '_> {
    /// Flags what is condemned, and leaves in `log` the old places that must be scanned. Returns the
    /// blocks that must be settled, in order: they are moving, unless the collection is `in_place`.
    pub(super) fn condemn(
        &mut self,
        scope: &Scope,
        in_place: bool,
        snapshot: &Snapshot,
        log: &mut Log,
    ) -> List<BlockId> {
        let (heap, marking) = (self.heap(), &self.runtime.marking);
        self.record.young = heap.usage.young.get();
        heap.usage.young.set(0);
        heap.forget_young_blocks();
        for &(block, step) in scope.candidates {
            heap.tables.block(block).step.set(step);
            heap.tables.set_state(block, State::BUMP | State::CANDIDATE);
        }
        match scope.old {
            Old::Condemned => heap.whiten_fresh_spans(|_| {}),
            Old::Partitions(condemned) => heap.spare_partitions(condemned),
            Old::Shaded { begins: true } => {
                heap.whiten_fresh_spans(|object| log.objects.push(object));
                heap.marking.set(true);
            }
            Old::Shaded { begins: false } | Old::Spared => {}
        }
        add_rewritten(heap, scope.old != Old::Condemned, log);
        *self.runtime.spare_words.lock() = add_held(heap, scope, log);
        let mut of_step = List::default();
        if scope.takes_step {
            let step = marking.cycle.take_step();
            marking.take_places(step).iter().for_each(|&place| add_recorded(heap, place, log));
            log.slots.lost |= marking.places_are_lost.get();
            let is_due = |&block: &BlockId| heap.tables.block(block).step.get() == step;
            of_step.extend(heap.pool.blocks_with(State::CANDIDATE).filter(is_due));
        }
        let is_demoting = scope.old == Old::Condemned && !scope.evacuate.is_empty();
        if is_demoting {
            self.flag_in_hand(snapshot, State::BUMP | State::AGED);
        }
        for &block in scope.evacuate.iter().chain(of_step.iter()) {
            if is_demoting && !heap.tables.state(block).any(State::AGED) {
                heap.demote(block);
            } else if !in_place {
                heap.tables.set_state(block, State::BUMP | State::MOVING | State::AGED);
            }
        }
        if is_demoting {
            self.flag_in_hand(snapshot, State::BUMP);
        }
        let condemned: List<_> = heap.pool.blocks_with(State::YOUNG | State::MOVING).collect();
        for &block in condemned.iter() {
            if in_place {
                heap.whiten_young_block(block);
            } else {
                heap.tables.set_state(block, heap.tables.state(block) | State::MOVING);
                heap.tables.block(block).marked.set(0);
            }
        }
        // A condemned object is scanned if it is reached, and not otherwise.
        let spared = |addr: Addr| match scope.old {
            Old::Condemned => false,
            _ if heap.tables.state_at(addr).any(State::MOVING) => false,
            Old::Partitions(_) => heap.find(addr).is_some_and(|found| !heap.is_white(found)),
            _ => scope.region.is_none() || !is_condemned_in_place(heap, addr),
        };
        if scope.reads_all() || scope.region.is_some() {
            log.slots.retain(|entry| spared(entry.addr()));
        }
        log.objects.retain(|object| spared(object.addr()) && !object.header().has(Header::LEAF));
        drop_repeats(&mut log.objects);
        if scope.marks_old() {
            heap.marking.set(true);
        }
        condemned
    }

    /// OLD-VALUE: gives `state` to the old blocks that a stopped thread may be storing a pointer to.
    /// While blocks are made young again, `AGED` flags those that must not be.
    fn flag_in_hand(&mut self, snapshot: &Snapshot, state: State) {
        let tables = self.heap().tables;
        let stopper = self.stopped.threads().find(|it| it.is_stopper);
        let own = Source::Stack(stopper.map_or(0, |it| it.thread.tid()));
        // A suspended fiber is in the middle of no store.
        let is_running = |source| matches!(source, Source::Stack(_) | Source::HookStack);
        let stacks = snapshot.runs().filter(|&(source, ..)| is_running(source) && source != own);
        let words = stacks.flat_map(|(_, words, _)| words.iter().copied());
        for word in words.chain(snapshot.stand_ins().into_iter().flatten()) {
            if tables.state_at(word).without(State::AGED) == State::BUMP {
                tables.set_state(tables.block_of(word), state);
            }
        }
    }
}

/// Whether the object at `addr` is one that a minor collection would have to mark.
fn is_condemned_in_place(heap: &Heap, addr: Addr) -> bool {
    heap.tables.state_at(addr).any(State::FRESH)
        && heap.find(addr).is_none_or(|found| heap.is_white(found))
}

/// The objects are old, so no collection has a use for `KEPT` in their headers.
fn drop_repeats(objects: &mut List<Object>) {
    objects.retain(|object| {
        let header = object.header();
        object.set_header(header.with(Header::KEPT));
        !header.has(Header::KEPT)
    });
    objects.iter().for_each(|object| object.set_header(object.header().without(Header::KEPT)));
}

/// Takes the flagged cards, and lists their fields that matter if they are `wanted`.
fn add_rewritten(heap: &Heap, wanted: bool, log: &mut Log) {
    let listed = std::mem::take(&mut log.rewritten);
    let all = listed.lost.then(|| heap.pool.blocks_with(State::BUMP | State::SPAN));
    let blocks = listed.iter().copied().chain(all.into_iter().flatten());
    let marking = heap.marking.get();
    for words in blocks.flat_map(|block| heap.take_cards(block)).filter(|_| wanted) {
        let mut holder: Option<(Object, Addr)> = None;
        for slot in words.slots() {
            let target = Addr(slot.load() & heap.values.ambiguous_mask()).align_down(WORD);
            let state = heap.tables.state_at(target);
            let is_white = || heap.is_white_at(heap.start_if_interior(target), state);
            if !(state.any(REMEMBERED) || marking && is_white()) {
                continue;
            }
            if holder.is_none_or(|(_, end)| slot.addr() >= end) {
                holder = old_tagged_at(heap, slot.addr()).map(|it| (it, end_of(heap, it)));
            }
            if let Some((object, end)) = holder {
                add_field(heap, object, slot.addr()..end, log);
            }
        }
    }
}

fn end_of(heap: &Heap, object: Object) -> Addr {
    let header = object.header();
    object.addr() + heap.types.of(header).payload(object.length(header)).unwrap_or(0)
}

/// Lists the word at the start of `rest`, which runs to the end of `object`, if it is a field.
fn add_field(heap: &Heap, object: Object, rest: Range<Addr>, log: &mut Log) {
    let of = heap.types.of(object.header());
    if of.is_traced_whole() {
        if log.objects.last() != Some(&object) {
            log.objects.push(object);
        }
    } else if object.addr() <= rest.start && !rest.is_empty() {
        let field = of.field_at(rest.start - object.addr());
        log.slots.extend(field.map(|field| Remembered::new(heap.tables.slot(rest.start), field)));
    }
}

/// A recorded place may be in an object that has since died or moved, and its memory reused.
/// Whatever is there now is safe to scan.
fn add_recorded(heap: &Heap, place: Addr, log: &mut Log) {
    let Some(object) = old_tagged_at(heap, place) else { return };
    match object.header().size() {
        1..=256 => log.objects.push(object),
        _ => add_field(heap, object, place..end_of(heap, object), log),
    }
}
