//! Which old blocks are emptied.
//!
//! The old generation is marked in place, and needs no second half. The sparsest blocks are emptied
//! as far as the holes of the others and the free blocks can take their objects, so compaction goes
//! on when there is no copy reserve at all; Seward's collector turns to compaction in place at the
//! same point. A collection that the program asks for also lays out a disordered heap anew.

use crate::collect::plan::Plan;
use crate::heap::block::BlockId;
use crate::os::meta::List;
use crate::policy::facts::{Action, BLOCK, Effort, Facts, Occupancy, Outcome, Progress};
use crate::policy::facts::{Request, Survey};
use crate::policy::units::{Bytes, Share, mib};

/// A heap is fragmented once its sparse blocks waste this much, and this share of its objects.
const WORTH_COMPACTING: Bytes = mib(1);
const FRAGMENTED: Share = Share(0.125);
/// A routine collection moves at most this share of the objects, so that its pause stays in line.
const ROUTINELY_MOVED: Share = Share(0.25);
/// At a limit, holes of this share of the objects are worth a collection.
const WORTH_ANY_EFFORT: Share = Share(1.0 / 64.0);
/// Not every hole can be filled to its end. This share of each block's can, less a sliver, which is
/// also what freeing a block costs in bytes that could be copied.
const FILLABLE: Share = Share(0.875);
const SLIVER: Bytes = Bytes(BLOCK.0 / 32);
/// A heap that fits the cache is fast in any order.
const WORTH_ORDERING: Bytes = mib(2);
/// A heap is disordered below this locality. A random graph can have little, so after one
/// reordering it is below this share of what that achieved.
const DISORDERED: Share = Share(0.6);
const OF_ACHIEVED: f64 = 2.0 / 3.0;
/// Each round of squeezing has the blocks that the one before it won, so a few win much.
const SQUEEZES: usize = 8;
/// A round that wins less of the limit than this is the last.
const WORTH_SQUEEZING: Share = Share(1.0 / 1024.0);

/// Unused bytes in the old blocks of tagged objects.
#[derive(Clone, Copy, Default)]
pub struct Holes {
    pub all: Bytes,
    /// Those in blocks that are under half full.
    sparse: Bytes,
}

impl Holes {
    pub fn of(survey: &impl Survey) -> Holes {
        let each = survey.occupancy().map(|it| BLOCK - it.used);
        let Holes { all, sparse } = each.fold(Holes::default(), |sum, holes| Holes {
            all: sum.all + holes,
            sparse: sum.sparse + if holes > BLOCK / 2 { holes } else { Bytes::ZERO },
        });
        let unavoidable = BLOCK * survey.regions();
        Holes { all: all - unavoidable, sparse: sparse - unavoidable }
    }

    fn are_many(self, facts: &Facts) -> bool {
        self.sparse > WORTH_COMPACTING + facts.old_tagged * FRAGMENTED
    }
}

#[derive(Default)]
pub struct Compaction {
    /// As of the last sweep.
    pub holes: Holes,
    /// The last plan is a squeeze, or prepares for one.
    pub is_squeezing: bool,
    achieved: Option<Share>,
    /// Of the last collection: objects stayed in place for want of a hole, and not for a pin.
    stuck: bool,
    /// The blocks in use when it was planned.
    blocks_before: Bytes,
}

/// What copies can take, with some kept for the survivors of the nursery.
fn free_for_copies(facts: &Facts) -> Bytes {
    facts.free() - facts.young / 2
}

impl Facts {
    /// Whether all the old tagged objects could be copied at once.
    pub fn has_room_to_move_all(&self) -> bool {
        self.old_tagged < free_for_copies(self) * FILLABLE
    }
}

impl Compaction {
    pub fn is_fragmented(&self, facts: &Facts) -> bool {
        self.holes.are_many(facts)
    }

    /// Whether promotion has found a use for the holes since the last sweep.
    pub fn holes_are_filling(&self, survey: &impl Survey) -> bool {
        Holes::of(survey).all < self.holes.all * FILLABLE
    }

    pub fn can_gain(&self, facts: &Facts) -> bool {
        self.holes.all > BLOCK * 2 + facts.old_tagged * WORTH_ANY_EFFORT
    }

