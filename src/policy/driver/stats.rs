//! Running totals, which are read without a lock.

use crate::collect::plan::PauseKind;
use crate::collect::record::Record;
use crate::os::sync::{Counter, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

#[derive(Default)]
pub struct Counters {
    /// Pauses in all, and by [`PauseKind`].
    pub pauses: AtomicU64,
    by_kind: [AtomicU64; 6],
    pub private: AtomicU64,
    pub copied: AtomicU64,
    pub promoted: AtomicU64,
    pub pins: AtomicU64,
    pub pause_ns: AtomicU64,
    pub longest_pause_ns: AtomicU64,
    /// In major and partition collections.
    pub old_pause_ns: AtomicU64,
    /// As the last marking of the old generation found.
    pub live: AtomicU64,
    pub nursery: AtomicU64,
    /// The last collection that a full heap forced was one too many of those that free almost
    /// nothing.
    pub thrashing: AtomicBool,
}

impl Counters {
    pub fn of(&self, kind: PauseKind) -> u64 {
        self.by_kind[kind as usize].get()
    }

    /// Adds a pause, and gives it its number.
    pub(super) fn count(&self, record: &mut Record) {
        record.number = self.pauses.fetch_add(1, Ordering::Relaxed) + 1;
        self.by_kind[record.kind as usize].add(1);
        self.copied.add(record.copied as u64);
        self.promoted.add(record.promoted as u64);
        self.pins.add(record.pins as u64);
        self.pause_ns.add(record.pause);
        self.longest_pause_ns.fetch_max(record.pause, Ordering::Relaxed);
        if matches!(record.kind, PauseKind::Major | PauseKind::Partition) {
            self.old_pause_ns.add(record.pause);
        }
    }
}
