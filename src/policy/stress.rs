//! `PINFOLD_STRESS`: collect very often, in every way, and move all that can move.
//!
//! It overrules the model only where it says so, and leaves running out of memory to it.
//!
//! At first it counts allocations, and collects at each. The interval doubles in stages, which pass
//! faster where collections are dear, so all of them together cost about the same in any program.
//! Once it is long, bytes are counted instead, which the inline paths can do.

use super::facts::{
    Action, BLOCK, Cycle, Effort, Facts, Limits, Progress, Request, Survey, Trigger,
};
use super::model::private::Terms;
use super::model::{Model, in_steps, with_predecessors};
use super::units::{Bytes, Share, Work, kib, mib, micros};
use crate::collect::plan::{Manner, PageWatch, Plan};
use crate::os::meta::mix;
use crate::settings::Settings;

/// For how many of the cheapest collections the interval is 1, 2, 4 and so on. It lingers where an
/// interpreter that has loaded its library, in a few thousand allocations, runs a small test. After
/// the last, about as many small objects take `LEAST_SPACING`.
const STAGES: [usize; 10] = [128, 64, 128, 384, 256, 64, 32, 32, 32, 32];
/// A collection counts once more for this much work, for so many blocks, and for each other thread
/// that it stops.
const DEAR: Work = kib(384).to_trace();
const MANY_BLOCKS: Bytes = mib(6);
/// Asking for the written pages costs more than reading a small heap, so there it is done only in
/// one of so many stretches of so many pauses.
const WATCHED_STRETCH: (usize, usize) = (4, 64);

/// The least that is allocated between two collections. Beyond that they are spaced by a share of
/// the last one's cost, so that a large heap does not take forever.
const LEAST_SPACING: Bytes = Bytes(2 * BLOCK.0);
const SPACING: Share = Share(0.5);
/// One collection in so many is of the old generation, while that is small or has grown by half.
const MAJOR_EVERY: usize = 4;
/// Once allocations are no longer counted, one collection in so many moves nothing.
const IN_PLACE_EVERY: usize = 7;
const SMALL_HEAP: Bytes = mib(1);
/// A cycle moves every old block, in about this many steps.
const STEPS: usize = 4;
/// However small the heap is, a region is watched until this much has been allocated.
pub const LEAST_WATCH: Bytes = mib(16);
/// A private nursery, and an exile from it.
pub const PRIVATE_NURSERY: Bytes = Bytes(2 * BLOCK.0);
const EXILE: Bytes = Bytes(4 * BLOCK.0);

#[derive(Default)]
pub struct Stress {
    pauses: usize,
    old_collections: usize,
    /// The interval that the user has fixed.
    every: Option<u32>,
    /// Collections are verified, which takes a walk over all of the heap.
    checks: bool,
    /// The collections that the count has brought about, each weighted by its cost.
    spent: usize,
    /// The collection that has just been planned is to work in place, whatever the model says.
    tries_in_place: bool,
}

impl Stress {
    pub fn new(settings: &Settings) -> Stress {
        Stress { every: settings.stress_every, checks: settings.check, ..Stress::default() }
    }

    /// The allocations from one collection to the next, while those are counted.
    pub fn interval(&self) -> Option<usize> {
        let mut ends = STAGES.iter().scan(0, |end, length| {
            *end += length;
            Some(*end)
        });
        let mean = ends.position(|end| self.spent < end).map(|stage| 1usize << stage);
        // It varies, so that it keeps step with no loop.
        let varied = |mean: usize| mean.div_ceil(2) + mix(self.spent as u64) as usize % mean;
        self.every.map(|every| every as usize).or(mean.map(varied))
    }

    /// The count has brought about a collection, which has cost this much.
    pub fn back_off(&mut self, facts: &Facts, cost: Work) {
        let walk = if self.checks { facts.old_tagged + facts.old_words } else { Bytes::ZERO };
        self.spent += facts.threads.max(1)
            + (cost + walk.to_trace()).0 / DEAR.0
            + facts.blocks.0 / MANY_BLOCKS.0;
    }

