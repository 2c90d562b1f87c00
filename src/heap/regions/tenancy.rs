//! Which region each block and each slot belongs to, and what is counted for it.
//!
//! A span has a region's label for as long as only that one allocates in it. When another comes, it
//! gets a list with the region of each slot.

use super::RegionId;
use crate::heap::Heap;
use crate::heap::bitmap::ones;
use crate::heap::block::{BlockId, State};
use crate::heap::find::Found;
use crate::heap::spans::Cell;
use crate::os::Addr;
use crate::os::meta::{Meta, sparing};
use crate::os::sync::{Announced, Relaxed};
use allocator_api2::alloc::{Allocator, Layout};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicPtr, AtomicU16, AtomicU32, AtomicU64};

/// A block's entry in the side table. All but its stamps are zero while it is free, and for a span
/// they are kept with the first block.
pub struct Tenancy {
    /// Null, or the region of each slot, which then takes the place of the label.
    tenants: AtomicPtr<AtomicU16>,
    label: AtomicU16,
    /// The bytes of a bump block that its region's count has.
    counted: AtomicU32,
    /// See [`super::stamps`].
    pub(super) stamp: AtomicU64,
    pub(super) group_stamp: AtomicU64,
}

impl Tenancy {
    #[inline(always)]
    pub fn label(&self) -> RegionId {
        RegionId(self.label.get())
    }

    /// Whether all of it is sure to be the default region's.
    #[inline]
    pub(super) fn is_plain(&self) -> bool {
        self.label().is_default() && self.tenants.announced().is_null()
    }
}

impl Heap {
    /// The region of a bump block.
    #[inline]
    pub fn region_of_block(&self, id: BlockId) -> RegionId {
        if self.regions.in_use() { self.tables.tenancy(id).label() } else { RegionId::DEFAULT }
    }

    /// The region of an allocated slot.
    #[inline]
    pub fn region_of_cell(&self, cell: Cell) -> RegionId {
        let head = cell.shape.head();
        match self.regions.in_use().then(|| self.tenants(head)) {
            None => RegionId::DEFAULT,
            Some(None) => self.tables.tenancy(head).label(),
            Some(Some(tenants)) => RegionId(tenants[cell.bit - head.first_bit()].get()),
        }
    }

    pub fn region_of(&self, found: Found) -> RegionId {
        match found {
            Found::Small(object) => self.region_of_block(self.tables.block_of(object.addr())),
            Found::Large(_, cell) | Found::Untyped(cell) => self.region_of_cell(cell),
        }
    }

    /// The same for any address, though an object there may have moved. The world is stopped, or
    /// the address is in a live object.
    pub fn region_at(&self, addr: Addr) -> RegionId {
        match self.tables.state_at(addr) {
            state if state.any(State::BUMP) => self.region_of_block(self.tables.block_of(addr)),
            _ => self.find(addr).map_or(RegionId::DEFAULT, |found| self.region_of(found)),
        }
    }

    /// Gives a block that the caller has just taken to `region`.
    #[inline]
    pub fn label_block(&self, id: BlockId, region: RegionId) {
        if !region.is_default() {
            self.tables.tenancy(id).label.set(region.0);
            self.stamp(id);
        }
    }

    /// Notes that the owner of a bump block has changed its region's count by `change` for it.
    pub fn note_counted(&self, id: BlockId, change: isize) {
        let counted = &self.tables.tenancy(id).counted;
        counted.set(counted.get().wrapping_add_signed(change as i32));
    }

    /// Makes `bytes` what its region counts for a bump block.
    #[inline]
    pub fn recount_block(&self, id: BlockId, bytes: usize) {
        let region = self.region_of_block(id);
        if !region.is_default() {
            let counted = &self.tables.tenancy(id).counted;
            self.regions.recount(region, counted.get() as usize, bytes);
            counted.set(bytes as u32);
        }
    }

    /// Comes before a bump block or a span that holds nothing goes back to the pool.
    #[inline]
    pub(in crate::heap) fn end_tenancy(&self, id: BlockId) {
        if self.regions.in_use() && !self.tables.tenancy(id).is_plain() {
            self.recount_block(id, 0);
            self.tables.tenancy(id).label.set(0);
            self.drop_tenants(id);
        }
    }

    #[inline]
    fn tenants(&self, head: BlockId) -> Option<&[AtomicU16]> {
        let first = NonNull::new(self.tables.tenancy(head).tenants.announced())?;
        // SAFETY: `share_span` made it this long. It is dropped only when the span has no object to
        // ask about, or while the world is stopped.
        Some(unsafe { std::slice::from_raw_parts(first.as_ptr(), self.slot_count(head)) })
    }

    fn drop_tenants(&self, head: BlockId) {
        if let Some(tenants) = self.tenants(head) {
            self.tables.tenancy(head).tenants.announce(std::ptr::null_mut());
            // SAFETY: `share_span` allocated it so, and it is no longer to be found.
            unsafe { Meta.deallocate(NonNull::from(tenants).cast(), Layout::for_value(tenants)) };
        }
    }

