//! Models of the heap's hand-overs; docs/memory-order.md has the argument.

use super::block::{BlockId, Scan, State};
use super::classes::Class;
use super::kinds::KindId;
use super::large::Wanted;
use super::layout::{Layout, Part};
use super::pool::Fill;
use super::regions::RegionId;
use super::spans::{CLAIM, Cell, Row};
use super::types::Type;
use super::{BLOCK, Heap};
use crate::os::models::{Models, leak, named, wait_until};
use crate::os::sync::{AtomicUsize, Relaxed};
use crate::os::{Addr, Slot, WORD};
use std::model::{Model, Snapshot, range_of, require, restore, snapshot};
use std::ops::Range;

/// The models use no block beyond these.
const BLOCKS: usize = 24;
/// The size of an untyped object that takes two blocks, and of one that shares a span.
const LONE: usize = 2 * BLOCK;
const LARGE: usize = 10 << 10;

fn untyped(size: usize) -> Wanted {
    Wanted::untyped(size, WORD, RegionId::DEFAULT)
}

/// The one heap of all the models, for each takes terabytes of address space.
pub struct Stage {
    pub heap: &'static Heap,
    /// A struct of one word that is no pointer.
    pub leaf: &'static Type,
    empty: Snapshot,
}

impl Stage {
    /// The new `heap` lies in `home`.
    pub fn new(heap: &'static Heap, home: Range<usize>) -> Stage {
        heap.pool.give(heap.pool.take().unwrap(), 1);
        let layout = Layout { fixed: Part { size: WORD, ..Part::default() }, ..Layout::default() };
        let leaf = heap.types.define(&layout, false).unwrap();
        let tables = heap.tables.first_regions(BLOCKS).map(|it| it.start().0..it.end().0);
        // SAFETY: the heap is this thread's. Its one list, the pool's tree, keeps its length.
        Stage { heap, leaf, empty: unsafe { snapshot(tables.chain([home, heap.partial.range()])) } }
    }

    /// Empties the heap.
    pub fn clear(&self) -> &'static Heap {
        restore(&self.empty);
        self.heap
    }

    /// A model that begins from the heap and `more` as they are now.
    pub fn model(&self, more: &[Range<usize>]) -> Model {
        let ranges = self.empty.iter().map(|(range, _)| range).chain(more);
        // SAFETY: as in `new`. The few entries that a model lists fit the list's first room.
        Model::new(unsafe { snapshot(ranges.cloned()) })
    }

    /// An owned span of slots of this size, in which as many are allocated as make `claimed` bytes.
    pub fn span(&self, size: usize, claimed: usize) -> BlockId {
        let (heap, row) = (self.heap, Row::Untyped(KindId::WORDS));
        let span = heap.new_span(row, Class::of(size).unwrap(), || heap.pool.take()).unwrap();
        (0..claimed / size).for_each(|_| _ = heap.claim(span, &mut 0, 0));
        span
    }

    pub fn cell(&self, span: BlockId, index: usize) -> Cell {
        self.heap.tables.cell(self.heap.tables.shape(span), index)
    }

    pub fn word_at(&self, addr: Addr) -> Slot {
        self.heap.tables.slot(addr)
    }
}

pub fn all(stage: &'static Stage) -> Models {
    named![
        pool_hands_on_a_block(stage),
        pool_hands_on_a_run(stage),
        pool_sees_blocks_added_during_a_search(stage),
        pool_keeps_its_stack_of_stale_words(stage),
        block_below_the_frontier_is_mapped(stage),
        block_comes_with_its_shape(stage),
        owner_gives_up_a_span(stage),
        owner_gives_up_an_old_block(stage),
        freed_slot_is_claimed(stage),
        freed_large_slot_is_reused(stage),
        swept_span_answers_rightly_throughout(stage),
        swept_block_from_limbo_stays_swept(stage),
        bit_of_a_large_object_brings_its_header(stage),
        rescan_finds_a_slot_that_was_just_claimed(stage),
    ]
}

