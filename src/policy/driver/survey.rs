//! Gathering what the policy is told.

use super::Collector;
use crate::collect::record::{Phase, Record};
use crate::collect::type_graph::TypeGraph;
use crate::heap::block::{BlockId, Scan, State};
use crate::heap::bump::{MIXED, PARTITIONS};
use crate::heap::object::Header;
use crate::heap::regions::RegionId;
use crate::heap::{Heap, Load};
use crate::os::meta::{List, mix};
use crate::os::sync::Relaxed;
use crate::os::{self, WORD};
use crate::policy::facts::{
    BLOCK, Facts, Occupancy, Outcome, PageReports, PartitionSizes, Survey, Wishes,
};
use crate::policy::units::{Bytes, Nanos, Share};
use std::sync::atomic::Ordering;

/// A pointer's target is near if it may well be on the same page.
const NEAR: usize = 4096;
/// Marking reads this much even of an object with nothing to trace.
const CACHE_LINE: Bytes = Bytes(64);
/// Blocks that are sampled for locality, and for leaves.
const LOCALITY_SAMPLE: usize = 256;
const LEAF_SAMPLE: usize = 64;

impl Collector {
    pub(super) fn pause_goal(&self) -> Option<Nanos> {
        Some(Nanos(self.tuning.pause_ns.get())).filter(|&goal| goal > Nanos::ZERO)
    }

    pub(super) fn facts(&self) -> Facts {
        let (heap, tuning, usage) = (self.heap(), &self.tuning, &self.heap().usage);
        Facts {
            now: Nanos(os::now()),
            in_use: Bytes(usage.total()),
            young: Bytes(usage.young.get()),
            fresh: Bytes(usage.fresh()),
            old_tagged: Bytes(usage.old(Load::Tagged)),
            old_words: Bytes(usage.old(Load::Words)),
            old_leaves: Bytes(usage.old(Load::Leaf)),
            charged: Bytes(usage.external()),
            entries: Bytes(self.world().added.entries.get()),
            new_finalizers: self.world().added.finalizers.get(),
            allocated: Bytes(usage.allocated.get()),
            blocks: Bytes(heap.pool.used()),
            limit: Bytes(heap.pool.limit()),
            threads: self.world().thread_count(),
            has_types: heap.types.in_use(),
            watches_regions: heap.regions.is_watching(),
            pages: match () {
                () if heap.pages.is_refused() => PageReports::Refused,
                () if heap.pages.is_open() => PageReports::Watched,
                () => PageReports::Unwatched,
            },
            cycle: self.runtime.marking.cycle.get(),
            has_markers: self.background.is_running(),
            wishes: Wishes {
                growth: Share(tuning.growth.get() as f64 / 100.0),
                least_heap: Bytes(tuning.min_heap.get()),
                pause_goal: self.pause_goal(),
                counts_finalizers: !tuning.ignores_finalizers.get(),
            },
        }
    }

    /// For a pause that is not quite over. Letting the threads go is expected to take `resuming`.
    pub(super) fn outcome(&self, record: &Record, resuming: Nanos) -> Outcome {
        let phase = |phase: Phase| Nanos(record.phases[phase as usize]);
        let traced = Bytes(record.work.iter().sum::<usize>() * WORD);
        let whole = Bytes(record.fixed.whole_words * WORD).share_of(traced + Bytes(1));
        let links = self.runtime.links.lock().count();
        let finalizers = self.runtime.finalizers.lock();
        Outcome {
            kind: record.kind,
            pause: Nanos(record.pause) - phase(Phase::Check) + resuming,
            fixed: [
                phase(Phase::Stop) + resuming,
                Nanos(record.fixed.roots_ns),
                phase(Phase::Trace) * whole,
                Nanos(record.fixed.untyped_ns),
            ],
            before: Bytes(record.before),
            young: Bytes(record.young),
            kept: Bytes(record.kept),
            copied: Bytes(record.copied),
            promoted: Bytes(record.promoted),
            bulky: record.bulky,
            bulky_bytes: Bytes(record.bulky_bytes),
            pins: record.pins,
            searched: Bytes(record.searched),
            in_place: record.in_place,
            stranded: Bytes(record.stranded),
            young_holes: Bytes(record.young_holes),
            buffers: record.buffers,
            traced: traced.to_trace(),
            roots: Bytes(record.roots),
            entries: record.entries,
            faults: self.heap().pages.faults.swap(0, Ordering::Relaxed),
            finalizers: finalizers.count(),
            links,
            newly_due: finalizers.count_newly_due(),
        }
    }
}

