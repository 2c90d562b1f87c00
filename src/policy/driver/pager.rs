//! The thread that takes the first touches of a growing heap, on a core that would be idle.
//!
//! The kernel zeroes each new huge page, which is up to a tenth of a short program's time. So when
//! the program begins one, this thread touches the next, as long as the policy expects the heap to
//! reach it. That is all that an idle core does without a pause goal: marking there costs the program
//! more in write faults than it saves, and a sweep is too short to be worth handing over.

use super::{Collector, Turn};
use crate::os::crew::{self, Task};
use crate::os::limits;
use crate::os::memory::{HUGE_PAGE, Region};
use crate::os::meta;
use crate::os::sync::{Bell, Relaxed};
use crate::policy::units::{Bytes, mib};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// A smaller heap has too few huge pages to make up for starting a thread.
const WORTH_A_THREAD: Bytes = mib(8);
/// It is woken no more after finding every processor busy this many times in a row.
const PATIENCE: usize = 8;

#[derive(Default)]
pub struct Pager {
    task: OnceLock<&'static Touching>,
    is_running: AtomicBool,
    /// Processors are rationed or busy, or the system has refused the thread.
    has_given_up: AtomicBool,
    busy: AtomicUsize,
}

struct Touching(&'static Collector);

impl Pager {
    /// A forked child does not have the thread.
    pub fn forget(&self) {
        self.is_running.set(false);
    }
}

impl Turn {
    /// Starts it once the heap is expected to grow, where it may stay between collections.
    pub(super) fn recruit_pager(&self) {
        let (collector, pager) = (self.collector, &self.collector.pager);
        let ceiling = collector.background.ceiling.get();
        let is_wanted = !pager.is_running.get()
            && !pager.has_given_up.get()
            && Bytes(ceiling) >= WORTH_A_THREAD
            && collector.heap().pool.resident() + 2 * HUGE_PAGE <= ceiling
            && !collector.background.is_running()
            && collector.workers() > 1
            && self.helpers_may_stay();
        if is_wanted {
            let task = pager.task.get_or_init(|| meta::leak(Touching(collector)));
            pager.is_running.set(true);
            if limits::processor_quota().is_some() || !crew::spawn(*task) {
                pager.is_running.set(false);
                pager.has_given_up.set(!crew::is_dismissed());
            }
        }
    }
}

impl Touching {
    fn touch_ahead(&self) {
        let (collector, pager, pool) = (self.0, &self.0.pager, &self.0.heap().pool);
        if !limits::has_processor_to_spare() {
            pager.busy.set(pager.busy.get() + 1);
            pager.has_given_up.set(pager.busy.get() >= PATIENCE);
            return pool.is_watched.set(!pager.has_given_up.get());
        }
        pager.busy.set(0);
        // The gate keeps a `fork` from finding the pool locked. No pause waits for the touch.
        let next = || {
            let _inside = collector.runtime.marking.gate.try_enter()?;
            let is_expected = pool.resident() + 2 * HUGE_PAGE <= collector.background.ceiling.get();
            is_expected.then(|| pool.next_untouched(HUGE_PAGE + HUGE_PAGE / 2))?
        };
        while let Some(regions) = next().filter(|_| !crew::is_dismissed()) {
            regions.into_iter().for_each(Region::populate);
        }
    }
}

impl Task for Touching {
    const NAME: &'static std::ffi::CStr = c"pinfold pager";
    const STACK: usize = 128 << 10;

    fn bell(&'static self) -> &'static Bell {
        &self.0.heap().pool.grown
    }

    fn run(&'static self) {
        let _unwatched = crate::os::tsan::Unwatched::begin();
        let pool = &self.0.heap().pool;
        pool.is_watched.set(true);
        crew::serve(self.bell(), || self.touch_ahead());
        pool.is_watched.set(false);
        self.0.pager.is_running.set(false);
    }
}