fn hands_on(stage: &Stage, take: fn(&Heap) -> BlockId, count: usize) -> Model {
    let heap = stage.clear();
    let block = take(heap);
    let word = stage.word_at(heap.tables.start(block));
    let giver = move || {
        word.store(1);
        heap.pool.give(block, count);
    };
    let taker = move || require(take(heap) != block || word.load() == 1, "a store comes late");
    stage.model(&[]).thread(giver).thread(taker).preemptions(1)
}

fn pool_hands_on_a_block(stage: &Stage) -> Model {
    hands_on(stage, |heap| heap.pool.take().unwrap(), 1)
}

fn pool_hands_on_a_run(stage: &Stage) -> Model {
    hands_on(stage, |heap| heap.pool.take_group(2, 0, Fill::Dense).unwrap().first, 2)
}

/// Limbo has the `first` blocks, and gains one more while a search fails. It then has a pair.
fn finds_a_pair_afterwards(stage: &Stage, first: usize, added: BlockId) -> Model {
    let pool = &stage.clear().pool;
    pool.give_to_limbo(BlockId(1), first);
    let model = stage.model(&[]).thread(move || pool.give_to_limbo(added, 1));
    model.thread(|| _ = pool.take_from_limbo(3, 0)).finally(|| {
        require(pool.take_from_limbo(2, 0).is_some(), "blocks are lost to every search");
    })
}

fn pool_sees_blocks_added_during_a_search(stage: &Stage) -> Model {
    finds_a_pair_afterwards(stage, 1, BlockId(2))
}

fn pool_keeps_its_stack_of_stale_words(stage: &Stage) -> Model {
    finds_a_pair_afterwards(stage, 2, BlockId(70))
}

fn block_below_the_frontier_is_mapped(stage: &Stage) -> Model {
    let heap = stage.clear();
    let end = heap.pool.extent().end;
    let grower = move || assert!(heap.pool.take_at(BlockId(end as u32), 1, 0));
    stage.model(&[]).thread(grower).thread(|| {
        let extent = heap.pool.extent();
        require(heap.tables.mapped_runs(extent.clone()).eq([extent]), "blocks seem skipped");
    })
}

fn block_comes_with_its_shape(stage: &'static Stage) -> Model {
    let tables = &stage.clear().tables;
    let addr = tables.start(BlockId(1));
    stage.model(&[]).thread(|| _ = stage.span(32, 0)).thread(move || {
        let is_span = tables.state_at(addr).any(State::SPAN);
        require(!is_span || tables.cell_at(addr).words.bytes() == 32, "the shape is stale");
    })
}

fn owner_gives_up_a_span(stage: &Stage) -> Model {
    let (heap, span) = (stage.clear(), stage.span(32, 32));
    let first = stage.cell(span, 0);
    let owner = move || {
        heap.claim(span, &mut 1, CLAIM);
        heap.disown_span(span, false);
    };
    let check = move || require(heap.is_head(span), "a span with live slots is released");
    let freer = move || _ = heap.free_slots(first, 1, false);
    stage.model(&[]).thread(owner).thread(freer).finally(check)
}

fn owner_gives_up_an_old_block(stage: &Stage) -> Model {
    let heap = stage.clear();
    let id = heap.pool.take().unwrap();
    let resume = &heap.tables.block(id).resume;
    // The list still names the block from an earlier life.
    heap.file_old_block(id, BLOCK);
    heap.start_bump_block(id, State::FREE, 0);
    let owner = move || {
        resume.set(64);
        heap.file_old_block(id, BLOCK - 64);
    };
    stage.model(&[]).thread(owner).thread(|| {
        require(
            heap.take_old_block(RegionId::DEFAULT, 0).is_none() || resume.get() == 64,
            "copies are overwritten",
        );
    })
}

