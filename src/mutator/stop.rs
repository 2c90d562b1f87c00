//! Stopping the world.
//!
//! The stopper makes `stops` odd and signals every other known thread that is not in a blocking
//! region. The handler notes where the thread's registers and frames lie, answers, and sleeps until
//! `stops` changes. A thread in a critical section signals itself when it leaves.
//! The orderings are those of the hand-over STOP.

use super::registry::{Entry, Registry};
use super::thread::{Halt, Me, Own, Thread};
use super::{World, fork};
use crate::os::loader::Loader;
use crate::os::local::Local;
use crate::os::locals::{self, Locals, NEWEST_FRAMES};
use crate::os::print::say;
use crate::os::signal::{self, Delivery, Masked};
use crate::os::sync::{self, Guard, Relaxed};
use crate::os::{self, Addr, Words, cpu, memory, stale};
use std::sync::atomic::Ordering::{self, Acquire, Release, SeqCst};
use std::time::Duration;

const POLL: Duration = Duration::from_micros(500);
/// A thread that has not answered after this long may be dead.
const SUSPECT_AFTER_NS: u64 = 1_000_000;
/// A thread with all signals blocked may be waiting for a lock that a stopped thread holds, so all
/// are let go, and asked again, if one does not answer in time. That is likely of a thread that is
/// exiting, and of any other only after a longer wait than a busy machine would explain.
const PATIENCE_WITH_EXITING_NS: u64 = 2_000_000;
const PATIENCE_NS: u64 = 250_000_000;
const COMPLAIN_AFTER_NS: u64 = 2_000_000_000;

extern "C" fn on_signal(_: i32, info: *mut libc::siginfo_t, context: *mut libc::c_void) {
    // SAFETY: these are this handler's own arguments.
    let delivery = unsafe { Delivery::new(info, context) };
    stale::on_wiped_stack(move || answer(delivery));
}

fn answer(delivery: Delivery) {
    let ours = os::keeping_errno(|| {
        let was_asked = Me::get().is_some_and(|me| me.asked.swap(false, Ordering::Relaxed));
        let ours = delivery.is_ours(was_asked);
        // The program's own signal may have taken the place of ours.
        match Me::get() {
            Some(me) if me.is_busy() => me.stop_pending.set(true),
            Some(me) => me.park(Some(delivery)),
            None => {}
        }
        fork::answer_knock(delivery);
        ours
    });
    delivery.pass_on(ours);
}

pub(super) fn claim_signal() {
    signal::sharing::claim(on_signal);
}

impl Thread {
    /// Where it stands, if it has parked for `stop`.
    pub(super) fn parked_at(&self, stop: u32) -> Option<Halt> {
        // SAFETY: written before `parked` was set, and not again during this stop.
        (self.parked.load(Acquire) == stop).then(|| unsafe { *self.halt.get() })
    }

    /// Sends it the stop signal, or leaves word that the stopper must try again.
    pub(super) fn ask_to_stop(&self) {
        self.asked.set(true);
        if !signal::send_stop(self.tid()) {
            self.unasked.set(true);
        }
    }
}

impl Me {
    /// Waits out the stop that is under way, if there is one.
    pub(super) fn park(self, delivery: Option<Delivery>) {
        let (world, stop) = (self.world, self.world.stop_count());
        if stop.is_multiple_of(2) || self.parked.get() == stop {
            return;
        }
        self.keys.note();
        delivery.inspect(|delivery| delivery.wipe_gaps());
        cpu::with_registers_spilled(|sp| {
            let halt = delivery.map_or_else(|| Halt::here(sp), |it| Halt::in_handler(sp, it));
            // SAFETY: no one reads it until `parked` is set.
            unsafe { *self.halt.get() = halt };
            self.parked.store(stop, Release);
            world.answers.ring();
            while world.stops.load(Acquire) == stop {
                sync::wait(&world.stops, stop, None);
            }
        });
    }

