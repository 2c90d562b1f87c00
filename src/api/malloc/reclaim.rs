//! When leaks are collected, and the roots of a program that never heard of a collector.
//!
//! Such a program frees nearly everything itself, so most collections would find nothing. One runs
//! only when the bytes that have not been freed have doubled, and later still after one that found
//! little. Its roots are all pages that the process has written, outside the collector's own.
//! It may keep a pointer at any byte offset, so roots and blocks are both read through a [`Sieve`].

use super::allocator::Allocator;
use super::cache::Cache;
use crate::collect::hooks::Hooks;
use crate::heap::block::{Scan, State};
use crate::heap::find::Found;
use crate::heap::kinds::{KindId, Marker};
use crate::heap::{BLOCK, Heap};
use crate::mutator::thread::Me;
use crate::os::print::say;
use crate::os::sync::{AtomicUsize, Counter, Mutex, Relaxed};
use crate::os::unaligned::Sieve;
use crate::os::written_mappings::{self, Buffers, MainStack, Piece};
use crate::os::{Addr, WORD, Words, meta, space};
use crate::policy::Turn;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

/// The least growth between two collections.
const ROOM: usize = 32 << 20;
/// Under `PINFOLD_STRESS`, the least that is allocated between two.
const STRESS_ROOM: usize = 256 << 10;
/// The lock's holder may be waiting for the loader's lock, which a caller of `malloc` may have.
pub const PATIENCE: Duration = Duration::from_millis(20);

/// Finds what may point into the part of the heap that has been used.
pub fn sieve(heap: &Heap) -> Sieve {
    Sieve::new(heap.tables.memory.start(), heap.pool.extent().end * BLOCK)
}

/// The scan of a block from `malloc`.
pub fn scan_block(_: KindId, block: Words, marker: &mut dyn Marker) {
    if let Some(allocator) = Allocator::existing() {
        sieve(allocator.collector.heap()).scan(block, |_, addr| marker.mark(addr.0));
    }
}

pub struct Reclaimer {
    /// A collection is due when this much is in use.
    threshold: AtomicUsize,
    /// Under `PINFOLD_STRESS`: the bytes allocated since the last one.
    traffic: AtomicUsize,
    buffers: Mutex<&'static mut Buffers>,
    bytes_of_roots: AtomicUsize,
    complained: AtomicBool,
}

impl Reclaimer {
    pub fn new() -> Reclaimer {
        Reclaimer {
            threshold: ROOM.into(),
            traffic: 0.into(),
            // SAFETY: the buffers are arrays of integers.
            buffers: Mutex::new(unsafe { meta::leak_zeroed() }),
            bytes_of_roots: 0.into(),
            complained: false.into(),
        }
    }

    /// What the last pause read outside the heap.
    pub fn bytes_of_roots(&self) -> usize {
        self.bytes_of_roots.get()
    }

    /// Collects if that is due before `bytes` more are taken from the heap.
    pub fn poll(&self, allocator: &Allocator, me: Me, cache: &Cache, bytes: usize) {
        let is_due = || allocator.collector.heap().usage.total() >= self.threshold.get();
        if is_due() {
            self.collect_if(allocator, me, cache, is_due);
        }
        self.stress(allocator, me, cache, bytes);
    }

    /// Under `PINFOLD_STRESS`, collects often even if nothing leaks.
    #[inline]
    pub fn stress(&self, allocator: &Allocator, me: Me, cache: &Cache, bytes: usize) {
        if allocator.collector.settings.stress {
            self.traffic.add(bytes);
            let is_due =
                || self.traffic.get() > allocator.collector.heap().usage.total().max(STRESS_ROOM);
            if is_due() {
                self.collect_if(allocator, me, cache, is_due);
            }
        }
    }

    pub fn collect(&self, allocator: &Allocator, me: Me, cache: &Cache) {
        self.collect_if(allocator, me, cache, || true);
    }

