//! The blocks that an image needs, and holding them until the heap adopts them.

use super::super::format::{GRANULE, Group, Head, PAGE, PAGE_WORDS, is_small};
use super::tables::Tables;
use super::{Error, Room, push, with_room};
use crate::heap::adoption::NewSpan;
use crate::heap::block::BlockId;
use crate::heap::classes::{CLASSES, Class};
use crate::heap::kinds::KindId;
use crate::heap::large::LEAST_INSET;
use crate::heap::layout::MAX_SIZE;
use crate::heap::object::Header;
use crate::heap::pool::Batch;
use crate::heap::spans::Row;
use crate::heap::{BLOCK, Heap};
use crate::mutator::Need;
use crate::mutator::thread::{Critical, Me};
use crate::os::{Addr, WORD};
use std::cell::Cell;

const _: () = assert!(PAGE == BLOCK, "a page of an image becomes a block");
const WRONG_GROUP: &str = "a group of objects cannot exist";

/// A group of loose objects, and where it goes.
pub struct Piece {
    /// The number of its type, and its length. `None` for atomic objects.
    pub tagged: Option<(usize, usize)>,
    /// What the group takes in the file, and what one of its objects does.
    pub bytes: usize,
    pub stride: usize,
    /// The index of its span, and the offset of its first object in that.
    pub span: usize,
    pub offset: usize,
    /// The offset by which references know it.
    pub start: usize,
}

pub struct Plan {
    pages: usize,
    spans: Vec<NewSpan>,
    pub pieces: Vec<Piece>,
    /// For each [`PAGE`] of the references to loose objects, its piece.
    pub piece_at: Vec<usize>,
    /// Of all the blocks.
    pub bytes: usize,
}

/// The slots that a group needs, and a piece that has no place yet.
fn slots_for(group: Group, tables: &Tables) -> Result<(NewSpan, Piece), &'static str> {
    let piece =
        |tagged, bytes, stride| Piece { tagged, bytes, stride, span: 0, offset: 0, start: 0 };
    let (row, size, alignment, objects, class, piece) = match group {
        Group::Atomic { size, alignment, count } => {
            let is_possible = (GRANULE..=MAX_SIZE).contains(&size)
                && size.is_multiple_of(GRANULE)
                && (GRANULE..=MAX_SIZE).contains(&alignment)
                && alignment.is_power_of_two()
                && (1..=(PAGE / size).max(1)).contains(&count);
            is_possible.then_some(()).ok_or(WRONG_GROUP)?;
            let shared = || Class::shared(size).filter(|_| alignment == GRANULE);
            let class = Class::aligned(size, alignment).or_else(shared);
            if count > 1 && class.is_none_or(|class| class.size() != size) {
                return Err(WRONG_GROUP);
            }
            let piece = piece(None, count * size, size);
            (Row::Untyped(KindId::ATOMIC), size, alignment, count, class, piece)
        }
        Group::Tagged { number, length } => {
            let of = tables.type_at(number)?;
            let payload = of.payload(length).filter(|_| of.is_array() || length == 0);
            let payload = payload.filter(|&it| !is_small(of, it)).ok_or(WRONG_GROUP)?;
            let (inset, bytes) = (of.alignment.max(LEAST_INSET), payload.next_multiple_of(WORD));
            let size = (inset + payload).next_multiple_of(GRANULE);
            let class = Class::shared(size).filter(|_| inset == LEAST_INSET);
            let piece = Piece { offset: inset, ..piece(Some((number, length)), bytes, bytes) };
            (Row::Tagged { leaf: of.word.has(Header::LEAF) }, size, inset, 1, class, piece)
        }
    };
    let (class, size) = class.map_or((Class::LARGE, size), |class| (class, class.size()));
    Ok((NewSpan { row, class, size, alignment, objects }, piece))
}

