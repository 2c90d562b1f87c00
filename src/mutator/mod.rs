//! The program's threads: how they allocate and store, what they hold, and how they are stopped.
//!
//! Invariant CRITICAL: a thread changes shared collector state, and takes the collector's small
//! locks, only in a critical section, and is never stopped inside one. It never waits there for
//! anything that a collection holds.
//!
//! Invariant KEPT-BUFFER: the inline allocation paths are not critical sections, so a thread may
//! stop at any instruction of them. A collection therefore leaves a stopped thread's buffer and
//! claimed slots as they are.
//!
//! Invariant HELD: a small object or a struct that a stack points into at one collection is
//! scanned at the next. That covers plain stores into a new struct, and a store whose inline
//! barrier test passed just before its thread was stopped.

pub mod barrier;
mod blocking;
pub mod fibers;
pub mod fork;
pub mod handles;
pub mod log;
#[cfg(test)]
pub mod models;
pub mod private;
mod regions;
pub mod registry;
pub mod roots;
pub mod sampler;
pub mod samples;
pub mod saved_stack;
pub mod stop;
pub mod tagged;
pub mod thread;
pub mod untyped;

use crate::heap::Heap;
use crate::os::sync::{Bell, Counter, Mutex, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicU32, AtomicU64, AtomicUsize};

/// When an allocating thread must turn to the collection policy, which sets these.
#[derive(Default)]
pub struct Budget {
    /// For the bytes of the young generation.
    pub young: AtomicUsize,
    /// For all bytes in use, external ones included.
    pub total: AtomicUsize,
    /// For [`Added::finalizers`].
    pub finalizers: AtomicUsize,
    /// While more finalizers than this are due, a thread that sets another waits.
    pub due_finalizers: AtomicUsize,
    /// For the entries in one thread's remembered set.
    pub remembered: AtomicUsize,
    /// The most blocks that a thread takes at once.
    pub batch: AtomicUsize,
    /// From this size on, a tagged object with pointers is born old.
    pub born_old: AtomicUsize,
    /// Bulky tagged objects with no pointers are born in spans, where they are never copied.
    pub slots_bulky: AtomicBool,
    /// Under stress: every allocation comes to the library, to be counted.
    pub counts_allocations: AtomicBool,
    /// The one that takes this to zero collects first.
    pub allocations: AtomicIsize,
}

/// What the program has put, since the last collection, into tables that a collection weeds.
#[derive(Default)]
pub struct Added {
    /// In bytes.
    pub entries: AtomicUsize,
    pub finalizers: AtomicUsize,
}

impl Added {
    /// About what an entry takes, with its share of the table's spare room.
    const ENTRY: usize = 64;

    pub fn entry(&self) {
        self.entries.add(Added::ENTRY);
    }

    pub fn finalizer(&self) {
        self.entry();
        self.finalizers.add(1);
    }

    pub fn clear(&self) {
        self.entries.set(0);
        self.finalizers.set(0);
    }
}

/// Why an allocation did not happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// The budget is spent.
    Budget,
    /// The pool has no room.
    Memory,
    /// The thread's current region has reached its limit.
    Region,
    /// The thread's private nursery is full.
    PrivateCollection,
    /// The thread has allocated in the shared nursery for long enough to try its own again.
    PrivateNursery,
}

/// Whether an allocation may exceed the budget, as it may once the policy has had its turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spend {
    WithinBudget,
    Regardless,
}

/// The heap together with the threads that use it, and all that they have registered.
pub struct World {
    pub heap: Heap,
    pub budget: Budget,
    pub added: Added,
    pub roots: roots::Roots,
    pub handles: Mutex<handles::Handles>,
    pub fibers: fibers::Fibers,
    pub samples: samples::Samples,
    /// What threads have logged and handed over, as their logs grew or as they ended.
    pub inbox: Mutex<log::Log>,
    /// Bytes that private nurseries have published.
    pub published: AtomicU64,
    /// Every store must reach the library, which checks it.
    pub checking: bool,
    /// The collector is `malloc` too. Then every thread may hold a pointer at every moment, and
    /// none can be left alone.
    pub serves_malloc: AtomicBool,
    registry: Mutex<registry::Registry>,
    /// Odd while the world is stopped or stopping.
    stops: AtomicU32,
    /// Each thread rings it when it has parked.
    answers: Bell,
    fork: fork::Fork,
    thread_count: AtomicUsize,
}

impl World {
    pub fn new(heap: Heap, checking: bool) -> World {
        World {
            heap,
            budget: Budget::default(),
            added: Added::default(),
            roots: roots::Roots::default(),
            handles: Mutex::default(),
            fibers: fibers::Fibers::default(),
            samples: samples::Samples::default(),
            inbox: Mutex::default(),
            published: AtomicU64::new(0),
            checking,
            serves_malloc: AtomicBool::new(false),
            registry: Mutex::default(),
            stops: AtomicU32::new(0),
            answers: Bell::new(),
            fork: fork::Fork::default(),
            thread_count: AtomicUsize::new(0),
        }
    }

    /// Bytes in use, as the budget counts them.
    pub fn pressure(&self) -> usize {
        self.heap.usage.total() + self.heap.usage.external() + self.added.entries.get()
    }

    /// Whether `more` bytes would overdraw the budget.
    pub fn is_over_budget(&self, more: usize) -> bool {
        self.heap.usage.young.get() >= self.budget.young.get()
            || self.pressure().saturating_add(more) >= self.budget.total.get()
            || self.added.finalizers.get() >= self.budget.finalizers.get()
    }

    fn afford(&self, bytes: usize, spend: Spend) -> Result<(), Need> {
        match spend == Spend::WithinBudget && self.is_over_budget(bytes) {
            true => Err(Need::Budget),
            false => Ok(()),
        }
    }

    pub fn thread_count(&self) -> usize {
        self.thread_count.get()
    }
}
