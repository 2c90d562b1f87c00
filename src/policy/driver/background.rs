//! The threads that mark, sweep and give memory back while the program runs.

use super::Collector;
use crate::collect::gate::Inside;
use crate::collect::phase::Cycle;
use crate::os;
use crate::os::crew::{self, Task};
use crate::os::memory::Region;
use crate::os::sync::{Bell, Counter, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// A pause cuts a slice of marking short.
const SLICE_NS: u64 = 2_000_000;
/// Given back at once, so that a pause never waits long for the gate.
const RELEASE: usize = 2 << 20;

#[derive(Default)]
pub struct Background {
    threads: AtomicUsize,
    refused: AtomicBool,
    bell: Bell,
    /// If not zero, resident memory is to go down to this.
    keep: AtomicUsize,
    /// No more than this is made resident ahead of need.
    pub ceiling: AtomicUsize,
}

impl Background {
    pub fn is_running(&self) -> bool {
        self.threads.get() > 0
    }

    /// With one worker, or where the system refuses, the program's threads do all the work.
    pub fn start(&self, collector: &'static Collector) {
        let wanted = (collector.workers() + 2) / 4;
        while self.threads.get() < wanted && !self.refused.get() {
            self.threads.add(1);
            if !crew::spawn(collector) {
                self.threads.sub(1);
                return self.refused.set(!crew::is_dismissed());
            }
        }
    }

    /// A forked child has none of the threads.
    pub fn forget(&self) {
        self.threads.set(0);
    }
}

impl Collector {
    /// Follows every closing of the gate.
    pub(super) fn reopen_gate(&self) {
        self.runtime.marking.gate.open();
        if self.background.is_running() {
            self.background.bell.ring();
        }
    }

    pub(super) fn release_soon(&self, keep: usize) {
        if !self.background.is_running() {
            return self.heap().pool.release_down_to(keep);
        }
        self.background.keep.set(keep);
        self.background.bell.ring();
    }

    /// The first touch of a huge page can take longer than a pause should, so it is made here, ahead
    /// of need. Sweeping comes first, since it frees memory that has been touched already.
    fn next_untouched(&self) -> Option<[Region; 3]> {
        let pool = &self.heap().pool;
        let wanted = pool.resident() + RELEASE <= self.background.ceiling.get()
            && !matches!(self.runtime.marking.cycle.get(), Cycle::Sweeping { left: 1.., .. });
        let ahead = 2 * self.counters.nursery.get() as usize + RELEASE + pool.used() / 32;
        wanted.then(|| pool.next_untouched(ahead)).flatten()
    }

    /// One short piece of work. False if there is none.
    fn work_in_background(&self, inside: &Inside) -> bool {
        let (background, pool) = (&self.background, &self.heap().pool);
        if let Cycle::Marking { exhausted, .. } = self.runtime.marking.cycle.get() {
            if !exhausted {
                self.runtime.mark_until(inside, os::now() + SLICE_NS, true);
            }
            return !exhausted;
        }
        if self.runtime.sweep_slice() {
            return true;
        }
        let (keep, before) = (background.keep.get(), pool.resident());
        if keep > 0 {
            pool.release_down_to(keep.max(before.saturating_sub(RELEASE)));
            if pool.resident() >= before {
                background.keep.set(0);
            }
        }
        keep > 0
    }
}

impl Task for Collector {
    const NAME: &'static std::ffi::CStr = c"pinfold marker";
    const STACK: usize = 256 << 10;

    fn bell(&'static self) -> &'static Bell {
        &self.background.bell
    }

    fn run(&'static self) {
        let _unwatched = os::tsan::Unwatched::begin();
        crew::serve(self.bell(), || {
            while !crew::is_dismissed()
                && let Some(inside) = self.runtime.marking.gate.try_enter()
            {
                // Outside the gate, so that no pause waits for it.
                if let Some(regions) = self.next_untouched() {
                    drop(inside);
                    regions.into_iter().for_each(Region::populate);
                } else if !self.work_in_background(&inside) {
                    break;
                }
            }
        });
        self.background.threads.sub(1);
    }
}