impl Plan {
    pub fn new(head: &Head, tables: &Tables) -> Result<Plan, Error> {
        let (mut spans, mut piece_at) = (Vec::<NewSpan>::new(), Vec::new());
        let (mut pieces, mut left) = (with_room(tables.groups.len())?, head.loose_bytes);
        // By row and class, the last span that was begun.
        let mut open = with_room(3 * CLASSES)?;
        open.resize(3 * CLASSES, None);
        for &words in tables.groups {
            let (wanted, mut piece) =
                slots_for(Group::from_words(words).ok_or(WRONG_GROUP)?, tables)?;
            left = left.checked_sub(piece.bytes).ok_or("its objects end too soon")?;
            let row = if let Row::Tagged { leaf } = wanted.row { 1 + usize::from(leaf) } else { 0 };
            let last = &mut open[row * CLASSES + wanted.class.index()];
            let fits = |&index: &usize| {
                (spans[index].objects + wanted.objects) * wanted.size <= wanted.blocks() * BLOCK
            };
            piece.span =
                last.filter(|_| wanted.class != Class::LARGE).filter(fits).unwrap_or(spans.len());
            if piece.span == spans.len() {
                push(&mut spans, NewSpan { objects: 0, ..wanted })?;
                *last = Some(piece.span);
            }
            piece.offset += spans[piece.span].objects * wanted.size;
            spans[piece.span].objects += wanted.objects;
            piece.start = piece_at.len() * PAGE;
            (0..piece.bytes.div_ceil(PAGE)).try_for_each(|_| push(&mut piece_at, pieces.len()))?;
            pieces.push(piece);
        }
        if left > 0 {
            return Err("it has bytes that belong to no object".into());
        }
        let pages = tables.starts.len();
        let bytes = (pages + spans.iter().map(NewSpan::blocks).sum::<usize>()) * BLOCK;
        Ok(Plan { pages, spans, pieces, piece_at, bytes })
    }

    /// Of the slots of the loose objects.
    pub fn slot_bytes(&self) -> usize {
        self.spans.iter().map(|span| span.objects * span.size).sum()
    }
}

/// Blocks that have been claimed. They go back to the pool unless they are adopted.
pub struct Staging<'p> {
    me: Me,
    pub plan: &'p Plan,
    pub pages: Vec<BlockId>,
    /// The first block of each of the plan's spans.
    pub heads: Vec<BlockId>,
    is_adopted: Cell<bool>,
}

impl<'p> Staging<'p> {
    /// All memory that an image gets is taken here, in short critical sections.
    pub fn claim(me: Me, plan: &'p Plan, room: &dyn Room) -> Result<Staging<'p>, Error> {
        let (pages, heads) = (with_room(plan.pages)?, with_room(plan.spans.len())?);
        let mut staging = Staging { me, plan, pages, heads, is_adopted: Cell::new(false) };
        let no_room = |need| Error::NoRoom(plan.bytes, need);
        room.expect(plan.bytes).map_err(no_room)?;
        for span in &plan.spans {
            let head = Cell::new(BlockId::NONE);
            let take = |it: &mut Critical| {
                it.heap().claim_for(span).map(|it| head.set(it)).ok_or(Need::Memory)
            };
            room.claim(span.blocks() * BLOCK, &take).map_err(no_room)?;
            staging.heads.push(head.get());
        }
        while let wanted @ 1.. = plan.pages - staging.pages.len() {
            let batch = Cell::new(Batch::default());
            let take = |it: &mut Critical| {
                it.heap().pool.take_batch(wanted).map(|it| batch.set(it)).ok_or(Need::Memory)
            };
            room.claim(BLOCK, &take).map_err(no_room)?;
            staging.pages.extend(batch.get());
        }
        Ok(staging)
    }

    pub fn loose_objects(&self, heap: &Heap) -> impl Iterator<Item = Addr> {
        self.plan.pieces.iter().flat_map(|piece| {
            let first = heap.tables.start(self.heads[piece.span]) + piece.offset;
            (0..piece.bytes).step_by(piece.stride.max(1)).map(move |offset| first + offset)
        })
    }

    /// Each page has objects at its `starts`, which take the bytes that it has `used`. They go to the
    /// thread's region, which has granted them.
    pub fn adopt(&self, critical: &Critical, starts: &[[u64; PAGE_WORDS]], used: &[usize]) {
        let (heap, region) = (critical.heap(), critical.own.region);
        for ((&block, starts), &used) in self.pages.iter().zip(starts).zip(used) {
            heap.adopt_block(block, starts, used, region);
        }
        for (&head, span) in self.heads.iter().zip(&self.plan.spans) {
            heap.adopt_span(head, span, region);
        }
        self.is_adopted.set(true);
    }
}

impl Drop for Staging<'_> {
    fn drop(&mut self) {
        if !self.is_adopted.get() {
            let critical = self.me.enter();
            let (pool, spans) = (&critical.heap().pool, self.heads.iter().zip(&self.plan.spans));
            spans.for_each(|(&head, span)| pool.give(head, span.blocks()));
            self.pages.iter().for_each(|&block| pool.give(block, 1));
        }
    }
}
