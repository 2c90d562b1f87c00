//! Draining the stack with helpers, once there is enough on it to be worth waking them.

use super::gang::Gang;
use super::item::Item;
use super::record::WORKERS_SHOWN;
use super::tracer::{Alone, Harvest, Together, Tracer};
use super::work::{SHELF, Work};
use crate::os::sync::Mutex;
use crate::os::{self};

/// Words that one thread scans before it wakes helpers. Waking takes about as long, and the
/// atomic claims that they need cost every worker a share of its speed.
const ALONE: usize = 48 << 10;

impl Tracer {
    /// Drains the stack, with helpers if there is enough on it. What is left at `deadline` is
    /// deferred. The helpers' work is added to `shares`.
    pub fn drain_with(
        &mut self,
        gang: &Gang,
        deadline: Option<u64>,
        shares: &mut [usize; WORKERS_SHOWN],
    ) {
        self.drain_stack(gang, deadline, shares);
        if self.has_lost_work() && self.out.deferred.is_empty() {
            self.make_up_for_losses();
        }
    }

    fn drain_stack(
        &mut self,
        gang: &Gang,
        deadline: Option<u64>,
        shares: &mut [usize; WORKERS_SHOWN],
    ) {
        let mut patience = self.work + ALONE.max(self.rules.alone_for);
        while !self.stack.is_empty() {
            self.run::<Alone>();
            self.give_up_at(deadline);
            // A linked list has nothing to share.
            if self.work >= patience && self.stack.len() > 1 {
                match gang.shelves() {
                    Some(shelves) => {
                        return self.drain_together(gang, &Work::new(shelves), deadline, shares);
                    }
                    None => patience = usize::MAX,
                }
            }
        }
    }

    fn give_up_at(&mut self, deadline: Option<u64>) {
        if deadline.is_some_and(|deadline| os::now() >= deadline) {
            self.out.deferred.append(&mut self.stack);
        }
    }

    fn drain_together(
        &mut self,
        gang: &Gang,
        work: &Work<Item>,
        deadline: Option<u64>,
        shares: &mut [usize; WORKERS_SHOWN],
    ) {
        let (world, rules) = (self.world, self.rules);
        let results = Mutex::new((Harvest::default(), shares));
        let help = |worker: usize| {
            let mut tracer = Tracer::new(world, rules);
            if work.join(worker, |items| tracer.stack.extend_from_slice(items)) {
                tracer.share_and_drain(work, worker, deadline);
                let (share, harvest) = (tracer.work, tracer.finish());
                let mut results = results.lock();
                results.0.append(harvest);
                results.1[worker % WORKERS_SHOWN] += share;
            }
        };
        gang.work(&help, || self.share_and_drain(work, 0, deadline));
        self.out.append(std::mem::take(&mut results.lock().0));
    }

    fn share_and_drain(&mut self, work: &Work<Item>, worker: usize, deadline: Option<u64>) {
        while !self.stack.is_empty()
            || work.refill(worker, |items| self.stack.extend_from_slice(items))
        {
            if self.stack.len() > 1 && work.is_wanted_from(worker) {
                // The oldest items are nearest the roots, and so tend to lead to the most.
                let (len, count) = (self.stack.len(), (self.stack.len() / 2).min(SHELF));
                work.offer(worker, &self.stack[..count]);
                self.stack.copy_within(if len <= 8 * SHELF { count } else { len - count }.., 0);
                self.stack.truncate(len - count);
            }
            self.run::<Together>();
            self.give_up_at(deadline);
        }
    }
}
