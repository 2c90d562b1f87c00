//! The finalizers that are not due, by their objects.
//!
//! The entries lie side by side, so a collection judges and sorts them where they are and needs no
//! memory. A hash chains them through their indexes. If its buckets cannot grow, the chains do.

use super::{Finalizer, Full};
use crate::heap::pool::Pool;
use crate::os::Addr;
use crate::os::meta::{self, List, Pile};
use std::ops::Range;

const END: u32 = u32::MAX;
const LEAST_BUCKETS: usize = meta::FEW_BYTES / size_of::<u32>();

/// What a collection has found of an entry's object so far.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Lives,
    Unreached,
    /// Unreached at first, but one that comes before it in order points at it.
    Waits,
    Due,
    /// The program has freed it.
    Freed,
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub object: Addr,
    pub finalizer: Finalizer,
    pub fate: Fate,
    /// It was set while its object's region was being closed.
    pub is_late: bool,
    next: u32,
}

#[derive(Default)]
pub struct Table {
    pub entries: Pile<Entry>,
    /// A minor collection must look at the entries from this one on.
    settled: usize,
    /// None, or a power of two.
    buckets: List<u32>,
}

impl Table {
    /// Neighbours get neighbouring buckets, since they are often registered one after the other.
    #[inline]
    fn bucket(&self, object: Addr) -> usize {
        let (key, bits) = (object.0 >> 4, self.buckets.len().trailing_zeros());
        (key ^ key >> bits ^ key >> bits >> bits) & (self.buckets.len() - 1)
    }

    #[inline]
    fn find(&self, object: Addr) -> Option<usize> {
        let mut index = (self.entries.len() > 0).then(|| self.buckets[self.bucket(object)])?;
        while index != END && self.entries[index as usize].object != object {
            index = self.entries[index as usize].next;
        }
        (index != END).then_some(index as usize)
    }

    #[inline]
    fn link(&mut self, index: usize) {
        let bucket = self.bucket(self.entries[index].object);
        self.entries[index].next = std::mem::replace(&mut self.buckets[bucket], index as u32);
    }

    #[inline]
    fn unlink(&mut self, index: usize) {
        let Entry { object, next, .. } = self.entries[index];
        let bucket = self.bucket(object);
        let mut before = self.buckets[bucket] as usize;
        if before == index {
            return self.buckets[bucket] = next;
        }
        while self.entries[before].next as usize != index {
            before = self.entries[before].next as usize;
        }
        self.entries[before].next = next;
    }

    /// Moves an entry to a place that is not linked.
    fn fill(&mut self, hole: usize, from: usize) {
        if hole != from {
            self.unlink(from);
            self.entries[hole] = self.entries[from];
            self.link(hole);
        }
    }

    /// Takes the empty `count` buckets, if there is memory for them.
    fn try_buckets(&mut self, count: usize) -> bool {
        let mut buckets = List::new();
        let granted = buckets.try_reserve_exact(count).is_ok();
        if granted {
            buckets.resize(count, END);
            self.buckets = buckets;
        }
        granted
    }

    pub fn remove(&mut self, object: Addr) -> Option<Finalizer> {
        let mut hole = self.find(object)?;
        let finalizer = self.entries[hole].finalizer;
        self.unlink(hole);
        if hole < self.settled {
            self.settled -= 1;
            self.fill(hole, self.settled);
            hole = self.settled;
        }
        self.fill(hole, self.entries.len() - 1);
        self.entries.pop();
        Some(finalizer)
    }

    /// Returns the finalizer that it replaces.
    #[inline]
    pub fn insert(
        &mut self,
        pool: &Pool,
        object: Addr,
        finalizer: Finalizer,
        is_late: bool,
    ) -> Result<Option<Finalizer>, Full> {
        let before = self.remove(object);
        let index = self.entries.len();
        if index == END as usize || !pool.make_room_in(&mut self.entries) {
            return Err(Full);
        }
        if index >= self.buckets.len() && (index == 0 || index.is_power_of_two()) {
            self.spread(pool)?;
        }
        self.entries.push(Entry { object, finalizer, fate: Fate::Lives, is_late, next: END });
        self.link(index);
        Ok(before)
    }

