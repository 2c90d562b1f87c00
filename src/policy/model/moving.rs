//! Whether survivors are copied, or marked where they lie.
//!
//! Copying pays by leaving whole blocks free, and the survivors side by side. It cannot where most
//! survivors are pinned, and then every untyped object, dead or alive, has been searched for pins in
//! vain. It need not where the survivors fill their blocks anyway. Both are looked at
//! again now and then.
//!
//! While pins rule, only the nursery can fill holes, so a major collection makes the blocks that have
//! some young again. If what is promoted soon dies, minor collections would only mark it once more,
//! and for a while all are major: a plain mark and sweep.
//!
//! Nor does it pay for strings and buffers that mostly survive: they gain nothing from lying side by
//! side, and fit few holes. For a while, those are then born in spans.

use super::cost;
use crate::collect::plan::Plan;
use crate::policy::facts::{BLOCK, Facts, Occupancy, Outcome, PauseKind, Survey};
use crate::policy::units::{Bytes, Share, kib, mib};

/// Fewer pins than this, and a shorter search for them, cost too little to matter.
const MANY_PINS: usize = 512;
const LEAST_SEARCH: Bytes = kib(128);
/// A nursery is dense if this much survives. It says so only if it is no smaller than the second.
const DENSE: Share = Share(0.875);
const LEAST_SAMPLE: Bytes = kib(256);
/// With more holes than this in the heap, survivors had better fill those.
const FEW_HOLES: Share = Share(0.125);
/// Staying in place leaves holes, which a limit must allow for: as much as is in use, and this.
const ROOM_FOR_HOLES: Bytes = mib(16);
/// Objects churn if a major collection finds this share dead of those that had survived before.
const CHURN: Share = Share(0.25);

/// A slot costs more than a place in the nursery: about as much as copying so many bytes, and this
/// share of the object.
const PER_SLOT: Bytes = Bytes(640);
const PER_SLOTTED: Share = Share(1.0 / 3.0);
/// No compaction wins back the free slots of a span, so only a heap with no more than this share of
/// its limit takes them.
const FOR_SLOTS: Share = Share(1.0 / 32.0);

/// A way of collecting that is kept to for a number of collections, and then put to the test. The
/// number doubles each time that it passes.
#[derive(Default)]
struct Spell {
    left: u32,
    length: u32,
}

impl Spell {
    const SHORTEST: u32 = 8;
    const LONGEST: u32 = 64;

    fn renew(&mut self, has_passed: bool) {
        let longer = (self.length * 2).clamp(Spell::SHORTEST, Spell::LONGEST);
        self.length = if has_passed { longer } else { 0 };
        self.left = self.length;
    }
}

#[derive(Default)]
pub struct Moving {
    pinned: Spell,
    churning: Spell,
    slotting: Spell,
    /// The last nursery was.
    dense: bool,
    /// The tagged objects that the last collection left.
    left_alive: Bytes,
}

impl Moving {
    pub fn observe(&mut self, facts: &Facts, did: &Outcome) {
        let is_sample = did.kind == PauseKind::Minor && did.young >= LEAST_SAMPLE;
        if is_sample {
            self.dense = did.survived() >= did.young * DENSE;
        }
        match self.slotting.left {
            0 if is_sample && !did.in_place => self
                .slotting
                .renew(did.bulky_bytes >= PER_SLOT * did.bulky + did.young * PER_SLOTTED),
            0 => {}
            _ => self.slotting.left -= 1,
        }
        let moved = if did.in_place { did.kept } else { did.copied };
        let matters = did.pins >= MANY_PINS || did.searched >= (did.young / 4).max(LEAST_SEARCH);
        let is_futile = matters && cost::of_pinning(did) > moved.to_trace();
        match self.pinned.left {
            2.. if did.in_place => self.pinned.left -= 1,
            // Only a collection that copies counts the pins of dead objects too.
            1 if did.in_place && !is_futile => self.pinned.left = 0,
            _ if did.young > Bytes::ZERO => self.pinned.renew(is_futile),
            _ => {}
        }
        let before = std::mem::replace(&mut self.left_alive, facts.old_tagged + facts.young);
        match did.kind {
            _ if !self.is_futile() => self.churning = Spell::default(),
            PauseKind::Major if self.churning.left > 0 => self.churning.left -= 1,
            PauseKind::Major => self.churning.renew(self.left_alive < before * CHURN.rest()),
            _ => {}
        }
    }

    /// Comes before each plan.
    pub fn survey(&mut self, facts: &Facts, survey: &impl Survey) {
        let is_tight = facts.limit < facts.in_use * 2 + ROOM_FOR_HOLES;
        if (self.is_futile() || self.dense) && (is_tight || survey.must_copy()) {
            *self = Moving::default();
        }
    }

    /// Whether pins would make copying futile.
    pub fn is_futile(&self) -> bool {
        self.pinned.left > 0
    }

    /// While the heap grows to `goal`.
    pub fn slots_bulky(&self, facts: &Facts, goal: Bytes) -> bool {
        self.slotting.left > 0 && facts.blocks.max(goal) <= facts.limit * FOR_SLOTS
    }

    pub fn wants_only_majors(&self) -> bool {
        self.churning.left > 0
    }

    /// A routine one, while pins rule.
    pub fn plan_major(&self, survey: &impl Survey) -> Plan {
        let has_holes = |it: &Occupancy| self.churning.length > 0 || it.used < BLOCK / 2;
        let evacuate = survey.occupancy().filter(has_holes).map(|it| it.block).collect();
        Plan::Major { evacuate, for_locality: false, in_place: true }
    }

    /// For a minor collection.
    pub fn stays_in_place(&self, facts: &Facts) -> bool {
        self.is_futile() || self.dense && facts.blocks - facts.in_use < facts.in_use * FEW_HOLES
    }
}
