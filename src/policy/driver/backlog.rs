//! Waiting for the finalizer thread, so that a program which outruns it is slowed and not failed.
//!
//! A finalizer may want a lock that the waiting thread holds. So a wait ends when none has been
//! taken up for a while, and there is then no other for several times as long. The patience grows
//! meanwhile, in case the finalizers are only slow.

use super::Collector;
use crate::collect::finalizers::Queue;
use crate::mutator::Need;
use crate::mutator::thread::Me;
use crate::os::sync::{self, Relaxed};
use crate::os::{self};
use crate::policy::units::{Nanos, micros};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

const LEAST_PATIENCE: Nanos = micros(20_000);
const MOST_PATIENCE: Nanos = micros(160_000);
/// So fruitless waits take little of the time. None follows the first, which may only mean that the
/// thread had no processor.
const RESPITE: usize = 16;
const NAP: Duration = Duration::from_micros(100);

#[derive(Default)]
pub struct Backlog {
    patience_ns: AtomicU64,
    no_wait_until: AtomicU64,
}

impl Collector {
    /// How many finalizers wait for the library's thread, and how many of any queue have begun. For a
    /// thread that has the `need` of room in its region, one of that region waits until it has ended.
    fn backlog(&self, me: Me, need: Need) -> (usize, u64) {
        let critical = me.enter();
        let finalizers = self.runtime.finalizers.lock();
        let is_running =
            need == Need::Region && finalizers.is_in_hand(critical.own.region, me.id());
        (finalizers.count_due(Queue::Thread) + usize::from(is_running), finalizers.begun)
    }

    pub(super) fn finalizers_begun(&self, me: Me) -> u64 {
        self.backlog(me, Need::Budget).1
    }

    /// Follows the setting of a finalizer that the library's thread will run.
    pub fn keep_pace_with_finalizers(&'static self, me: Me) {
        self.poll(me, 0);
        let most = self.world().budget.due_finalizers.get();
        if self.backlog(me, Need::Budget).0 > most && os::now() >= self.backlog.no_wait_until.get()
        {
            self.await_finalizers(me, Need::Budget, most, LEAST_PATIENCE);
        }
    }

    /// For an allocation that would fail otherwise. Says whether there were some, and all have run.
    pub(super) fn await_all_finalizers(&self, me: Me, need: Need) -> bool {
        let were_due = self.backlog(me, need).0 > 0;
        self.await_finalizers(me, need, 0, MOST_PATIENCE);
        were_due && self.backlog(me, need).0 == 0
    }

    /// Until no more than `most` are due.
    #[cold]
    fn await_finalizers(&self, me: Me, need: Need, most: usize, least_patience: Nanos) {
        let patience = Nanos(self.backlog.patience_ns.get()).max(least_patience);
        let (mut since, mut seen) = (Nanos(os::now()), u64::MAX);
        while !me.finalizing.get()
            && let (due, begun) = self.backlog(me, need)
            && due > most
        {
            let now = Nanos(os::now());
            if std::mem::replace(&mut seen, begun) != begun {
                since = now;
            } else if now - since >= patience {
                self.backlog.patience_ns.set((patience * 2).min(MOST_PATIENCE).0);
                return self
                    .backlog
                    .no_wait_until
                    .set((now + (patience - LEAST_PATIENCE) * RESPITE).0);
            }
            os::keeping_errno(|| sync::wait(&AtomicU32::new(0), 0, Some(NAP)));
        }
    }
}
