//! The heap limit, which the blocks share with the collector's tables.
//!
//! Each takes what the other has left. The blocks' part is worked out whenever some are asked for,
//! and a table that the program can fill asks before it grows.

use super::Pool;
use crate::heap::block::BLOCK_FOOTPRINT;
use crate::os::meta::{self, Table};
use crate::os::sync::Relaxed;

/// The blocks keep this part of the limit, whatever the tables take.
const LEAST_SHARE: usize = 8;
/// The checker's own tables are not meant to count, and cannot be told from the rest.
const LEAST_SHARE_WHILE_CHECKING: usize = 2;
/// A log may always have this part of the limit.
const SHARE_FOR_A_LOG: usize = 128;

impl Pool {
    /// Bounds the blocks together with all tables.
    pub fn set_footprint_limit(&self, bytes: usize) {
        self.footprint_limit.set(bytes);
    }

    /// Whether what is in use now would be within a limit of `bytes`, with a block to spare.
    pub fn would_fit_in(&self, bytes: usize) -> bool {
        let blocks = (self.used.get() + 1) * BLOCK_FOOTPRINT;
        let tables = if self.mirror.is_some() { blocks } else { usize::MAX };
        blocks + meta::bytes_in_use().min(tables) <= bytes
    }

    /// Raises the limit by under a hundredth, until it is next set.
    pub fn overdraw(&self) {
        let limit = self.footprint_limit.get();
        self.footprint_limit.set(limit.saturating_add((limit / 128).max(BLOCK_FOOTPRINT)));
    }

    fn least_for_blocks(&self) -> usize {
        let share = if self.mirror.is_some() { LEAST_SHARE_WHILE_CHECKING } else { LEAST_SHARE };
        self.footprint_limit.get() / share
    }

    /// The most blocks that may be in use now.
    #[inline]
    pub(super) fn most_blocks(&self) -> usize {
        let left = self.footprint_limit.get().saturating_sub(meta::bytes_in_use());
        (left.max(self.least_for_blocks()) / BLOCK_FOOTPRINT).min(self.most)
    }

    /// Has `table` ready for another entry. False if the limit or the kernel forbids that.
    #[inline]
    pub fn make_room_in(&self, table: &mut impl Table) -> bool {
        table.wanted() == 0 || self.admit(table.wanted(), || table.try_grow())
    }

    /// Runs `grow`, which takes `bytes` for a table and says whether it could, if they may be had.
    #[cold]
    pub fn admit(&self, bytes: usize, grow: impl FnOnce() -> bool) -> bool {
        self.has_room_for_table(bytes) && self.take_for_table(bytes, grow)
    }

    /// The same for a log, which may go a little beyond the limit. A heap is often nearly full, and
    /// a collection that has no log takes as long as a major one.
    pub fn admit_log(&self, bytes: usize, grow: impl FnOnce() -> bool) -> bool {
        self.has_room_for_log(bytes) && self.take_for_table(bytes, grow)
    }

    pub fn has_room_for_log(&self, bytes: usize) -> bool {
        bytes <= self.footprint_limit.get() / SHARE_FOR_A_LOG || self.has_room_for_table(bytes)
    }

    fn has_room_for_table(&self, bytes: usize) -> bool {
        let blocks = (self.used.get() * BLOCK_FOOTPRINT).max(self.least_for_blocks());
        blocks + meta::bytes_in_use() + bytes <= self.footprint_limit.get()
            || bytes <= meta::FEW_BYTES
            || self.mirror.is_some()
    }

    fn take_for_table(&self, bytes: usize, grow: impl FnOnce() -> bool) -> bool {
        let grown = meta::sparing(bytes, grow);
        if self.resident() > self.limit() {
            self.release_down_to(self.limit());
        }
        grown
    }
}
