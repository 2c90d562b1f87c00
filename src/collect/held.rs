//! HELD: the old objects that stacks point into, which the next collection scans.

use super::plan::{Old, Scope};
use super::roots::Snapshot;
use crate::heap::Heap;
use crate::heap::bitmap::ones;
use crate::heap::block::State;
use crate::heap::find::Found;
use crate::heap::object::{Header, Object};
use crate::mutator::barrier::REMEMBERED;
use crate::mutator::log::Log;
use crate::os::meta::List;
use crate::os::{Addr, Slot, WORD, cpu};

/// Lists the stack words that point at old objects, once the collection has made its survivors old.
/// A fiber sees to its own when it is resumed.
pub fn note_held(heap: &Heap, snapshot: Snapshot, log: &mut Log) {
    let tables = heap.tables;
    let may_be_old = |word: Addr| {
        let state = tables.state_at(word);
        state.is_old_bump() || heap.is_old_tagged(word, state.without(State::FRESH))
    };
    if heap.types.in_use() {
        log.held.append(&mut snapshot.into_stack_words(|it| may_be_old(it) || may_be_old(it - 1)));
    }
}

/// Turns the words that the last collection listed into objects to scan. A deep stack holds many
/// that have not changed, so those with nothing young are weeded out at once. Returns the
/// emptied list, unless it has become much too long.
pub(super) fn add_held(heap: &Heap, scope: &Scope, log: &mut Log) -> List<Addr> {
    let held = std::mem::take(&mut log.held);
    log.held.lost = held.lost;
    if scope.old != Old::Condemned {
        add_objects(heap, &held, scope, log);
    }
    let is_in_use = held.len() >= held.capacity() / 4;
    if is_in_use { held.into_list().recycled() } else { List::new() }
}

fn add_objects(heap: &Heap, held: &[Addr], scope: &Scope, log: &mut Log) {
    let only_young = scope.is_only_young();
    let matters = |object: &Object| match object.header() {
        header if header.has(Header::LEAF) => false,
        header if header.size() == 0 => !header.has(Header::ARRAY),
        _ => !only_young || may_need_remembering(heap, *object),
    };
    for (index, &word) in held.iter().enumerate() {
        held.get(index + 16).inspect(|&&coming| cpu::prefetch(coming - WORD));
        if let Some(object) = old_small_at(heap, word) {
            log.objects.extend(Some(object).filter(matters));
            continue;
        }
        let inside = old_tagged_at(heap, word);
        let at_edge = inside.is_none_or(|it| word < it.addr()) && heap.counts_past_end(word);
        let before = at_edge.then(|| old_tagged_at(heap, word - 1)).flatten();
        log.objects.extend([inside, before].into_iter().flatten().filter(matters));
    }
}

/// The usual case, which takes no search: the very address of a small object that a stack has kept.
#[inline(always)]
fn old_small_at(heap: &Heap, word: Addr) -> Option<Object> {
    heap.started_at(word).filter(|_| {
        !heap.tables.state_at(word).any(State::YOUNG) && heap.is_swept(heap.tables.block_of(word))
    })
}

pub fn old_tagged_at(heap: &Heap, addr: Addr) -> Option<Object> {
    heap.is_old_tagged(addr, heap.tables.state_at(addr))
        .then(|| heap.find_live(addr))?
        .and_then(Found::tagged)
}

/// Whether a small object may point at something that an old one must be remembered for.
#[inline(always)]
pub fn may_need_remembering(heap: &Heap, object: Object) -> bool {
    let header = object.header();
    let needs = |slot: Slot| heap.state_of_value(slot.load()).any(REMEMBERED);
    if header.has(Header::MAPPED) {
        return ones(header.extra() as u64).any(|index| needs(object.field(index * WORD)));
    }
    !header.has(Header::LEAF)
        && (heap.types.of(header).is_traced_whole() || object.whole().slots().skip(1).any(needs))
}
