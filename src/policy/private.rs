//! How large a private nursery is, and when a thread is better off without one.
//!
//! It grows while its collections find much to do. A thread that publishes much, or most of whose
//! objects survive, would copy them once more for nothing; it allocates in the shared nursery for a
//! while, and for twice as long each time that its own fails again.

use super::Collector;
use crate::collect::private::{Outcome, collect};
use crate::collect::record::Bytes;
use crate::heap::BLOCK;
use crate::mutator::private::Nursery;
use crate::mutator::thread::{Critical, Halt, Me};
use crate::os::print::say;
use crate::os::sync::{Counter, Relaxed};
use crate::os::{self, cpu};

/// In blocks.
const LEAST: usize = (512 << 10) / BLOCK;
const MOST: usize = (4 << 20) / BLOCK;
const FIRST_EXILE: usize = (16 << 20) / BLOCK;
const LONGEST_EXILE: usize = (1 << 30) / BLOCK;

fn exile(nursery: &mut Nursery) {
    nursery.last_exile = (nursery.last_exile * 2).clamp(FIRST_EXILE, LONGEST_EXILE);
    nursery.exile = nursery.last_exile;
}

impl Collector {
    /// Turns the calling thread's private nursery on or off.
    pub fn set_private_nursery(&'static self, me: Me, wanted: bool) {
        let critical = me.enter();
        (critical.own.nursery.wanted, critical.own.nursery.exile) = (wanted, 0);
        if !wanted {
            return critical.own.share_nursery(critical.world);
        }
        drop(critical);
        self.resume_private_nursery(me);
    }

    /// In blocks. A tight heap is shared out among the threads, and a pause goal bounds it too.
    fn most_private(&self) -> usize {
        let by_limit = self.heap().pool.limit() / BLOCK / 8 / self.world().thread_count();
        let by_goal = Some(self.tuning.pause_ns.get() as usize / 4 / BLOCK)
            .filter(|_| self.tuning.pause_ns.get() > 0);
        let most = if self.settings.stress { 2 } else { MOST };
        most.min(by_limit).min(by_goal.unwrap_or(MOST)).max(1)
    }

    pub(super) fn resume_private_nursery(&'static self, me: Me) {
        cpu::with_registers_spilled(|sp| {
            let mut critical = me.enter();
            if critical.own.nursery.active {
                return;
            }
            critical.own.nursery.capacity = LEAST.min(self.most_private());
            match critical.world.frames(critical.thread, critical.own, sp) {
                Some(frames) => critical.activate_nursery(frames),
                None => exile(&mut critical.own.nursery),
            }
        });
        self.poll(me, 0);
    }

    pub(super) fn collect_privately(&'static self, me: Me) {
        if self.tuning.disabled.get() > 0 {
            return;
        }
        if self.settings.check {
            self.take_turn(me, None, |turn| turn.inspect(|pause| pause.check_program()));
        }
        os::keeping_errno(|| {
            cpu::with_registers_spilled(|sp| {
                let (mut critical, halt) = (me.enter(), Halt::here(sp));
                if !critical.own.nursery.active {
                    return;
                }
                // On a stack whose bounds it does not know, the thread cannot find its own roots.
                let known = halt.alternate_top.is_none()
                    && critical.world.frames(&me, critical.own, sp).is_some();
                let outcome = known.then(|| collect(&mut critical, halt));
                if !outcome.is_some_and(|outcome| self.adapt(&mut critical, outcome)) {
                    critical.own.share_nursery(critical.world);
                    exile(&mut critical.own.nursery);
                    if self.settings.stress {
                        critical.own.nursery.exile = 4;
                    }
                }
            })
        });
        os::stale::wipe_deep(false);
        self.poll(me, 0);
    }

    /// Says whether the nursery is worth keeping.
    fn adapt(&self, critical: &mut Critical, outcome: Outcome) -> bool {
        let Outcome { allocated, survived, copied, published, pins, roots } = outcome;
        if self.settings.log {
            let [allocated, survived, copied] = [allocated, survived, copied].map(Bytes);
            let tid = critical.thread.tid();
            say!(
                "private, thread {tid}: {allocated} -> {survived}, copied {copied}, pinned {pins}"
            );
        }
        self.counters.private.add(1);
        self.counters.copied.add(copied as u64);
        self.counters.pins.add(pins as u64);
        self.heap().usage.allocated.add(allocated);
        let (nursery, cost, most) =
            (&mut critical.own.nursery, survived + roots / 16, self.most_private());
        // Publishing a byte costs ten times what allocating it does, in a nursery of any size.
        let hopeless = published > allocated / 32
            || survived > allocated / 2
            || survived > allocated / 8 && nursery.capacity >= most;
        if cost > allocated / 32 {
            nursery.capacity *= 2;
        } else if cost < allocated / 256 {
            nursery.last_exile /= 2;
        }
        nursery.capacity = nursery.capacity.min(most);
        !hopeless
    }

    /// Makes all objects of another thread's nursery shared, because a fiber that may hold some has
    /// come to the calling thread.
    #[cold]
    pub fn share_nursery_of(&'static self, me: Me, owner: u32) {
        self.take_turn(me, None, |turn| {
            turn.inspect(|pause| {
                for parked in pause.stopped.threads().filter(|parked| parked.thread.id() == owner) {
                    parked.own.share_nursery(self.world());
                    exile(&mut parked.own.nursery);
                }
            })
        });
    }
}
