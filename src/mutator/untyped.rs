//! Allocating and freeing untyped objects, through each thread's caches of claimed slots.
//!
//! A cache is a mask of up to 64 slots that are already zeroed and count as allocated, so taking
//! one needs no lock and no critical section (KEPT-BUFFER), and costs the same however scattered
//! the free slots are. Slots that the program frees wait in a short list, last in, first out.

mod claims;
mod freed;
mod freeing;
mod sampling;
mod shortcut;

pub use claims::Claims;
pub use freeing::{FreeError, has_freed};
pub use shortcut::Shortcut;

use super::thread::{Critical, Me};
use super::{Need, Spend};
use crate::heap::bitmap::ones;
use crate::heap::block::BlockId;
use crate::heap::classes::{CLASSES, Class, GRANULE};
use crate::heap::kinds::{KINDS, KindId};
use crate::heap::large::Wanted;
use crate::heap::spans::{CLAIM, Cell, Claim, Row};
use crate::heap::{BLOCK, Heap};
use crate::os::local::Local;
use crate::os::sync::Relaxed;
use crate::os::{Addr, cpu, meta};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize};

/// A thread's first claim in a class has about this many bytes, and each further one twice as many.
const FIRST_CLAIM: usize = 64;
/// For this many claims it only borrows a span, so a thread that allocates little holds little.
const BORROWED_CLAIMS: u8 = 10;
/// A list of new objects is made longer until it has this many bytes.
const LIST_BYTES: usize = 2 << 10;

const AHEAD: usize = 32;

#[repr(align(32))]
pub struct Cache {
    mask: AtomicU64,
    base: AtomicUsize,
    freed: AtomicUsize,
    /// The span that the thread owns.
    span: AtomicU32,
    size: AtomicU16,
    /// How far beyond each slot the next claim is likely to lie, in units of `AHEAD`. It is zero if
    /// that page may be unmapped, where each prefetch would cost more than the allocation.
    ahead: AtomicU8,
    freed_count: AtomicU8,
}

pub struct Caches([[Cache; CLASSES]; KINDS]);

impl Caches {
    pub(super) fn new() -> &'static Caches {
        // SAFETY: an empty cache is all zeroes.
        unsafe { meta::leak_zeroed() }
    }

    #[inline(always)]
    fn of(&self, kind: KindId, class: Class) -> &Cache {
        &self.0[kind.index()][class.index()]
    }
}

impl Cache {
    #[inline(always)]
    fn take(&self) -> Option<Addr> {
        let mask = self.mask.get();
        let index = ones(mask).next()?;
        // From the moment that the mask lets go of the slot, a register must point at it.
        let addr = cpu::materialize(Addr(self.base.get()) + index * usize::from(self.size.get()));
        self.mask.set(mask & (mask - 1));
        cpu::prefetch_far(addr + usize::from(self.ahead.get()) * AHEAD);
        Some(addr)
    }

    fn first_cell(&self, heap: &Heap) -> Option<Cell> {
        (self.mask.get() != 0).then(|| heap.tables.cell_at(Addr(self.base.get())))
    }

    fn flush_freed(&self, heap: &Heap) {
        while let Some(addr) = self.pop_freed() {
            heap.free_slot(heap.tables.cell_at(addr));
        }
    }

    fn disown_span(&self, heap: &Heap, may_have_room: bool) {
        let span = BlockId(self.span.get());
        if span != BlockId::NONE {
            self.span.set(0);
            heap.disown_span(span, may_have_room);
        }
    }
}

#[inline(always)]
fn own_caches() -> Option<&'static Caches> {
    // SAFETY: the word is zero or the address of the calling thread's caches.
    unsafe { Addr(Local::own_caches()).ptr::<Caches>().as_ref() }
}

/// The fast path. `None` means that the long way must be taken.
#[inline(always)]
pub fn take_cached(kind: KindId, class: Class) -> Option<Addr> {
    own_caches()?.of(kind, class).take()
}

/// Takes a slot that the program has freed, if the fast path is open. A program that frees as much
/// as it allocates gets all its objects here, so this must not be the long way. Its frame is gone
/// before a collection can see it (TIDY).
#[inline(never)]
pub fn take_freed(kind: KindId, class: Class) -> Option<Addr> {
    (own_caches()?.of(kind, class).freed_count.get() > 0).then_some(())?;
    // A profile must count the allocation.
    let me = Me::get().filter(|me| me.world.heap.sample_every == 0)?;
    me.try_enter()?.reuse_freed(kind, class)
}

impl Critical {
    /// `size` and `alignment`, a power of two, are at most `MAX_SIZE`.
    pub fn allocate(
        &mut self,
        kind: KindId,
        size: usize,
        alignment: usize,
        spend: Spend,
    ) -> Result<Addr, Need> {
        let class =
            if alignment <= GRANULE { Class::of(size) } else { Class::aligned(size, alignment) };
        let addr = match class {
            Some(class) => self.allocate_counted(kind, class, spend)?,
            None => self.allocate_large(kind, size, alignment.max(GRANULE), spend)?,
        };
        Ok(self.hand_out(addr))
    }

    fn allocate_large(
        &mut self,
        kind: KindId,
        size: usize,
        alignment: usize,
        spend: Spend,
    ) -> Result<Addr, Need> {
        let (heap, wanted) = (self.heap(), Wanted::untyped(size, alignment, self.region_for(kind)));
        let addr = self.within_limit(wanted, |critical| {
            if let Some(addr) = heap.reuse_large(kind, wanted) {
                return Ok(addr);
            }
            // What only replaces a freed object makes the heap no larger than it was.
            let freed = std::mem::take(&mut critical.own.claims.freed_large);
            critical.world.afford(size.saturating_sub(freed), spend)?;
            heap.allocate_large(kind, wanted).ok_or(Need::Memory)
        })?;
        self.count_large(addr, size);
        Ok(addr)
    }

