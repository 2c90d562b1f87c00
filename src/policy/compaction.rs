//! Which old blocks are emptied.
//!
//! The old generation is marked in place, and needs no second half. The sparsest blocks are emptied
//! as far as the holes of the others and the free blocks can take their objects, so compaction goes
//! on when there is no copy reserve at all; Seward's collector turns to compaction in place at the
//! same point. A collection that the program asks for also lays out a disordered heap anew.

use super::Collector;
use crate::collect::cycle::Plan;
use crate::heap::block::{BlockId, State};
use crate::heap::bump::PARTITIONS;
use crate::heap::{BLOCK, Heap, Load};
use crate::os::meta::{List, mix};
use crate::os::sync::Relaxed;

const WORTH_COMPACTING: usize = 1 << 20;
/// A heap that fits the cache is fast in any order.
const WORTH_ORDERING: usize = 2 << 20;
const NEAR: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    Routine,
    /// The program has asked, or the heap is full.
    Asked,
    /// The heap has just been marked, so the blocks' counts are exact.
    Compact,
    /// The same, where the objects have proved too large for the holes. Only free blocks count as
    /// room, and a few are borrowed beyond the limit.
    Squeeze,
}

#[derive(Default)]
pub struct Compaction {
    /// The locality that the last reordering achieved; a random graph can have little.
    achieved: Option<usize>,
}

fn used(heap: &Heap, block: BlockId) -> usize {
    (heap.tables.block(block).used.get() as usize).min(BLOCK)
}

/// The old blocks with fewer than `bytes` in use, sparsest first.
fn sparse_blocks(heap: &Heap, bytes: usize) -> List<BlockId> {
    let mut blocks: List<_> =
        heap.old_blocks().filter(|&block| used(heap, block) < bytes).collect();
    blocks.sort_unstable_by_key(|&block| (used(heap, block) / 256, std::cmp::Reverse(block)));
    blocks
}

/// Bytes that emptying the blocks which are less than half full would gain.
fn gain(heap: &Heap) -> usize {
    heap.old_blocks()
        .map(|block| BLOCK - used(heap, block))
        .filter(|&holes| holes > BLOCK / 2)
        .sum()
}

pub fn is_fragmented(heap: &Heap) -> bool {
    gain(heap) > WORTH_COMPACTING + heap.usage.old(Load::Tagged) / 8
}

pub fn can_gain(heap: &Heap) -> bool {
    heap.fragmented_bytes() > 2 * BLOCK + heap.usage.old(Load::Tagged) / 64
}

/// Whether nearly all the room under the limit is in holes, which a nursery cannot use.
pub fn starves_nursery(heap: &Heap) -> bool {
    let free = heap.pool.limit().saturating_sub(heap.pool.used());
    heap.pool.is_low() && free < heap.fragmented_bytes() / 8 && can_gain(heap)
}

/// In a sample of the old objects, the hundredths of pointers whose targets are near.
fn locality(heap: &Heap) -> Option<usize> {
    let (blocks, format): (List<_>, _) = (heap.old_blocks().collect(), heap.values.format());
    let (mut near, mut all) = (0, 0);
    for random in (0..256).map(|sample| mix(sample) as usize) {
        let objects = heap.started_objects(*blocks.get(random % blocks.len().max(1))?);
        for object in objects.skip((random >> 32) % 64).step_by(16).take(4) {
            let (of, mut fields) = (heap.types.of(object.header()), 0);
            of.fields(object, &mut |slot, field| {
                let target = format.decode(slot.load(), field);
                if fields < 8 && heap.tables.state_at(target).is_old_bump() {
                    near += usize::from(target.0.abs_diff(object.addr().0) < NEAR);
                    (all, fields) = (all + 1, fields + 1);
                }
            });
        }
    }
    (all >= 64).then(|| near * 100 / all)
}