/// One thread writes to `cell` and frees it, while another allocates with `take`.
fn reuses(stage: &Stage, cell: Cell, take: impl Fn() -> Option<Addr> + 'static) -> Model {
    let (heap, word) = (stage.heap, stage.word_at(cell.words.start()));
    let freer = move || {
        word.store(1);
        heap.free_slots(cell, 1, false);
    };
    let taker = move || {
        require(take() != Some(word.addr()) || word.load() == 0, "a new object is not zero");
    };
    stage.model(&[]).thread(taker).thread(freer)
}

fn freed_slot_is_claimed(stage: &Stage) -> Model {
    let (heap, span) = (stage.clear(), stage.span(32, 64));
    reuses(stage, stage.cell(span, 0), move || {
        heap.claim(span, &mut 0, 0).filter(|claim| claim.mask == 1).map(|claim| claim.base)
    })
}

fn freed_large_slot_is_reused(stage: &Stage) -> Model {
    let heap = stage.clear();
    let take = || heap.allocate_large(KindId::WORDS, untyped(LARGE));
    let [first, _keeps_the_span] = [(); 2].map(|()| heap.tables.cell_at(take().unwrap()));
    assert!(!first.shape.is_large());
    reuses(stage, first, take)
}

fn swept_span_answers_rightly_throughout(stage: &Stage) -> Model {
    let (heap, span) = (stage.clear(), stage.span(1024, 2048));
    let [live, dead] = [0, 1].map(|index| stage.cell(span, index));
    heap.tables.white.take(live.bit, false);
    heap.finish_marking(true);
    stage.model(&[]).thread(|| heap.sweep(0..8)).thread(move || {
        require(heap.find_live(dead.words.start()).is_none(), "a dead object is found");
        require(heap.find_live(live.words.start()).is_some(), "a live object is not found");
    })
}

fn swept_block_from_limbo_stays_swept(stage: &Stage) -> Model {
    let heap = stage.clear();
    let addr = heap.allocate_large(KindId::ATOMIC, untyped(LONE)).unwrap();
    heap.free_slot(heap.tables.cell_at(addr));
    heap.finish_marking(false);
    let taker = move || assert_eq!(heap.reuse_large(KindId::ATOMIC, untyped(LONE)), Some(addr));
    let check = move || require(heap.find(addr).is_some(), "a new object is swept away");
    stage.model(&[]).thread(taker).thread(|| heap.sweep(0..8)).finally(check).preemptions(1)
}

fn bit_of_a_large_object_brings_its_header(stage: &'static Stage) -> Model {
    let heap = stage.clear();
    let addr = heap.tables.start(BlockId(1));
    let wanted = Wanted::tagged(LONE - 2 * WORD, WORD, RegionId::DEFAULT);
    let maker = move || _ = heap.allocate_large_tagged(stage.leaf.word, 0, wanted, false);
    stage.model(&[]).thread(maker).thread(move || {
        let cell = heap.tables.state_at(addr).any(State::SPAN).then(|| heap.tables.cell_at(addr));
        if let Some(cell) = cell.filter(|cell| heap.tables.white.take(cell.bit, true)) {
            let is_whole = heap.large_object(cell).header().is_header();
            require(is_whole && cell.shape.scan() == Scan::Tagged, "a marker finds no header");
        }
    })
}

fn rescan_finds_a_slot_that_was_just_claimed(stage: &Stage) -> Model {
    let (heap, span) = (stage.clear(), stage.span(32, 0));
    let (cell, is_black) = (stage.cell(span, 0), leak(AtomicUsize::new(0)));
    let marker = move || {
        wait_until(|| heap.tables.white.take(cell.bit, true));
        is_black.set(1);
    };
    let model = stage.model(&[range_of(is_black)]).thread(move || _ = heap.claim(span, &mut 0, 0));
    model.thread(marker).thread(move || {
        if is_black.get() == 1 {
            heap.meet_markers_in(cell.words);
            let mut black = heap.slot_runs(cell.words, |starts, white| starts & !white);
            require(black.next().is_some(), "a black object is passed over");
        }
    })
}