pub(super) struct Surveyor<'g> {
    pub heap: &'static Heap,
    pub graph: &'g TypeGraph,
    /// The world is stopped, so objects may be read.
    pub in_pause: bool,
}

impl Surveyor<'_> {
    /// Up to `count` old blocks, each with a random number.
    fn sample(&self, count: usize) -> impl Iterator<Item = (BlockId, usize)> {
        let blocks: List<_> = self.heap.old_blocks().filter(|_| self.in_pause).collect();
        let random = (0..count.min(blocks.len() * 4) as u64).map(|sample| mix(sample) as usize);
        random.map(move |random| (blocks[random % blocks.len()], random >> 32))
    }
}

impl Survey for Surveyor<'_> {
    fn occupancy(&self) -> impl Iterator<Item = Occupancy> {
        self.heap.old_blocks().map(|id| {
            let block = self.heap.tables.block(id);
            let partition = Some(block.partition.get()).filter(|&one| one != MIXED);
            let used = Bytes(block.used.get() as usize).min(BLOCK);
            Occupancy { block: id, used, partition: partition.map(usize::from) }
        })
    }

    fn locality(&self) -> Option<Share> {
        let (heap, format) = (self.heap, self.heap.values.format());
        let (mut near, mut all) = (0, 0);
        for (block, random) in self.sample(LOCALITY_SAMPLE) {
            for object in heap.started_objects(block).skip(random % 64).step_by(16).take(4) {
                let (of, mut fields) = (heap.types.of(object.header()), 0);
                of.fields(object, &mut |slot, field| {
                    let target = format.decode(slot.load(), field);
                    if fields < 8 && heap.tables.state_at(target).is_old_bump() {
                        near += u32::from(target.0.abs_diff(object.addr().0) < NEAR);
                        (all, fields) = (all + 1, fields + 1);
                    }
                });
            }
        }
        (all >= 64).then(|| Share(f64::from(near) / f64::from(all)))
    }

    fn tagged_leaves(&self) -> Option<Share> {
        let (mut leaves, mut all) = (Bytes::ZERO, Bytes::ZERO);
        for (block, random) in self.sample(LEAF_SAMPLE) {
            let every = (random % 4).min(self.heap.started_objects(block).take(4).count() / 4 * 3);
            for object in self.heap.started_objects(block).skip(every).take(16) {
                let size = Bytes(object.header().size());
                all += size;
                leaves +=
                    if object.header().has(Header::LEAF) { size - CACHE_LINE } else { Bytes::ZERO };
            }
        }
        (all > Bytes::ZERO).then(|| leaves.share_of(all))
    }

    fn must_copy(&self) -> bool {
        self.graph.has_partitions() || self.heap.pool.blocks_with(State::PRIVATE).next().is_some()
    }

    fn regions(&self) -> usize {
        self.heap.regions.accounts().filter(|account| account.bytes() > 0).count()
    }

    fn is_watched(&self, region: RegionId) -> bool {
        self.heap.regions.account(region).is_watched()
    }

    fn partitions(&self) -> Option<PartitionSizes> {
        self.graph.is_sound(self.heap).then_some(())?;
        let (heap, mut tagged, mut untyped) = (self.heap, [Bytes::ZERO; PARTITIONS], Bytes::ZERO);
        self.occupancy().for_each(|it| tagged[it.partition.unwrap_or(0)] += it.used);
        // A running program may be in the middle of making a large object, which is then fresh.
        for head in heap.spans_with(State::SPAN) {
            let is_settled = self.in_pause || !heap.tables.state(head).any(State::FRESH);
            if heap.tables.shape(head).scan() != Scan::Tagged || !is_settled {
                untyped += Bytes(heap.tables.block(head).used.get() as usize);
                continue;
            }
            for (object, cell) in heap.large_objects(head) {
                let partition = heap.types.of(object.header()).partition.get();
                tagged[usize::from(partition)] += Bytes(cell.words.bytes());
            }
        }
        let TypeGraph { predecessors, edition, .. } = *self.graph;
        Some(PartitionSizes { tagged, untyped, predecessors, edition })
    }
}
