//! Stopping the world.
//!
//! The stopper makes `stops` odd and signals every other thread. The handler notes its own stack
//! pointer, above which the kernel has saved all registers and left the red zone, answers, and
//! sleeps until `stops` changes. A thread in a critical section signals itself when it leaves.

use super::World;
use super::registry::{Entry, Registry};
use super::thread::{Halt, Me, Own, Thread};
use crate::os::dtv::NEWEST_FRAMES;
use crate::os::loader::{self, Locals};
use crate::os::local::Local;
use crate::os::print::say;
use crate::os::sync::{self, Guard, Relaxed};
use crate::os::{self, Addr, Words, cpu, memory, signal};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

const POLL: Duration = Duration::from_micros(500);
const COMPLAIN_AFTER_NS: u64 = 2_000_000_000;

extern "C" fn on_signal(signal: i32, info: *mut libc::siginfo_t, context: *mut libc::c_void) {
    os::keeping_errno(|| {
        if let Some(me) = Me::get() {
            let local = Local::current();
            match local.busy.get() {
                true => local.stop_pending.set(true),
                false => cpu::with_registers_spilled(|sp| park(&me, sp)),
            }
        }
        // SAFETY: these are this handler's own arguments.
        unsafe { signal::forward_foreign(signal, info, context) };
    });
}

fn park(thread: &Thread, sp: Addr) {
    let world = thread.world;
    let stop = world.stops.load(SeqCst);
    if stop.is_multiple_of(2) || thread.parked.get() == stop {
        return;
    }
    // SAFETY: no one reads it until `parked` is set.
    unsafe { *thread.halt.get() = Halt::here(sp) };
    thread.parked.store(stop, SeqCst);
    world.answers.fetch_add(1, SeqCst);
    sync::wake(&world.answers, 1);
    while world.stops.load(SeqCst) == stop {
        sync::wait(&world.stops, stop, None);
    }
}

impl Me {
    /// Runs `work`, which does not wait. A stop that arrives meanwhile is not taken at its end, but
    /// when the stopper asks again; so the caller very likely gets a little further first.
    pub fn declining_stops(self, work: impl FnOnce()) {
        let local = Local::current();
        local.busy.store(true, SeqCst);
        work();
        local.busy.store(false, SeqCst);
        if local.stop_pending.swap(false, SeqCst) {
            self.declined.store(true, SeqCst);
        }
    }
    /// With `Some(sp)`, promises to leave the heap alone, so that stops need not interrupt the
    /// thread; all that it holds lies above `sp`. `None` ends that. Returns what held before.
    pub fn set_blocked(self, sp: Option<Addr>) -> Option<Addr> {
        let before = Addr(self.blocked.swap(sp.unwrap_or_default().0, SeqCst));
        if sp.is_none() && self.world.stops.load(SeqCst) % 2 == 1 {
            os::keeping_errno(|| cpu::with_registers_spilled(|sp| park(&self, sp)));
        }
        (!before.is_null()).then_some(before)
    }
}

/// Proof that every other known thread is stopped. They run again when it is dropped.
pub struct Stopped<'w> {
    pub world: &'w World,
    registry: Guard<'w, Registry>,
    me: Me,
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

impl World {
    /// `me` is not in a critical section, and has saved its registers above `sp`.
    pub fn stop(&self, me: Me, sp: Addr) -> Stopped<'_> {
        let mut stopped = Stopped { world: self, registry: self.registry.lock(), me };
        // A thread that is exiting blocks all signals, and may then wait for a lock of glibc's
        // that a stopped thread holds. So all are let go if one such thread does not answer.
        let mut patience_ns = 2_000_000;
        while !stopped.try_stop(Halt::here(sp), patience_ns) {
            stopped.resume();
            std::thread::yield_now();
            patience_ns *= 2;
        }
        stopped.review_locals();
        stopped
    }

    /// Differs after any stop from what it was before.
    pub fn stop_count(&self) -> u32 {
        self.stops.get()
    }
}

