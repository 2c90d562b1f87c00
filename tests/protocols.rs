//! Model checks, with loom, of the collector's own source for its two protocols: the termination
//! of parallel work, and the handshake by which a pause ends a concurrent marking.

#[path = "../src/collect/gate.rs"]
mod gate;
#[path = "../src/collect/work.rs"]
mod work;

/// loom's stand-ins for what the two files are built on.
mod primitives {
    pub use loom::sync::atomic::{AtomicUsize, Ordering};

    pub struct Mutex<T>(loom::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub fn new(value: T) -> Self {
            Mutex(loom::sync::Mutex::new(value))
        }

        pub fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
            self.0.lock().unwrap()
        }
    }

    #[derive(Default)]
    pub struct Backoff(());

    impl Backoff {
        pub fn pause(&mut self) {
            loom::thread::yield_now();
        }
    }
}

use gate::Gate;
use loom::cell::UnsafeCell;
use loom::sync::Arc;
use loom::thread;
use primitives::{AtomicUsize, Mutex, Ordering::SeqCst};
use work::{Shelf, Work};

fn model(preemptions: usize, run: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.max_branches = 10_000;
    builder.check(run);
}

/// The children of `node` in a binary tree of `nodes`, numbered from 1.
fn children(node: usize, nodes: usize) -> impl Iterator<Item = usize> {
    (2 * node..=2 * node + 1).filter(move |&child| child <= nodes)
}

/// The tracer's loop. Whoever is told that the phase is over must find the whole tree visited.
fn trace(work: &Work<usize>, worker: usize, visited: &AtomicUsize, nodes: usize) {
    let mut stack = if worker == 0 { vec![1] } else { Vec::new() };
    let mut active = worker == 0 || work.join(worker, |items| stack.extend(items));
    while active {
        while let Some(node) = stack.pop() {
            assert_eq!(visited.fetch_or(1 << node, SeqCst) & 1 << node, 0, "visited twice");
            stack.extend(children(node, nodes));
            if stack.len() > 1 && work.is_wanted_from(worker) {
                work.offer(worker, &[stack.remove(0)]);
            }
        }
        active = work.refill(worker, |items| stack.extend(items));
    }
    assert_eq!(visited.load(SeqCst).count_ones() as usize, nodes, "ended early");
}

#[test]
fn parallel_work_ends_only_when_all_is_done() {
    const NODES: usize = 7;
    model(3, || {
        let shelves = Vec::leak(vec![Shelf::default(), Shelf::default()]);
        let shared = Arc::new((Work::new(shelves), AtomicUsize::new(0)));
        let theirs = shared.clone();
        let helper = thread::spawn(move || trace(&theirs.0, 1, &theirs.1, NODES));
        trace(&shared.0, 0, &shared.1, NODES);
        helper.join().unwrap();
    });
}

#[test]
fn a_late_helper_never_works_after_the_gate_has_closed() {
    model(3, || {
        let shared = Arc::new((Gate::default(), UnsafeCell::new(0)));
        let helpers = [(); 2].map(|()| {
            let shared = shared.clone();
            thread::spawn(move || {
                // SAFETY: loom fails the test if this races with the leader's writes.
                shared.0.try_enter().map(|_inside| shared.1.with(|job| unsafe { *job }))
            })
        });
        // SAFETY: as above.
        let set_job = |job| shared.1.with_mut(|cell| unsafe { *cell = job });
        set_job(1);
        shared.0.open();
        shared.0.close();
        set_job(2);
        for helper in helpers {
            assert!(helper.join().unwrap().is_none_or(|job| job == 1));
        }
    });
}

#[test]
fn behind_the_closed_gate_no_grey_object_is_hidden() {
    const NODES: usize = 3;
    struct Marking {
        gate: Gate,
        grey: Mutex<Vec<usize>>,
        marked: AtomicUsize,
    }
    fn mark_slice(marking: &Marking) {
        let Some(inside) = marking.gate.try_enter() else { return };
        let mut stack: Vec<_> = marking.grey.lock().pop().into_iter().collect();
        while !inside.must_leave()
            && let Some(node) = stack.pop()
        {
            marking.marked.fetch_or(1 << node, SeqCst);
            // As a marker does, it leaves some for others to find.
            stack.extend(children(node, NODES));
            if stack.len() > 1 {
                marking.grey.lock().push(stack.remove(0));
            }
        }
        marking.grey.lock().append(&mut stack);
    }
    model(2, || {
        let (gate, grey, marked) = (Gate::default(), Mutex::new(vec![1]), AtomicUsize::new(0));
        let marking = Arc::new(Marking { gate, grey, marked });
        marking.gate.open();
        let theirs = marking.clone();
        let marker = thread::spawn(move || mark_slice(&theirs));
        // The program's thread assists, and then calls for the pause.
        mark_slice(&marking);
        marking.gate.close();
        let (mut grey, mut marked) = (marking.grey.lock().clone(), marking.marked.load(SeqCst));
        while let Some(node) = grey.pop() {
            marked |= 1 << node;
            grey.extend(children(node, NODES));
        }
        assert_eq!(marked.count_ones() as usize, NODES);
        marker.join().unwrap();
    });
}