    pub fn decide(
        &self,
        model: &Model,
        facts: &Facts,
        trigger: Trigger,
        done: &Progress,
    ) -> Option<Action> {
        let usual = model.decide(facts, trigger, done);
        let Trigger::Allocation(size) = trigger else { return usual };
        if let Some(goal) = model.concurrent_goal(facts) {
            let goes_on = matches!(facts.cycle, Cycle::Marking { .. } | Cycle::Sweeping { .. });
            let hurry = done.pauses == 0 && (done.last.is_none() || !goes_on);
            let action = hurry.then(|| model.advance_cycle(facts, goal, micros(100), done));
            return action.flatten().or(usual);
        }
        if done.pauses > 0 {
            return usual;
        }
        let has_changed = model.growth(facts) > model.live() / 2 || model.live() < SMALL_HEAP;
        let is_major = has_changed && self.pauses % MAJOR_EVERY == MAJOR_EVERY - 1
            || facts.pressure() + size >= model.goal();
        Some(Action::Pause(if is_major { Request::Major(Effort::Routine) } else { Request::Minor }))
    }

    /// Replaces the model's `plan` for `request`.
    pub fn plan(
        &mut self,
        facts: &Facts,
        request: Request,
        plan: Plan,
        survey: &impl Survey,
    ) -> Plan {
        self.pauses += 1;
        self.tries_in_place = self.pauses.is_multiple_of(IN_PLACE_EVERY) && !survey.must_copy();
        let is_routine = matches!(request, Request::Major(Effort::Routine) | Request::Cycle);
        self.old_collections += usize::from(is_routine);
        // Every other one is of the partitions that a counter picks, if there are any.
        let sizes =
            (is_routine && self.old_collections.is_multiple_of(2)).then(|| survey.partitions());
        if let Some(sizes) = sizes.flatten() {
            let picked = |one: usize| (self.old_collections / 2) >> (one % 4) & 1 != 0;
            let condemned = with_predecessors(&sizes, picked);
            let is_condemned = |partition: usize| condemned & 1 << partition != 0;
            let blocks = survey.occupancy().filter(|it| it.partition.is_some_and(is_condemned));
            let moved = blocks.map(|it| it.block).filter(|_| facts.has_room_to_move_all());
            return Plan::Partition { condemned, evacuate: moved.collect() };
        }
        match (request, plan) {
            (Request::Cycle, _) => {
                let per_step = (facts.old_tagged / STEPS).max(BLOCK);
                Plan::MarkStart { candidates: in_steps(survey.occupancy(), per_step) }
            }
            (Request::Major(_), plan) if facts.has_room_to_move_all() => Plan::Major {
                evacuate: survey.occupancy().map(|it| it.block).collect(),
                for_locality: matches!(plan, Plan::Major { for_locality: true, .. }),
                in_place: false,
            },
            (_, plan) => plan,
        }
    }

    pub fn manner(&self, facts: &Facts, usual: Manner) -> Manner {
        let rests = !(self.pauses / WATCHED_STRETCH.1).is_multiple_of(WATCHED_STRETCH.0)
            && facts.old_words < SMALL_HEAP
            && facts.wishes.pause_goal.is_none();
        let pages = match () {
            () if rests => PageWatch::Off,
            () if facts.old_words > Bytes::ZERO => PageWatch::ForMinors,
            () => usual.pages,
        };
        let in_place = (usual.in_place || self.tries_in_place) && self.interval().is_none();
        Manner { pages, in_place, ..usual }
    }

    pub fn limits(&self, model: &Model, facts: &Facts) -> Limits {
        // Whatever can move is to move.
        let usual = Limits { slots_bulky: false, ..model.limits(facts) };
        let nursery = model.nursery_size(facts);
        if self.every.is_some() {
            return Limits { batch: BLOCK, ..usual };
        }
        let spacing =
            (model.last_cost() * SPACING).in_bytes_traced().min(nursery).max(LEAST_SPACING);
        Limits {
            young: usual.young.min(model.survivors() + spacing),
            pressure: usual.pressure.min(facts.pressure() + spacing),
            batch: BLOCK,
            ..usual
        }
    }
}

pub fn shorten_exile(terms: Terms) -> Terms {
    Terms { exile: terms.exile.min(EXILE), ..terms }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_starts_at_one_and_grows_until_counting_ends() {
        let interval = |spent| Stress { spent, ..Stress::default() }.interval();
        let all: Vec<_> = (0..).map_while(interval).collect();
        assert!(all[..100].iter().all(|&allocations| allocations == 1));
        assert!(all.last() > Some(&200) && all.len() < 2000);
        assert_eq!(
            Stress { every: Some(7), spent: 1 << 40, ..Stress::default() }.interval(),
            Some(7)
        );
    }
}