    /// Lets the owner of a span allocate in it for `region`. False if there is no memory for that.
    #[inline]
    pub fn admit(&self, head: BlockId, region: RegionId) -> bool {
        !self.regions.in_use()
            || self.tenants(head).is_some()
            || self.tables.tenancy(head).label() == region
            || self.share_span(head, region)
    }

    #[cold]
    fn share_span(&self, head: BlockId, region: RegionId) -> bool {
        let (tenancy, _against_frees) = (self.tables.tenancy(head), self.lock_list_of(head));
        self.stamp(head);
        if self.allocated_slots(head) == 0 {
            tenancy.label.set(region.0);
            return true;
        }
        let (count, mut memory) = (self.slot_count(head), None);
        let layout = Layout::array::<AtomicU16>(count).expect("a span has few slots");
        sparing(layout.size(), || {
            memory = Meta.allocate(layout).ok();
            memory.is_some()
        });
        let Some(first) = memory.map(NonNull::cast::<u16>) else { return false };
        let label = tenancy.label.get();
        // SAFETY: the memory has room for so many, and is no one else's yet.
        (0..count).for_each(|index| unsafe { first.add(index).write(label) });
        tenancy.tenants.announce(first.as_ptr().cast());
        true
    }

    /// Gives the slots of `mask`, whose bit 0 stands for `first`, to a region that was admitted.
    #[inline]
    pub fn assign_slots(&self, first: Cell, mask: u64, region: RegionId) {
        let head = first.shape.head();
        if let Some(tenants) = self.tenants(head) {
            let tenants = &tenants[first.bit - head.first_bit()..];
            ones(mask).for_each(|index| tenants[index].set(region.0));
            self.stamp(head);
        }
    }

    /// Takes allocated slots, the `mask` of a word of the bitmaps, off their regions' counts.
    pub(in crate::heap) fn discount_slots(&self, head: BlockId, word: usize, mask: u64) {
        let size = self.tables.shape(head).size();
        self.each_tenant(head, word, mask, |region, slots| {
            self.regions.recount(region, slots * size, 0)
        });
    }

    /// Visits the runs of such slots that have one region, with their number.
    #[inline]
    fn each_tenant(
        &self,
        head: BlockId,
        word: usize,
        mask: u64,
        mut visit: impl FnMut(RegionId, usize),
    ) {
        let Some(tenants) = self.tenants(head) else {
            return visit(self.tables.tenancy(head).label(), mask.count_ones() as usize);
        };
        let (tenants, mut run) = (&tenants[word * 64 - head.first_bit()..], (RegionId::DEFAULT, 0));
        for region in ones(mask).map(|index| RegionId(tenants[index].get())) {
            if region != run.0 {
                visit(run.0, run.1);
                run = (region, 0);
            }
            run.1 += 1;
        }
        visit(run.0, run.1);
    }

    /// The allocated slots of `region` in a word of the bitmaps.
    pub(super) fn slots_of(&self, region: RegionId, head: BlockId, word: usize) -> u64 {
        let allocated = self.tables.starts.word(word).get();
        match self.tenants(head).map(|all| &all[word * 64 - head.first_bit()..]) {
            Some(tenants) => {
                let own = ones(allocated).filter(|&index| tenants[index].get() == region.0);
                own.fold(0, |mask, index| mask | 1 << index)
            }
            None if self.tables.tenancy(head).label() == region => allocated,
            None => 0,
        }
    }

    /// Gives the default region all that `region` has in a block. The world is stopped.
    pub(super) fn lift_block(&self, id: BlockId, region: RegionId) {
        let tenancy = self.tables.tenancy(id);
        if tenancy.label() == region {
            tenancy.label.set(0);
            tenancy.counted.set(0);
        }
        let Some(tenants) = self.tenants(id) else { return };
        tenants.iter().filter(|it| it.get() == region.0).for_each(|it| it.set(0));
        let all_default = |word| {
            self.slots_of(RegionId::DEFAULT, id, word) == self.tables.starts.word(word).get()
        };
        if self.span_words(id).all(all_default) {
            tenancy.label.set(0);
            self.drop_tenants(id);
        }
    }

    /// What each region's count should be made of. The world is stopped.
    pub(in crate::heap) fn count_regions(&self, mut add: impl FnMut(RegionId, usize)) {
        for id in self.pool.blocks_with(State::BUMP) {
            let tenancy = self.tables.tenancy(id);
            add(tenancy.label(), tenancy.counted.get() as usize);
        }
        for head in self.spans_with(State::SPAN) {
            let size = self.tables.shape(head).size();
            for word in self.span_words(head) {
                let allocated = self.tables.starts.word(word).get();
                self.each_tenant(head, word, allocated, |region, slots| add(region, slots * size));
            }
        }
    }
}
