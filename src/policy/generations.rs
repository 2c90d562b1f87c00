//! Minor or major, and whether untyped pages are watched for writes.
//!
//! Tagged objects always have minor collections. Untyped ones have no barrier, so theirs cost a
//! fault for each page that is written, and pay only if much of the heap holds still. The policy
//! tries them, compares their cost for each byte freed with a major's, and backs off if they lose.

use super::Collector;
use super::sizing::Sizing;
use crate::collect::record::{Kind, Phase, Record};
use crate::heap::Load;
use crate::os::sync::Relaxed;

/// Below this, scanning all untyped objects costs less than asking the kernel.
const WORTH_WATCHING: usize = 256 << 10;
/// Below this, a major collection is too cheap to improve on.
const WORTH_TRYING_NS: u64 = 1_500_000;
const FAULT_NS: u64 = 1000;

#[derive(Default)]
pub struct Generations {
    /// Untyped objects are having minor collections of their own.
    untyped: bool,
    /// They are about to: the next major collection protects the pages for the first of them.
    armed: bool,
    /// What those have gained or lost lately against major ones.
    credit_ns: i64,
    /// Major collections until they are tried again, and the last such count.
    until_trial: u32,
    last_wait: u32,
    /// The last collection had a nursery.
    tagged: bool,
    collections: u64,
}

impl Generations {
    pub fn minor_will_do(&self, collector: &Collector, sizing: &Sizing, size: usize) -> bool {
        let (heap, world) = (collector.heap(), collector.world());
        if collector.settings.stress {
            let due = sizing.growth(collector) > sizing.live / 2 || sizing.live < 1 << 20;
            return !(due && self.collections % 4 == 3) && world.pressure() + size < sizing.goal;
        }
        let (young, fresh) = (heap.usage.young.get(), heap.usage.fresh());
        if young >= world.budget.young.get() && world.pressure() + size < world.budget.total.get() {
            return true;
        }
        let leaves_room = sizing.room_after_minor(heap) >= sizing.headroom() / 4 + size;
        // With little that is scanned ambiguously, a minor collection is cheap whatever it frees.
        let cheap = heap.types.in_use() && heap.usage.old(Load::Words) < heap.usage.all_old() / 4;
        leaves_room && (self.untyped || cheap || young >= fresh)
    }

    /// Starts or stops the watch, for a collection of this kind and those that follow.
    pub fn watch_pages(&mut self, collector: &Collector, kind: Kind) -> bool {
        let (heap, stress) = (collector.heap(), collector.settings.stress);
        let words = heap.usage.old(Load::Words);
        let concurrent = kind == Kind::MarkStart || heap.marking.get();
        let minors = self.untyped
            || self.armed
            || self.tagged && words >= WORTH_WATCHING
            || stress && words > 0;
        if concurrent && heap.ambiguous_blocks().next().is_some() || minors {
            // The marker protects pages itself, outside the pause.
            return heap.pages.enable(heap) && minors;
        }
        let needless = words < WORTH_WATCHING / 2 && collector.tuning.pause_ns.get() == 0;
        if heap.pages.is_tracking() && (needless || !self.tagged && !concurrent) {
            heap.pages.disable();
        }
        false
    }

    pub fn observe(&mut self, collector: &Collector, record: &Record, sizing: &Sizing) {
        let faults = collector.heap().pages.faults.swap(0, std::sync::atomic::Ordering::Relaxed);
        let cost = record.pause - record.phases[Phase::Check as usize] + faults as u64 * FAULT_NS;
        (self.tagged, self.collections) = (record.young > 0, self.collections + 1);
        if record.kind == Kind::Major && self.armed {
            (self.armed, self.untyped, self.credit_ns) = (false, true, record.pause as i64 / 2);
        } else if record.kind == Kind::Major && !self.untyped {
            self.until_trial = self.until_trial.saturating_sub(1);
            // While the heap only grows, a minor collection would free nothing either.
            let frees = record.before.saturating_sub(record.after) > sizing.headroom() / 2;
            let worthwhile =
                record.pause >= WORTH_TRYING_NS && collector.tuning.pause_ns.get() == 0;
            self.armed = self.until_trial == 0 && worthwhile && frees && !self.tagged;
        } else if record.kind == Kind::Minor && self.untyped {
            let freed = record.before.saturating_sub(record.after) as u128;
            // They must win clearly, since protection also splits huge pages.
            let worth =
                freed * u128::from(sizing.major_ns / 4 * 3) / sizing.headroom().max(1) as u128;
            self.credit_ns =
                (self.credit_ns + worth as i64 - cost as i64).min(2 * sizing.major_ns as i64);
            if self.credit_ns < 0 {
                self.last_wait = (self.last_wait * 2).clamp(4, 256);
                (self.untyped, self.until_trial) = (false, self.last_wait);
            }
        }
    }
}
