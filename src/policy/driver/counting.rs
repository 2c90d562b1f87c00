//! Under stress: collecting by the count of allocations, for which the inline paths are shut.

use super::{Collector, PATIENCE};
use crate::mutator::World;
use crate::mutator::thread::Me;
use crate::os::sync::Relaxed;
use crate::policy::facts::Trigger;
use crate::policy::stress::Stress;
use crate::policy::units::Bytes;
use std::sync::atomic::Ordering;

/// The allocations before a thread waits for the lock again, whose holder may be waiting for it.
const GRACE: isize = 1024;
const PRIVATE_EVERY: u64 = 3;

impl Stress {
    /// Hands out the allocations up to the next collection.
    pub(super) fn ration(&self, world: &World) {
        world.budget.counts_allocations.set(self.interval().is_some());
        world.budget.allocations.set(self.interval().unwrap_or(0) as isize);
    }
}

impl Collector {
    /// Comes before an allocation of `size` bytes.
    #[cold]
    #[inline(never)]
    pub(super) fn count_allocation(&'static self, me: Me, size: usize) {
        let budget = &self.world().budget;
        // A program that has asked for room ahead, as Nix does, may count on starting undisturbed.
        let has_room = || self.tuning.min_heap.get() > 0 && self.settings.stress_every.is_none();
        if budget.counts_allocations.get() && has_room() {
            budget.counts_allocations.set(false);
        }
        if !budget.counts_allocations.get() {
            return me.enter().set_fast_paths();
        }
        if budget.allocations.fetch_sub(1, Ordering::Relaxed) > 1 || !self.may_collect() {
            return;
        }
        // A shared collection empties a private nursery too, which would so never fill.
        if self.counters.pauses.get().is_multiple_of(PRIVATE_EVERY) && me.enter().own.nursery.active
        {
            self.collect_privately(me);
        }
        let had_turn = self.take_turn(me, Some(PATIENCE), |turn| {
            // Another thread may have collected, or held collections off, during the wait.
            if budget.allocations.get() > 0 || !self.may_collect() {
                return;
            }
            let pauses = self.counters.pauses.get();
            turn.act(Trigger::Allocation(Bytes(size)), &mut || false);
            // A concurrent cycle may have had no use for a pause.
            if self.counters.pauses.get() == pauses {
                turn.act(Trigger::Minor, &mut || false);
            }
            let (facts, control) = (self.facts(), &mut *turn.control);
            if let Some(stress) = &mut control.stress {
                stress.back_off(&facts, control.model.last_cost());
                stress.ration(self.world());
            }
        });
        if had_turn.is_none() {
            budget.allocations.set(GRACE);
        }
    }
}
