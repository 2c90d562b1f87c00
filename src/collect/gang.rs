//! The helper threads. They sleep until a collection has more work than one thread should do.

use super::gate::Gate;
use super::item::Item;
use super::work::Shelf;
use crate::os::crew::{self, Task};
use crate::os::meta::List;
use crate::os::sync::{Bell, Counter, Mutex, Relaxed};
use crate::os::tsan::Unwatched;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

/// The most workers that a collection uses.
pub const MOST_WORKERS: usize = 256;

type Job<'j> = &'j (dyn Fn(usize) + Sync);

/// What a helper sees to whenever it has been woken, beside any collection.
pub trait Chore: Sync {
    fn attend(&self);
}

#[derive(Default)]
pub struct Gang {
    started: AtomicUsize,
    /// A bit for each number that a helper has taken. Number 0 is the collecting thread's.
    numbers: [AtomicU64; MOST_WORKERS / 64],
    /// A collection has had work for more helpers than there were.
    short_handed: AtomicBool,
    shelves: Mutex<&'static [Shelf<Item>]>,
    job: Mutex<Option<Job<'static>>>,
    chore: OnceLock<&'static dyn Chore>,
    gate: Gate,
    bell: Bell,
}

impl Task for Gang {
    const NAME: &'static std::ffi::CStr = c"pinfold helper";
    /// The program's own mark procedures run here.
    const STACK: usize = 512 << 10;

    fn bell(&'static self) -> &'static Bell {
        &self.bell
    }

    fn run(&'static self) {
        let _unwatched = Unwatched::begin();
        let number = |worker: usize| (&self.numbers[worker / 64], 1 << (worker % 64));
        let take = |&worker: &usize| {
            let (word, bit) = number(worker);
            word.fetch_or(bit, Ordering::Relaxed) & bit == 0
        };
        // The lowest is below the count of shelves, unless others leave during the search.
        let worker = (1..MOST_WORKERS).cycle().find(take).expect("the search has no end");
        crew::serve(&self.bell, || {
            if let Some(_inside) = self.gate.try_enter()
                && worker < self.shelves.lock().len()
            {
                let job = *self.job.lock();
                job.inspect(|job| job(worker));
            }
            self.chore.get().inspect(|chore| chore.attend());
        });
        let (word, bit) = number(worker);
        word.fetch_and(!bit, Ordering::Relaxed);
        self.started.sub(1);
    }
}

impl Gang {
    /// The threads that a collection can use, its own included.
    pub fn workers(&self) -> usize {
        self.started.get() + 1
    }

    /// Gives the helpers their one chore, and returns the bell that wakes them.
    pub fn assign(&self, chore: &'static dyn Chore) -> &Bell {
        self.chore.get_or_init(|| chore);
        &self.bell
    }

    pub fn is_short_handed(&self) -> bool {
        self.short_handed.get()
    }

    /// The next collection is likely to have work for helpers.
    pub fn expect_work(&self) {
        self.short_handed.set(true);
    }

    /// Starts helpers until there are `workers`. It calls `malloc`, so the world must be running; no
    /// collection is. False if the system has refused one.
    pub fn grow(&'static self, workers: usize) -> bool {
        if self.shelves.lock().len() < workers {
            *self.shelves.lock() =
                (0..workers).map(|_| Shelf::default()).collect::<List<_>>().leak();
        }
        while self.workers() < workers {
            self.started.add(1);
            if !crew::spawn(self) {
                self.started.sub(1);
                return crew::is_dismissed();
            }
        }
        self.short_handed.set(false);
        true
    }

    /// A forked child has no helpers. The gate is closed, so none held a lock.
    pub fn forget_helpers(&self) {
        self.started.set(0);
        self.numbers.iter().for_each(|word| word.set(0));
    }

    /// One shelf a worker, or `None` if there is no helper.
    pub fn shelves(&self) -> Option<&'static [Shelf<Item>]> {
        let shelves = *self.shelves.lock();
        self.short_handed.set(self.workers() < shelves.len().max(2));
        (self.workers() > 1).then_some(shelves)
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
