//! When the threads that share a pause's work are started, and when they are sent away.

use super::Turn;
use crate::os;
use crate::policy::units::{Bytes, Nanos, mib, micros};

/// A helper that is started for one collection must have this much of it to shorten.
const PAUSE_PER_HELPER: Nanos = micros(500);
/// A heap of this size is likely to need them, even before a collection has.
const LARGE_HEAP: Bytes = mib(16);
/// Collections to go before helpers that the system refused are asked for again.
const AFTER_REFUSAL: usize = 64;

impl Turn {
    /// Whether helpers may stay between collections. A program with one thread must be able to
    /// make calls that need it alone, and only the wrappers can send them away for those.
    fn helpers_may_stay(&self) -> bool {
        os::thread::wrappers_are_in_the_way()
            || self.collector.world().thread_count() > 1
            || self.collector.background.is_running()
    }

    /// Starts helpers once they are wanted, so that a small program never pays for them.
    pub(super) fn recruit(&mut self) {
        let (collector, gang) = (self.collector, &self.collector.runtime.gang);
        let affordable = 1 + self.control.last_pause.share_of(PAUSE_PER_HELPER).0 as usize;
        let workers = || match self.helpers_may_stay() {
            true => collector.workers(),
            false => collector.workers().min(affordable),
        };
        let wanted = gang.is_short_handed()
            || gang.workers() == 1 && Bytes(collector.heap().usage.total()) > LARGE_HEAP;
        self.control.until_recruiting = match self.control.until_recruiting {
            ..=1 if wanted && !gang.grow(workers()) => AFTER_REFUSAL,
            left => left.saturating_sub(1),
        };
    }

    /// Follows a pause.
    pub(super) fn release_helpers(&self) {
        let gang = &self.collector.runtime.gang;
        if gang.workers() > 1 && !self.helpers_may_stay() && os::crew::dismiss() {
            os::crew::recall();
            gang.expect_work();
        }
    }
}
