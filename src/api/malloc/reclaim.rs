//! When leaks are collected, and the roots of a program that never heard of a collector.
//!
//! Such a program frees nearly everything itself, so most collections would find nothing. One runs
//! only when the bytes that have not been freed have doubled, and later still after one that found
//! little. Its roots are all pages that the process has written, outside the collector's own.

use super::allocator::Allocator;
use super::cache::Cache;
use crate::collect::hooks::Hooks;
use crate::heap::kinds::Marker;
use crate::mutator::thread::Me;
use crate::os::memory::Region;
use crate::os::print::say;
use crate::os::sync::{AtomicUsize, Counter, Mutex, Relaxed};
use crate::os::written_mappings::{self, Buffers};
use crate::os::{Addr, Words, meta};
use crate::policy::{Collector, Turn};
use std::sync::atomic::AtomicBool;
use std::time::Duration;

/// The least growth between two collections.
const ROOM: usize = 32 << 20;
/// Under `PINFOLD_STRESS`, the least that is allocated between two.
const STRESS_ROOM: usize = 256 << 10;
/// The lock's holder may be waiting for the loader's lock, which a caller of `malloc` may have.
const PATIENCE: Duration = Duration::from_millis(20);

pub struct Reclaimer {
    /// A collection is due when this much is in use.
    threshold: AtomicUsize,
    /// Under `PINFOLD_STRESS`: the bytes allocated since the last one.
    traffic: AtomicUsize,
    buffers: Mutex<&'static mut Buffers>,
    /// The collector's own memory, in order.
    own: [std::ops::Range<usize>; 3],
    complained: AtomicBool,
}

impl Reclaimer {
    pub fn new(collector: &Collector) -> Reclaimer {
        let shadow = collector.runtime.checker.as_ref().map_or(Region::default(), |it| it.region());
        let own = [collector.heap().pool.reservation, meta::region(), shadow];
        let mut own = own.map(|region| region.start().0..region.end().0);
        own.sort_unstable_by_key(|range| range.start);
        Reclaimer {
            threshold: ROOM.into(),
            traffic: 0.into(),
            // SAFETY: the buffers are arrays of integers.
            buffers: Mutex::new(unsafe { meta::leak_zeroed() }),
            own,
            complained: false.into(),
        }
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
        if allocator.tracker.is_some()
            || collector.tuning.disabled.get() > 0
            || cache.nested.replace(true)
        {
            return;
        }
        // What a free block still points at would be kept.
        allocator.depot.shrink_to(&me.enter(), 0);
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

impl Hooks for Reclaimer {
    fn push_roots(&self, marker: &mut dyn Marker) {
        let Some(allocator) = Allocator::existing() else { return };
        allocator.depot.each_batch(|block| marker.mark(block.0));
        let outcome =
            written_mappings::for_each(&self.own, &mut self.buffers.lock(), &mut |_, words| {
                // SAFETY: the marker reads the slice before it returns.
                marker.scan(unsafe { Words::new(Addr::of(words.as_ptr()), size_of_val(words)) });
            });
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
