//! Turning a plan into a condemned set, and the logs into the old places that may point at it.

use super::cycle::Pause;
use super::plan::{Old, Scope};
use crate::heap::Heap;
use crate::heap::block::{BlockId, State};
use crate::heap::find::Found;
use crate::heap::object::{Header, Object};
use crate::mutator::barrier::REMEMBERED;
use crate::mutator::log::{Log, Remembered};
use crate::os::meta::List;
use crate::os::sync::Relaxed;
use crate::os::{Addr, WORD, cpu};

impl Pause<'_, '_> {
    /// Flags what is condemned, and leaves in `log` the old places that must be scanned. Returns the
    /// moving blocks, in order.
    pub(super) fn condemn(&mut self, scope: &Scope, log: &mut Log) -> List<BlockId> {
        let (heap, marking) = (self.heap(), &self.runtime.marking);
        self.record.young = heap.usage.young.get();
        heap.usage.young.set(0);
        heap.set_young_blocks(List::default());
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
        let held = std::mem::take(&mut log.held);
        log.held.lost = held.lost;
        if scope.old != Old::Condemned {
            for (index, &word) in held.iter().enumerate() {
                held.get(index + 8).inspect(|&&coming| cpu::prefetch(coming - WORD));
                add_held(heap, word, scope.is_only_young(), log);
            }
        }
        let mut of_step = List::default();
        if scope.takes_step {
            let step = marking.cycle.take_step();
            marking.take_places(step).iter().for_each(|&place| add_recorded(heap, place, log));
            log.slots.lost |= marking.places_are_lost.get();
            let is_due = |&block: &BlockId| heap.tables.block(block).step.get() == step;
            of_step.extend(heap.pool.blocks_with(State::CANDIDATE).filter(is_due));
        }
        for &block in scope.evacuate.iter().chain(of_step.iter()) {
            match scope.old {
                Old::Condemned => heap.demote(block),
                _ => heap.tables.set_state(block, State::BUMP | State::MOVING | State::AGED),
            }
        }
        let moving: List<BlockId> = heap.pool.blocks_with(State::YOUNG | State::MOVING).collect();
        for &block in moving.iter() {
            heap.tables.set_state(block, heap.tables.state(block) | State::MOVING);
        }
        // A condemned object is scanned if it is reached, and not otherwise.
        let spared = |addr: Addr| match scope.old {
            Old::Condemned => false,
            _ if heap.tables.state_at(addr).any(State::MOVING) => false,
            Old::Partitions(_) => heap.find(addr).is_some_and(|found| !heap.is_white(found)),
            _ => true,
        };
        if scope.reads_all() {
            log.slots.retain(|entry| spared(entry.addr()));
        }
        log.objects.retain(|object| spared(object.addr()) && !object.header().has(Header::LEAF));
        log.objects.sort_unstable();
        log.objects.dedup();
        if scope.marks_old() {
            heap.marking.set(true);
        }
        moving
    }
}

fn old_tagged_at(heap: &Heap, addr: Addr) -> Option<Object> {
    heap.is_old_tagged(addr, heap.tables.state_at(addr))
        .then(|| heap.find_live(addr))?
        .and_then(Found::tagged)
}

/// HELD: lists what a stack word pointed into, or just past, at the last collection. A deep stack
/// holds many objects that have not changed, so those with nothing young are weeded out at once.
fn add_held(heap: &Heap, word: Addr, only_young: bool, log: &mut Log) {
    let inside = old_tagged_at(heap, word);
    let at_edge = inside.is_none_or(|object| word < object.addr()) && heap.counts_past_end(word);
    let before = at_edge.then(|| old_tagged_at(heap, word - 1)).flatten();
    let matters = |object: &Object| match object.header() {
        header if header.has(Header::LEAF) => false,
        header if header.size() == 0 => !header.has(Header::ARRAY),
        header if !only_young || !header.has(Header::MAPPED) => true,
        _ => object.whole().slots().any(|slot| heap.state_of_value(slot.load()).any(REMEMBERED)),
    };
    log.objects.extend([inside, before].into_iter().flatten().filter(matters));
}

/// A recorded place may be in an object that has since died or moved, and its memory reused.
/// Whatever is there now is safe to scan.
fn add_recorded(heap: &Heap, place: Addr, log: &mut Log) {
    let Some(object) = old_tagged_at(heap, place) else { return };
    let of = heap.types.of(object.header());
    let small = (1..=256).contains(&object.header().size());
    if !small && !of.is_traced_whole() {
        let offset = place - object.addr();
        let inside = of.payload(object.length(object.header())).is_some_and(|size| offset < size);
        let field = inside.then(|| of.field_at(offset)).flatten();
        return log
            .slots
            .extend(field.map(|field| Remembered::new(heap.tables.slot(place), field)));
    }
    log.objects.push(object);
}
