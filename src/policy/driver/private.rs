//! Running a thread's private collections, on the terms that the policy gives it.

use super::Collector;
use crate::collect::private::{PrivateRecord, collect};
use crate::collect::record;
use crate::mutator::private::Nursery;
use crate::mutator::thread::{Critical, Halt, Me};
use crate::os::cpu::OwnFloats;
use crate::os::print::say;
use crate::os::sync::Counter;
use crate::os::{self, cpu};
use crate::policy::facts::BLOCK;
use crate::policy::model::private::{self, Collected, Terms};
use crate::policy::stress;
use crate::policy::units::Bytes;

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

    fn largest_private(&self) -> Bytes {
        let (limit, threads) = (Bytes(self.heap().pool.limit()), self.world().thread_count());
        let largest = OwnFloats::during(|| private::largest(limit, threads, self.pause_goal()));
        if self.settings.stress { largest.min(stress::PRIVATE_NURSERY) } else { largest }
    }

    /// A nursery counts in blocks.
    pub(super) fn revise(&self, nursery: &mut Nursery, change: impl FnOnce(Terms) -> Terms) {
        let (capacity, last_exile) = (BLOCK * nursery.capacity, BLOCK * nursery.last_exile);
        let terms =
            OwnFloats::during(|| change(Terms { capacity, exile: Bytes::ZERO, last_exile }));
        let terms = if self.settings.stress { stress::shorten_exile(terms) } else { terms };
        [nursery.capacity, nursery.exile, nursery.last_exile] =
            [terms.capacity, terms.exile, terms.last_exile].map(|bytes| bytes.0 / BLOCK.0);
    }

    pub(super) fn resume_private_nursery(&'static self, me: Me) {
        cpu::with_registers_spilled(|sp| {
            let mut critical = me.enter();
            if critical.own.nursery.active {
                return;
            }
            self.revise(&mut critical.own.nursery, |terms| terms.resumed(self.largest_private()));
            match critical.world.frames(critical.thread, critical.own, sp) {
                Some(frames) => critical.activate_nursery(frames),
                None => self.revise(&mut critical.own.nursery, Terms::exiled),
            }
        });
        self.poll(me, 0);
    }

    pub(super) fn collect_privately(&'static self, me: Me) {
        if !self.may_collect() {
            return;
        }
        if self.settings.check {
            self.take_turn(me, None, |turn| turn.inspect(|pause| pause.check_program()));
        } else if os::locals::needs_survey() {
            self.take_turn(me, None, |turn| turn.inspect(|_| ()));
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
                let did = known
                    .then(|| collect(&mut critical, halt, &self.runtime.identities))
                    .flatten()
                    .map(|it| self.count(&critical, it));
                let largest = self.largest_private();
                let next =
                    |terms: Terms| did.map_or(terms.exiled(), |did| terms.after(did, largest));
                self.revise(&mut critical.own.nursery, next);
                if critical.own.nursery.exile > 0 {
                    critical.own.share_nursery(critical.world);
                }
            })
        });
        os::stale::wipe_deep(false);
        os::stale::wipe_deep(false);
        self.poll(me, 0);
    }

    fn count(&self, critical: &Critical, outcome: PrivateRecord) -> Collected {
        let PrivateRecord { allocated, survived, copied, published, pins, roots } = outcome;
        if self.settings.log {
            let [allocated, survived, copied] =
                [allocated, survived, copied].map(record::LoggedSize);
            let tid = critical.thread.tid();
            say!(
                "private, thread {tid}: {allocated} -> {survived}, copied {copied}, pinned {pins}"
            );
        }
        self.counters.private.add(1);
        self.counters.copied.add(copied as u64);
        self.counters.pins.add(pins as u64);
        self.heap().usage.allocated.add(allocated);
        let [allocated, survived, published, roots] =
            [allocated, survived, published, roots].map(Bytes);
        Collected { allocated, survived, published, roots }
    }

    /// Makes all objects of another thread's nursery shared, because a fiber that may hold some has
    /// come to the calling thread.
    #[cold]
    pub fn share_nursery_of(&'static self, me: Me, owner: u32) {
        self.take_turn(me, None, |turn| {
            turn.inspect(|pause| {
                for parked in pause.stopped.threads().filter(|parked| parked.thread.id() == owner) {
                    parked.own.share_nursery(self.world());
                    self.revise(&mut parked.own.nursery, Terms::exiled);
                }
            })
        });
    }
}
