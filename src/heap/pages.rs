//! Which pages of untyped memory may have changed, for each of the two readers who ask.
//!
//! The kernel reports a page until it is protected again, so a look copies the report into a
//! table for each reader first. With no watch, every page counts as dirty for both.

use super::bitmap::runs;
use super::block::{BlockId, State};
use super::{BLOCK, Heap};
use crate::os::memory::Region;
use crate::os::sync::{Guard, Mutex, Relaxed};
use crate::os::written::Watch;
use crate::os::{self, Addr, Words};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

/// What a bit of a block's `dirty` stands for. The kernel's pages may be larger, even than a block.
/// Then all the parts of one are reported together, and protected together.
pub const PAGE: usize = 4096;
/// The kernel protects this much in well under a millisecond.
const LONGEST_RUN: usize = 4 << 20;
const ALL: u8 = (1 << (BLOCK / PAGE)) - 1;

/// Its value is the position of the reader's bits in a block's `dirty`.
#[derive(Clone, Copy)]
pub enum Reader {
    /// Wants the pages that may point at young objects.
    Minor = 0,
    /// Wants the pages that have changed since the concurrent marker read them.
    Marker = 4,
}

#[derive(Default)]
pub struct Pages {
    watch: Mutex<Option<Watch>>,
    /// The watch covers the blocks below this one.
    watched: AtomicUsize,
    /// There is a watch.
    open: AtomicBool,
    /// The last look succeeded.
    tracking: AtomicBool,
    /// The kernel has said no.
    refused: AtomicBool,
    /// About how many write faults the protection has cost the program.
    pub faults: AtomicUsize,
}

impl Pages {
    pub fn is_open(&self) -> bool {
        self.open.get()
    }

    pub fn is_tracking(&self) -> bool {
        self.tracking.get()
    }

    pub fn is_refused(&self) -> bool {
        self.refused.get()
    }

    /// Acts from now on as if the kernel had said no.
    pub fn forgo(&self) {
        self.refused.set(true);
    }

    /// Starts watching, and says whether that works.
    pub fn enable(&self, heap: &Heap) -> bool {
        let mut watch = self.watch.lock();
        if watch.is_none() && !self.is_refused() && !heap.pool.extent().is_empty() {
            let tables = &heap.tables;
            let first = tables.mapped_regions().next();
            let scratch = first.filter(|first| first.start() == tables.start(BlockId::NONE));
            let open = |first: Region| Watch::open(first, tables.slot(first.start()));
            *watch = os::keeping_errno(|| scratch.and_then(open));
            self.watched.set(0);
            self.refused.set(watch.is_none());
        }
        self.open.set(watch.is_some());
        watch.is_some()
    }

    /// Stops watching. A forked child must, because its descriptors speak of the parent's pages.
    pub fn disable(&self) {
        self.open.set(false);
        self.tracking.set(false);
        os::keeping_errno(|| *self.watch.lock() = None);
    }
}

/// A look at the written pages. While it lives no one else looks, or takes the marker's pages.
pub struct Look<'h> {
    heap: &'h Heap,
    watch: Guard<'h, Option<Watch>>,
    /// The blocks that the kernel was asked about.
    asked: Range<BlockId>,
}

impl Heap {
    /// The blocks that are written with no barrier.
    pub fn ambiguous_blocks(&self) -> impl DoubleEndedIterator<Item = BlockId> {
        self.pool.blocks_with(State::SPAN).filter(|&block| self.tables.shape(block).is_ambiguous())
    }

    pub fn look_at_pages(&self) -> Look<'_> {
        let mut watch = self.pages.watch.lock();
        let mut asked = BlockId::NONE..BlockId::NONE;
        let mut seen = || {
            let watch = watch.as_ref().filter(|watch| watch.is_intact())?;
            let mut blocks = self.ambiguous_blocks();
            let Some(first) = blocks.next() else { return Some(()) };
            let end = blocks.next_back().unwrap_or(first).plus(1);
            let page = watch.page;
            let together = page.div_ceil(BLOCK) as u32;
            let first = BlockId(first.0 / together * together);
            let end = BlockId(end.0.next_multiple_of(together));
            asked = first..end;
            let memory = |run| self.tables.regions(run)[0];
            let note = |start, end| self.note_written(start, end, page);
            let grown = self.pages.watched.get()..self.pool.extent().end;
            self.pages.watched.set(grown.end);
            self.tables.mapped_runs(grown).all(|run| watch.add(memory(run))).then_some(())?;
            let mut runs = self.tables.mapped_runs(first.index()..end.index()).map(memory);
            runs.all(|run| watch.written(run.start(), run.end(), note)).then_some(())
        };
        let tracking = os::keeping_errno(|| seen().is_some());
        self.pages.tracking.set(tracking);
        self.pages.open.set(tracking);
        if !tracking {
            os::keeping_errno(|| *watch = None);
        }
        Look { heap: self, watch, asked }
    }

    fn note_written(&self, mut start: Addr, end: Addr, page: usize) {
        while start < end {
            let (id, next) = (self.tables.block_of(start), (start + 1).align_up(BLOCK).min(end));
            let pages = ((1 << ((next - start) / PAGE)) - 1) << (start.0 % BLOCK / PAGE);
            let block = self.tables.block(id);
            block.written.set(block.written.get() | pages);
            if block.protected.get() {
                let faults = (next.align_up(page) - start.align_up(page)) / page;
                self.pages.faults.set(self.pages.faults.get() + faults);
            }
            let both = pages << Reader::Minor as u8 | pages << Reader::Marker as u8;
            block.dirty.set(block.dirty.get() | both);
            start = next;
        }
    }

    /// Has `reader` see the page of `addr` again, though it may not change.
    pub fn revisit_page(&self, reader: Reader, addr: Addr) {
        let page = 1 << (addr.0 % BLOCK / PAGE) << reader as u8;
        let dirty = &self.tables.block(self.tables.block_of(addr)).dirty;
        if dirty.get() & page == 0 {
            dirty.fetch_or(page, Ordering::Relaxed);
        }
    }

    pub fn is_page_dirty(&self, reader: Reader, addr: Addr) -> bool {
        let dirty = self.tables.block(self.tables.block_of(addr)).dirty.get() >> reader as u8;
        !self.pages.is_tracking() || dirty & 1 << (addr.0 % BLOCK / PAGE) != 0
    }
}

