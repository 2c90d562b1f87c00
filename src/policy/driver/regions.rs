//! Entering a region, collecting at its limit, and the pauses that close it.

use super::turn::Errand;
use super::{Collector, Turn};
use crate::heap::regions::{Account, RegionId};
use crate::mutator::thread::Me;
use crate::os::sync::Relaxed;
use crate::policy::facts::Trigger;
use crate::policy::model::private::Terms;
use crate::policy::model::regions::{has_enough_room, is_short_lived};
use crate::policy::stress;
use crate::policy::units::Bytes;

/// Marking the whole heap is as fast as a plain search for survivors that are this part of it.
const WORTH_SEARCHING: usize = 16;
/// So much may be no more than what threads hold ready.
const ALWAYS_SEARCHED: usize = 256 << 10;

impl Collector {
    /// Makes the region of `handle` the thread's current one, or the default one if there is no such
    /// region. Returns the handle of the one before, and whether there is.
    pub fn enter_region(&self, me: Me, handle: u64) -> (u64, bool) {
        let mut critical = me.enter();
        let regions = &critical.heap().regions;
        let (before, found) = (regions.handle(critical.own.region), regions.find(handle));
        if critical.switch_region(found.unwrap_or_default()) {
            // A thread that goes from region to region cannot afford a new nursery for each.
            self.revise(&mut critical.own.nursery, Terms::exiled);
        }
        (before, found.is_some())
    }

    /// Ends a collection.
    pub(super) fn age_regions(&self) {
        if self.heap().regions.in_use() {
            let facts = self.facts();
            self.heap().age_regions(|account| {
                let allocated = facts.allocated - Bytes(account.allocated_before.get());
                let stores = self.heap().regions.watched_stores.get() - account.stores_before.get();
                is_short_lived(&facts, Bytes(account.bytes()), allocated, stores)
                    || self.settings.stress && allocated <= stress::LEAST_WATCH
            });
        }
    }
}

impl Turn {
    fn account(&self, region: RegionId) -> &'static Account {
        self.collector.heap().regions.account(region)
    }

    /// Collects until the region's limit lets `errand` succeed, or all has been tried.
    pub(super) fn relieve_region(&mut self, region: RegionId, errand: Errand) -> bool {
        let account = self.account(region);
        // Each time, the watch saves what may otherwise have to be a full collection.
        self.collector.heap().renew_watch(account);
        let cheap = if account.is_watched() { Trigger::Region(region) } else { Trigger::Minor };
        let [limit, live] = [account.limit(), account.live.get()].map(Bytes);
        self.act(cheap, &mut || has_enough_room(limit, live, Bytes(account.bytes())) && errand())
            || self.act(Trigger::Full, &mut || {
                account.live.set(account.bytes());
                errand()
            })
    }

    /// Frees what is dead in a region: all of it, if this is to be `thorough`. Says whether it was.
    pub fn collect_region(&mut self, region: RegionId, thorough: bool) -> bool {
        let thorough = thorough || !self.account(region).is_watched();
        if !self.collector.allows_collection() {
            return true;
        }
        self.act(if thorough { Trigger::Full } else { Trigger::Region(region) }, &mut || false);
        thorough
    }

    /// Gives what is left in a region to the default one, and returns its bytes. Unless the last
    /// collection was `thorough`, that must first be shown to be reachable, and may not be.
    pub fn lift_region(&mut self, region: RegionId, thorough: bool) -> Option<usize> {
        let most = (self.collector.heap().usage.total() / WORTH_SEARCHING).max(ALWAYS_SEARCHED);
        (thorough || self.account(region).bytes() <= most).then_some(())?;
        self.inspect(|pause| {
            let is_final = (thorough || pause.reaches_all_of(region))
                && pause.runtime.finalizers.lock().end_closing(region);
            is_final.then(|| pause.lift(region))
        })
    }
}
