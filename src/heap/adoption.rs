//! Objects that are made outside the heap's sight, and join it all at once, as old ones.
//!
//! Their blocks are claimed from the pool and keep the state of free ones, so no collection reads
//! them, however long they take to fill. They are then either given back, or adopted within one
//! critical section. The objects point at nothing in the heap but each other, so there is nothing
//! to remember, and a marking that is under way can take them for black (WHITE).

use super::bitmap::masks;
use super::block::{BLOCK_WORDS, BlockId, State};
use super::bump::MIXED;
use super::classes::Class;
use super::pool::Fill;
use super::regions::RegionId;
use super::spans::Row;
use super::{BLOCK, Heap};
use crate::os::sync::{Counter, Relaxed};

/// A span that is to be adopted.
#[derive(Clone, Copy)]
pub struct NewSpan {
    pub row: Row,
    /// [`Class::LARGE`] for one object.
    pub class: Class,
    /// Of a slot.
    pub size: usize,
    /// For tagged objects, also their offset in a slot.
    pub alignment: usize,
    /// They are in the first slots.
    pub objects: usize,
}

impl NewSpan {
    pub fn blocks(&self) -> usize {
        if self.class == Class::LARGE { self.size.div_ceil(BLOCK) } else { self.class.blocks() }
    }
}

impl Heap {
    /// The first of the blocks for `span`, which the caller will fill.
    pub fn claim_for(&self, span: &NewSpan) -> Option<BlockId> {
        match span.alignment > BLOCK {
            true => self.take_aligned(span.size, span.alignment, false),
            false => Some(self.pool.take_group(span.blocks(), 0, Fill::Dense)?.first),
        }
    }

    /// `id` has `bytes` of small objects, which begin at `starts`.
    pub fn adopt_block(
        &self,
        id: BlockId,
        starts: &[u64; BLOCK_WORDS],
        bytes: usize,
        region: RegionId,
    ) {
        id.words().zip(starts).for_each(|(word, &bits)| self.tables.starts.word(word).set(bits));
        self.label_block(id, region);
        if !region.is_default() {
            self.note_counted(id, bytes as isize);
        }
        self.start_bump_block(id, State::FREE, MIXED);
        self.note_promoted(id, bytes);
        if !self.marking.get() {
            self.whiten_bump_block(id);
        }
        self.file_old_block(id, BLOCK - bytes);
        self.usage.allocated.add(bytes);
    }

    pub fn adopt_span(&self, head: BlockId, span: &NewSpan, region: RegionId) {
        let (block, is_large) = (self.tables.block(head), span.class == Class::LARGE);
        let shape = self.shape_for(head, span.size, is_large, span.row);
        self.label_block(head, region);
        self.describe_span(shape, span.class, span.blocks());
        match span.row {
            Row::Tagged { .. } => block.inset.set(span.alignment as u16),
            Row::Untyped(_) => self.note_alignment(self.tables.cell(shape, 0), span.alignment),
        }
        for (word, mask) in masks(head.first_bit()..head.first_bit() + span.objects) {
            self.tables.starts.word(word).set(mask);
            self.tables.white.word(word).set(if self.marking.get() { 0 } else { mask });
        }
        let used = if is_large { span.blocks() * BLOCK } else { span.objects * span.size };
        block.used.set(used as u64);
        block.resume.set(u16::MAX);
        self.usage.add_old(self.load(head), used as isize);
        self.usage.allocated.add(used);
        self.set_span_state(head, State::SPAN);
        if !is_large {
            self.return_span(head);
        }
    }
}
