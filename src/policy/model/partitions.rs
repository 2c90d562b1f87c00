//! Which partitions of the types are collected in place of the whole old generation.
//!
//! A partition is condemned when it has grown, unless its earlier growth proved to be alive. So are
//! all that can point into it.

use super::room::{self, Room};
use crate::collect::plan::Plan;
use crate::heap::bitmap::ones;
use crate::heap::bump::PARTITIONS;
use crate::policy::facts::{Facts, PartitionSizes, Survey};
use crate::policy::units::{Bytes, Share};

/// Garbage in partitions that do not grow waits for a major collection, so one comes this often.
const LONGEST_STREAK: usize = 16;
/// Growth below this share of the room is not worth collecting.
const TRIFLE: Share = Share(1.0 / 32.0);
/// A partition is stable if less than this share of what was added to it had died.
const STABLE: Share = Share(0.125);
/// What is added to a stable one is taken to be alive, until it has grown by this share.
const TRUSTED_GROWTH: Share = Share(1.25);

#[derive(Clone, Copy)]
pub struct Choice {
    pub condemned: u64,
    /// What they held when they were last collected.
    pub live: Bytes,
}

pub struct Partitions {
    edition: usize,
    /// The bytes in each when it was last collected, and when the running collection was planned.
    live: [Bytes; PARTITIONS],
    before: [Bytes; PARTITIONS],
    stable: u64,
    untyped_live: Bytes,
    /// Partition collections in a row.
    streak: usize,
    /// What the last one passed over, for as long as another is likely.
    spared: Bytes,
}

impl Default for Partitions {
    fn default() -> Partitions {
        let (none, zero) = ([Bytes::ZERO; PARTITIONS], Bytes::ZERO);
        let (edition, stable, streak) = (0, 0, 0);
        Partitions {
            edition,
            live: none,
            before: none,
            stable,
            untyped_live: zero,
            streak,
            spared: zero,
        }
    }
}

/// The least set that has partition 0, those that are `wanted`, and all that can point into it.
pub fn with_predecessors(sizes: &PartitionSizes, wanted: impl Fn(usize) -> bool) -> u64 {
    (1..PARTITIONS).fold(1, |set, one| match set & 1 << one != 0 || wanted(one) {
        true => set | 1 << one | sizes.predecessors[one],
        false => set,
    })
}

impl Partitions {
    /// `None` unless passing over the others saves most of the work.
    pub fn choose(&mut self, facts: &Facts, sizes: &PartitionSizes, room: &Room) -> Option<Choice> {
        if self.edition != sizes.edition {
            *self = Partitions { edition: sizes.edition, ..Partitions::default() };
        }
        self.before = sizes.tagged;
        let (grown, trifle) = (|one| sizes.tagged[one] - self.live[one], room.size() * TRIFLE);
        let trusted = |one: usize| match self.stable & 1 << one != 0 {
            true => room::LEAST * 4 + self.live[one] * TRUSTED_GROWTH,
            false => Bytes::ZERO,
        };
        let is_due = |one| grown(one) > trusted(one) + trifle;
        // If all are trusted, the room has still gone somewhere.
        let suspect = (0..PARTITIONS).max_by_key(|&one| (is_due(one), grown(one)));
        let condemned = with_predecessors(sizes, |one| is_due(one) || Some(one) == suspect);
        let spared: Bytes = ones(!condemned).map(|one| sizes.tagged[one]).sum();
        // Untyped objects are all roots then, and none that is old is freed.
        let untyped_matter =
            sizes.untyped - self.untyped_live >= room.size() / 4 || facts.old_words >= spared;
        let gains = ones(condemned).map(grown).sum::<Bytes>() > trifle;
        (gains && spared > room.live / 2 && !untyped_matter && self.streak < LONGEST_STREAK)
            .then(|| Choice { condemned, live: ones(condemned).map(|one| self.live[one]).sum() })
    }

    pub fn spared(&self) -> Bytes {
        self.spared
    }

    pub fn observe(&mut self, plan: &Plan, survey: &impl Survey) {
        match *plan {
            Plan::Major { .. } => self.observe_whole(survey),
            Plan::Partition { condemned, .. } => {
                let Some(sizes) = survey.partitions() else { return };
                self.learn(&sizes, condemned);
                self.spared = ones(!condemned).map(|one| sizes.tagged[one]).sum();
                self.streak += 1;
            }
            _ => {}
        }
    }

    /// All of the old generation has been marked and swept.
    pub fn observe_whole(&mut self, survey: &impl Survey) {
        let Some(sizes) = survey.partitions() else { return };
        self.learn(&sizes, u64::MAX);
        let stable: Bytes = ones(self.stable).map(|one| sizes.tagged[one]).sum();
        self.spared = if self.streak > 0 { self.spared.min(stable) } else { Bytes::ZERO };
        (self.untyped_live, self.streak) = (sizes.untyped, 0);
    }

    fn learn(&mut self, sizes: &PartitionSizes, condemned: u64) {
        let before = std::mem::replace(&mut self.before, [Bytes::ZERO; PARTITIONS]);
        for one in ones(condemned) {
            let (added, freed) = (before[one] - self.live[one], before[one] - sizes.tagged[one]);
            if freed > added * STABLE {
                self.stable &= !(1 << one);
            } else if added > Bytes::ZERO {
                self.stable |= 1 << one;
            }
            self.live[one] = sizes.tagged[one];
        }
    }
}
