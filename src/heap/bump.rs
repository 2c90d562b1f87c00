//! Blocks of small tagged objects, and the holes between their survivors.

use super::bitmap::ones;
use super::block::{BLOCK_BITS, BlockId, State, status};
use super::object::{Header, Object};
use super::regions::RegionId;
use super::{BLOCK, Heap, Load, POISON};
use crate::os::meta::List;
use crate::os::sync::{Counter, Mutex, Relaxed};
use crate::os::{Addr, WORD, Words};

/// Partitions of the types that the old generation keeps apart.
pub const PARTITIONS: usize = 64;
/// The partition of a block that may hold objects of several.
pub const MIXED: u8 = u8::MAX;

/// The default region's blocks with holes worth filling.
pub(super) struct Holey {
    young: Mutex<List<BlockId>>,
    /// By partition. An entry is stale unless its block's status says that it is listed.
    old: Mutex<[List<BlockId>; PARTITIONS]>,
}

impl Default for Holey {
    fn default() -> Holey {
        Holey { young: Mutex::default(), old: Mutex::new(std::array::from_fn(|_| List::default())) }
    }
}

impl Heap {
    /// Makes a block from the pool a bump block, owned by the caller.
    pub fn start_bump_block(&self, id: BlockId, state: State, partition: u8) {
        let block = self.tables.block(id);
        block.used.set(0);
        block.marked.set(0);
        block.resume.set(0);
        block.rounds.set(0);
        block.published.set(false);
        block.partition.set(partition);
        block.status.set(status::OWNED);
        block.epoch.set(self.epoch.get());
        self.tables.set_state(id, State::BUMP | state);
    }

    pub fn block_words(&self, block: BlockId) -> Words {
        self.tables.words(self.tables.start(block), BLOCK)
    }

    /// Returns a block that holds nothing live to the pool.
    pub fn free_bump_block(&self, id: BlockId) {
        if !self.tables.state(id).any(State::YOUNG) {
            self.tables.white.clear_words(id.words());
            self.usage.add_old(Load::Tagged, -(self.tables.block(id).used.get() as isize));
        }
        self.forget_objects(id);
        self.end_tenancy(id);
        self.tables.block(id).status.set(status::FULL);
        if !self.pool.hold(id, 1) {
            self.poison_block(id);
            self.pool.give(id, 1);
        }
    }

    pub fn empty_bump_block(&self, id: BlockId) {
        self.forget_objects(id);
        self.poison_block(id);
    }

    fn forget_objects(&self, id: BlockId) {
        self.bury_condemned(id);
        self.tables.starts.clear_words(id.words());
        self.vacate(id);
    }

    fn poison_block(&self, id: BlockId) {
        if self.poison {
            self.block_words(id).fill(POISON);
        }
    }

    /// The first hole of at least `least` bytes in `block` from `from` on. No object straddles
    /// `from`, and every object after it has a start bit.
    #[inline]
    pub fn next_hole(&self, block: BlockId, from: Addr, least: usize) -> Option<Words> {
        let (tables, end) = (&self.tables, block.first_bit() + BLOCK_BITS);
        let mut free = tables.bit_of(from);
        let mut next = tables.starts.first_set(free..end);
        while (next - free) * WORD < least {
            if next == end {
                return None;
            }
            let (start, object) = (next, tables.object_of_bit(next));
            next = tables.starts.first_set(start + 1..end);
            // Where no hole could fit, the object itself is not read.
            let crowded = (next - start) * WORD < least + Header::SMALLEST;
            free = if crowded { next } else { start + object.header().size() / WORD };
        }
        Some(tables.words(tables.addr_of(free), (next - free) * WORD))
    }

    /// The objects of a block that have start bits.
    pub fn started_objects(&self, block: BlockId) -> impl Iterator<Item = Object> + use<> {
        let tables = self.tables;
        block.words().flat_map(move |word| {
            let bits = ones(tables.starts.word(word).get());
            bits.map(move |bit| tables.object_of_bit(word * 64 + bit))
        })
    }

    /// Restores WHITE in an old block.
    pub fn whiten_bump_block(&self, id: BlockId) {
        for word in id.words() {
            self.tables.white.word(word).set(self.tables.starts.word(word).get());
        }
        self.tables.block(id).marked.set(0);
    }

