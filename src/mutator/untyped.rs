//! Allocating and freeing untyped objects, through each thread's caches of claimed slots.
//!
//! A cache is a mask of up to 64 slots that are already zeroed and count as allocated, so taking
//! one needs no lock and no critical section (KEPT-BUFFER), and costs the same however scattered
//! the free slots are. Slots that the program frees wait in a short list, last in, first out.

mod freed;

use super::thread::Critical;
use super::{Need, Spend};
use crate::heap::bitmap::ones;
use crate::heap::block::{BlockId, Scan, State};
use crate::heap::classes::{CLASSES, Class, EVENLY_SPACED, GRANULE};
use crate::heap::kinds::{KINDS, KindId};
use crate::heap::spans::{CLAIM, Cell, Claim};
use crate::heap::{BLOCK, Heap, POISON};
use crate::os::local::Local;
use crate::os::sync::{Counter, Relaxed};
use crate::os::{Addr, WORD, cpu, meta};
use freed::{FREED_KEY, INTACT_ABOVE};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, Ordering};

/// The largest object that may be freed into a mask.
const RECACHED_SIZE: usize = 1 << 10;
/// A list of new objects is made longer until it has this many bytes.
const LIST_BYTES: usize = 2 << 10;

#[repr(align(32))]
pub struct Cache {
    mask: AtomicU64,
    base: AtomicUsize,
    freed: AtomicUsize,
    /// The span that the thread owns, and the next word of its bitmap.
    span: AtomicU32,
    size: AtomicU16,
    word: AtomicU8,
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
        // A later claim is likely to zero it.
        cpu::prefetch_far(addr + CLAIM);
        Some(addr)
    }

    fn first_cell(&self, heap: &Heap) -> Option<Cell> {
        (self.mask.get() != 0).then(|| heap.tables.cell_at(Addr(self.base.get())))
    }

    fn flush_freed(&self, heap: &Heap) {
        while let Some(addr) = self.pop_freed(heap) {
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

/// A still faster path for the smallest objects of one kind, whose class is their count of
/// granules. It is closed until it is opened.
pub struct Shortcut {
    /// It serves the sizes below this.
    below: AtomicUsize,
    /// Added to a size, it gives the index of the cache, in granules.
    bias: AtomicUsize,
}

impl Shortcut {
    pub const fn closed() -> Shortcut {
        Shortcut { below: AtomicUsize::new(0), bias: AtomicUsize::new(0) }
    }

    /// Every size is to grow by one byte if it is `padded`.
    pub fn open(&self, kind: KindId, padded: bool) {
        self.bias.set(kind.index() * CLASSES * GRANULE + GRANULE - 1 + usize::from(padded));
        self.below.store(EVENLY_SPACED, Ordering::Release);
    }

    #[inline(always)]
    pub fn take(&self, size: usize) -> Option<Addr> {
        (size < self.below.load(Ordering::Acquire)).then_some(())?;
        let index = (size + self.bias.get()) / GRANULE;
        // SAFETY: `open` has chosen the two so that the index is in the kind's row.
        unsafe { own_caches()?.0.as_flattened().get_unchecked(index) }.take()
    }
}

/// What a thread knows of its caches as a whole.
#[derive(Default)]
pub struct Claims {
    /// By kind, the classes whose caches may hold something.
    active: [u64; KINDS],
    /// Bytes claimed and not yet added to the shared count.
    debt: usize,
    /// The next refill looks at the budget, however small the debt.
    pub must_ask: bool,
    /// It has freed something, so a span that it leaves may have room again.
    frees: bool,
}

impl Claims {
    fn each<'c>(&self, caches: &'c Caches) -> impl Iterator<Item = &'c Cache> {
        let rows = self.active.iter().zip(&caches.0);
        rows.flat_map(|(&classes, row)| ones(classes).map(move |class| &row[class]))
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
        for cache in self.each(caches) {
            if let Some(first) = cache.first_cell(heap) {
                heap.unclaim(first, cache.mask.get());
                cache.mask.set(0);
            }
            cache.disown_span(heap, true);
        }
        self.active = [0; KINDS];
    }

    fn pay(&mut self, heap: &Heap) {
        let debt = std::mem::take(&mut self.debt);
        self.must_ask = false;
        heap.usage.fresh.add(debt as isize);
        heap.usage.allocated.add(debt);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FreeError {
    /// It is not the start of an untyped object.
    Foreign,
    Twice,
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
            Some(class) => self.allocate_small(kind, class, spend)?,
            None => {
                self.world.afford(size, spend)?;
                self.heap()
                    .allocate_large(kind, size, alignment.max(GRANULE))
                    .ok_or(Need::Memory)?
            }
        };
        Ok(self.hand_out(addr))
    }

    #[inline(always)]
    pub fn allocate_small(
        &mut self,
        kind: KindId,
        class: Class,
        spend: Spend,
    ) -> Result<Addr, Need> {
        let (heap, cache) = (self.heap(), self.thread.caches.of(kind, class));
        if let Some(addr) = cache.pop_freed(heap) {
            if heap.kinds.get(kind).zeroed {
                heap.tables.words(addr, class.size()).fill(0);
            }
            return Ok(addr);
        }
        loop {
            match cache.take() {
                Some(addr) => return Ok(addr),
                None => self.refill_cache(kind, class, spend)?,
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
        let (tables, cache) = (self.heap().tables, self.thread.caches.of(kind, class));
        let first = self.allocate_small(kind, class, spend)?;
        let (mut last, mut bytes, size) = (first, 0, class.size());
        loop {
            let (base, mask) = (Addr(cache.base.get()), cache.mask.get());
            cache.mask.set(0);
            for next in ones(mask).map(|index| base + index * size) {
                tables.slot(last).store(next.0);
                (last, bytes) = (next, bytes + size);
            }
            // The next call must be the one that finds the budget spent.
            let enough = bytes >= LIST_BYTES || self.own.claims.debt >= BLOCK;
            if enough || self.refill_cache(kind, class, spend).is_err() {
                break;
            }
        }
        tables.slot(last).store(0);
        list.set(first.0);
        Ok(())
    }

    fn refill_cache(&mut self, kind: KindId, class: Class, spend: Spend) -> Result<(), Need> {
        let (heap, cache) = (self.heap(), self.thread.caches.of(kind, class));
        if self.own.claims.debt >= BLOCK || self.own.claims.must_ask {
            self.own.claims.pay(heap);
            self.world.afford(0, spend)?;
        }
        self.own.claims.active[kind.index()] |= 1 << class.index();
        loop {
            let (span, mut word) = (BlockId(cache.span.get()), cache.word.get().into());
            if span != BlockId::NONE
                && let Some(Claim { base, mask }) = heap.claim(span, &mut word)
            {
                cache.word.set(word as u8);
                cache.base.set(base.0);
                cache.size.set(class.size() as u16);
                cache.mask.set(mask);
                self.own.claims.debt += mask.count_ones() as usize * class.size();
                return Ok(());
            }
            cache.disown_span(heap, self.own.claims.frees);
            let single = || self.own.buffer.take_block(heap, self.world.budget.batch.get());
            let span =
                heap.take_listed_span(kind, class).or_else(|| heap.new_span(kind, class, single));
            cache.span.set(span.ok_or(Need::Memory)?.0);
            cache.word.set(0);
        }
    }

    /// Frees a small object straight into its cache's mask, where the fast path finds it again,
    /// and returns its size and kind. `None` leaves it to [`Critical::free`]. Unlike that, it does
    /// not notice when another thread frees the object a second time.
    #[inline(always)]
    pub fn free_into_cache(&mut self, addr: Addr) -> Option<(usize, KindId)> {
        let (heap, tables) = (self.heap(), &self.heap().tables);
        // DANGLING: a slot that leaves a cache is not put in quarantine.
        if !tables.state_at(addr).any(State::SPAN) || heap.poison || heap.types.in_use() {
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
            || tables.slot(addr + WORD).load() == addr.0 ^ FREED_KEY;
        if is_free || mask != 0 && cache.base.get() != base.0 {
            return None;
        }
        if heap.kinds.get(kind).zeroed {
            cpu::zero_granules(cell.words);
        }
        if mask == 0 {
            self.own.claims.active[kind.index()] |= 1 << class.index();
            cache.base.set(base.0);
            cache.size.set(size as u16);
        }
        cache.mask.set(mask | 1 << index);
        Some((size, kind))
    }

    /// Frees the untyped object at `addr` at once, and returns its size.
    #[inline]
    pub fn free(&mut self, addr: Addr) -> Result<usize, FreeError> {
        let (heap, tables) = (self.heap(), &self.heap().tables);
        if !tables.state_at(addr).any(State::SPAN) {
            let was_ours = tables.state_at(addr) == State::FREE && tables.contains(addr);
            return Err(if was_ours { FreeError::Twice } else { FreeError::Foreign });
        }
        let cell = tables.cell_at(addr);
        let (size, kind) = (cell.shape.size(), KindId(cell.shape.kind()));
        if cell.words.start() != addr || cell.shape.scan() == Scan::Tagged {
            return Err(FreeError::Foreign);
        }
        let key = tables.slot(addr + WORD);
        if !tables.starts.get(cell.bit) || key.load() == addr.0 ^ FREED_KEY {
            return Err(FreeError::Twice);
        }
        if heap.poison && size <= INTACT_ABOVE {
            cell.words.fill(POISON);
        }
        self.own.claims.frees = true;
        if let Some(class) = Class::of(size).filter(|_| !cell.shape.is_large()) {
            let cache = self.thread.caches.of(kind, class);
            let (base, index) = (Addr(cache.base.get()), cell.bit % 64);
            if base + index * size == addr && cache.mask.get() & 1 << index != 0 {
                return Err(FreeError::Twice);
            }
            if cache.push_freed(heap, addr, size)? {
                self.own.claims.active[kind.index()] |= 1 << class.index();
                return Ok(size);
            }
        }
        heap.free_slot(cell).then_some(size).ok_or(FreeError::Twice)
    }
}
