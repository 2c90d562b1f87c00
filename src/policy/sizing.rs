//! How large the heap and the nursery are.
//!
//! A major collection costs in proportion to what it scans, so the room until the next one is too:
//! much for objects with pointers, little for those without. The nursery starts about as large as
//! a core's cache, and grows into half of that room for as long as minor collections find much to
//! do.

use super::Collector;
use crate::collect::cycle::Plan;
use crate::collect::record::{Kind, Phase, Record};
use crate::heap::{BLOCK, Heap, Load};
use crate::os::sync::Relaxed;
use crate::os::{WORD, meta};

pub const LEAST_HEADROOM: usize = 5 << 20;
const LEAST_NURSERY: usize = 1 << 20;
const MOST_NURSERY: usize = 256 << 20;
/// Under a limit or a pause goal, the nursery goes down to this.
const TIGHT_NURSERY: usize = 4 * BLOCK;
/// What stopping one thread, or beginning a collection at all, costs in bytes that could be copied.
const FIXED_COST: usize = 4 << 10;
/// Each thread keeps a block of the nursery, which is half of the room.
const THREAD_ROOM: usize = 2 * BLOCK;
const PIN_COST: usize = 64;

#[derive(Default)]
pub struct Sizing {
    floating: usize,
    /// What the last marking of the old generation left in use.
    pub live: usize,
    /// The same with external memory.
    baseline: usize,
    /// A major collection is due when this much is in use.
    pub goal: usize,
    /// The goal that the live data alone asks for.
    needed: usize,
    pub nursery: usize,
    /// What the last collection left in the young generation.
    pub survivors: usize,
    /// What survived of the last nursery, and what was promoted, in 256ths.
    survival: usize,
    promotion: usize,
    roots: usize,
    /// The roots that the goal allows for.
    roots_in_goal: usize,
    /// Holes that pins have brought into the old generation since it was last collected.
    stranded: usize,
    young_holes: usize,
    pub major_ns: u64,
    /// What the last collection cost, for spacing them under stress.
    cost: usize,
    /// Collections in a row that a full heap forced, with little allocated between them.
    strikes: usize,
    allocated_at_strike: usize,
}

impl Sizing {
    pub fn headroom(&self) -> usize {
        self.goal.saturating_sub(self.baseline)
    }

    /// What has been added since the last major collection, outside the young generation.
    pub fn growth(&self, collector: &Collector) -> usize {
        let world = collector.world();
        world.pressure().saturating_sub(world.heap.usage.young.get() + self.baseline)
    }

    /// The room that a minor collection could leave, if nothing survived it.
    pub fn room_after_minor(&self, heap: &Heap) -> usize {
        self.goal.saturating_sub(heap.usage.all_old() + heap.usage.external() + self.reserve())
    }

    /// Room for the next minor collection's copies, and room that pins have made useless.
    fn reserve(&self) -> usize {
        (self.nursery * self.survival / 256).min(self.headroom() / 8) + self.stranded
    }

    /// Whether promotion will soon fill holes of this many bytes in the old generation.
    pub fn will_fill(&self, holes: usize) -> bool {
        self.promotion >= 16 && holes < self.needed.saturating_sub(self.baseline) / 2 * 3
    }

    pub fn plan(&self, kind: Kind) -> Plan {
        Plan { kind, tenure: self.survival > 64 || kind == Kind::Major, ..Plan::default() }
    }

    pub fn hole_allowance(&self, heap: &Heap) -> usize {
        let holes = heap.pool.used().saturating_sub(heap.usage.total());
        (LEAST_NURSERY * 2 + self.live / 8).min(heap.pool.limit() / 16).saturating_sub(holes)
    }

    /// How much memory is kept resident for the allocation to come.
    pub fn worth_keeping(&self) -> usize {
        self.goal + self.goal / 4 + self.nursery
    }

    pub fn observe(&mut self, collector: &Collector, record: &Record) {
        let work = record.work.iter().sum::<usize>() * WORD;
        let threads = collector.world().thread_count();
        self.cost = record.copied
            + work
            + record.roots / 16
            + record.pins * PIN_COST
            + threads * FIXED_COST;
        (self.stranded, self.young_holes) = (self.stranded + record.stranded, record.young_holes);
        (self.roots, self.survivors) =
            (record.roots + threads * THREAD_ROOM, collector.heap().usage.young.get());
        let pause = record.pause - record.phases[Phase::Check as usize];
        if matches!(record.kind, Kind::Major | Kind::Partition) {
            self.major_ns = pause;
            self.note_live(collector, 0);
        } else if record.young >= self.nursery / 4 {
            self.survival = (record.copied + record.kept) * 256 / record.young.max(1);
            self.promotion = record.promoted * 256 / record.young.max(1);
            self.adapt_nursery(collector.tuning.pause_ns.get(), pause);
        }
        if self.roots > self.roots_in_goal / 2 * 3 + LEAST_NURSERY {
            self.set_goal(collector);
        }
    }

    fn adapt_nursery(&mut self, goal_ns: u64, pause_ns: u64) {
        // The clock sees what the counts do not: slow threads, and looking at pages.
        let cost = self.cost.max(pause_ns as usize / 4);
        let roomy = goal_ns == 0 || pause_ns < goal_ns / 4;
        if goal_ns > 0 && pause_ns > goal_ns / 2 {
            self.nursery = (self.nursery * 2 / 3).max(TIGHT_NURSERY);
        } else if roomy && (cost > self.nursery / 32 || self.nursery < LEAST_NURSERY) {
            self.nursery *= 2;
        } else if cost < self.nursery / 256 {
            self.nursery = (self.nursery * 3 / 4).max(LEAST_NURSERY);
        }
    }

