//! Threads coming and going.
//!
//! A thread stays known until the kernel says that it is dead, because destructors and `free` can
//! run after any hook that POSIX offers. The registry's lock is held throughout a stop, so whoever
//! holds it cannot be stopped, and needs no critical section.

use super::World;
use super::thread::{Halt, Me, Own, Thread};
use crate::os::local::Local;
use crate::os::locals::Fingerprint;
use crate::os::meta::{self, List};
use crate::os::sync::Relaxed;
use crate::os::thread::Stack;
use crate::os::{Addr, clib, cpu, signal, thread};
use std::sync::atomic::{Ordering, fence};

pub struct Entry {
    pub thread: &'static Thread,
    /// Where it is, while the world is stopped.
    pub halt: Halt,
    pub(super) table: Fingerprint,
}

impl Entry {
    pub(super) fn of_caller(thread: &'static Thread) -> Entry {
        Entry { thread, halt: Halt::default(), table: Fingerprint::own() }
    }
}

#[derive(Default)]
pub struct Registry {
    pub(super) entries: List<Entry>,
    spare: List<&'static Thread>,
    pub last_id: u32,
    /// Registrations until the dead are next looked for.
    until_reaping: usize,
}

impl Registry {
    /// Forgets the threads that `is_gone` picks. They are not running, and their memory may be
    /// gone.
    pub(super) fn remove(&mut self, world: &World, mut is_gone: impl FnMut(&Entry) -> bool) {
        let Registry { entries, spare, .. } = self;
        entries.retain(|entry| {
            let (thread, gone) = (entry.thread, is_gone(entry));
            if gone {
                // STOP: the kernel's word that a thread is dead comes after all that it did.
                fence(Ordering::Acquire);
                // SAFETY: the thread will not touch its record again.
                let mut own = std::mem::take(unsafe { &mut *thread.own.get() });
                retire(world, thread, &mut own);
                world.roots.orphans.lock().append(&mut thread.precise.lock());
                spare.push(thread);
            }
            !gone
        });
        world.thread_count.set(entries.len());
    }

    /// The calling thread's record. A dead thread that is still listed may have had the same thread
    /// pointer, but is listed earlier.
    pub(super) fn own_record(&self) -> Option<&'static Thread> {
        let local = Local::current();
        let is_known = local.thread.get() != 0 || local.dormant.get();
        let mut threads = self.entries.iter().map(|entry| entry.thread);
        threads.rfind(|thread| is_known && thread.pointer() == cpu::thread_pointer())
    }

    /// The calling thread is not known, but may be listed from before it was recycled.
    fn forget_callers_past(&mut self, world: &World) {
        let (pointer, tid) = (cpu::thread_pointer(), thread::id());
        self.remove(world, |&Entry { thread, .. }| {
            let is_own = thread.exiting.get() && thread.pointer() == pointer && thread.tid() == tid;
            is_own.then(|| thread.pulse.cancel()).is_some()
        });
    }

    pub(super) fn reap(&mut self, world: &World) {
        self.remove(world, |entry| entry.thread.pulse.has_stopped());
        self.until_reaping = self.entries.len() / 4;
    }
}

/// What a collection lists of each thread, at most (RESERVE).
const ROOM_IN_A_PAUSE: usize = 1 << 10;

/// Hands back all that the thread has taken for allocating, and all that it has logged.
fn retire(world: &World, thread: &Thread, own: &mut Own) {
    own.share_nursery(world);
    own.buffer.abandon(&world.heap);
    own.claims.give_back(&world.heap, thread.caches);
    world.inbox.lock().inherit(&mut own.log, &world.heap.pool);
}

impl World {
    /// Makes the calling thread, which is not known yet, one that is stopped and scanned. Until
    /// [`Me::finish_registering`], nothing has called `malloc`.
    pub fn register(&'static self) -> Me {
        let mut registry = self.wait_for(&self.registry);
        if clib::RECYCLES_THREADS {
            registry.forget_callers_past(self);
        }
        match registry.until_reaping.checked_sub(1) {
            Some(left) => registry.until_reaping = left,
            None => registry.reap(self),
        }
        let thread = registry.spare.pop().unwrap_or_else(|| {
            if let Some(room) = meta::Promise::of(ROOM_IN_A_PAUSE) {
                room.keep_for_good();
            }
            meta::leak(Thread::new(self))
        });
        registry.last_id = registry.last_id.checked_add(1).unwrap_or(1);
        thread.id.set(registry.last_id);
        thread.busy.set(false);
        thread.pointer.set(cpu::thread_pointer().0);
        thread.blocked.set(0);
        thread.stack_top.set(0);
        thread.exiting.set(false);
        thread.finalizing.set(false);
        thread.calling_back.set(false);
        thread.relieving.set(false);
        thread.naming_frames.set(false);
        thread.pulse.start();
        thread.keys.reset();
        // SAFETY: the record is no other thread's, and no stop can begin.
        unsafe { (*thread.own.get()).stack = Stack::guess() };
        registry.entries.push(Entry::of_caller(thread));
        self.thread_count.set(registry.entries.len());
        let local = Local::current();
        local.thread.set(Addr::of(thread).0);
        local.caches.set(Addr::of(thread.caches).0);
        signal::unblock_stop();
        let me = Me::get().expect("just registered");
        me.set_error(format_args!(""));
        me
    }

    /// Visits the known threads, which go on running.
    pub fn each_thread(&self, mut visit: impl FnMut(&'static Thread)) {
        self.wait_for(&self.registry).entries.iter().for_each(|entry| visit(entry.thread));
    }

    /// Runs `work`, which takes the collector's small locks, on a thread that need not be known.
    pub fn unstopped<T>(&self, work: impl FnOnce() -> T) -> T {
        let critical = Me::get().map(Me::enter);
        let _registry = critical.is_none().then(|| self.wait_for(&self.registry));
        work()
    }
}

impl Me {
    /// The part of registering that may call `malloc`, and so pinfold.
    pub fn finish_registering(self) {
        let guess = self.enter().own.stack;
        let stack = guess.refined();
        let mut critical = self.enter();
        critical.own.stack = stack;
        critical.set_fast_paths();
    }

    /// The thread's destructors have begun. It can go on allocating, and is still scanned.
    pub fn begin_exit(self) {
        // It may have been cancelled in a blocking region.
        self.set_blocked(None);
        self.exiting.set(true);
        let mut critical = self.enter();
        critical.own.nursery.wanted = false;
        critical.close_buffer();
        retire(critical.world, critical.thread, critical.own);
    }

    /// The thread is neither stopped nor scanned again, until its next call.
    pub fn unregister(self) {
        if self.world.serves_malloc.get() {
            return;
        }
        self.enter().close_buffer();
        let mut registry = self.world.wait_for(&self.world.registry);
        let local = Local::current();
        local.thread.set(0);
        local.caches.set(0);
        local.heap.set(0);
        local.states.set(0);
        self.pulse.cancel();
        registry.remove(self.world, |entry| std::ptr::eq(entry.thread, self.thread()));
    }
}
