//! Explicit frees: into the thread's cache where that has room, and otherwise back to the span.

use super::freed::{FREED_KEY, INTACT_ABOVE};
use crate::heap::POISON;
use crate::heap::block::{BlockId, Scan, State};
use crate::heap::classes::Class;
use crate::heap::graves::Fate;
use crate::heap::kinds::KindId;
use crate::heap::spans::Cell;
use crate::mutator::thread::Critical;
use crate::os::sync::Relaxed;
use crate::os::{Addr, cpu};

/// The largest object that may be freed into a mask.
const RECACHED_SIZE: usize = 1 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FreeError {
    /// It is not the start of an untyped object.
    Foreign,
    Twice,
}

/// Whether a slot that counts as allocated waits in one of the calling thread's caches. `None` if
/// the thread's fast paths are shut. A stop meanwhile only takes slots out of the lists.
#[inline(always)]
pub fn has_freed(cell: Cell) -> Option<bool> {
    Some(super::own_caches()?.hold(cell))
}

impl super::Caches {
    #[inline(always)]
    pub fn hold(&self, cell: Cell) -> bool {
        let (addr, size, index) = (cell.words.start(), cell.shape.size(), cell.bit % 64);
        let Some(class) = Class::of(size).filter(|_| !cell.shape.is_large()) else { return false };
        let cache = self.of(KindId(cell.shape.kind()), class);
        cache.mask.get() & 1 << index != 0 && Addr(cache.base.get()) + index * size == addr
            || cache.holds_freed(addr, size)
    }
}

impl Critical {
    /// Frees a small object straight into its cache's mask, where the fast path finds it again,
    /// and returns its size and kind. `None` leaves it to [`Critical::free`]. Unlike that, it does
    /// not notice when another thread frees the object a second time.
    #[inline(always)]
    pub fn free_into_cache(&mut self, addr: Addr) -> Option<(usize, KindId)> {
        if self.heap().watches_frees.get() {
            return self.free_among_regions(addr);
        }
        self.free_into_mask(addr, |_, _, _| true)
    }

    #[inline(never)]
    fn free_among_regions(&mut self, addr: Addr) -> Option<(usize, KindId)> {
        (!self.heap().poison && self.heap().sample_every == 0).then_some(())?;
        self.free_into_mask(addr, |critical, cell, _| critical.may_reuse(cell))
    }

    /// `admit` has the last word, once the object is known to fit.
    #[inline(always)]
    pub(super) fn free_into_mask(
        &mut self,
        addr: Addr,
        admit: impl FnOnce(&mut Critical, Cell, Class) -> bool,
    ) -> Option<(usize, KindId)> {
        let (heap, tables) = (self.heap(), &self.heap().tables);
        if !tables.state_at(addr).any(State::SPAN) {
            return None;
        }
        let cell = tables.cell_at(addr);
        let (size, kind, index) = (cell.shape.size(), KindId(cell.shape.kind()), cell.bit % 64);
        if size > RECACHED_SIZE || cell.shape.is_large() || cell.words.start() != addr {
            return None;
        }
        let class = Class::of(size)?;
        let (cache, base) = (self.thread.caches.of(kind, class), addr - index * size);
        let mask = cache.mask.get();
        let is_free = mask & 1 << index != 0
            || !tables.starts.get(cell.bit)
            || super::freed::key_of(addr).load() == addr.0 ^ FREED_KEY;
        if is_free || mask != 0 && cache.base.get() != base.0 || !admit(self, cell, class) {
            return None;
        }
        if heap.kinds.get(kind).zeroed {
            cpu::zero_granules(cell.words);
        }
        if mask == 0 {
            self.own.claims.activate(kind, class);
            cache.base.set(base.0);
            cache.size.set(size as u16);
        }
        cache.mask.set(mask | 1 << index);
        self.own.claims.holds_freed = true;
        Some((size, kind))
    }

    /// Frees the untyped object at `addr` at once, and returns its size. Even under stress a large
    /// one is left intact if the program `may_read` it still, as on Boehm.
    #[inline]
    pub fn free(&mut self, addr: Addr, may_read: bool) -> Result<usize, FreeError> {
        let (heap, tables) = (self.heap(), &self.heap().tables);
        if heap.sample_every != 0
            && let Some(size) = self.free_sampling(addr)
        {
            return Ok(size);
        }
        if !tables.state_at(addr).any(State::SPAN) {
            let was_ours = tables.state_at(addr) == State::FREE && tables.contains(addr);
            return Err(if was_ours { FreeError::Twice } else { FreeError::Foreign });
        }
        let cell = tables.cell_at(addr);
        let (size, kind) = (cell.shape.size(), KindId(cell.shape.kind()));
        if cell.words.start() != addr || cell.shape.scan() == Scan::Tagged {
            let in_limbo = cell.shape.head() == BlockId::NONE;
            return Err(if in_limbo { FreeError::Twice } else { FreeError::Foreign });
        }
        let key = super::freed::key_of(addr);
        if !tables.starts.get(cell.bit) || key.load() == addr.0 ^ FREED_KEY {
            return Err(FreeError::Twice);
        }
        if heap.poison && !(may_read && size > INTACT_ABOVE) {
            heap.bury_cell(cell, Fate::Freed);
            if heap.free_and_shut(cell) {
                return Ok(size);
            }
            cell.words.fill(POISON);
        }
        self.own.claims.frees = true;
        if let Some(class) = Class::of(size).filter(|_| !cell.shape.is_large()) {
            let cache = self.thread.caches.of(kind, class);
            let (base, index) = (Addr(cache.base.get()), cell.bit % 64);
            if base + index * size == addr && cache.mask.get() & 1 << index != 0 {
                return Err(FreeError::Twice);
            }
            if self.may_reuse(cell) && cache.push_freed(addr, size)? {
                self.own.claims.activate(kind, class);
                return Ok(size);
            }
        }
        if cell.shape.is_large() {
            self.own.claims.freed_large = size;
        }
        heap.free_slot(cell).then_some(size).ok_or(FreeError::Twice)
    }
}
