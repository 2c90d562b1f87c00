//! Scanning what is on the tracer's stack, alone or with helpers.
//!
//! Three orders serve three needs. Marking goes depth first, through a queue that hides its misses.
//! Copying goes breadth first for about a page and depth first from page to page, which keeps
//! children near their parents and lets them be prefetched. Copying for locality alone goes depth
//! first in layers a dozen levels deep, so that any path down a structure touches few lines and few
//! pages: the hierarchical decomposition of Lam, Wilson and Moher.

use super::gang::Gang;
use super::item::{Item, PIECE, Sort};
use super::record::WORKERS_SHOWN;
use super::tracer::{Alone, Harvest, Mode, Together, Tracer};
use super::work::{SHELF, Work};
use crate::heap::bitmap::ones;
use crate::heap::object::{Header, Object};
use crate::heap::types::{Field, Type, call_back};
use crate::mutator::barrier::Remembered;
use crate::os::sync::Mutex;
use crate::os::{self, Addr, WORD, Words, cpu};
use std::ops::Range;

/// Words scanned between two looks at the clock and at hungry workers.
const QUANTUM: usize = 2048;
/// Words that one thread scans before it wakes helpers. Waking takes about as long, and the
/// atomic claims that they need cost every worker a share of its speed.
const ALONE: usize = 48 << 10;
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

