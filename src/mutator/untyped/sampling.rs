//! The slow paths of untyped objects while a profile is taken. See [`sampler`].
//!
//! A cache is a queue of chances to be chosen: one for each slot in its mask, all of which have
//! lost, and then the *next* one. Each allocation uses up exactly one.
//!
//! [`sampler`]: crate::mutator::sampler

use crate::heap::classes::{CLASSES, Class};
use crate::heap::kinds::{KINDS, KindId};
use crate::heap::spans::Cell;
use crate::mutator::thread::Critical;
use crate::mutator::{Need, Spend};
use crate::os::Addr;
use crate::os::sync::Relaxed;

impl Critical {
    #[inline]
    fn next_chance(&mut self, kind: KindId, class: Class) -> &mut Option<bool> {
        let chances = &mut self.own.claims.next_is_chosen;
        if chances.is_empty() {
            chances.resize(KINDS * CLASSES, None);
        }
        &mut chances[kind.index() * CLASSES + class.index()]
    }

    #[inline]
    fn draw_next(&mut self, kind: KindId, class: Class) -> bool {
        let is_chosen = self.is_marked(class.size());
        *self.next_chance(kind, class).insert(is_chosen)
    }

    /// Whether the first allocation that the cache's mask does not serve is chosen.
    #[inline]
    pub(super) fn next_is_chosen(&mut self, kind: KindId, class: Class) -> bool {
        let drawn = *self.next_chance(kind, class);
        drawn.unwrap_or_else(|| self.draw_next(kind, class))
    }

    /// Fills an empty mask. Its first slot has the next chance, and the others end before a mark.
    pub(super) fn refill_up_to_mark(
        &mut self,
        kind: KindId,
        class: Class,
        spend: Spend,
    ) -> Result<(), Need> {
        self.refill_cache(kind, class, spend, self.own.sampler.gap())?;
        let others = self.thread.caches.of(kind, class).mask.get().count_ones() as usize - 1;
        self.is_marked(others * class.size());
        self.draw_next(kind, class);
        Ok(())
    }

    #[inline(never)]
    pub(super) fn allocate_sampling(
        &mut self,
        kind: KindId,
        class: Class,
        spend: Spend,
    ) -> Result<Addr, Need> {
        let cache = self.thread.caches.of(kind, class);
        if let Some(addr) = cache.take() {
            return Ok(addr);
        }
        let is_chosen = self.next_is_chosen(kind, class);
        let addr = match self.reuse_freed(kind, class) {
            Some(addr) => {
                self.draw_next(kind, class);
                addr
            }
            None => {
                self.refill_up_to_mark(kind, class, spend)?;
                cache.take().ok_or(Need::Memory)?
            }
        };
        if is_chosen {
            self.choose(addr, class.size());
        }
        Ok(addr)
    }

    /// Drops the object's sample, and frees it into its cache's mask if that can be done. The slot
    /// takes the next chance with it, so that must have lost.
    #[inline(never)]
    pub(super) fn free_sampling(&mut self, addr: Addr) -> Option<usize> {
        self.world.samples.forget(addr);
        (!self.heap().poison).then_some(())?;
        let admit = |it: &mut Critical, cell: Cell, class| {
            let kind = KindId(cell.shape.kind());
            let has_lost = it.may_reuse(cell) && !it.next_is_chosen(kind, class);
            if has_lost {
                it.draw_next(kind, class);
            }
            has_lost
        };
        Some(self.free_into_mask(addr, admit)?.0)
    }
}