impl Stopped<'_> {
    fn try_stop(&mut self, here: Halt, patience_ns: u64) -> bool {
        let (world, me) = (self.world, self.me.thread());
        self.registry.reap(world);
        if self.registry.entries.len() > 1 {
            signal::claim(on_signal);
        }
        let stop = world.stops.get().wrapping_add(1);
        me.parked.set(stop);
        world.stops.store(stop, SeqCst);
        for entry in self.registry.entries.iter_mut() {
            let sp = Addr(entry.thread.blocked.load(SeqCst));
            entry.halt =
                if std::ptr::eq(entry.thread, me) { here } else { Halt { sp, ..Halt::default() } };
            if entry.halt.sp.is_null() {
                signal::send_stop(entry.thread.tid());
            }
        }
        let waiting = self.registry.entries.iter_mut().filter(|entry| entry.halt.sp.is_null());
        if !waiting.into_iter().all(|entry| await_answer(entry, stop, patience_ns)) {
            return false;
        }
        // Those that gave no answer have died.
        self.registry.remove(world, |entry| entry.halt.sp.is_null());
        true
    }

    fn review_locals(&mut self) {
        for Entry { thread, halt, dtv } in self.registry.entries.iter_mut() {
            // SAFETY: the thread is outside any critical section, and so stays.
            let frames = || newest_frames(thread, unsafe { &*thread.own.get() }, *halt);
            // SAFETY: the thread is stopped, and the entry is its own.
            unsafe { Locals::of(thread.pointer()).review(dtv, frames) };
        }
    }

    fn resume(&mut self) {
        loader::forget_doubts();
        self.world.stops.fetch_add(1, SeqCst);
        if self.registry.entries.len() > 1 {
            sync::wake(&self.world.stops, usize::MAX);
        }
    }

    pub fn threads(&mut self) -> impl Iterator<Item = Parked<'_>> {
        let me = self.me.thread();
        self.registry.entries.iter().map(move |&Entry { thread, halt, .. }| {
            // SAFETY: the thread is alive and outside any critical section, and `self` is
            // borrowed for as long as the references live.
            let (own, local) = unsafe { (&mut *thread.own.get(), Local::of(thread.pointer())) };
            Parked { thread, halt, own, local, is_stopper: std::ptr::eq(thread, me) }
        })
    }

    /// Lets the threads run, but into no critical section until [`World::end_fork`]. They must run,
    /// because `fork` takes locks of glibc's that they may hold.
    pub fn begin_fork(mut self) {
        self.world.forking.store(1, SeqCst);
        self.threads()
            .filter(|other| !other.is_stopper)
            .for_each(|other| other.local.held_back.set(1));
        self.resume();
        // The registry stays locked.
        std::mem::forget(self);
    }
}

impl World {
    /// Follows [`Stopped::begin_fork`], on the same thread, in the parent and in the child.
    pub fn end_fork(&self, me: Me, in_child: bool) {
        // SAFETY: `begin_fork` left it locked.
        let mut registry = unsafe { self.registry.assume_locked() };
        if in_child {
            me.tid.set(os::thread::id() as u32);
            me.pulse.start();
            registry.remove(self, |entry| !std::ptr::eq(entry.thread, me.thread()));
            self.heap.pages.disable();
        }
        self.forking.store(0, SeqCst);
        sync::wake(&self.forking, usize::MAX);
    }
}

impl Drop for Stopped<'_> {
    fn drop(&mut self) {
        self.resume();
    }
}

/// A halted thread's registers, and the end of its stack that they lie on.
fn newest_frames(thread: &Thread, own: &Own, halt: Halt) -> Words {
    let sp = halt.sp;
    let known = halt.alternate_top.or_else(|| thread.world.frames(thread, own, sp).map(Words::end));
    let top = known.unwrap_or_else(|| {
        let page = sp.align_down(memory::page_size());
        page + memory::longest(NEWEST_FRAMES, |size| memory::is_readable(page, page + size))
    });
    // SAFETY: a stack is mapped from its pointer to its top.
    unsafe { Words::between(sp, top.min(sp + NEWEST_FRAMES)) }
}

/// Waits until the thread has parked or died. False if it is exiting and takes too long.
fn await_answer(entry: &mut Entry, stop: u32, patience_ns: u64) -> bool {
    let (thread, began, mut complained) = (entry.thread, os::now(), false);
    loop {
        let answers = thread.world.answers.load(SeqCst);
        if thread.parked.load(SeqCst) == stop {
            // SAFETY: written before `parked` was set, and not again during this stop.
            entry.halt = unsafe { *thread.halt.get() };
            return true;
        }
        let waited = os::now() - began;
        if thread.pulse.has_stopped() || waited > 1_000_000 && !os::thread::exists(thread.tid()) {
            return true;
        }
        if waited > patience_ns && thread.exiting.get() {
            return false;
        }
        if waited > COMPLAIN_AFTER_NS && !std::mem::replace(&mut complained, true) {
            let (tid, signal) = (thread.tid(), signal::stop_signal());
            say!("thread {tid} does not stop for a collection: it must not block signal {signal}");
        }
        if thread.declined.swap(false, SeqCst) {
            signal::send_stop(thread.tid());
        }
        sync::wait(&thread.world.answers, answers, Some(POLL));
    }
}