    /// After a major collection: another, if nearly all the room under the limit is in holes, which
    /// a nursery cannot use.
    pub fn follow_up(&self, facts: &Facts, done: &Progress) -> Option<Effort> {
        let Some(Action::Pause(Request::Major(last))) = done.last else { return None };
        let is_tight = facts.free() < facts.limit / 4;
        let starves_nursery = is_tight && facts.free() < self.holes.all / 8 && self.can_gain(facts);
        let has_won = facts.blocks + facts.limit * WORTH_SQUEEZING < self.blocks_before;
        match last {
            Effort::Routine | Effort::Asked if starves_nursery => Some(Effort::Compact),
            Effort::Compact if starves_nursery && self.stuck => Some(Effort::Settle),
            Effort::Settle => Some(Effort::Squeeze),
            Effort::Squeeze if has_won && !done.count(last).is_multiple_of(SQUEEZES) => Some(last),
            _ => None,
        }
    }

    /// If no old block is to be emptied, the young survivors may be left `in_place` too.
    pub fn plan_major(
        &mut self,
        facts: &Facts,
        effort: Effort,
        in_place: bool,
        survey: &impl Survey,
    ) -> Plan {
        self.blocks_before = facts.blocks;
        let good = self.achieved.map_or(DISORDERED, |achieved| Share(achieved.0 * OF_ACHIEVED));
        let for_locality = effort == Effort::Asked
            && facts.old_tagged >= WORTH_ORDERING
            && facts.has_room_to_move_all()
            && survey.locality().is_some_and(|locality| locality < good);
        let evacuate: List<_> = match for_locality {
            true => survey.occupancy().map(|it| it.block).collect(),
            false => self.choose(facts, effort, u64::MAX, survey),
        };
        Plan::Major { in_place: in_place && evacuate.is_empty(), evacuate, for_locality }
    }

    /// The blocks to empty, among those of the `condemned` partitions.
    pub fn choose(
        &self,
        facts: &Facts,
        effort: Effort,
        condemned: u64,
        survey: &impl Survey,
    ) -> List<BlockId> {
        let (free, tagged) = (free_for_copies(facts), facts.old_tagged);
        // How full a block may be, and how much may move.
        let (fullest, most) = match effort {
            Effort::Compact if free < tagged / 4 => (Share(15.0 / 16.0), Bytes::UNLIMITED),
            Effort::Compact => (Share(0.75), Bytes::UNLIMITED),
            Effort::Settle => return List::default(),
            Effort::Squeeze => (FILLABLE, free * FILLABLE),
            _ if Holes::of(survey).are_many(facts) => {
                (Share(0.5), WORTH_COMPACTING + tagged * ROUTINELY_MOVED)
            }
            _ => return List::default(),
        };
        let usable = |it: &Occupancy| (BLOCK - it.used - SLIVER) * FILLABLE;
        let mut room = free + survey.occupancy().map(|it| usable(&it)).sum();
        let mut moved = Bytes::ZERO;
        let fits = |it: &Occupancy| {
            (room, moved) = (room - usable(it), moved + it.used);
            moved <= room.min(most)
        };
        let is_condemned = |it: &Occupancy| {
            condemned == u64::MAX || it.partition.is_some_and(|one| condemned & 1 << one != 0)
        };
        let mut sparse: List<_> =
            survey.occupancy().filter(|it| it.used < BLOCK * fullest && is_condemned(it)).collect();
        // Among those that are about as sparse, the highest go first, which shrinks the heap.
        sparse.sort_unstable_by_key(|it| (it.used / (SLIVER.0 / 2), std::cmp::Reverse(it.block)));
        sparse.into_iter().take_while(fits).map(|it| it.block).collect()
    }

    pub fn observe(&mut self, outcome: &Outcome, plan: &Plan, survey: &impl Survey) {
        self.stuck = outcome.kept > outcome.copied + Bytes(crate::heap::SMALL) * outcome.pins;
        if let Plan::Major { for_locality: true, .. } = plan {
            self.achieved = survey.locality();
        }
    }
}

/// Before a concurrent marking: the blocks that steps will empty after it (after Hudson and Moss).
pub fn candidates(facts: &Facts, per_step: Bytes, survey: &impl Survey) -> List<(BlockId, u16)> {
    match Holes::of(survey).are_many(facts) {
        true => in_steps(survey.occupancy().filter(|it| it.used < BLOCK * Share(0.75)), per_step),
        false => List::default(),
    }
}

/// Gives each block its step, with about `per_step` bytes of objects in each. Neighbours point at
/// each other, so they move together.
pub fn in_steps(blocks: impl Iterator<Item = Occupancy>, per_step: Bytes) -> List<(BlockId, u16)> {
    let mut moved = Bytes::ZERO;
    let assign = |it: Occupancy| {
        let step = u16::try_from(moved.0 / per_step.0).ok().filter(|&step| step < u16::MAX)?;
        moved += it.used + SLIVER;
        Some((it.block, step))
    };
    blocks.map_while(assign).collect()
}
