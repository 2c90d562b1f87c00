//! Which partitions of the types are collected in place of the whole old generation.
//!
//! A partition is condemned when it has grown, unless its earlier growth proved to be alive. So are
//! all that can point into it. What the next collection is likely to pass over earns little room,
//! so the heap is smaller, and its collections are frequent and short.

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
/// What is added to a stable one is taken to be alive, until it has grown by this share. With
/// the room that comes on top, the heap then doubles between two looks, as it does without partitions.
const TRUSTED_GROWTH: Share = Share(0.7);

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
    /// The last collection was of everything for a reason that may well hold for the next.
    hindered: bool,
    /// What the next one is likely to pass over.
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
            hindered: false,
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
        // If all are trusted and yet the room is used up, a collection that marks next to nothing
        // makes more. If it is not used up, the wish is for a look at what may have died.
        let condemned = with_predecessors(sizes, is_due);
        let gains = ones(condemned).map(grown).sum::<Bytes>() > trifle
            || (0..PARTITIONS).map(grown).sum::<Bytes>() > room.size() / 4;
        let spared: Bytes = ones(!condemned).map(|one| sizes.tagged[one]).sum();
        // Untyped objects are all roots then, and none that is old is freed.
        let untyped_grew = sizes.untyped - self.untyped_live >= room.size() / 4;
        let pays = gains && spared > room.live / 2 && facts.old_words < spared;
        let is_chosen = pays && !untyped_grew && self.streak < LONGEST_STREAK;
        // A choice that is carried out takes this back. One that is too long for a pause is not.
        self.hindered = is_chosen || untyped_grew || facts.old_words >= room.live / 2;
        is_chosen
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
                (self.streak, self.hindered) = (self.streak + 1, false);
            }
            _ => {}
        }
    }

    /// All of the old generation has been marked and swept.
    pub fn observe_whole(&mut self, survey: &impl Survey) {
        let Some(sizes) = survey.partitions() else { return };
        self.learn(&sizes, u64::MAX);
        let churns = |one: usize| self.stable & 1 << one == 0 && sizes.tagged[one] > Bytes::ZERO;
        let spared: Bytes =
            ones(!with_predecessors(&sizes, churns)).map(|one| sizes.tagged[one]).sum();
        let all = sizes.tagged.iter().copied().sum::<Bytes>() + sizes.untyped;
        self.spared = if !self.hindered && spared > all / 2 { spared } else { Bytes::ZERO };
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
