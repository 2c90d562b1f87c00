//! Running tasks on every processor. A thread takes a batch from the common queue, and steals from
//! the others' batches when that is empty.

use crossbeam_deque::{Injector, Steal, Stealer, Worker};
use parking_lot::Mutex;
use std::thread;

/// Gives what `work` made of each task, in the tasks' order.
pub fn map<T: Send, R: Send>(
    tasks: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    let queue = Injector::new();
    tasks.into_iter().enumerate().for_each(|task| queue.push(task));
    let threads = thread::available_parallelism().map_or(1, usize::from).min(queue.len());
    let mut workers: Vec<_> = (0..threads).map(|_| Worker::new_fifo()).collect();
    let stealers: Vec<_> = workers.iter().map(Worker::stealer).collect();
    let results = Mutex::new(Vec::with_capacity(queue.len()));
    let serve = |own: Worker<(usize, T)>| {
        let steal = || {
            let others = || stealers.iter().map(Stealer::steal).collect::<Steal<_>>();
            let attempts =
                std::iter::repeat_with(|| queue.steal_batch_and_pop(&own).or_else(others));
            attempts.into_iter().find(|attempt| !attempt.is_retry())?.success()
        };
        while let Some((index, task)) = own.pop().or_else(steal) {
            let result = work(task);
            results.lock().push((index, result));
        }
    };
    thread::scope(|scope| {
        let own = workers.pop();
        // Where no thread can be started, this one does it all.
        for worker in workers {
            let _ = thread::Builder::new().spawn_scoped(scope, || serve(worker));
        }
        own.into_iter().for_each(&serve);
    });
    let mut results = results.into_inner();
    results.sort_unstable_by_key(|result| result.0);
    results.into_iter().map(|result| result.1).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_task_is_done_once_and_in_its_place() {
        for count in [0, 1, 5000] {
            let squares: Vec<u64> = (0..count).map(|it| it * it).collect();
            assert_eq!(super::map(0..count, |it| it * it), squares);
        }
    }
}