/// An offset, a stride and a count.
type Column = (usize, usize, usize);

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

    /// Returns the words that it took.
    #[inline(always)]
    pub(super) fn scan<M: Mode>(&mut self, item: Item) -> usize {
        match item.sort() {
            sort @ (Sort::Young | Sort::Old | Sort::Marked) => {
                let object = Object::at(item.addr());
                let header = object.header();
                if sort == Sort::Marked {
                    self.tally::<M>(object, header.size());
                }
                self.scan_object::<M>(object, header, sort != Sort::Young)
            }
            Sort::Words => {
                // SAFETY: `push_words` has its caller's promise.
                self.scan_words::<M>(unsafe { Words::new(item.addr(), item.bytes()) });
                item.bytes() / WORD + 1
            }
            _ => self.scan_unusual::<M>(item),
        }
    }

    #[inline(always)]
    fn scan_object<M: Mode>(&mut self, object: Object, header: Header, old: bool) -> usize {
        if !header.has(Header::MAPPED) {
            return self.scan_by_type::<M>(object, header, old);
        }
        for index in ones(header.extra() as u64) {
            self.field::<M>(object.field(index * WORD), Field::Pointer, old);
        }
        4
    }

    #[inline(never)]
    fn scan_by_type<M: Mode>(&mut self, object: Object, header: Header, old: bool) -> usize {
        if header.has(Header::LEAF) {
            return 2;
        }
        let (length, large) = (object.length(header), header.size() == 0);
        if header.has(Header::POINTERS) && !large {
            self.scan_pointers::<M>(object, (0, WORD, length), old);
            return length + 2;
        }
        let of = self.heap.types.of(header);
        if of.is_traced_whole() {
            return self.scan_whole::<M>(object, of, old);
        }
        for &offset in of.fixed.pointers {
            self.field::<M>(object.field(offset), Field::Pointer, old);
        }
        for &offset in of.fixed.values {
            self.field::<M>(object.field(offset), Field::Value, old);
        }
        let fixed = of.fixed.size / WORD + 2;
        if length == 0 || !of.element.has_fields() {
            return fixed;
        }
        if large {
            let starts = (0..length).step_by(elements_per_piece(of)).rev();
            for first in starts.map(|index| of.fixed.size + index * of.element.size) {
                self.push(Sort::Elements, object.addr() + first, 0);
            }
            return fixed;
        }
        self.scan_elements::<M>(object, of, 0..length, old);
        fixed + length * of.element.size / WORD
    }

    /// Traces `count` fields that lie `stride` bytes apart, from `offset` on.
    #[inline(always)]
    fn scan_column<M: Mode>(
        &mut self,
        object: Object,
        (offset, stride, count): Column,
        field: Field,
        old: bool,
    ) {
        const AHEAD: usize = 8;
        let slot = |index: usize| object.field(offset + index * stride);
        for index in 0..count {
            if index + AHEAD < count {
                let coming = self.format.strip(slot(index + AHEAD).load());
                if self.tables.state_at(coming).any(self.rules.moves) {
                    cpu::prefetch(coming - WORD);
                }
            }
            self.field::<M>(slot(index), field, old);
        }
    }

    #[inline(never)]
    fn scan_pointers<M: Mode>(&mut self, object: Object, column: Column, old: bool) {
        self.scan_column::<M>(object, column, Field::Pointer, old);
    }

    /// A column at a time, which is one tight loop for the usual element of one field.
    #[inline(always)]
    fn scan_elements<M: Mode>(
        &mut self,
        object: Object,
        of: &Type,
        elements: Range<usize>,
        old: bool,
    ) {
        let (stride, count) = (of.element.size, elements.len());
        let start = of.fixed.size + elements.start * stride;
        for &offset in of.element.pointers {
            self.scan_pointers::<M>(object, (start + offset, stride, count), old);
        }
        for &offset in of.element.values {
            self.scan_column::<M>(object, (start + offset, stride, count), Field::Value, old);
        }
    }

    fn scan_whole<M: Mode>(&mut self, object: Object, of: &Type, old: bool) -> usize {
        self.whole = Some(object);
        let mut fields = 4;
        match (of.weakness, of.trace) {
            (Some(weakness), _) => self.scan_weak::<M>(object, weakness, old),
            (_, Some(trace)) if !self.rules.concurrent => {
                call_back(trace, object.addr(), &mut |slot, field| {
                    fields += 1;
                    self.any_field::<M>(slot, field, old);
                });
            }
            _ => self.out.deferred.push(Item::new(Sort::Old, object.addr(), 0).0),
        }
        self.whole = None;
        fields
    }

    #[inline(never)]
    fn scan_unusual<M: Mode>(&mut self, item: Item) -> usize {
        match item.sort() {
            Sort::Elements => self.scan_piece::<M>(item.addr()),
            Sort::Remembered => {
                // SAFETY: `push_remembered` has its caller's promise.
                let entries =
                    unsafe { std::slice::from_raw_parts(item.addr().ptr(), item.bytes() / WORD) };
                self.scan_remembered::<M>(entries)
            }
            _ if self.rules.concurrent => {
                self.out.deferred.push(item.0);
                1
            }
            _ => self.scan_custom::<M>(item.addr()),
        }
    }

    fn scan_piece<M: Mode>(&mut self, start: Addr) -> usize {
        let object = self.heap.large_object(self.tables.cell_at(start).shape.head());
        let (header, of) = (object.header(), self.heap.types.of(object.header()));
        let first = (start - object.addr() - of.fixed.size) / of.element.size;
        let elements = first..object.length(header).min(first + elements_per_piece(of));
        let bytes = elements.len() * of.element.size;
        self.scan_elements::<M>(object, of, elements, true);
        bytes / WORD
    }

    /// # Safety
    /// The entries stay where they are until the stack has been drained.
    pub unsafe fn push_remembered(&mut self, entries: &[Remembered]) {
        for piece in entries.chunks(PIECE / WORD).rev() {
            self.push(Sort::Remembered, Addr::of(piece.as_ptr()), size_of_val(piece));
        }
    }

    fn scan_remembered<M: Mode>(&mut self, entries: &[Remembered]) -> usize {
        for (index, entry) in entries.iter().enumerate() {
            // Two steps ahead for the slot, and one for what it points at.
            if let Some(far) = entries.get(index + 16) {
                cpu::prefetch(far.addr());
                cpu::prefetch(
                    self.format.strip(self.tables.slot(entries[index + 8].addr()).load()) - WORD,
                );
            }
            self.field::<M>(self.tables.slot(entry.addr()), entry.field(), true);
        }
        entries.len() * 4
    }

    /// Drains the stack, with helpers if there is enough on it. What is left at `deadline` is
    /// deferred. The helpers' work is added to `shares`.
    pub fn drain_with(
        &mut self,
        gang: &Gang,
        deadline: Option<u64>,
        shares: &mut [usize; WORKERS_SHOWN],
    ) {
        let mut patience = self.work + ALONE;
        while !self.stack.is_empty() {
            self.run::<Alone>();
            self.give_up_at(deadline);
            // A linked list has nothing to share.
            if self.work >= patience && self.stack.len() > 1 {
                match gang.shelves() {
                    Some(shelves) => {
                        return self.drain_together(gang, &Work::new(shelves), deadline, shares);
                    }
                    None => patience = usize::MAX,
                }
            }
        }
    }

    fn give_up_at(&mut self, deadline: Option<u64>) {
        if deadline.is_some_and(|deadline| os::now() >= deadline) {
            self.out.deferred.append(&mut self.stack);
        }
    }

    fn drain_together(
        &mut self,
        gang: &Gang,
        work: &Work,
        deadline: Option<u64>,
        shares: &mut [usize; WORKERS_SHOWN],
    ) {
        let (world, rules) = (self.world, self.rules);
        let results = Mutex::new((Harvest::default(), shares));
        let help = |worker: usize| {
            let mut tracer = Tracer::new(world, rules);
            if work.join(worker, |items| tracer.stack.extend_from_slice(items)) {
                tracer.share_and_drain(work, worker, deadline);
                let (share, harvest) = (tracer.work, tracer.finish());
                let mut results = results.lock();
                results.0.append(harvest);
                results.1[worker % WORKERS_SHOWN] += share;
            }
        };
        gang.work(&help, || self.share_and_drain(work, 0, deadline));
        self.out.append(std::mem::take(&mut results.lock().0));
    }

    fn share_and_drain(&mut self, work: &Work, worker: usize, deadline: Option<u64>) {
        while !self.stack.is_empty()
            || work.refill(worker, |items| self.stack.extend_from_slice(items))
        {
            if self.stack.len() > 1 && work.is_wanted_from(worker) {
                // The oldest items are nearest the roots, and so tend to lead to the most.
                let (len, count) = (self.stack.len(), (self.stack.len() / 2).min(SHELF));
                work.offer(worker, &self.stack[..count]);
                self.stack.copy_within(if len <= 8 * SHELF { count } else { len - count }.., 0);
                self.stack.truncate(len - count);
            }
            self.run::<Together>();
            self.give_up_at(deadline);
        }
    }
}

fn elements_per_piece(of: &Type) -> usize {
    PIECE.div_ceil(of.element.size)
}
