//! Keeping the collector's state whole across a `fork`, with no signal to any other thread.
//!
//! The forking thread shuts a gate in front of the critical sections, and waits for them to empty.
//! The C library then takes locks of its own, and the holder of one may be waiting at that gate.
//! Which locks those are differs between releases, so none is known here. Instead a thread that has
//! waited a while knocks, with a signal. If that finds the forking thread asleep, the handler
//! opens the gate for a moment, and shuts it again before the `fork` goes on.
//!
//! A section begins with no fence between its store and its look at the gate, so the forking thread
//! has the kernel fence all the others. Where that is refused it stops them, once, to tell them
//! that from then on each must fence for itself.

use super::World;
use super::thread::Me;
use crate::os::signal::{self, Delivery, Masked};
use crate::os::sync::{self, Backoff, Counter, Guard, Mutex, Relaxed};
use crate::os::{self, clib, cpu, stale};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering, compiler_fence, fence};
use std::time::Duration;

/// How long a thread waits before it first knocks, and at most between knocks.
const FIRST_WAIT: Duration = Duration::from_millis(1);
const LONGEST_WAIT: Duration = Duration::from_millis(64);

/// The flags of the gate.
const SHUT: u32 = 1;
const FENCED: u32 = 2;

/// The locks of the layers above, which a `fork` holds too.
pub trait Outer: Sync {
    /// False if that would take longer than `patience`.
    fn hold(&self, patience: Duration) -> bool;
    fn release(&self);
}

#[derive(Default)]
pub struct Fork {
    /// Changed only under the registry's lock.
    gate: AtomicU32,
    /// The forking thread, to which the gate is always open, by its thread pointer.
    forker: AtomicUsize,
    /// Its id in the kernel, while it can answer a knock.
    answers: AtomicU32,
    knocking: AtomicBool,
    /// A thread has waited long for a lock, and so may need the outer ones.
    wants_outer: AtomicBool,
    openings: AtomicU32,
    outer: OnceLock<&'static dyn Outer>,
}

/// The world that is being forked, for the handler of a thread that it may not know.
static FORKING: OnceLock<&'static World> = OnceLock::new();

/// A `fork` that is under way. The forking thread can be knocked for, whatever it had blocked.
pub struct Forking {
    world: &'static World,
    _mask: Masked,
}

#[cold]
#[inline(always)]
fn rarely() {}

fn waits() -> impl Iterator<Item = Duration> {
    std::iter::successors(Some(FIRST_WAIT), |&wait| Some((2 * wait).min(LONGEST_WAIT)))
}

impl Fork {
    /// SECTION: for a thread that has just said that it is in one. Either this is false, or the
    /// forking thread sees what it has said.
    #[inline(always)]
    pub(super) fn is_open(&self) -> bool {
        self.gate.get() == 0 || {
            rarely();
            fence(Ordering::SeqCst);
            !self.is_shut()
        }
    }

    fn is_shut(&self) -> bool {
        self.gate.get() & SHUT != 0
    }

    pub(super) fn shut(&self) {
        self.gate.set(self.gate.get() | SHUT);
        fence(Ordering::SeqCst);
    }

    /// Whether each section begins with a fence.
    pub(super) fn set_fenced(&self, fenced: bool) {
        self.gate.set(if fenced { FENCED } else { 0 });
    }

    pub(super) fn is_by_this_thread(&self) -> bool {
        self.forker.get() == cpu::thread_pointer().0
    }

    /// Returns when the gate has opened.
    pub(super) fn wait_at_gate(&self) {
        for wait in waits().take_while(|_| self.is_shut()) {
            sync::wait(&self.gate, self.gate.get() | SHUT, Some(wait));
            self.knock();
        }
    }

    fn knock(&self) {
        self.knock_with(|tid| {
            super::stop::claim_signal();
            signal::knock::at(tid as i32, on_borrowed_signal);
        });
    }

    /// KNOCK: `send` has returned before [`Fork::end_knocking`] does, or is not called.
    pub(super) fn knock_with(&self, send: impl FnOnce(u32)) {
        if self.answers.get() != 0 && !self.knocking.swap(true, Ordering::Acquire) {
            if let tid @ 1.. = self.answers.get() {
                send(tid);
            }
            self.knocking.swap(false, Ordering::Release);
        }
    }

    pub(super) fn begin_knocking(&self, tid: u32) {
        compiler_fence(Ordering::SeqCst);
        self.answers.set(tid);
    }

    /// A knock that came any later would interrupt the program.
    pub(super) fn end_knocking(&self) {
        self.answers.set(0);
        let mut backoff = Backoff::default();
        while self.knocking.fetch_or(false, Ordering::AcqRel) {
            backoff.pause();
        }
    }
}

