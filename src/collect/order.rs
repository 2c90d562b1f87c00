//! The order in which the tracer's stack is worked off.
//!
//! Three orders serve three needs. Marking goes depth first, through a queue that hides its misses.
//! Copying goes breadth first for about a page and depth first from page to page, which keeps
//! children near their parents and lets them be prefetched. Copying for locality alone goes depth
//! first in layers a dozen levels deep, so that any path down a structure touches few lines and few
//! pages: the hierarchical decomposition of Lam, Wilson and Moher.

use super::item::{Item, Sort};
use super::tracer::{Mode, Tracer};
use crate::heap::bitmap::ones;
use crate::heap::object::{Header, Object};
use crate::os::{WORD, cpu};

/// Words scanned between two looks at the clock and at hungry workers.
const QUANTUM: usize = 2048;
const LOOKAHEAD: usize = 16;
/// Words scanned breadth first from one object: about a page of copies.
const CLUSTER: usize = 256;
const WARM_AHEAD: usize = 8;
const LAYER: usize = 12;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Order {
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
            Order::Lookahead if !M::WATCHES => self.run_looking_ahead::<M>(),
            Order::Layers if !M::WATCHES => self.run_in_layers::<M>(),
            _ => self.run_in_clusters::<M>(),
        }
    }

    fn run_in_layers<M: Mode>(&mut self) {
        let (end, limit) = (self.work + QUANTUM, self.work + 16 * QUANTUM);
        while self.work < end
            && let Some(root) = self.stack.pop()
        {
            let frontier = self.stack.len();
            self.scan_layer::<M>(Item(root), LAYER, limit);
            self.stack[frontier..].reverse();
        }
    }

    /// Scans `item` and `depth` levels below it, and leaves the next level on the stack.
    fn scan_layer<M: Mode>(&mut self, item: Item, depth: usize, limit: usize) {
        let first = self.stack.len();
        self.work += self.scan::<M>(item);
        let (count, mut children) = (self.stack.len() - first, [0; 8]);
        if depth > 0 && count <= children.len() && self.work < limit {
            for (child, item) in children.iter_mut().zip(self.stack.drain(first..)) {
                *child = item;
            }
            children[..count].iter().for_each(|&child| self.prefetch_children(Item(child)));
            for &child in &children[..count] {
                self.scan_layer::<M>(Item(child), depth - 1, limit);
            }
        }
    }

    #[inline(never)]
    fn run_in_clusters<M: Mode>(&mut self) {
        let mut work = 0;
        while work < QUANTUM
            && let Some(root) = self.stack.len().checked_sub(1)
        {
            let (mut next, mut warmed, full) = (root, root + 1, work + CLUSTER);
            while work < full
                && let Some(&item) = self.stack.get(next)
            {
                while warmed < next + WARM_AHEAD
                    && let Some(&coming) = self.stack.get(warmed)
                {
                    self.prefetch_children(Item(coming));
                    warmed += 1;
                }
                work += self.scan::<M>(Item(item));
                next += 1;
            }
            // What is left begins the next clusters, leftmost first.
            let left = self.stack.len() - next;
            self.stack[root..].reverse();
            self.stack.truncate(root + left);
        }
        self.work += work;
    }

    /// A copy is in the cache, but the headers of its children are not.
    #[inline(always)]
    fn prefetch_children(&self, item: Item) {
        if matches!(item.sort(), Sort::Young | Sort::Old) {
            let object = Object::at(item.addr());
            let header = object.header();
            // Where there is no map, the first few words are as good a guess as any.
            let guess = || (1 << ((header.size() / WORD).clamp(1, 9) - 1)) - 1;
            let map = if header.has(Header::MAPPED) { header.extra() } else { guess() };
            for index in ones(map as u64) {
                let child = self.format.strip(object.field(index * WORD).load());
                // Prefetching what is not mapped walks the page tables.
                let child = if self.tables.contains(child) { child } else { object.addr() };
                cpu::prefetch(child - WORD);
            }
        }
    }

    #[inline(never)]
    fn run_looking_ahead<M: Mode>(&mut self) {
        let (mut queue, mut head, mut tail, mut work) = ([0; LOOKAHEAD], 0usize, 0usize, 0);
        while work < QUANTUM {
            while tail - head < LOOKAHEAD
                && let Some(item) = self.stack.pop()
            {
                // A small object often straddles two lines.
                let start =
                    Item(item).addr() - if item & 7 < Sort::Words as usize { WORD } else { 0 };
                cpu::prefetch(start);
                cpu::prefetch(start + 3 * WORD);
                queue[tail % LOOKAHEAD] = item;
                tail += 1;
            }
            if head == tail {
                break;
            }
            work += self.scan::<M>(Item(queue[head % LOOKAHEAD]));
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
