//! Regions: named parts of the one heap, each with its own count of bytes (after Delacour).
//!
//! A bump block belongs to one region, and copies go to blocks of the same. A span is shared, or a
//! region would pay a block for each size that it uses: [`tenancy`] says whose each slot is. The
//! default region has no count, and until another is made nothing here is touched.
//!
//! Invariant WATCHED: an old object that points into a *watched* region from outside lies in a
//! block that has been stamped since the region was last empty ([`stamps`]). And every table that
//! tells recent entries from settled ones takes that region's objects for young. So a minor
//! collection can condemn all of it, at a cost that follows what has changed and not the heap.
//! Keeping that true slows some stores, so a region is watched only while it is short-lived.

mod stamps;
mod tenancy;

pub use tenancy::Tenancy;

use super::Heap;
use super::block::BlockId;
use crate::os::meta::{List, Stable, sparing};
use crate::os::sync::{Counter, Guard, Mutex, Relaxed};
use crate::os::{WORD, Words};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

/// A buffer or a claim takes at most this part of what a limit has left, so that others get theirs.
const SHARE_OF_ROOM: usize = 4;

/// Those of closed regions are used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct RegionId(pub u16);

impl RegionId {
    pub const DEFAULT: RegionId = RegionId(0);

    #[inline(always)]
    pub fn is_default(self) -> bool {
        self == RegionId::DEFAULT
    }
}

/// The bump blocks of a region that have room. A collection forgets the first two lists.
#[derive(Default)]
pub struct Spare {
    /// The zeroed ends of buffers, which threads had not used when they left the region.
    pub buffers: List<Words>,
    pub(super) young: List<BlockId>,
    /// An entry is stale unless its block is the region's and is listed.
    pub(super) old: List<BlockId>,
}

/// All that is known of one region.
#[derive(Default)]
pub struct Account {
    /// What the program calls it, or zero once it is being closed.
    handle: AtomicU64,
    name: Mutex<List<u8>>,
    limit: AtomicUsize,
    bytes: AtomicUsize,
    /// What was left of them when its limit last brought about a full collection.
    pub live: AtomicUsize,
    /// The clock when it was made, and when it was last empty.
    made: AtomicU64,
    since: AtomicU64,
    /// What the whole program had allocated, and its watched stores, when the watch last paid.
    pub allocated_before: AtomicUsize,
    pub stores_before: AtomicUsize,
    is_watched: AtomicBool,
    pub spare: Mutex<Spare>,
}

impl Account {
    pub fn name(&self) -> Guard<'_, List<u8>> {
        self.name.lock()
    }

    /// In objects that have not been reclaimed, and in what threads hold ready for new ones.
    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }

    pub fn limit(&self) -> usize {
        self.limit.get()
    }

    pub fn is_watched(&self) -> bool {
        self.is_watched.get()
    }

    pub fn has_watched_objects(&self) -> bool {
        self.is_watched() && self.bytes() > 0
    }

    /// The world is stopped.
    pub fn stop_watching(&self) {
        self.is_watched.set(false);
    }
}

/// Its locks are taken only in critical sections, or in a pause.
#[derive(Default)]
pub struct Regions {
    in_use: AtomicBool,
    accounts: Stable<Account, 32>,
    /// The ids that are free, and how many regions there have been.
    vacant: Mutex<(List<RegionId>, u64)>,
    /// Counts collections.
    clock: AtomicU64,
    /// Stores that the watching has slowed, ever.
    pub watched_stores: AtomicUsize,
    /// Some watched region may have old objects. It changes only while the world is stopped.
    is_watching: AtomicBool,
}

impl Regions {
    /// Whether a region has ever been made.
    #[inline(always)]
    pub fn in_use(&self) -> bool {
        self.in_use.get()
    }

    #[inline(always)]
    pub fn is_watching(&self) -> bool {
        self.is_watching.get()
    }

    /// Some watched region has gained old objects with no collection. The world is stopped.
    pub fn watch_now(&self) {
        self.is_watching.set(true);
    }