    /// The old generation has just been swept. Of what is left, `floating` bytes came while it was
    /// being marked. They earn no room, or a slow marking would make for a slower one.
    pub fn note_live(&mut self, collector: &Collector, floating: usize) {
        self.floating = floating;
        (self.live, self.stranded) = (collector.heap().usage.total(), 0);
        self.baseline = collector.world().pressure();
        // A heap that has been large may well be again, and its memory has been paid for.
        // But after a spike that has passed, it goes back at once.
        self.goal = (self.goal - self.goal / 8).min(8 * (self.baseline + LEAST_HEADROOM));
        self.set_goal(collector);
    }

    /// Finalizers release external memory after the collection that counted it as live. Takes that
    /// off the goal, which would otherwise rise with each collection, and says if there was any.
    pub fn discount_released(&mut self, collector: &Collector) -> bool {
        let released = self.baseline.saturating_sub(self.live + collector.heap().usage.external());
        self.baseline -= released;
        self.goal = self.goal.saturating_sub(released + released / 4);
        released > 0
    }

    pub fn forget_past(&mut self, collector: &Collector) {
        self.goal = 0;
        self.set_goal(collector);
    }

    pub fn set_goal(&mut self, collector: &Collector) {
        let (heap, tuning) = (collector.heap(), &collector.tuning);
        let most = Some(tuning.max_heap.get()).filter(|&bytes| bytes > 0).unwrap_or(usize::MAX);
        heap.pool.set_footprint_limit(most.saturating_sub(meta::bytes_in_use()).max(most / 2));
        self.roots_in_goal = self.roots;
        let old = |load| heap.usage.old(load).min(self.live);
        let scanned = old(Load::Tagged) + old(Load::Words) / 10 * 9 + self.roots;
        let unscanned = old(Load::Leaf) + self.baseline.saturating_sub(self.live);
        let headroom = (LEAST_HEADROOM + scanned + unscanned / 4) / 100 * tuning.growth.get();
        let headroom = headroom
            .saturating_sub(2 * self.floating)
            .max(headroom / 3)
            .max(LEAST_HEADROOM.min(headroom));
        self.needed = (self.baseline + headroom).max(tuning.min_heap.get());
        // Near the limit it is the pool that calls for collections, and can see them fail.
        let external = self.baseline.saturating_sub(self.live);
        let limit = heap.pool.limit();
        let ceiling = (limit - limit / 32).max(self.live + limit / 32) + external + external / 4;
        self.goal = self.goal.max(self.needed).min(ceiling);
    }

    pub fn set_budget(&mut self, collector: &Collector) {
        let (heap, budget) = (collector.heap(), &collector.world().budget);
        let pause_ns = collector.tuning.pause_ns.get() as usize;
        // Even a nursery that survives whole, at about a byte a nanosecond, must fit the pause.
        let most = if pause_ns > 0 { pause_ns / 2 } else { MOST_NURSERY };
        // It leaves itself a copy reserve as long as it can.
        let free = heap.pool.limit().saturating_sub(heap.pool.used());
        let most = most.min(self.headroom() / 2).min(free / 2).max(TIGHT_NURSERY);
        self.nursery = if self.nursery == 0 { LEAST_NURSERY } else { self.nursery }.min(most);
        let (mut young, mut total) = (self.nursery, self.goal.saturating_sub(self.reserve()));
        if pause_ns == 0 {
            // Holes between young pins take no more memory, and each collection pays for the pins.
            (young, total) = (young.max(self.young_holes), total + self.young_holes);
        }
        let mut batch = (self.nursery / BLOCK / 16).clamp(1, 16);
        if collector.settings.stress {
            // Often, but not so often that a large heap takes forever.
            let checked = if collector.settings.check { heap.usage.total() / 4 } else { 0 };
            young = (self.cost / 2 + checked)
                .clamp(BLOCK * 2, self.nursery.max(checked).max(BLOCK * 2));
            (total, batch) = (total.min(collector.world().pressure() + young), 1);
        } else {
            young = young.max(least_spacing(collector).min(free / 2));
        }
        budget.young.set(self.survivors + young);
        budget.total.set(total);
        budget.batch.set(batch);

        budget.remembered.set(if pause_ns > 0 {
            (pause_ns / 256).max(1024)
        } else {
            (self.nursery / WORD).max(1 << 18)
        });
        budget.born_old.set(if pause_ns > 0 { pause_ns / 32 } else { usize::MAX });
    }

    /// Follows a collection that a full heap forced. True if there have been several, all of which
    /// freed almost nothing; it is then better to fail than to collect without end.
    pub fn is_thrashing(&mut self, heap: &Heap) -> bool {
        let (allocated, little) = (heap.usage.allocated.get(), heap.pool.limit() / 50);
        let between = allocated - std::mem::replace(&mut self.allocated_at_strike, allocated);
        let futile = between < 2 * little && heap.pool.limit().saturating_sub(self.live) < little;
        self.strikes = if futile { self.strikes + 1 } else { 0 };
        self.strikes >= 4
    }
}

/// Where every pause reads much of the heap whatever the nursery's size, they are spaced by that.
fn least_spacing(collector: &Collector) -> usize {
    let heap = collector.heap();
    match () {
        () if collector.settings.check => heap.usage.total() / 2,
        () if heap.pages.is_refused() => heap.usage.old(Load::Words) / 4,
        () => 0,
    }
}
