//! All of a thread's caches together, as a collection or a change of region deals with them.

use super::{Cache, Caches};
use crate::heap::Heap;
use crate::heap::bitmap::ones;
use crate::heap::block::State;
use crate::heap::classes::{CLASSES, Class};
use crate::heap::kinds::{KINDS, KindId};
use crate::os::meta;
use crate::os::sync::{Counter, Relaxed};

/// What a thread knows of its caches as a whole.
pub struct Claims {
    /// By kind, the classes whose caches may hold something.
    active: [[u64; CLASSES / 64]; KINDS],
    /// By class, how often it has borrowed a span.
    pub(super) borrowed: [u8; CLASSES],
    /// Bytes claimed and not yet added to the shared count.
    pub(super) debt: usize,
    /// The next refill looks at the budget, however small the debt.
    pub must_ask: bool,
    /// The size of a large object that it has freed since it last allocated one.
    pub(super) freed_large: usize,
    /// It has freed something, so a span that it leaves may have room again.
    pub(super) frees: bool,
    /// For the profile, by kind and class: see [`sampling`].
    pub(super) next_is_chosen: meta::List<Option<bool>>,
    /// A mask may have a slot that was freed, and that a tagged field still points at (DANGLING).
    pub(super) holds_freed: bool,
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
    pub(super) fn activate(&mut self, kind: KindId, class: Class) {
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

    /// The same for a thread that goes to another region, where it may not stay long.
    pub fn start_afresh(&mut self, heap: &Heap, caches: &Caches) {
        self.give_back(heap, caches);
        self.borrowed.fill(0);
    }

    /// Those of the slots that wait in the caches.
    pub fn unused_bytes(&self, caches: &Caches) -> usize {
        let parts = self.active.iter().zip(&caches.0);
        let classes = parts.flat_map(|(words, row)| {
            let bits = words.iter().enumerate();
            bits.flat_map(|(word, &bits)| ones(bits).map(move |bit| word * 64 + bit))
                .map(|class| (Class(class as u8), &row[class]))
        });
        let slots =
            |it: &Cache| it.mask.get().count_ones() as usize + it.freed_count.get() as usize;
        classes.map(|(class, cache)| slots(cache) * class.size()).sum()
    }

    pub(super) fn pay(&mut self, heap: &Heap) {
        let debt = std::mem::take(&mut self.debt);
        self.must_ask = false;
        heap.usage.fresh.add(debt as isize);
        heap.usage.allocated.add(debt);
    }
}