    /// Takes part in a stop without the signal, which the thread may have blocked.
    pub(super) fn stop_if_asked(self, delivery: Option<Delivery>) {
        if self.world.is_stopping() && !self.is_busy() {
            let _masked = Masked::all();
            os::keeping_errno(|| self.park(delivery));
        }
    }

    /// Runs `work`, which does not wait. A stop that arrives meanwhile is not taken at its end, but
    /// when the stopper asks again; so the caller very likely gets a little further first.
    pub fn declining_stops(self, work: impl FnOnce()) {
        self.begin_busy();
        work();
        self.end_busy();
        if self.stop_pending.get() && self.stop_pending.swap(false, Ordering::Relaxed) {
            self.unasked.set(true);
        }
    }
}

/// Proof that every other known thread is stopped. They run again when it is dropped.
pub struct Stopped<'w> {
    pub world: &'w World,
    registry: Guard<'w, Registry>,
    /// The stopper, if it is known.
    me: Option<Me>,
}

/// One thread of a stopped world.
pub struct Parked<'a> {
    pub thread: &'static Thread,
    pub halt: Halt,
    pub own: &'a mut Own,
    pub local: &'a Local,
    /// It is the stopper, so it is known not to be in an inline path (KEPT-BUFFER).
    pub is_stopper: bool,
}

/// The stopper's attempts so far.
struct Attempts {
    began: u64,
    failed: u32,
    complained: bool,
}

impl World {
    /// `me` is not in a critical section, and has saved its registers above `sp`.
    pub fn stop(&self, me: Me, sp: Addr) -> Stopped<'_> {
        self.stop_as(Some(me), sp)
    }

    /// Only for the hand-over. The calling thread need not be known.
    pub(super) fn stop_for_a_moment(&self) {
        cpu::with_registers_spilled(|sp| drop(self.stop_as(Me::get(), sp)));
    }

    fn stop_as(&self, me: Option<Me>, sp: Addr) -> Stopped<'_> {
        let mut stopped = Stopped { world: self, registry: self.registry.lock(), me };
        let mut attempts = Attempts { began: os::now(), failed: 0, complained: false };
        while !stopped.try_stop(Halt::here(sp), &mut attempts) {
            stopped.resume();
            sync::sleep(POLL);
            attempts.failed += 1;
        }
        stopped
    }

    /// Returns the number of the stop, for which `stopper` counts as parked.
    pub(super) fn begin_stop(&self, stopper: Option<&Thread>) -> u32 {
        let stop = self.stops.get().wrapping_add(1);
        stopper.inspect(|stopper| stopper.parked.set(stop));
        self.stops.store(stop, SeqCst);
        stop
    }

    pub(super) fn end_stop(&self) {
        self.stops.fetch_add(1, Release);
    }

    /// Differs after any stop from what it was before.
    pub fn stop_count(&self) -> u32 {
        self.stops.get()
    }

    /// Whether a stop has begun and not ended.
    pub(super) fn is_stopping(&self) -> bool {
        self.stops.load(SeqCst) % 2 == 1
    }
}

