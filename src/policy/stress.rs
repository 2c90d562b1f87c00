//! `PINFOLD_STRESS`: collect very often, in every way, and move all that can move.
//!
//! It overrules the model only where it says so, and leaves running out of memory to it.

use super::facts::{
    Action, BLOCK, Cycle, Effort, Facts, Limits, Progress, Request, Survey, Trigger,
};
use super::model::private::Terms;
use super::model::{Model, in_steps, with_predecessors};
use super::units::{Bytes, Share, mib, micros};
use crate::collect::plan::{Manner, PageWatch, Plan};

/// The least that is allocated between two collections. Beyond that they are spaced by a share of
/// the last one's cost, so that a large heap does not take forever.
const LEAST_SPACING: Bytes = Bytes(2 * BLOCK.0);
const SPACING: Share = Share(0.5);
/// One collection in so many is of the old generation, while that is small or has grown by half.
const MAJOR_EVERY: usize = 4;
const SMALL_HEAP: Bytes = mib(1);
/// A cycle moves every old block, in about this many steps.
const STEPS: usize = 4;
/// A private nursery, and an exile from it.
pub const PRIVATE_NURSERY: Bytes = Bytes(2 * BLOCK.0);
const EXILE: Bytes = Bytes(4 * BLOCK.0);

#[derive(Default)]
pub struct Stress {
    pauses: usize,
    old_collections: usize,
}

impl Stress {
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
        let watched = facts.old_words > Bytes::ZERO;
        Manner { pages: if watched { PageWatch::ForMinors } else { usual.pages }, ..usual }
    }

    pub fn limits(&self, model: &Model, facts: &Facts) -> Limits {
        let (usual, nursery) = (model.limits(facts), model.nursery_size(facts));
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
