//! Large objects: each is a span of one slot, and is never copied.

use super::block::{BlockId, Scan, Shape, State};
use super::classes::{Class, GRANULE};
use super::kinds::KindId;
use super::object::{Header, Object};
use super::pool::Fill;
use super::{BLOCK, Heap};
use crate::os::sync::{Counter, Relaxed};
use crate::os::{Addr, WORD};

impl Heap {
    /// The tagged object in a span of that sort.
    #[inline]
    pub fn large_object(&self, head: BlockId) -> Object {
        Object::at(self.tables.start(head) + self.tables.block(head).inset.get().into())
    }

    /// Allocates a span for one object of `size` bytes. No collection sees it until it is opened.
    fn new_large(
        &self,
        size: usize,
        alignment: usize,
        zeroed: bool,
        shape: impl Fn(BlockId) -> Shape,
    ) -> Option<BlockId> {
        let (blocks, slack) = (size.div_ceil(BLOCK), (alignment / BLOCK).saturating_sub(1));
        let zeroed = if zeroed { size + slack * BLOCK } else { 0 };
        let group = self.pool.take_group(blocks + slack, zeroed, Fill::Unknown)?.first;
        let head = self.tables.block_of(self.tables.start(group).align_up(alignment));
        let before = head.index() - group.index();
        for (spare, count) in [(group, before), (head.plus(blocks), slack - before)] {
            if count > 0 {
                self.pool.give(spare, count);
            }
        }
        self.describe_span(shape(head), Class::LARGE, blocks);
        self.usage.fresh.add((blocks * BLOCK) as isize);
        self.usage.allocated.add(size);
        Some(head)
    }

    /// Makes the object of a new large span visible to collections.
    fn open_large(&self, head: BlockId, state: State, white: bool) {
        self.tables.starts.set(head.first_bit());
        if white {
            self.tables.white.set(head.first_bit());
        }
        self.set_span_state(head, state);
    }

    /// `size` is at most `MAX_SIZE`, and `alignment` a power of two no greater.
    pub fn allocate_large(&self, kind: KindId, size: usize, alignment: usize) -> Option<Addr> {
        let (size, described) = (size.max(1).next_multiple_of(GRANULE), self.kinds.get(kind));
        let shape = |head| self.shape_for(head, size, true, kind);
        let head = self.new_large(size, alignment, described.zeroed, shape)?;
        self.open_large(head, State::SPAN | State::FRESH, !described.uncollectable);
        Some(self.tables.start(head))
    }

    /// An object that is `born_old` is never scanned whole by a minor collection.
    pub fn allocate_large_tagged(
        &self,
        header: Header,
        length: usize,
        payload: usize,
        born_old: bool,
    ) -> Option<Object> {
        let inset = self.types.of(header).alignment.max(2 * WORD);
        let size = (inset + payload.max(1)).next_multiple_of(GRANULE);
        let shape = |head| Shape::new(head, size, true, KindId::WORDS.0, Scan::Tagged);
        let head = self.new_large(size, WORD, true, shape)?;
        let block = self.tables.block(head);
        block.inset.set(inset as u16);
        let object = self.large_object(head);
        object.set_long_length(length);
        let extra = if header.has(Header::ARRAY) { Header::LONG } else { header.extra() };
        object.set_header(header.with_size(0).with_extra(extra));
        if born_old {
            let bytes = block.blocks.get() as usize * BLOCK;
            block.used.set(bytes as u64);
            self.usage.fresh.sub(bytes as isize);
            self.usage.add_old(self.load(head), bytes as isize);
        }
        self.open_large(
            head,
            if born_old { State::SPAN } else { State::SPAN | State::FRESH },
            true,
        );
        Some(object)
    }
}
