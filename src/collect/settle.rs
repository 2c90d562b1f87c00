//! What becomes of the moving blocks once tracing is over.
//!
//! An empty one is freed. One with survivors left in place becomes old once they fill it, or have
//! shown that they will stay. Until then it stays young and the nursery allocates around them, so
//! thousands of passing pins cost neither a block each nor a major collection. A major collection
//! makes a sparse old block young again, in case pins are all that is in it.

use super::cycle::Pause;
use super::rescan::kept_in;
use super::tracer::Harvest;
use crate::heap::block::{BlockId, State};
use crate::heap::object::{Header, Object};
use crate::heap::{BLOCK, Heap};
use crate::os::Words;
use crate::os::meta::{List, Map};
use crate::os::sync::{Counter, Relaxed};

/// Splits off the first of `objects`, which are in order, that lie in `block`.
pub fn take_those_in<'o>(heap: &Heap, block: BlockId, objects: &mut &'o [Object]) -> &'o [Object] {
    let end = heap.tables.start(block.plus(1));
    let (inside, rest) =
        objects.split_at(objects.iter().take_while(|object| object.addr() < end).count());
    *objects = rest;
    inside
}

impl Pause<'_, '_> {
    /// Promoting sparse blocks may add `allowance` bytes of holes to the old generation.
    pub(super) fn settle(
        &mut self,
        moving: &[BlockId],
        mut allowance: usize,
        harvest: &mut Harvest,
    ) {
        let heap = self.heap();
        let mut buffers = Map::<BlockId, Words>::default();
        for parked in self.stopped.threads() {
            let unused = parked.own.unused_buffer(heap, parked.local);
            buffers.extend(unused.map(|words| (parked.own.buffer.block, words)));
        }
        self.record.buffers = buffers.len();
        harvest.kept.sort_unstable();
        let (mut kept, mut holey) = (&harvest.kept[..], List::default());
        for &id in moving {
            let (survivors, state) = (take_those_in(heap, id, &mut kept), heap.tables.state(id));
            let found: Option<List<_>> = harvest.kept.lost.then(|| kept_in(heap, id).collect());
            let (survivors, buffer) =
                (found.as_ref().map_or(survivors, |it| it), buffers.get(&id).copied());
            if survivors.is_empty() && buffer.is_none() {
                heap.free_bump_block(id);
                continue;
            }
            let (bytes, block) = (heap.keep_only(id, survivors, buffer), heap.tables.block(id));
            self.record.kept += bytes;
            let rounds = block.rounds.get().saturating_add(1);
            let stays = state.any(State::PRIVATE) || buffer.is_some();
            let earned = bytes >= BLOCK / 2
                || rounds > 1 && (bytes >= BLOCK / 3 || allowance >= BLOCK)
                || usize::from(rounds) * bytes >= BLOCK / 2 * 3;
            if state.any(State::YOUNG) && (stays || !earned) {
                block.rounds.set(rounds);
                block.used.set(bytes as u64);
                heap.tables.set_state(id, state.without(State::MOVING | State::AGED));
                heap.usage.young.add(bytes);
                if !stays {
                    holey.push(id);
                    self.record.young_holes += BLOCK - bytes;
                }
                continue;
            }
            self.record.stranded += (BLOCK - bytes).saturating_sub(allowance);
            allowance = allowance.saturating_sub(BLOCK - bytes);
            heap.promote_in_place(id, bytes);
            if !heap.marking.get() {
                heap.whiten_bump_block(id);
            }
            heap.file_old_block(id, BLOCK - bytes);
            // They were scanned as young objects, so nothing that they point at is remembered.
            harvest.log.objects.extend(
                survivors.iter().copied().filter(|object| !object.header().has(Header::LEAF)),
            );
        }
        holey.reverse();
        heap.set_young_blocks(holey);
        for parked in self.stopped.threads() {
            let (nursery, current) = (&mut parked.own.nursery, parked.own.buffer.block);
            // Blocks that were freed just now have not been taken again.
            nursery.blocks.retain(|&block| heap.tables.state(block).any(State::PRIVATE));
            let current = nursery.blocks.iter().position(|&block| block == current);
            current.inspect(|&index| nursery.blocks.swap(0, index));
            nursery.used = usize::from(current.is_some());
        }
    }
}
