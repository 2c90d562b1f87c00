//! A few threads that run real code on watched memory, in every way that loom can find.

use crate::memory::{CURRENT, Last, Memory, Run, Thread};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::sync::atomic::Ordering;

/// The collector's frames are large in a debug build. In words.
const STACK: usize = 16 << 10;

/// One ordering in the source, with the next weaker one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Weakening {
    pub site: &'static Location<'static>,
    pub from: &'static str,
    pub to: &'static str,
}

impl Weakening {
    pub(crate) fn new(site: &'static Location<'static>, from: Ordering, to: Ordering) -> Self {
        let name = |order| match order {
            Ordering::SeqCst => "SeqCst",
            Ordering::AcqRel => "AcqRel",
            Ordering::Acquire => "Acquire",
            Ordering::Release => "Release",
            _ => "Relaxed",
        };
        Weakening { site, from: name(from), to: name(to) }
    }
}

/// Ranges of memory, each with what it held.
pub type Snapshot = Vec<(Range<usize>, Vec<u8>)>;

/// # Safety
/// The memory stays mapped for good, and only the calling thread uses it. Putting these bytes back
/// at any later time leaves it valid: a list in it is empty now, or never grows.
pub unsafe fn snapshot(ranges: impl IntoIterator<Item = Range<usize>>) -> Snapshot {
    // SAFETY: the caller's promise.
    let bytes = |at: &Range<_>| unsafe { std::slice::from_raw_parts(at.start as _, at.len()) };
    ranges.into_iter().map(|range| (range.clone(), bytes(&range).to_vec())).collect()
}

pub fn restore(snapshot: &Snapshot) {
    for (range, bytes) in snapshot {
        // SAFETY: the promise that was made to `snapshot`.
        unsafe { bytes.as_ptr().copy_to(range.start as *mut u8, bytes.len()) };
    }
}

pub fn range_of<T>(value: &'static T) -> Range<usize> {
    let start = &raw const *value as usize;
    start..start + size_of::<T>()
}

/// For a thread that waits: lets the others run. False if it does not wait for a model's thread.
pub fn gives_way() -> bool {
    let Some(thread) = Thread::current().filter(|it| it.last != Last::Unwatched) else {
        return false;
    };
    if thread.last != Last::GaveWay {
        thread.store_plain_writes();
        thread.step(Last::GaveWay, loom::thread::yield_now);
    }
    true
}

pub enum Failure {
    /// With the message of the assertion that some execution broke.
    Wrong(String),
    /// loom could not finish, which proves nothing.
    Undecided(String),
}

#[derive(Clone)]
pub struct Model {
    memory: Rc<Memory>,
    threads: Vec<Rc<dyn Fn()>>,
    finally: Option<Rc<dyn Fn()>>,
    preemptions: usize,
}

/// Carries a closure into loom, whose threads all run on the caller's.
struct SameThread<F>(F);

// SAFETY: see the type.
unsafe impl<F> Send for SameThread<F> {}
// SAFETY: see the type.
unsafe impl<F> Sync for SameThread<F> {}

fn for_loom(run: impl Fn() + 'static) -> impl Fn() + Send + Sync {
    let run = SameThread(run);
    move || {
        let whole = &run;
        whole.0();
    }
}

impl Model {
    /// Each execution begins from `start`. Atomics outside it are left to the processor.
    pub fn new(start: Snapshot) -> Model {
        let memory = Rc::new(Memory { watched: start, ..Memory::default() });
        Model { memory, threads: Vec::new(), finally: None, preemptions: 2 }
    }

    pub fn thread(mut self, run: impl Fn() + 'static) -> Model {
        self.threads.push(Rc::new(run));
        self
    }

    /// `check` sees the newest values, once all the threads have ended.
    pub fn finally(self, check: impl Fn() + 'static) -> Model {
        Model { finally: Some(Rc::new(check)), ..self }
    }

    /// Keeps the search small: loads from `hints`, which holds no lock in use, see the newest value.
    pub fn ignoring(self, hints: Range<usize>) -> Model {
        self.memory.hints.borrow_mut().push(hints);
        self
    }

    /// How often in one execution a thread that could go on is made to wait. The default is 2.
    pub fn preemptions(self, preemptions: usize) -> Model {
        Model { preemptions, ..self }
    }

    /// Those of all the orderings that its searches have used on shared words.
    pub fn weakenings(&self) -> Vec<Weakening> {
        self.memory.weakenings.borrow().iter().copied().collect()
    }

    pub fn search(&self, weakened: Option<Weakening>) -> Result<(), Failure> {
        self.memory.weakened.set(weakened);
        let mut builder = loom::model::Builder::new();
        (builder.preemption_bound, builder.max_branches) = (Some(self.preemptions), 5_000);
        loop {
            let (model, known) = (self.clone(), self.memory.shared.borrow().len());
            let execute = for_loom(move || model.execute());
            let result = catch_unwind(AssertUnwindSafe(|| builder.check(execute)));
            CURRENT.set(None);
            let Err(cause) = result else { return Ok(()) };
            let text = cause.downcast_ref::<&str>().map(|&text| text.to_owned());
            match text.or_else(|| cause.downcast_ref().cloned()) {
                // Without its twin a word orders nothing, so any failure may be a false one.
                _ if self.memory.shared.borrow().len() > known => {}
                Some(text) if text.starts_with(BROKEN) => return Err(Failure::Wrong(text)),
                text => return Err(Failure::Undecided(text.unwrap_or_default())),
            }
        }
    }
}

const BROKEN: &str = "the model is broken: ";

/// A model's assertion. No other panic counts as the failure that a weakening must bring.
pub fn require(holds: bool, otherwise: &str) {
    if !holds {
        resume_unwind(Box::new(format!("{BROKEN}{otherwise}")));
    }
}

impl Model {
    fn execute(&self) {
        let run = Rc::new(Run::begin(self.memory.clone(), self.threads.len()));
        let spawn = |(number, body): (usize, &Rc<dyn Fn()>)| {
            let (thread, body) =
                (Thread { run: run.clone(), number, last: Last::Watched }, body.clone());
            let builder = loom::thread::Builder::new().stack_size(STACK);
            let started = builder.spawn(for_loom(move || {
                CURRENT.set(Some(thread.clone()));
                body();
                thread.store_plain_writes();
                CURRENT.set(None);
            }));
            started.expect("loom has room for the thread")
        };
        let threads: Vec<_> = self.threads.iter().enumerate().map(spawn).collect();
        threads.into_iter().for_each(|thread| thread.join().expect("a panic ends the search"));
        if !run.knew_all_shared_words() {
            resume_unwind(Box::new("another word is shared"));
        }
        self.finally.iter().for_each(|check| check());
    }
}
