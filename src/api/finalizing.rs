//! Running the finalizers that collections have queued.
//!
//! By default they run on a thread of their own, so that one which takes a lock cannot be called
//! by a thread that holds it.

use super::enter;
use crate::collect::finalizers::Queue;
use crate::collect::hooks::Hooks;
use crate::mutator::thread::Me;
use crate::os::cpu;
use crate::os::print::say;
use crate::os::sync::{self, Relaxed};
use crate::os::thread::{Task, spawn};
use crate::policy::Collector;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};

pub struct Finalizing {
    started: AtomicBool,
    calls: AtomicU32,
    /// 1 while the thread has finalizers in hand.
    working: AtomicU32,
    cycles_reported: AtomicUsize,
}

pub static FINALIZING: Finalizing = Finalizing {
    started: AtomicBool::new(false),
    calls: AtomicU32::new(0),
    working: AtomicU32::new(0),
    cycles_reported: AtomicUsize::new(0),
};

/// Runs what is due in `queue`, unless the thread is in a finalizer already. Returns how many ran.
#[inline(never)]
pub(crate) fn run_due(collector: &Collector, me: Me, queue: Queue) -> usize {
    if me.finalizing.swap(true, Ordering::Relaxed) {
        return 0;
    }
    let next = || {
        let _critical = me.enter();
        collector.runtime.finalizers.lock().next_due(queue)
    };
    let mut count = 0;
    while let Some((object, finalizer)) = next() {
        // SAFETY: the program gave the function for this object and data.
        unsafe { (finalizer.run)(object.ptr(), finalizer.data.ptr()) };
        // They stay alive and in place to the end, also for a callee whose frames are not scanned.
        _ = [object, finalizer.data].map(cpu::materialize);
        count += 1;
    }
    me.finalizing.set(false);
    count
}

impl Finalizing {
    /// A forked child has no finalizer thread.
    pub fn forget_thread(&self) {
        self.started.set(false);
        self.working.set(0);
    }

    pub fn wait_for_thread(&self) {
        while self.working.load(Ordering::SeqCst) != 0 {
            sync::wait(&self.working, 1, None);
        }
    }
}

impl Hooks for Finalizing {
    fn released(&self) {
        let (collector, me) = enter();
        let critical = me.enter();
        let finalizers = collector.runtime.finalizers.lock();
        let due = finalizers.has_due(Queue::Thread);
        let mut cycles = finalizers.cycles.iter().filter(|&&(_, queue)| queue != Queue::Boehm);
        if let Some(&(object, _)) = cycles.next() {
            let count = 1 + cycles.count();
            if self.cycles_reported.fetch_max(count, Ordering::Relaxed) < count {
                say!(
                    "{count} cycle(s) of ordered finalizers will never run; one includes {object:?}"
                );
            }
        }
        drop((finalizers, critical));
        if due {
            // If it cannot be started they stay due, for `gc_run_finalizers` or the next try.
            if !self.started.swap(true, Ordering::Relaxed) && !spawn(&FINALIZING) {
                self.started.set(false);
            }
            self.calls.fetch_add(1, Ordering::Release);
            sync::wake(&self.calls, 1);
        }
    }
}

impl Task for Finalizing {
    const NAME: &'static std::ffi::CStr = c"pinfold final";
    const STACK: usize = 2 << 20;

    fn run(&'static self) {
        let (collector, me) = enter();
        loop {
            let calls = self.calls.load(Ordering::Acquire);
            self.working.store(1, Ordering::SeqCst);
            run_due(collector, me, Queue::Thread);
            cpu::clear_dead_frames();
            cpu::with_registers_spilled(|sp| {
                me.set_blocked(Some(sp));
                self.working.store(0, Ordering::SeqCst);
                sync::wake(&self.working, usize::MAX);
                sync::wait(&self.calls, calls, None);
                me.set_blocked(None);
            });
        }
    }
}
