//! The order in which the tracer's stack is worked off.
//!
//! Three orders serve three needs. Marking goes depth first, through a queue that hides its misses.
//! Copying goes breadth first for about a page and depth first from page to page, which keeps
//! children near their parents and gives prefetches time. Copying for locality alone goes
//! depth first, heaviest child first, in layers a dozen levels deep, so that a likely path down a
//! structure touches few lines and few pages: the hierarchical decomposition of Lam, Wilson and
//! Moher.

use super::item::Item;
use super::tracer::{Mode, Tracer};
use crate::os::{WORD, cpu};

/// Words scanned between two looks at the clock and at hungry workers.
const QUANTUM: usize = 2048;
const LOOKAHEAD: usize = 16;
/// Words scanned breadth first from one object: about a page of copies.
const CLUSTER: usize = 256;
const LAYER: usize = 12;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Traversal {
    Lookahead,
    #[default]
    Clusters,
    Layers,
}

impl Tracer {
    /// Scans about a quantum, or until the stack is empty.
    pub fn run<M: Mode>(&mut self) {
        if self.has_only_words::<M>() {
            return self.run_words::<M>(QUANTUM);
        }
        match self.rules.order {
            Traversal::Lookahead if !M::WATCHES => self.run_looking_ahead::<M>(),
            Traversal::Layers if !M::WATCHES => self.run_in_layers::<M>(),
            _ => self.run_in_clusters::<M>(),
        }
    }

    fn run_in_layers<M: Mode>(&mut self) {
        let (end, limit) = (self.work + QUANTUM, self.work + 16 * QUANTUM);
        while self.work < end
            && let Some(root) = self.stack.pop()
        {
            let frontier = self.stack.len();
            self.scan_layer::<M>(root, LAYER, limit);
            self.stack[frontier..].reverse();
        }
    }

    /// Scans `item` and `depth` levels below it, and leaves the next level on the stack.
    fn scan_layer<M: Mode>(&mut self, item: Item, depth: usize, limit: usize) {
        let first = self.stack.len();
        self.work += self.scan::<M>(item);
        let (count, mut children) = (self.stack.len() - first, [Item::default(); 8]);
        if depth > 0 && count <= children.len() && self.work < limit {
            for (child, item) in children.iter_mut().zip(self.stack.drain(first..)) {
                *child = item;
            }
            self.put_heaviest_first(&mut children[..count]);
            for &child in &children[..count] {
                self.scan_layer::<M>(child, depth - 1, limit);
            }
        }
    }

    #[inline(never)]
    fn run_in_clusters<M: Mode>(&mut self) {
        let mut work = 0;
        while work < QUANTUM
            && let Some(root) = self.stack.len().checked_sub(1)
        {
            let (mut next, full) = (root, work + CLUSTER);
            while work < full
                && let Some(&item) = self.stack.get(next)
            {
                work += self.scan::<M>(item);
                next += 1;
            }
            // What is left begins the next clusters, leftmost first.
            let left = self.stack.len() - next;
            if left > 0 {
                self.stack[root..].reverse();
            }
            self.stack.truncate(root + left);
        }
        self.work += work;
    }

    #[inline(never)]
    fn run_looking_ahead<M: Mode>(&mut self) {
        let (mut queue, mut head, mut tail, mut work) =
            ([Item::default(); LOOKAHEAD], 0usize, 0usize, 0);
        while work < QUANTUM {
            while tail - head < LOOKAHEAD
                && let Some(item) = self.stack.pop()
            {
                // A small object often straddles two lines.
                cpu::prefetch(item.addr() - WORD);
                cpu::prefetch(item.addr() + 2 * WORD);
                queue[tail % LOOKAHEAD] = item;
                tail += 1;
            }
            if head == tail {
                break;
            }
            work += self.scan::<M>(queue[head % LOOKAHEAD]);
            head += 1;
        }
        self.stack.extend((head..tail).rev().map(|index| queue[index % LOOKAHEAD]));
        self.work += work;
    }

    pub fn drain<M: Mode>(&mut self) {
        while !self.stack.is_empty() {
            self.run::<M>();
        }
    }
}