impl World {
    /// Takes a lock that a collection or a `fork` may be holding, and that may in turn be waiting
    /// for the calling thread: to stop, though it has blocked the signal, or to let go of a lock.
    #[inline]
    pub fn wait_for<'m, T>(&self, mutex: &'m Mutex<T>) -> Guard<'m, T> {
        mutex.try_lock().unwrap_or_else(|| self.wait_until(None, |wait| mutex.lock_within(wait)))
    }

    /// The thread is in the handler of `delivery`, if there is one.
    #[cold]
    fn wait_until<T>(
        &self,
        delivery: Option<Delivery>,
        mut attempt: impl FnMut(Duration) -> Option<T>,
    ) -> T {
        let found = waits().find_map(|wait| {
            attempt(wait).or_else(|| {
                Me::get().inspect(|me| me.stop_if_asked(delivery));
                if wait == LONGEST_WAIT {
                    self.fork.wants_outer.set(true);
                }
                self.fork.knock();
                None
            })
        });
        found.expect("the waits have no end")
    }

    /// Comes last before a `fork`. The calling thread need not be known.
    pub fn begin_fork(&'static self, outer: &'static dyn Outer) -> Forking {
        FORKING.get_or_init(|| self);
        self.fork.outer.get_or_init(|| outer);
        clib::before_fork();
        let mask = Masked::not_a_knock();
        self.hold_outer(None);
        self.fork.openings.set(0);
        self.shut_gate();
        Forking { world: self, _mask: mask }
    }

    fn outer(&self) -> &'static dyn Outer {
        *self.fork.outer.get().expect("a fork has begun")
    }

    fn hold_outer(&self, delivery: Option<Delivery>) {
        self.wait_until(delivery, |wait| self.outer().hold(wait).then_some(()));
        self.fork.wants_outer.set(false);
    }

    /// Leaves the registry locked, and no other thread in a critical section.
    fn shut_gate(&self) {
        let (registry, me) = (self.registry.lock(), cpu::thread_pointer());
        let others = || registry.entries.iter().map(|it| it.thread).filter(|it| it.pointer() != me);
        self.fork.forker.set(me.0);
        self.fork.shut();
        let is_fenced = self.fork.gate.get() & FENCED != 0;
        if !is_fenced && others().next().is_some() && !os::fence::on_every_thread() {
            self.fork.set_fenced(true);
            drop(registry);
            // STOP: whoever has been through one sees the flag.
            self.stop_for_a_moment();
            return self.shut_gate();
        }
        for thread in others() {
            let mut backoff = Backoff::default();
            while !thread.has_left_section() && !thread.pulse.has_stopped() {
                backoff.pause();
            }
        }
        std::mem::forget(registry);
        self.fork.begin_knocking(os::thread::id() as u32);
    }

    fn open_gate(&self) {
        self.fork.answers.set(0);
        compiler_fence(Ordering::SeqCst);
        self.fork.forker.set(0);
        self.fork.gate.set(self.fork.gate.get() & !SHUT);
        sync::wake(&self.fork.gate, usize::MAX);
        // SAFETY: `shut_gate` left it locked.
        drop(unsafe { self.registry.assume_locked() });
    }
}

extern "C" fn on_borrowed_signal(_: i32, info: *mut libc::siginfo_t, context: *mut libc::c_void) {
    // SAFETY: these are this handler's own arguments.
    let delivery = unsafe { Delivery::new(info, context) };
    stale::on_wiped_stack(move || os::keeping_errno(|| answer_knock(delivery)));
    signal::knock::pass_on(delivery);
}

/// Part of the handler of the stop signal, or of one that is borrowed.
pub(super) fn answer_knock(delivery: Delivery) {
    let Some((world, fork)) = FORKING.get().map(|world| (world, &world.fork)) else { return };
    let is_for_me = fork.is_by_this_thread() && fork.answers.get() != 0;
    if !is_for_me || Me::get().is_some_and(|me| me.is_busy()) || !delivery.interrupted_a_wait() {
        return;
    }
    // The thread may hold some of `malloc`'s locks by now, which the holder of an outer lock is
    // free to want. So those are let go only as a last resort.
    let (outer, openings) = (fork.wants_outer.get(), fork.openings.get());
    fork.openings.add(1);
    world.open_gate();
    if outer {
        world.outer().release();
    }
    // Longer each time, in case the machine is too busy to run those who waited.
    sync::sleep(waits().nth(openings as usize).unwrap_or(LONGEST_WAIT) / 2);
    if outer {
        world.hold_outer(Some(delivery));
    }
    world.shut_gate();
}

impl Forking {
    pub fn end_in_parent(self) {
        let world = self.world;
        world.fork.end_knocking();
        clib::after_fork_in_parent();
        world.open_gate();
        world.outer().release();
    }

    /// Forgets the threads that the child does not have.
    pub fn end_in_child(self) {
        let world = self.world;
        world.fork.knocking.set(false);
        signal::sharing::yield_in_child();
        clib::after_fork_in_child();
        world.fork.set_fenced(false);
        world.open_gate();
        let mut registry = world.registry.lock();
        let own = registry.own_record();
        registry.remove(world, |entry| own.is_none_or(|own| !std::ptr::eq(own, entry.thread)));
        own.inspect(|thread| thread.pulse.start_in_child());
        drop(registry);
        world.heap.pages.disable();
        world.outer().release();
    }
}
