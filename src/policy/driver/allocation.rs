//! An allocation that the fast paths have declined, and what is done until it succeeds.

use super::turn::Errand;
use super::{Collector, Turn};
use crate::heap::layout::MAX_SIZE;
use crate::mutator::thread::{Critical, Me};
use crate::mutator::{Need, Spend};
use crate::os;
use crate::policy::facts::Trigger;
use std::cell::Cell;

/// How often a refused allocation collects again because finalizers have run since.
const FINALIZER_ROUNDS: usize = 3;

impl Collector {
    /// Tries `attempt`, an allocation of `size` bytes, and makes room until it succeeds or there is
    /// no more to be made. The error is its last refusal.
    #[inline(always)]
    pub fn allocate<T>(
        &'static self,
        me: Me,
        size: usize,
        attempt: impl Fn(&mut Critical, Spend) -> Result<T, Need>,
    ) -> Result<T, Need> {
        if self.settings.stress {
            self.count_allocation(me, size);
        }
        let mut spend = Spend::WithinBudget;
        let refusal = loop {
            let need = match me.try_allocating(|critical| attempt(critical, spend)) {
                Ok(allocated) => return Ok(allocated),
                Err(need) => need,
            };
            os::stale::wipe_shallow();
            if !self.make_room(me, need, size) {
                break Cell::new(need);
            }
            spend = Spend::Regardless;
        };
        let mut allocated = None;
        self.relieve(me, size, &refusal, &mut || {
            let result = attempt(&mut me.enter(), Spend::Regardless);
            allocated = result.inspect_err(|&need| refusal.set(need)).ok();
            allocated.is_some()
        });
        allocated.ok_or(refusal.get())
    }

    /// Whether an object of `size` bytes could exist at all.
    #[inline]
    pub fn could_hold(&self, size: usize) -> bool {
        size <= MAX_SIZE && size <= self.heap().pool.allowance()
    }

    /// False if the pool or a region has refused, which takes more than a routine collection.
    #[cold]
    #[inline(never)]
    fn make_room(&'static self, me: Me, need: Need, size: usize) -> bool {
        match need {
            Need::Memory | Need::Region => return false,
            Need::Budget => self.poll(me, size),
            Need::PrivateCollection => self.collect_privately(me),
            Need::PrivateNursery => self.resume_private_nursery(me),
        }
        true
    }

    /// Collects until `errand` succeeds, or there is no more room to be made. The errand leaves its
    /// latest `refusal`.
    #[cold]
    #[inline(never)]
    fn relieve(&'static self, me: Me, size: usize, refusal: &Cell<Need>, errand: Errand) {
        for _ in 0..=FINALIZER_ROUNDS {
            let begun = self.finalizers_begun(me);
            // Whoever had the lock may have made room, or held collections off.
            let serve = |turn: &mut Turn| {
                errand() || self.may_collect() && turn.refused(size, refusal, errand)
            };
            if !self.may_collect() || self.take_turn(me, None, serve) == Some(true) {
                return;
            }
            // What waits for its finalizer cannot be freed.
            if !self.await_all_finalizers(me, refusal.get()) && self.finalizers_begun(me) == begun {
                return;
            }
        }
    }
}

impl Turn {
    /// Collects for an allocation of `size` bytes that a region or the pool has just refused.
    fn refused(&mut self, size: usize, refusal: &Cell<Need>, errand: Errand) -> bool {
        let (me, regions) = (self.me, &self.collector.heap().regions);
        let region = me.enter().own.region;
        if refusal.get() == Need::Region
            && size <= regions.account(region).limit()
            && self.relieve_region(region, errand)
        {
            return true;
        }
        // The region may have room now, and the pool none.
        refusal.get() != Need::Region && self.act(Trigger::Refusal, errand)
    }
}