    #[inline]
    pub fn account(&self, region: RegionId) -> &'static Account {
        self.accounts.get(region.0.into()).expect("a region has an account")
    }

    /// Every account but the default region's. Those of closed regions have no bytes.
    pub fn accounts(&self) -> impl Iterator<Item = &'static Account> {
        self.accounts.iter().skip(1)
    }

    /// The open region that `handle` names. Zero is the default one.
    pub fn find(&self, handle: u64) -> Option<RegionId> {
        let region = RegionId(handle as u16);
        let is_open = |it: &Account| it.handle.get() == handle;
        (handle == 0 || self.accounts.get(region.0.into()).is_some_and(is_open)).then_some(region)
    }

    /// Zero for the default region, and for one that is being closed.
    pub fn handle(&self, region: RegionId) -> u64 {
        if region.is_default() { 0 } else { self.account(region).handle.get() }
    }

    /// Makes `handle` name nothing from now on. Only one caller gets its region.
    pub fn begin_closing(&self, handle: u64) -> Option<RegionId> {
        let region = self.find(handle).filter(|region| !region.is_default())?;
        let known = &self.account(region).handle;
        known.compare_exchange(handle, 0, Ordering::Relaxed, Ordering::Relaxed).ok().map(|_| region)
    }

    /// Counts at least `least` more bytes and at most `most`, and says how many. `None` if the
    /// limit does not allow it.
    #[inline]
    pub fn grant(&self, region: RegionId, least: usize, most: usize) -> Option<usize> {
        if region.is_default() {
            return Some(most);
        }
        let (account, mut granted) = (self.account(region), 0);
        let take = |bytes: usize| {
            let room = account.limit().checked_sub(bytes).filter(|&room| room >= least)?;
            granted = most.min(room / SHARE_OF_ROOM / WORD * WORD).max(least);
            Some(bytes + granted)
        };
        account.bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take).ok().map(|_| granted)
    }

    /// Replaces `before` bytes of a region's count by `after`, whatever its limit.
    #[inline]
    pub fn recount(&self, region: RegionId, before: usize, after: usize) {
        if !region.is_default() && before != after {
            self.account(region).bytes.add(after.wrapping_sub(before));
        }
    }

    /// The world is stopped.
    pub(super) fn forget_spare(&self, forget: impl Fn(&mut Spare)) {
        self.accounts.iter().for_each(|account| forget(&mut account.spare.lock()));
    }

    fn vacant_id(&self, vacant: &mut List<RegionId>) -> Option<RegionId> {
        while vacant.is_empty() {
            let id = RegionId(self.accounts.len().try_into().ok()?);
            // Closing must not need memory.
            vacant.make_room_for(self.accounts.len() + 1).then_some(())?;
            self.accounts.push(|_| Some(Account::default()))?;
            vacant.extend((!id.is_default()).then_some(id));
        }
        vacant.pop()
    }
}

impl Heap {
    /// Returns its handle; `None` if there are too many, or there is no memory.
    pub fn new_region(&self, name: &[u8], limit: usize) -> Option<u64> {
        let (regions, mut copy) = (&self.regions, List::new());
        sparing(name.len(), || copy.try_reserve_exact(name.len()).is_ok())
            .then(|| copy.extend_from_slice(name))?;
        let (vacant, count) = &mut *regions.vacant.lock();
        let region = regions.vacant_id(vacant)?;
        *count += 1;
        let (account, handle) = (regions.account(region), *count << 16 | u64::from(region.0));
        *account.name() = copy;
        account.limit.set(limit);
        account.live.set(0);
        account.made.set(regions.clock.get());
        self.begin_watching(account);
        account.handle.set(handle);
        regions.in_use.set(true);
        self.watches_frees.set(true);
        Some(handle)
    }

    fn begin_watching(&self, empty: &Account) {
        empty.since.set(self.regions.clock.get());
        empty.is_watched.set(true);
        self.renew_watch(empty);
    }

    /// Counts the region's life from now, as far as the policy is concerned.
    pub fn renew_watch(&self, account: &Account) {
        account.allocated_before.set(self.usage.allocated.get());
        account.stores_before.set(self.regions.watched_stores.get());
    }

    /// Ends a collection. A watched region stays so if it `is_short_lived`.
    pub fn age_regions(&self, is_short_lived: impl Fn(&Account) -> bool) {
        let (regions, mut is_watching) = (&self.regions, false);
        regions.clock.add(1);
        for account in regions.accounts() {
            if account.bytes() == 0 {
                self.begin_watching(account);
            } else if account.is_watched() && is_short_lived(account) {
                is_watching = true;
            } else {
                account.stop_watching();
            }
        }
        regions.is_watching.set(is_watching);
    }

    /// Gives all that is left in a region to the default one. The world is stopped, and no thread is
    /// in the region.
    pub fn lift_region(&self, region: RegionId) {
        let (regions, account) = (&self.regions, self.regions.account(region));
        self.stamped_since(account.made.get()).for_each(|block| self.lift_block(block, region));
        let Spare { young, old, .. } = std::mem::take(&mut *account.spare.lock());
        young.iter().for_each(|&block| self.file_young_block(block));
        let is_lifted = |block: &&BlockId| self.region_of_block(**block).is_default();
        old.iter().filter(is_lifted).for_each(|&block| self.list_old_block(block));
        *account.name() = List::new();
        account.bytes.set(0);
        regions.vacant.lock().0.push(region);
        regions
            .is_watching
            .set(regions.is_watching() && regions.accounts().any(Account::has_watched_objects));
    }
}