impl Compaction {
    pub fn choose(&self, collector: &Collector, effort: Effort, plan: &mut Plan) {
        let heap = collector.heap();
        if effort == Effort::Squeeze {
            heap.pool.overdraw();
        }
        let (tagged, young) = (heap.usage.old(Load::Tagged), heap.usage.young.get());
        let free = heap.pool.limit().saturating_sub(heap.pool.used() + young / 2);
        let room_for_all = tagged + tagged / 8 < free;
        let disordered = || {
            let good = self.achieved.map_or(60, |achieved| achieved * 2 / 3);
            locality(heap).is_some_and(|locality| locality < good)
        };
        plan.for_locality =
            effort == Effort::Asked && tagged >= WORTH_ORDERING && room_for_all && disordered();
        plan.evacuate = match effort {
            _ if plan.for_locality || collector.settings.stress && room_for_all => {
                heap.old_blocks().collect()
            }
            Effort::Compact => {
                let tight = free < tagged / 4;
                within_room(
                    heap,
                    if tight { BLOCK - BLOCK / 16 } else { BLOCK / 4 * 3 },
                    free,
                    usize::MAX,
                )
            }
            Effort::Squeeze => within_room(heap, BLOCK - BLOCK / 8, free, free / 8 * 7),
            _ if is_fragmented(heap) => {
                within_room(heap, BLOCK / 2, free, WORTH_COMPACTING + tagged / 4)
            }
            _ => List::default(),
        };
        let condemned = |partition: usize| {
            plan.partitions == u64::MAX
                || partition < PARTITIONS && plan.partitions & 1 << partition != 0
        };
        let mut evacuate = std::mem::take(&mut plan.evacuate);
        evacuate.retain(|&block| condemned(heap.tables.block(block).partition.get().into()));
        plan.evacuate = evacuate;
    }

    /// In the same pause as the collection.
    pub fn observe(&mut self, heap: &Heap, plan: &Plan) {
        if plan.for_locality {
            self.achieved = locality(heap);
        }
    }
}

/// The sparsest blocks below `threshold` whose objects, `most` bytes at most, fit elsewhere.
fn within_room(heap: &Heap, threshold: usize, free: usize, most: usize) -> List<BlockId> {
    // Not every hole can be filled to the end.
    let usable = |block| (BLOCK - used(heap, block)).saturating_sub(BLOCK / 32) / 8 * 7;
    let (mut room, mut moved) = (free + heap.old_blocks().map(usable).sum::<usize>(), 0);
    let fits = |&block: &BlockId| {
        (room, moved) = (room - usable(block), moved + used(heap, block));
        moved <= room.min(most)
    };
    sparse_blocks(heap, threshold).into_iter().take_while(fits).collect()
}

/// Before a concurrent marking: flags the blocks that steps will empty after it, about `per_step`
/// bytes of objects at a time (after Hudson and Moss). Returns the number of steps.
pub fn choose_candidates(heap: &Heap, per_step: usize, everything: bool) -> u16 {
    if !everything && !is_fragmented(heap) {
        return 0;
    }
    let mut blocks = sparse_blocks(heap, if everything { BLOCK + 1 } else { BLOCK / 4 * 3 });
    // Neighbours point at each other, so they move together.
    blocks.sort_unstable();
    let (mut moved, mut steps) = (0, 0);
    for block in blocks {
        let Ok(step) = u16::try_from(moved / per_step + 1) else { break };
        heap.tables.block(block).step.set(step - 1);
        heap.tables.set_state(block, State::BUMP | State::CANDIDATE);
        // Freeing a block takes time too.
        (moved, steps) = (moved + used(heap, block) + BLOCK / 32, step);
    }
    steps
}

pub fn blocks_of_step(heap: &Heap, step: u16) -> List<BlockId> {
    heap.pool
        .blocks_with(State::CANDIDATE)
        .filter(|&block| heap.tables.block(block).step.get() == step)
        .collect()
}
