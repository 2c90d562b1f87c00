//! A thread's current region. All that the thread holds ready for new objects is that region's, and
//! is counted for it, so the fast paths know nothing of regions.

use super::Need;
use super::thread::{Critical, Own};
use super::untyped::Caches;
use crate::heap::Heap;
use crate::heap::block::BlockId;
use crate::heap::kinds::KindId;
use crate::heap::large::Wanted;
use crate::heap::regions::RegionId;
use crate::heap::spans::{Cell, Claim};
use crate::os::Addr;
use crate::os::local::Local;

impl Own {
    /// The thread's region is about to be lifted, with its buffer and its caches. It is stopped.
    pub fn evict(&mut self, region: RegionId) {
        if self.region == region {
            // The copier's blocks are about to be the default region's too.
            (self.region, self.nursery.copier.region) = Default::default();
        }
    }

    /// What the current region counts for this thread, though no object has it.
    pub fn unused_bytes(&self, heap: &Heap, local: &Local, caches: &Caches) -> usize {
        let buffer = self.unused_buffer(heap, local).map_or(0, |words| words.bytes());
        buffer + self.claims.unused_bytes(caches)
    }
}

impl Critical {
    /// Makes `region` the current one. Says whether a private nursery had to be shared for that.
    pub fn switch_region(&mut self, region: RegionId) -> bool {
        let was_private = self.own.nursery.active;
        if self.own.region == region {
            return false;
        } else if was_private {
            self.own.share_nursery(self.world);
        }
        self.set_buffer_aside();
        self.own.claims.start_afresh(&self.world.heap, self.thread.caches);
        self.own.region = region;
        self.set_fast_paths();
        was_private
    }

    pub fn region_has_limit(&self) -> bool {
        let region = self.own.region;
        !region.is_default() && self.heap().regions.account(region).limit() != usize::MAX
    }

    /// The bytes that the current region's limit still allows.
    pub fn room_in_region(&self) -> usize {
        let account = || self.heap().regions.account(self.own.region);
        match self.own.region.is_default() {
            true => usize::MAX,
            false => account().limit().saturating_sub(account().bytes()),
        }
    }

    /// Where a new untyped object goes.
    #[inline]
    pub(super) fn region_for(&self, kind: KindId) -> RegionId {
        let region = self.own.region;
        if region.is_default() || self.heap().kinds.get(kind).regional {
            region
        } else {
            RegionId::DEFAULT
        }
    }

    /// Whether a slot is in the region that this thread would allocate one in.
    #[inline]
    pub fn may_reuse(&self, cell: Cell) -> bool {
        // A kind that is in no region has no slot in the current one either.
        let region = self.heap().region_of_cell(cell);
        region == self.own.region || region == self.region_for(KindId(cell.shape.kind()))
    }

    /// [`Heap::claim_next`], within the region's limit.
    #[inline(never)]
    pub(super) fn claim_for_region(
        &self,
        span: BlockId,
        most: usize,
    ) -> Result<Option<Claim>, Need> {
        let (heap, shape) = (self.heap(), self.heap().tables.shape(span));
        let (region, size) = (self.region_for(KindId(shape.kind())), shape.size());
        heap.admit(span, region).then_some(()).ok_or(Need::Memory)?;
        // A claim has one slot more than it is asked for.
        let granted = heap.regions.grant(region, size, most + size).ok_or(Need::Region)?;
        let claim = heap.claim_next(span, granted - size);
        claim.inspect(|it| heap.assign_slots(heap.tables.cell_at(it.base), it.mask, region));
        let slots = claim.map_or(0, |it| it.mask.count_ones() as usize);
        heap.regions.recount(region, granted, slots * size);
        Ok(claim)
    }

    /// Runs `allocate` for a large object, if its region has room, and counts the object there.
    #[inline]
    pub(super) fn within_limit(
        &mut self,
        wanted: Wanted,
        allocate: impl FnOnce(&mut Critical) -> Result<Addr, Need>,
    ) -> Result<Addr, Need> {
        let (heap, region) = (self.heap(), wanted.region);
        if region.is_default() {
            return allocate(self);
        }
        let bytes = wanted.bytes();
        heap.regions.grant(region, bytes, bytes).ok_or(Need::Region)?;
        let addr = allocate(self);
        let taken = addr.map_or(0, |addr| heap.tables.cell_at(addr).words.bytes());
        heap.regions.recount(region, bytes, taken);
        addr
    }
}