    /// Gives a mixed block, whose objects are all alive, the partition that they share, if they do.
    /// Every old block is taken for mixed when the partitions change.
    pub(super) fn find_partition(&self, id: BlockId) {
        let label = &self.tables.block(id).partition;
        if label.get() == MIXED && self.declarations.version() > 0 {
            let mut all =
                self.started_objects(id).map(|it| self.types.of(it.header()).partition.get());
            label.set(all.next().filter(|&first| all.all(|other| other == first)).unwrap_or(MIXED));
        }
    }

    /// Gives up an old block, and lists it if `room` bytes of holes are worth coming back for.
    pub fn file_old_block(&self, id: BlockId, room: usize) {
        let block = self.tables.block(id);
        let worthwhile = room >= if self.pool.is_low() { BLOCK / 128 } else { BLOCK / 16 };
        block.give_up(if worthwhile { status::LISTED } else { status::FULL });
        if worthwhile {
            self.list_old_block(id);
        }
    }

    pub(super) fn list_old_block(&self, id: BlockId) {
        let partition = usize::from(self.tables.block(id).partition.get());
        match self.region_of_block(id) {
            RegionId::DEFAULT => {
                self.holey.old.lock()[if partition < PARTITIONS { partition } else { 0 }].push(id)
            }
            region => self.regions.account(region).spare.lock().old.push(id),
        }
    }

    /// Makes the caller the owner of an old block with holes. Only the default region has partitions.
    pub fn take_old_block(&self, region: RegionId, partition: u8) -> Option<BlockId> {
        (!self.pool.leaves_holes()).then_some(())?;
        let take = |list: &mut List<BlockId>| {
            let id = std::iter::from_fn(|| list.pop()).find(|&id| {
                self.tables.state(id) == State::BUMP
                    && self.tables.block(id).status_as_given_up() == status::LISTED
                    && self.region_of_block(id) == region
            })?;
            self.tables.block(id).status.set(status::OWNED);
            Some(id)
        };
        let id = match region {
            RegionId::DEFAULT => take(&mut self.holey.old.lock()[usize::from(partition)]),
            _ => take(&mut self.regions.account(region).spare.lock().old),
        }?;
        let block = self.tables.block(id);
        if block.partition.get() != partition {
            block.partition.set(MIXED);
        }
        Some(id)
    }

    pub(super) fn forget_old_blocks(&self) {
        self.holey.old.lock().iter_mut().for_each(|list| list.clear());
        self.regions.forget_spare(|spare| spare.old.clear());
    }

    /// Lists a young block whose holes the shared nursery is to fill, the last one first.
    pub fn file_young_block(&self, id: BlockId) {
        match self.region_of_block(id) {
            RegionId::DEFAULT => self.holey.young.lock().push(id),
            region => self.regions.account(region).spare.lock().young.push(id),
        }
    }

    pub fn forget_young_blocks(&self) {
        *self.holey.young.lock() = List::default();
        self.regions.forget_spare(|spare| {
            spare.young.clear();
            spare.buffers.clear();
        });
    }

    pub fn take_young_block(&self, region: RegionId) -> Option<BlockId> {
        (!self.pool.leaves_holes()).then_some(())?;
        match region {
            RegionId::DEFAULT => self.holey.young.try_lock()?.pop(),
            _ => self.regions.account(region).spare.lock().young.pop(),
        }
    }

    /// The old bump blocks.
    pub fn old_blocks(&self) -> impl DoubleEndedIterator<Item = BlockId> {
        self.pool.blocks_with(State::BUMP).filter(|&id| self.tables.state(id).is_old_bump())
    }

    /// Bytes in old bump blocks that no object uses.
    pub fn fragmented_bytes(&self) -> usize {
        let unused = |id| BLOCK.saturating_sub(self.tables.block(id).used.get() as usize);
        self.old_blocks().map(unused).sum()
    }

    /// Notes `bytes` of copies in an old block. They are black.
    pub fn note_promoted(&self, id: BlockId, bytes: usize) {
        let block = self.tables.block(id);
        block.used.set(block.used.get() + bytes as u64);
        block.marked.add(bytes as u32);
        self.usage.add_old(Load::Tagged, bytes as isize);
        self.stamp(id);
    }
}