impl Stopped<'_> {
    fn try_stop(&mut self, here: Halt, attempts: &mut Attempts) -> bool {
        let (world, me) = (self.world, self.me.map(Me::thread));
        self.registry.reap(world);
        let stop = world.begin_stop(me);
        let mut claimed = false;
        for entry in self.registry.entries.iter_mut() {
            let is_me = is_same(me, entry.thread);
            entry.halt = if is_me { here } else { entry.thread.blocked_at().unwrap_or_default() };
            if entry.halt.sp.is_null() {
                if !std::mem::replace(&mut claimed, true) {
                    claim_signal();
                }
                entry.thread.ask_to_stop();
            }
        }
        let waiting = self.registry.entries.iter_mut().filter(|entry| entry.halt.sp.is_null());
        if !waiting.into_iter().all(|entry| await_answer(entry, stop, attempts)) {
            return false;
        }
        // Those that gave no answer have died.
        self.registry.remove(world, |entry| entry.halt.sp.is_null());
        true
    }

    /// Comes before any thread-local is read.
    pub fn review_locals(&mut self, loader: &Loader) {
        self.me.inspect(|me| me.keys.note());
        locals::survey(loader);
        for Entry { thread, halt, table } in self.registry.entries.iter_mut() {
            // SAFETY: the thread is outside any critical section, and so stays.
            let frames = || newest_frames(thread, unsafe { &*thread.own.get() }, *halt);
            // SAFETY: the thread is stopped, and the entry is its own.
            unsafe { Locals::of(thread.pointer()).review(table, frames) };
        }
    }

    fn resume(&mut self) {
        locals::forget_doubts();
        self.world.end_stop();
        if self.registry.entries.len() > 1 {
            sync::wake(&self.world.stops, usize::MAX);
        }
    }

    /// With those that have ended.
    pub fn threads_so_far(&self) -> u32 {
        self.registry.last_id
    }

    pub fn threads(&mut self) -> impl Iterator<Item = Parked<'_>> {
        let me = self.me.map(Me::thread);
        self.registry.entries.iter().map(move |&Entry { thread, halt, .. }| {
            // SAFETY: the thread is alive and outside any critical section, and `self` is
            // borrowed for as long as the references live.
            let (own, local) = unsafe { (&mut *thread.own.get(), Local::of(thread.pointer())) };
            Parked { thread, halt, own, local, is_stopper: is_same(me, thread) }
        })
    }
}

impl Drop for Stopped<'_> {
    fn drop(&mut self) {
        self.resume();
    }
}

fn is_same(stopper: Option<&Thread>, thread: &Thread) -> bool {
    stopper.is_some_and(|stopper| std::ptr::eq(stopper, thread))
}

/// A halted thread's registers, and the end of its stack that it was working in.
fn newest_frames(thread: &Thread, own: &Own, halt: Halt) -> [Words; 3] {
    let sp = halt.sp;
    let known = halt.alternate_top.or_else(|| thread.world.frames(thread, own, sp).map(Words::end));
    let top = known.unwrap_or_else(|| {
        let page = sp.align_down(memory::page_size());
        page + memory::longest(NEWEST_FRAMES, |size| memory::is_readable(page, page + size))
    });
    // SAFETY: a stack is mapped from its pointer to its top.
    [unsafe { Words::between(sp, top.min(sp + NEWEST_FRAMES)) }, halt.aside[0], halt.aside[1]]
}

/// Waits until the thread has parked or died. False if that takes too long.
fn await_answer(entry: &mut Entry, stop: u32, attempts: &mut Attempts) -> bool {
    let (thread, began) = (entry.thread, os::now());
    loop {
        let answers = thread.world.answers.rings();
        if let Some(halt) = thread.parked_at(stop) {
            entry.halt = halt;
            return true;
        }
        let (now, pulse) = (os::now(), &thread.pulse);
        if pulse.has_stopped() || now - began > SUSPECT_AFTER_NS && pulse.kernel_says_dead() {
            return true;
        }
        if thread.exiting.get() && pulse.was_recycled(Addr::of(thread)) {
            return true;
        }
        if now - attempts.began > COMPLAIN_AFTER_NS
            && now - began > PATIENCE_NS
            && !std::mem::replace(&mut attempts.complained, true)
        {
            let (tid, signal) = (thread.tid(), signal::stop_signal());
            say!("thread {tid} does not stop for a collection: it must not block signal {signal}");
        }
        let patience = if thread.exiting.get() { PATIENCE_WITH_EXITING_NS } else { PATIENCE_NS };
        if now - began > patience << attempts.failed.min(16) {
            return false;
        }
        if thread.unasked.swap(false, Ordering::Relaxed) {
            thread.ask_to_stop();
        }
        thread.world.answers.wait_within(answers, POLL);
    }
}
