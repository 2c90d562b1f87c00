//! When each block last changed in a way that may matter to a watched region (WATCHED).
//!
//! A stamp is the number of the collection that is running, or is the next. A block gets one when:
//! - a region begins to use it, or a collection finds it fresh;
//! - objects become old in it;
//! - the barrier stores a pointer to a region there, or a collection finds it in a log;
//! - pages of it that were written are protected.
//!
//! The first of each 64 blocks also has the latest stamp of them all.

use super::RegionId;
use crate::heap::Heap;
use crate::heap::block::{BlockId, State};
use crate::heap::kinds::KindId;
use crate::os::Addr;
use crate::os::sync::Relaxed;

const GROUP: usize = 64;

impl Heap {
    /// The clock stands still while any thread can be here, so all of them store the same.
    #[inline]
    pub fn stamp(&self, id: BlockId) {
        if self.regions.in_use() {
            let (now, tenancy) = (self.regions.clock.get() + 1, self.tables.tenancy(id));
            if tenancy.stamp.get() != now {
                tenancy.stamp.set(now);
                self.tables.tenancy(BlockId(id.0 - id.0 % GROUP as u32)).group_stamp.set(now);
            }
        }
    }

    /// The same for whatever `addr` is in, if that is the heap.
    #[inline]
    pub fn stamp_at(&self, addr: Addr) {
        if self.tables.state_at(addr) != State::FREE {
            self.stamp(self.tables.block_of(addr));
        }
    }

    /// False only if nothing in the block or span that `addr` is in belongs to a region.
    #[inline]
    pub fn may_be_in_region(&self, addr: Addr, state: State) -> bool {
        let first = || match (self.tables.block_of(addr), state.any(State::SPAN)) {
            (block, true) => self.tables.shape(block).head(),
            (block, false) => block,
        };
        state != State::FREE && !self.tables.tenancy(first()).is_plain()
    }

    /// The blocks that have been stamped since the clock showed `time`. Some may be free again.
    pub(super) fn stamped_since(&self, time: u64) -> impl Iterator<Item = BlockId> + use<> {
        let tables = self.tables;
        let tenancy = move |index: usize| tables.tenancy(BlockId(index as u32));
        (tables.mapped_runs(self.pool.extent()).flat_map(|run| run.step_by(GROUP)))
            .filter(move |&first| tenancy(first).group_stamp.get() > time)
            .flat_map(|first| first..first + GROUP)
            .filter(move |&index| tenancy(index).stamp.get() > time)
            .map(|index| BlockId(index as u32))
    }

    /// The blocks that may hold old objects of a watched region, or pointers to them.
    pub fn changed_for(&self, region: RegionId) -> impl Iterator<Item = BlockId> + use<> {
        self.stamped_since(self.regions.account(region).since.get())
    }

    /// Whether the tables of a collection must keep an entry for `addr` among the recent ones. The
    /// world is stopped.
    #[inline]
    pub fn is_recent(&self, addr: Addr) -> bool {
        self.tables.state_at(addr).any(State::YOUNG)
            || self.regions.in_use() && self.is_watched_at(addr)
    }

    /// Whether `addr` is in a watched region. The world is stopped.
    #[inline(never)]
    pub fn is_watched_at(&self, addr: Addr) -> bool {
        let region = self.region_at(addr);
        !region.is_default() && self.regions.account(region).is_watched()
    }

    /// Has a minor collection take the old objects of `region` in a block for new ones: it marks
    /// what is white wherever it finds `FRESH`. The block has been swept, and no marking runs.
    pub fn freshen(&self, id: BlockId, region: RegionId) {
        let (tables, state) = (&self.tables, self.tables.state(id));
        if state.is_old_bump() && tables.tenancy(id).label() == region {
            tables.set_state(id, state | State::FRESH);
        } else if self.is_head(id)
            && !self.kinds.get(KindId(tables.shape(id).kind())).uncollectable
            && self.span_words(id).any(|word| self.slots_of(region, id, word) != 0)
        {
            for word in self.span_words(id) {
                // WHITE
                let new = if state.any(State::FRESH) { tables.white.word(word).get() } else { 0 };
                tables.white.word(word).set(new | self.slots_of(region, id, word));
            }
            self.set_span_state(id, State::SPAN | State::FRESH);
        }
    }
}
