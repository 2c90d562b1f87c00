//! Taking the first touches of a growing heap, on a core that would be idle.
//!
//! The kernel zeroes each new huge page, which is up to a tenth of a short program's time. So when
//! the program begins one, a helper touches the next, as long as the policy expects the heap to
//! reach it. That is all that an idle core does without a pause goal: marking there costs the program
//! more in write faults than it saves, and a sweep is too short to be worth handing over.

use super::{Collector, Turn};
use crate::collect::gang::Chore;
use crate::os::memory::{HUGE_PAGE, Region};
use crate::os::sync::{Ordering, Relaxed};
use crate::os::{self, crew, limits};
use crate::policy::units::{Nanos, micros};

/// Asking how busy the machine is takes a thousandth of this.
const BETWEEN_LOOKS: Nanos = micros(20_000);

#[derive(Default)]
pub struct Pager {
    is_rationed: Option<bool>,
    next_look: Nanos,
}

impl Turn {
    /// Decides whether growth wakes a helper. A helper cannot ask the kernel itself, since the file
    /// that it opened would take a descriptor from under the running program (GUEST).
    pub(super) fn look_for_idle_processor(&mut self) {
        let (collector, pager) = (self.collector, &mut self.control.pager);
        let (gang, now) = (&collector.runtime.gang, Nanos(os::now()));
        if gang.workers() > 1 && now >= pager.next_look {
            pager.next_look = now + BETWEEN_LOOKS;
            let is_idle =
                !*pager.is_rationed.get_or_insert_with(|| limits::processor_quota().is_some())
                    && limits::has_idle_processor();
            *collector.heap().pool.watcher.lock() = is_idle.then(|| gang.assign(collector));
        }
    }
}

impl Chore for Collector {
    fn attend(&self) {
        let pool = &self.heap().pool;
        // The gate keeps a `fork` from finding the pool locked. No pause waits for the touch.
        let next = || {
            let _inside = self.runtime.marking.gate.try_enter()?;
            let is_expected = pool.resident() + 2 * HUGE_PAGE <= self.background.ceiling.get();
            is_expected.then(|| pool.next_untouched(HUGE_PAGE + HUGE_PAGE / 2))?
        };
        // Under a pause goal the marker does it.
        let is_wanted =
            pool.has_grown.swap(false, Ordering::Relaxed) && !self.background.is_running();
        while is_wanted
            && !crew::is_dismissed()
            && let Some(regions) = next()
        {
            regions.into_iter().for_each(Region::populate);
        }
    }
}
