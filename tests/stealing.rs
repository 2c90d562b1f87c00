//! The collector's work stealing on real threads, against crossbeam-deque as the model: both must
//! visit exactly the same nodes of seeded random trees.

#[path = "../src/collect/work.rs"]
mod work;

mod primitives {
    pub use parking_lot::Mutex;
    pub use std::sync::atomic::{AtomicUsize, Ordering};

    #[derive(Default)]
    pub struct Backoff(());

    impl Backoff {
        pub fn pause(&mut self) {
            std::thread::yield_now();
        }
    }
}

use work::{SHELF, Shelf, Work};

const DEPTH: usize = 0xff;

/// A node is a random number, with its depth in the low bits.
fn children(node: usize) -> impl Iterator<Item = usize> {
    let random =
        move |index: usize| (node ^ index << 8).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
    let count = match node & DEPTH {
        0 => 600,
        1..8 => random(0) % 4,
        _ => 0,
    };
    (1..=count).map(move |index| random(index) & !DEPTH | ((node & DEPTH) + 1))
}

fn by_the_model(root: usize) -> Vec<usize> {
    let queue = crossbeam_deque::Injector::new();
    queue.push(root);
    let next =
        || std::iter::repeat_with(|| queue.steal()).find(|steal| !steal.is_retry())?.success();
    std::iter::from_fn(next)
        .inspect(|&node| children(node).for_each(|child| queue.push(child)))
        .collect()
}

fn by_one_worker(work: &Work<usize>, worker: usize, root: usize) -> Vec<usize> {
    let (mut stack, mut visited) = (Vec::from_iter((worker == 0).then_some(root)), Vec::new());
    let mut active = worker == 0 || work.join(worker, |items| stack.extend(items));
    while active {
        while let Some(node) = stack.pop() {
            visited.push(node);
            stack.extend(children(node));
            if stack.len() > 1 && work.is_wanted_from(worker) {
                work.offer(worker, stack.drain(..SHELF.min(stack.len() / 2)).as_slice());
            }
        }
        active = work.refill(worker, |items| stack.extend(items));
    }
    visited
}

#[test]
fn every_node_is_visited_once() {
    for (seed, workers) in (1..).zip([2, 3, 5, 8, 32, 2, 4, 16]) {
        let (root, shelves) = (seed << 8, Vec::from_iter((0..workers).map(|_| Shelf::default())));
        let work = &Work::new(&shelves);
        let mut visited: Vec<usize> = std::thread::scope(|scope| {
            let spawn = |worker| scope.spawn(move || by_one_worker(work, worker, root));
            let threads = Vec::from_iter((0..workers).rev().map(spawn));
            threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        });
        let mut expected = by_the_model(root);
        visited.sort_unstable();
        expected.sort_unstable();
        assert!(expected.len() > 5000 && visited == expected, "seed {seed}");
    }
}
