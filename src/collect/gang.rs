//! The helper threads. They sleep until a collection has more work than one thread should do.

use super::gate::Gate;
use super::work::Shelf;
use crate::os::meta::List;
use crate::os::sync::{Bell, Mutex, Relaxed};
use crate::os::thread::{Task, spawn};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

type Job<'j> = &'j (dyn Fn(usize) + Sync);

#[derive(Default)]
pub struct Gang {
    /// Helpers that have been started, and those that have taken a number.
    started: AtomicUsize,
    numbered: AtomicUsize,
    /// A collection has had work for more helpers than there were.
    short_handed: AtomicBool,
    shelves: Mutex<&'static [Shelf]>,
    job: Mutex<Option<Job<'static>>>,
    gate: Gate,
    bell: Bell,
}

impl Task for Gang {
    const NAME: &'static std::ffi::CStr = c"pinfold helper";
    /// The program's own mark procedures run here.
    const STACK: usize = 512 << 10;

    fn run(&'static self) {
        let worker = self.numbered.fetch_add(1, Ordering::Relaxed) + 1;
        self.bell.serve(|| {
            if let Some(_inside) = self.gate.try_enter() {
                let job = *self.job.lock();
                job.inspect(|job| job(worker));
            }
        })
    }
}

impl Gang {
    /// The threads that a collection can use, its own included.
    pub fn workers(&self) -> usize {
        self.started.get() + 1
    }

    pub fn is_short_handed(&self) -> bool {
        self.short_handed.get()
    }

    /// Starts helpers until there are `workers`, as far as the system allows. It calls `malloc`, so
    /// the world must be running; no collection is.
    pub fn grow(&'static self, workers: usize) {
        if self.shelves.lock().len() < workers {
            *self.shelves.lock() =
                (0..workers).map(|_| Shelf::default()).collect::<List<_>>().leak();
        }
        while self.workers() < workers && spawn(self) {
            self.started.set(self.workers());
        }
        self.short_handed.set(false);
    }

    /// A forked child has no helpers. The gate is closed, so none held a lock.
    pub fn forget_helpers(&self) {
        self.started.set(0);
        self.numbered.set(0);
    }

    /// One shelf a worker, or `None` if there is no helper.
    pub fn shelves(&self) -> Option<&'static [Shelf]> {
        self.short_handed.set(self.workers() == 1);
        (self.workers() > 1).then(|| &self.shelves.lock()[..self.workers()])
    }

    /// Runs `lead` here, and `help` on each helper that wakes before `lead` has returned.
    pub fn work(&self, help: Job, lead: impl FnOnce()) {
        // SAFETY: a helper uses the job only inside the gate, which is closed before this returns.
        *self.job.lock() = Some(unsafe { std::mem::transmute::<Job, Job<'static>>(help) });
        self.gate.open();
        self.bell.ring();
        lead();
        self.gate.close();
    }
}
