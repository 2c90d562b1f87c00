//! An allocation that the fast paths have declined, and what is done until it succeeds.

use super::turn::Errand;
use super::{Collector, Turn};
use crate::heap::layout::MAX_SIZE;
use crate::mutator::thread::{Critical, Me};
use crate::mutator::{Need, Spend};
use crate::os;
use crate::os::sync::Relaxed;
use crate::policy::facts::Trigger;

/// How often a refused allocation collects again because finalizers have run since.
const FINALIZER_ROUNDS: usize = 3;

impl Collector {
    /// Tries `attempt`, an allocation of `size` bytes, and makes room until it succeeds or there is
    /// no more to be made.
    #[inline(always)]
    pub fn allocate<T>(
        &'static self,
        me: Me,
        size: usize,
        attempt: impl Fn(&mut Critical, Spend) -> Result<T, Need>,
    ) -> Option<T> {
        if self.settings.stress {
            self.count_allocation(me, size);
        }
        let mut spend = Spend::WithinBudget;
        loop {
            let need = match me.try_allocating(|critical| attempt(critical, spend)) {
                Ok(allocated) => return Some(allocated),
                Err(need) => need,
            };
            os::stale::wipe_shallow();
            if !self.make_room(me, need, size) {
                break;
            }
            spend = Spend::Regardless;
        }
        let mut allocated = None;
        self.relieve(me, size, &mut || {
            let result = attempt(&mut me.enter(), Spend::Regardless);
            me.met_limit.set(matches!(result, Err(Need::Region)));
            allocated = result.ok();
            allocated.is_some()
        });
        allocated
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
        me.met_limit.set(need == Need::Region);
        match need {
            Need::Memory | Need::Region => return false,
            Need::Budget => self.poll(me, size),
            Need::PrivateCollection => self.collect_privately(me),
            Need::PrivateNursery => self.resume_private_nursery(me),
        }
        true
    }

    /// Collects until `errand` succeeds, or there is no more room to be made.
    #[cold]
    #[inline(never)]
    fn relieve(&'static self, me: Me, size: usize, errand: Errand) {
        for _ in 0..=FINALIZER_ROUNDS {
            let begun = self.finalizers_begun(me);
            // Whoever had the lock may have made room, or held collections off.
            let serve =
                |turn: &mut Turn| errand() || self.may_collect() && turn.refused(size, errand);
            if !self.may_collect() || self.take_turn(me, None, serve) == Some(true) {
                return;
            }
            // What waits for its finalizer cannot be freed.
            if !self.await_all_finalizers(me) && self.finalizers_begun(me) == begun {
                return;
            }
        }
    }
}

impl Turn {
    /// Collects for an allocation of `size` bytes that a region or the pool has just refused.
    fn refused(&mut self, size: usize, errand: Errand) -> bool {
        let (me, regions) = (self.me, &self.collector.heap().regions);
        let region = me.enter().own.region;
        me.met_limit.get()
            && size <= regions.account(region).limit()
            && self.relieve_region(region, errand)
            || !me.met_limit.get() && self.act(Trigger::Refusal, errand)
    }
}