impl Look<'_> {
    /// The runs of pages in `block` that are dirty for `reader`, or `all` of it. They are clean
    /// for that reader afterwards.
    pub fn take_dirty(
        &self,
        reader: Reader,
        block: BlockId,
        all: bool,
    ) -> impl Iterator<Item = Words> + use<> {
        let (tables, dirty) = (self.heap.tables, &self.heap.tables.block(block).dirty);
        let pages =
            if all || self.watch.is_none() { ALL } else { dirty.get() >> reader as u8 & ALL };
        if pages != 0 {
            dirty.set(dirty.get() & !(ALL << reader as u8));
        }
        runs(pages.into())
            .map(move |run| tables.words(tables.start(block) + run.start * PAGE, run.len() * PAGE))
    }

    /// Protects the pages that the look reported in blocks that are still ambiguous, and frees
    /// other blocks of the cost of a fault. Since the look, either the world has been stopped, or
    /// no reader has taken its pages. Once it `must_stop`, it leaves the rest as they are.
    pub fn protect(&self, must_stop: impl Fn() -> bool) {
        let (Some(watch), tables) = (self.watch.as_ref(), &self.heap.tables) else { return };
        let mut pending = [(Addr::NULL, Addr::NULL); 2];
        let mut change = |protect: bool, start: Addr, end: Addr| {
            let run = &mut pending[usize::from(protect)];
            if run.1 != start || run.1 - run.0 >= LONGEST_RUN {
                if run.0 != run.1 {
                    os::keeping_errno(|| watch.protect(run.0, run.1, protect));
                }
                run.0 = start;
            }
            run.1 = end;
        };
        let blocks = tables.mapped_runs(self.heap.pool.extent()).flatten();
        for id in blocks.map(|index| BlockId(index as u32)) {
            let (block, start) = (tables.block(id), tables.start(id));
            if must_stop() {
                block.written.set(0);
            } else if tables.state(id).any(State::SPAN) && tables.shape(id).is_ambiguous() {
                // A span made since the look may have the bits of an earlier one, and writes that
                // no reader has heard of.
                let reported = if self.asked.contains(&id) { block.written.get() } else { 0 };
                for run in runs(reported.into()) {
                    change(true, start + run.start * PAGE, start + run.end * PAGE);
                    block.protected.set(true);
                    self.heap.stamp(id);
                }
            } else if block.protected.get() {
                change(false, start, start + BLOCK);
                block.protected.set(false);
            }
            if block.written.get() != 0 {
                block.written.set(0);
            }
        }
        [false, true].into_iter().for_each(|protect| change(protect, Addr(1), Addr(1)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::heap::kinds::KindId;
    use crate::os::WORD;

    /// The program runs between a concurrent marker's look and its protecting the pages.
    #[test]
    fn a_write_to_a_span_made_after_a_look_is_reported() {
        let heap = Heap::new(64 << 20, false, false).unwrap();
        let wanted = crate::heap::large::Wanted::untyped(8 * BLOCK, WORD, Default::default());
        let allocate = || heap.allocate_large(KindId::WORDS, wanted).unwrap();
        let [_, highest] = [(); 2].map(|()| allocate() + 7 * BLOCK);
        let block = heap.tables.block_of(highest);
        let is_reported = |look: Look| look.take_dirty(Reader::Marker, block, false).count() > 0;
        let is_watched = heap.pages.enable(&heap);

        // A pause hears of a write and does not protect the page. Then the object is freed.
        heap.tables.slot(highest).store(1);
        assert!(is_reported(heap.look_at_pages()));
        assert!(heap.free_slot(heap.tables.cell_at(highest)));

        let look = heap.look_at_pages();
        assert_eq!(allocate() + 7 * BLOCK, highest);
        heap.tables.slot(highest).store(2);
        look.protect(|| false);
        drop(look);

        let look = heap.look_at_pages();
        look.protect(|| false);
        assert!(is_reported(look), "the page was protected with a write that no one heard of");
        assert_eq!(is_reported(heap.look_at_pages()), !is_watched);
    }
}