    #[cold]
    fn collect_if(
        &self,
        allocator: &Allocator,
        me: Me,
        cache: &Cache,
        still_due: impl Fn() -> bool,
    ) {
        let (collector, usage) = (allocator.collector, &allocator.collector.heap().usage);
        if allocator.tracker.is_some() || !collector.may_collect() || cache.nested.replace(true) {
            return;
        }
        // What a free block still points at would be kept.
        allocator.depot.shrink_to(&me.enter(), 0);
        crate::os::stale::wipe_shallow();
        collector.take_turn(me, Some(PATIENCE), |turn: &mut Turn| {
            if still_due() {
                let before = usage.total();
                turn.full();
                let live = usage.total();
                let room = if before.saturating_sub(live) < before / 8 { 2 * live } else { live };
                self.threshold.set(live + room.max(ROOM));
                self.traffic.set(0);
            }
        });
        cache.nested.set(false);
    }
}

/// A program that also uses the collector may keep a block's address where the collector does not
/// look for one of its own objects: in an atomic object, or in a field that its type calls data.
fn mark_from_objects(allocator: &Allocator, marker: &mut dyn Marker) {
    let heap = allocator.collector.heap();
    let sieve = sieve(heap);
    let is_block = |found| matches!(found, Found::Untyped(cell) if allocator.owns(cell));
    let mut read = |words: Words, skips_plain: bool| {
        sieve.scan(words, |offset, addr| {
            if !(skips_plain && is_plain(words, offset, addr))
                && heap.tables.state_at(addr).any(State::SPAN)
                && heap.find(addr).is_some_and(is_block)
            {
                marker.mark(addr.0);
            }
        })
    };
    heap.pool.blocks_with(State::BUMP).for_each(|block| read(heap.block_words(block), false));
    for head in heap.spans_with(State::SPAN) {
        let cells = heap.cells(head, |starts, _| starts).take_while(|&cell| !allocator.owns(cell));
        cells.for_each(|cell| read(cell.words, cell.shape.scan() == Scan::Words));
    }
}

/// Whether `addr`, found at `offset`, is an aligned word with no tag, as any scan would find it.
fn is_plain(words: Words, offset: usize, addr: Addr) -> bool {
    let word = || words.clip(words.start() + offset, words.end()).slots().next();
    offset.is_multiple_of(WORD) && word().is_some_and(|word| word.load() == addr.0)
}

impl Hooks for Reclaimer {
    fn push_roots(&self, marker: &mut dyn Marker) {
        let Some(allocator) = Allocator::existing() else { return };
        allocator.depot.each_batch(|block| marker.mark(block.0));
        mark_from_objects(allocator, marker);
        // A report should not miss a block for a word in a dead frame, or in one of the collector's.
        // The pause reads the plain words of the program's own frames.
        let main_stack = allocator.tracker.map_or(MainStack::Whole, |_| MainStack::AboveCaller);
        let (sieve, mut bytes) = (sieve(allocator.collector.heap()), 0);
        let mut visit = |Piece { words: copy, are_own_frames, .. }: Piece| {
            // SAFETY: the copy outlives the scan.
            let words = unsafe { Words::new(Addr::of(copy.as_ptr()), size_of_val(copy)) };
            bytes += words.bytes();
            sieve.scan(words, |offset, addr| {
                if !(are_own_frames && is_plain(words, offset, addr)) {
                    marker.mark(addr.0);
                }
            });
        };
        let outcome = written_mappings::for_each(
            &space::own_ranges(),
            main_stack,
            &mut self.buffers.lock(),
            &mut visit,
        );
        self.bytes_of_roots.set(bytes);
        if let Err(error) = outcome {
            allocator.each_block(|cell| marker.mark(cell.words.start().0));
            if !self.complained.swap(true, std::sync::atomic::Ordering::Relaxed) {
                let reason = error.kind();
                let number = error.raw_os_error().unwrap_or(0);
                say!(
                    "cannot read the process's mappings from /proc ({reason}, errno {number}); \
                     until that works, every block from malloc counts as reachable"
                );
            }
        }
    }
}
