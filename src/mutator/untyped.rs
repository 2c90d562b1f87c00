//! Allocating and freeing untyped objects, through each thread's caches of claimed slots.
//!
//! A cache is a mask of up to 64 slots that are already zeroed and count as allocated, so taking
//! one needs no lock and no critical section (KEPT-BUFFER), and costs the same however scattered
//! the free slots are. Slots that the program frees wait in a short list, last in, first out.

mod freed;
mod freeing;
mod sampling;
mod shortcut;

pub use freeing::{FreeError, has_freed};
pub use shortcut::Shortcut;

use super::thread::{Critical, Me};
use super::{Need, Spend};
use crate::heap::bitmap::ones;
use crate::heap::block::{BlockId, State};
use crate::heap::classes::{CLASSES, Class, GRANULE};
use crate::heap::kinds::{KINDS, KindId};
use crate::heap::spans::{CLAIM, Cell, Claim, Row};
use crate::heap::{BLOCK, Heap};
use crate::os::local::Local;
use crate::os::sync::{Counter, Relaxed};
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

/// What a thread knows of its caches as a whole.
pub struct Claims {
    /// By kind, the classes whose caches may hold something.
    active: [[u64; CLASSES / 64]; KINDS],
    /// By class, how often it has borrowed a span.
    borrowed: [u8; CLASSES],
    /// Bytes claimed and not yet added to the shared count.
    debt: usize,
    /// The next refill looks at the budget, however small the debt.
    pub must_ask: bool,
    /// The size of a large object that it has freed since it last allocated one.
    freed_large: usize,
    /// It has freed something, so a span that it leaves may have room again.
    frees: bool,
    /// For the profile, by kind and class: see [`sampling`].
    next_is_chosen: meta::List<Option<bool>>,
    /// A mask may have a slot that was freed, and that a tagged field still points at (DANGLING).
    holds_freed: bool,
}

impl Default for Claims {
    fn default() -> Claims {
        Claims {
            active: Default::default(),
            borrowed: [0; CLASSES],
            debt: 0,
            freed_large: 0,
            frees: false,
            holds_freed: false,
            must_ask: false,
            next_is_chosen: meta::List::new(),
        }
    }
}

impl Claims {
    #[inline(always)]
    fn activate(&mut self, kind: KindId, class: Class) {
        self.active[kind.index()][class.index() / 64] |= 1 << (class.index() % 64);
    }

    fn each<'c>(&self, caches: &'c Caches) -> impl Iterator<Item = &'c Cache> {
        let parts = self.active.as_flattened().iter().zip(caches.0.as_flattened().chunks(64));
        parts.flat_map(|(&classes, part)| ones(classes).map(move |class| &part[class]))
    }

    /// Really frees what the program has freed, which a collection must not see as garbage too.
    pub fn flush_freed(&mut self, heap: &Heap, caches: &Caches) {
        self.pay(heap);
        if self.frees {
            self.each(caches).for_each(|cache| cache.flush_freed(heap));
        }
    }

    /// Gives up the spans for a sweep, which the claimed slots must survive (KEPT-BUFFER).
    /// Only spans in the state `swept` are whitened again afterwards (WHITE).
    pub fn prepare_for_sweep(&mut self, heap: &Heap, caches: &Caches, swept: State) {
        for cache in self.each(caches) {
            cache.disown_span(heap, false);
            if let Some(first) = cache.first_cell(heap)
                && heap.tables.state(first.shape.head()).any(swept)
            {
                let white = heap.tables.white.word(first.bit / 64);
                white.set(white.get() & !cache.mask.get());
            }
        }
    }

    /// Gives up everything. The thread is not in the fast path.
    pub fn give_back(&mut self, heap: &Heap, caches: &Caches) {
        self.flush_freed(heap, caches);
        let may_dangle = std::mem::take(&mut self.holds_freed) && heap.types.in_use();
        for cache in self.each(caches) {
            if let Some(first) = cache.first_cell(heap) {
                heap.free_slots(first, cache.mask.get(), may_dangle);
                cache.mask.set(0);
            }
            cache.disown_span(heap, true);
        }
        self.active = Default::default();
        self.next_is_chosen.clear();
    }

    fn pay(&mut self, heap: &Heap) {
        let debt = std::mem::take(&mut self.debt);
        self.must_ask = false;
        heap.usage.fresh.add(debt as isize);
        heap.usage.allocated.add(debt);
    }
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
            None => {
                let (heap, alignment) = (self.heap(), alignment.max(GRANULE));
                let addr = match heap.reuse_large(kind, size, alignment) {
                    Some(addr) => addr,
                    None => {
                        // What only replaces a freed object makes the heap no larger than it was.
                        let freed = std::mem::take(&mut self.own.claims.freed_large);
                        self.world.afford(size.saturating_sub(freed), spend)?;
                        heap.allocate_large(kind, size, alignment).ok_or(Need::Memory)?
                    }
                };
                self.count_large(addr, size);
                addr
            }
        };
        Ok(self.hand_out(addr))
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
            if span != BlockId::NONE
                && let Some(Claim { base, mask }) = heap.claim_next(span, most)
            {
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
