//! What becomes of the condemned blocks once tracing is over.
//!
//! An empty one is freed. One with survivors left in place becomes old once they fill it, or have
//! shown that they will stay. Until then it stays young and the nursery allocates around them, so
//! thousands of passing pins cost neither a block each nor a major collection. A major collection
//! makes a sparse old block young again, in case pins are all that is in it.

use super::cycle::Pause;
use super::held::may_need_remembering;
use super::plan::Manner;
use crate::heap::block::{BlockId, State};
use crate::heap::object::Header;
use crate::heap::{BLOCK, Heap};
use crate::mutator::barrier::REMEMBERED;
use crate::mutator::log::Log;
use crate::os::Words;
use crate::os::meta::{List, Map, Table};
use crate::os::sync::{Counter, Relaxed};

/// Whether a young block in which `bytes` have survived for so many `rounds` becomes old.
fn has_earned_promotion(bytes: usize, rounds: u8, may_strand: bool, manner: &Manner) -> bool {
    if manner.strands_all {
        return true;
    }
    // Only copies fill the holes of an old block, so where none are made it must be fuller.
    if manner.in_place && (rounds == 1 || manner.keeps_holes) {
        return bytes >= BLOCK / 4 * 3;
    }
    bytes >= BLOCK / 2
        || rounds > 1 && (bytes >= BLOCK / 3 || may_strand)
        || usize::from(rounds) * bytes >= BLOCK / 2 * 3
}

/// Makes `log` the remembered set for the generations as they are now.
pub fn remember_anew(heap: &Heap, promoted: &[BlockId], log: &mut Log) {
    // They were scanned as young objects, so nothing that they point at is remembered.
    let objects = promoted.iter().flat_map(|&id| heap.started_objects(id));
    log.objects.extend(objects.filter(|&object| may_need_remembering(heap, object)));
    // A slot of a held object is found both by itself and through that, at each collection.
    let mut seen = Map::default();
    log.slots.retain(|entry| {
        heap.state_of_value(entry.slot().load()).any(REMEMBERED)
            && !(seen.make_room() && seen.insert(entry.addr(), ()).is_some())
    });
}

impl Pause<'_, '_> {
    /// Leaves in `blocks` those that become old.
    pub(super) fn settle(&mut self, blocks: &mut List<BlockId>, manner: &Manner) {
        let mut allowance = manner.hole_allowance;
        let heap = self.heap();
        let mut buffers = Map::<BlockId, Words>::default();
        for parked in self.stopped.threads() {
            let unused = parked.own.unused_buffer(heap, parked.local);
            buffers.extend(unused.map(|words| (parked.own.buffer.block, words)));
        }
        self.record.buffers = buffers.len();
        let mut holey = List::default();
        blocks.retain(|&id| {
            let (block, state) = (heap.tables.block(id), heap.tables.state(id));
            let (buffer, is_reached) = (buffers.get(&id).copied(), block.marked.get() > 0);
            let bytes = match manner.in_place {
                true => heap.keep_marked(id),
                false if is_reached => heap.keep_flagged(id, Header::KEPT),
                false => 0,
            };
            if bytes == 0 && buffer.is_none() {
                heap.free_bump_block(id);
                return false;
            } else if bytes == 0 {
                heap.bury_condemned(id);
                heap.tables.starts.clear_words(id.words());
            }
            self.record.kept += bytes;
            heap.recount_block(id, bytes + buffer.map_or(0, |words| words.bytes()));
            let rounds = block.rounds.get().saturating_add(1);
            let stays = state.any(State::PRIVATE) || buffer.is_some();
            let earned = has_earned_promotion(bytes, rounds, allowance >= BLOCK, manner);
            let stays_young = state.any(State::YOUNG) && (stays || !earned);
            heap.open_holes(id, stays_young, buffer);
            if stays_young {
                block.rounds.set(rounds);
                block.used.set(bytes as u64);
                heap.tables.set_state(id, state.without(State::MOVING | State::AGED));
                heap.usage.young.add(bytes);
                if !stays {
                    holey.push(id);
                    self.record.young_holes += BLOCK - bytes;
                }
                return false;
            }
            self.record.stranded += (BLOCK - bytes).saturating_sub(allowance);
            allowance = allowance.saturating_sub(BLOCK - bytes);
            heap.promote_in_place(id, bytes);
            if !heap.marking.get() {
                heap.whiten_bump_block(id);
            }
            heap.file_old_block(id, BLOCK - bytes);
            true
        });
        holey.iter().rev().for_each(|&id| heap.file_young_block(id));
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
