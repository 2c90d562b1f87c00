//! Whole batches of free blocks on their way between threads' caches, and from there to the heap.
//!
//! Passing a batch costs the same whatever is in it, while giving blocks back to their spans costs
//! a lock and a count for each bitmap word. So blocks wait here until memory is wanted for
//! something else. The lock is taken in critical sections, or with the world stopped.

use super::cache::{Chain, batch_length};
use crate::heap::Heap;
use crate::heap::classes::{CLASSES, Class};
use crate::mutator::thread::Critical;
use crate::os::Addr;
use crate::os::meta::List;
use crate::os::print::fatal;
use crate::os::sync::{AtomicUsize, Mutex, Relaxed};

pub struct Depot {
    batches: Mutex<[List<Chain>; CLASSES]>,
    bytes: AtomicUsize,
}

fn batch_bytes(class: Class) -> usize {
    batch_length(class) * class.size()
}

impl Depot {
    pub fn new() -> Depot {
        Depot { batches: Mutex::new(std::array::from_fn(|_| List::default())), bytes: 0.into() }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }

    pub fn put(&self, critical: &Critical, class: Class, batch: Chain) {
        let mut batches = self.batches.lock();
        let batches = &mut batches[class.index()];
        if batches.try_reserve(1).is_err() {
            return give_back(critical, [batch].into_iter());
        }
        batches.push(batch);
        self.bytes.set(self.bytes() + batch_bytes(class));
    }

    pub fn take(&self, _: &Critical, class: Class) -> Option<Chain> {
        let mut batches = self.batches.lock();
        let batch = batches[class.index()].pop()?;
        self.bytes.set(self.bytes() - batch_bytes(class));
        Some(batch)
    }

    /// Gives whole classes back to the heap, the fullest first, until at most `bytes` are left.
    /// Only a whole class is sure to empty its spans.
    pub fn shrink_to(&self, critical: &Critical, bytes: usize) {
        let mut batches = self.batches.lock();
        while self.bytes() > bytes {
            let held = batches.iter().zip(0..).filter(|(list, _)| !list.is_empty());
            let held = held.map(|(list, class)| (list.len() * batch_bytes(Class(class)), class));
            let Some((size, class)) = held.max() else { break };
            give_back(critical, batches[usize::from(class)].drain(..));
            self.bytes.set(self.bytes() - size);
        }
    }

    /// The first block of each batch. The world is stopped.
    pub fn each_batch(&self, visit: impl FnMut(Addr)) {
        self.batches
            .lock()
            .iter()
            .flat_map(|list| list.iter())
            .map(|batch| batch.0)
            .for_each(visit);
    }
}

/// Frees the blocks in the heap, those that share a bitmap word together.
pub fn give_back(critical: &Critical, chains: impl Iterator<Item = Chain>) {
    /// The first slot of a bitmap word, and which of its slots are to be freed.
    type Group = (Addr, u64);
    fn free(heap: &Heap, (first, mask): Group) {
        if mask != 0 && !heap.free_slots(heap.tables.cell_at(first), mask, heap.types.in_use()) {
            fatal!("a block near {first:?} was freed twice, or written after it was freed");
        }
    }
    let heap = critical.heap();
    let mut groups = [(Addr::NULL, 0); 127];
    for block in chains.flatten() {
        let cell = heap.tables.cell_at(block);
        let first = block - cell.bit % 64 * cell.shape.size();
        let group = &mut groups[cell.bit / 64 % 127];
        if group.0 != first {
            free(heap, std::mem::replace(group, (first, 0)));
        }
        group.1 |= 1 << (cell.bit % 64);
    }
    groups.into_iter().for_each(|group| free(heap, group));
}