    /// Gives the profile its chance at a large object that is new, or as good as new.
    pub fn count_large(&mut self, addr: Addr, size: usize) {
        if self.is_marked(size) {
            self.choose(addr, size);
        }
    }

    #[inline(always)]
    fn allocate_counted(&mut self, kind: KindId, class: Class, spend: Spend) -> Result<Addr, Need> {
        match self.heap().sample_every {
            0 => self.allocate_small(kind, class, spend),
            _ => self.allocate_sampling(kind, class, spend),
        }
    }

    #[inline(always)]
    fn reuse_freed(&mut self, kind: KindId, class: Class) -> Option<Addr> {
        let heap = self.heap();
        // Under stress what is freed stays poisoned until the next collection.
        (!(heap.poison && heap.pool.leaves_holes())).then_some(())?;
        let addr = self.thread.caches.of(kind, class).pop_freed()?;
        if heap.kinds.get(kind).zeroed {
            // SAFETY: the cache holds only slots of its class.
            unsafe { crate::os::Words::new(addr, class.size()) }.fill(0);
        }
        Some(addr)
    }

    #[inline(always)]
    pub fn allocate_small(
        &mut self,
        kind: KindId,
        class: Class,
        spend: Spend,
    ) -> Result<Addr, Need> {
        if let Some(addr) = self.reuse_freed(kind, class) {
            return Ok(addr);
        }
        let cache = self.thread.caches.of(kind, class);
        loop {
            match cache.take() {
                Some(addr) => return Ok(addr),
                None => self.refill_cache(kind, class, spend, CLAIM)?,
            }
        }
    }

    /// Allocates a few kilobytes of objects, linked through their first words, into `list`. No
    /// collection sees the list half made, which would lose objects that are not scanned.
    pub fn allocate_list(
        &mut self,
        kind: KindId,
        class: Class,
        spend: Spend,
        list: &AtomicUsize,
    ) -> Result<(), Need> {
        let cache = self.thread.caches.of(kind, class);
        let first = self.allocate_counted(kind, class, spend)?;
        let (mut last, mut bytes, size) = (first, 0, class.size());
        loop {
            let (base, mask) = (Addr(cache.base.get()), cache.mask.get());
            cache.mask.set(0);
            for next in ones(mask).map(|index| base + index * size) {
                freed::link_of(last).store(next.0);
                (last, bytes) = (next, bytes + size);
            }
            // The next call must be the one that finds the budget spent.
            let enough = bytes >= LIST_BYTES
                || self.own.claims.debt >= BLOCK
                || self.world.budget.counts_allocations.get();
            let mut refill = || match self.heap().sample_every {
                0 => self.refill_cache(kind, class, spend, CLAIM).is_ok(),
                // A chosen object must be the first of its list, whose caller is the one to use it.
                _ => {
                    !self.next_is_chosen(kind, class)
                        && self.refill_up_to_mark(kind, class, spend).is_ok()
                }
            };
            if enough || !refill() {
                break;
            }
        }
        freed::link_of(last).store(0);
        list.set(first.0);
        Ok(())
    }

    /// Claims one slot, and no more than `further` bytes of others.
    fn refill_cache(
        &mut self,
        kind: KindId,
        class: Class,
        spend: Spend,
        further: usize,
    ) -> Result<(), Need> {
        let (heap, cache) = (self.heap(), self.thread.caches.of(kind, class));
        if self.own.claims.debt >= BLOCK || self.own.claims.must_ask {
            self.own.claims.pay(heap);
            self.world.afford(0, spend)?;
        }
        self.own.claims.activate(kind, class);
        let borrowed = self.own.claims.borrowed[class.index()];
        let apart = heap.pool.keeps_apart();
        let most = if apart { 0 } else { CLAIM.min(FIRST_CLAIM << borrowed).min(further) };
        loop {
            let span = BlockId(cache.span.get());
            let claim = match span {
                BlockId::NONE => None,
                _ if heap.regions.in_use() => self.claim_for_region(span, most)?,
                _ => heap.claim_next(span, most),
            };
            if let Some(Claim { base, mask }) = claim {
                let coming = base + (mask.ilog2() as usize + 1) * class.size() + CLAIM;
                let is_mapped = heap.pool.is_recycled(coming);
                cache.ahead.set(if is_mapped { (CLAIM / AHEAD) as u8 } else { 0 });
                cache.base.set(base.0);
                cache.size.set(class.size() as u16);
                cache.mask.set(mask);
                self.own.claims.debt += mask.count_ones() as usize * class.size();
                if apart {
                    cache.disown_span(heap, false);
                } else if borrowed < BORROWED_CLAIMS {
                    self.own.claims.borrowed[class.index()] += 1;
                    cache.span.set(0);
                    heap.return_span(span);
                }
                return Ok(());
            }
            cache.disown_span(heap, self.own.claims.frees);
            let batch = if borrowed < BORROWED_CLAIMS { 1 } else { self.world.budget.batch.get() };
            let single = || self.own.buffer.take_block(heap, batch);
            let row = Row::Untyped(kind);
            let listed = if apart { None } else { heap.take_listed_span(row, class) };
            let span = listed.or_else(|| heap.new_span(row, class, single));
            cache.span.set(span.ok_or(Need::Memory)?.0);
        }
    }
}