    #[cold]
    fn spread(&mut self, pool: &Pool) -> Result<(), Full> {
        let count = (2 * self.entries.len()).max(LEAST_BUCKETS);
        if pool.admit(count * size_of::<u32>(), || self.try_buckets(count)) {
            (0..self.entries.len()).for_each(|index| self.link(index));
        }
        if self.buckets.is_empty() { Err(Full) } else { Ok(()) }
    }

    /// The first of the recent entries, or of `all`.
    pub fn first(&self, all: bool) -> usize {
        if all { 0 } else { self.settled }
    }

    /// Lets the objects of the recent entries, or of `all`, be changed until [`Table::close`].
    pub fn open(&mut self, all: bool) -> Range<usize> {
        self.settled = self.first(all);
        match self.settled {
            0 if self.entries.len() > self.buckets.len() / 16 => self.buckets.fill(END),
            first => (first..self.entries.len()).rev().for_each(|index| self.unlink(index)),
        }
        self.settled..self.entries.len()
    }

    /// Removes the open entries that `leaves` takes, and settles those that are not young.
    pub fn close(
        &mut self,
        mut leaves: impl FnMut(&Entry) -> bool,
        is_young: impl Fn(&Entry) -> bool,
    ) {
        let first = self.settled;
        // From the end, so that the table gives back its memory as fast as `leaves` takes some.
        for index in (first..self.entries.len()).rev() {
            if leaves(&self.entries[index]) {
                self.entries[index] = self.entries[self.entries.len() - 1];
                self.entries.pop();
            }
        }
        for index in first..self.entries.len() {
            if !is_young(&self.entries[index]) {
                if index != self.settled {
                    let entry = self.entries[index];
                    self.entries[index] = std::mem::replace(&mut self.entries[self.settled], entry);
                }
                self.settled += 1;
            }
        }
        // It would soon have to grow again if it shrank to fit.
        let ample = (4 * self.entries.len()).next_power_of_two().max(64 * LEAST_BUCKETS);
        if first == 0 && self.buckets.len() > 2 * ample {
            meta::sparing(ample * size_of::<u32>(), || self.try_buckets(ample));
        }
        (first..self.entries.len()).for_each(|index| self.link(index));
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Order, Queue};
    use super::*;
    use crate::heap::Heap;
    use crate::os::meta::mix;
    use std::collections::HashMap;

    #[test]
    fn it_agrees_with_a_map_through_moves_and_removals() {
        extern "C" fn run(_: *mut std::ffi::c_void, _: *mut std::ffi::c_void) {}
        let heap = Heap::new(96 << 20, false, false).unwrap();
        let (mut table, mut model) = (Table::default(), HashMap::new());
        let data = |finalizer: Finalizer| finalizer.data;
        for step in 0..200_000 {
            let random = mix(step) as usize;
            let object = Addr((random >> 16) % 30_000 * 48);
            let (order, queue) = (Order::Any, Queue::Thread);
            let finalizer = Finalizer { run, data: Addr(random), order, queue, offset: 0 };
            match random % 5000 {
                0 => {
                    let open = table.open(step % 3 == 0);
                    for index in open.filter(|index| index % 7 == 0) {
                        let entry = &mut table.entries[index];
                        let moved = Addr((step as usize) << 24 | index << 4);
                        let value = model.remove(&std::mem::replace(&mut entry.object, moved));
                        model.insert(moved, value.unwrap());
                    }
                    let leaves = |entry: &Entry| {
                        entry.finalizer.data.0.is_multiple_of(11)
                            && model.remove(&entry.object).is_some()
                    };
                    table.close(leaves, |entry| entry.finalizer.data.0.is_multiple_of(3));
                    assert!(model.keys().all(|&object| table.find(object).is_some()));
                }
                1..1000 => assert_eq!(table.remove(object).map(data), model.remove(&object)),
                _ => {
                    let before = table.insert(&heap.pool, object, finalizer, false).unwrap();
                    assert_eq!(before.map(data), model.insert(object, Addr(random)));
                    assert!(table.find(object) >= Some(table.first(false)));
                }
            }
            assert_eq!(table.entries.len(), model.len());
        }
    }
}
