//! How far the heap may grow before the old generation is collected (BOUNDED).
//!
//! A major collection costs in proportion to what it traces. Giving room in the same proportion
//! keeps its cost for each byte allocated constant, whatever the heap's size.

use crate::policy::facts::{BLOCK, Facts, Outcome};
use crate::policy::units::{Bytes, Share, kib, mib};

/// The room of a program with nothing live. It fits a core's cache.
pub const LEAST: Bytes = kib(1536);
/// That allows for the globals of the usual libraries.
const USUAL_ROOTS: Bytes = kib(768);
/// A nursery takes half of the room, and this much more lets it be twice its usual size.
const FOR_A_NURSERY: Bytes = kib(2560);
/// Beyond that, a small heap is given up to this much, as twice what it has to trace beyond a trifle.
/// It would otherwise spend its time on what every collection costs.
const SMALL_HEAP_BONUS: Bytes = kib(3584);
const TRIFLE: Bytes = kib(256);
/// The room that a live byte earns. With these the peak stays within a quarter of Boehm's for
/// untyped objects, and within a half for tagged ones, whose nursery takes part of the room.
const PER_TAGGED: Share = Share(1.0);
const PER_WORDS: Share = Share(0.9);
const PER_TAGGED_LEAF: Share = Share(0.35);
const PER_ROOT: Share = Share(0.5);
const PER_UNTRACED: Share = Share(0.2);
/// A major collection visits each finalizer and link, which earn about what their entries take.
const PER_ENTRY: Bytes = Bytes(32);
/// A thread that allocates keeps a block of the nursery, which is half of the room.
const PER_BUFFER: Bytes = Bytes(2 * BLOCK.0);
/// A heap that has been large may well be again, and its memory has been paid for. So the goal
/// falls by only this much at each major collection, as long as it is within twice the need.
const DECAY: Share = Share(0.125);
/// Near the limit it is the pool that calls for collections, and can see them fail. The goal stays
/// this far below it.
const MARGIN: Share = Share(1.0 / 32.0);
/// Old objects can die while nothing is promoted. So they are looked at once the program has
/// allocated this many times their size: the first number, and the next after a look that found
/// little. At the last, looks take about 3% of the time.
const LOOKS: [usize; 3] = [2, 8, 32];
/// A smaller old generation is not worth a look.
const WORTH_A_LOOK: Bytes = mib(4);

#[derive(Default)]
pub struct Room {
    /// What the last marking of the old generation left in use.
    pub live: Bytes,
    /// The charged memory that it left.
    pub charged: Bytes,
    /// The room that the live objects have earned.
    earned: Bytes,
    /// The same, counting those that may only float.
    most_earned: Bytes,
    /// The part of it that is for being small.
    bonus: Bytes,
    /// A major collection is due when the pressure reaches this.
    pub goal: Bytes,
    /// The goal that the live data alone asks for.
    needed: Bytes,
    /// The room that roots, threads and tables earn now, and did when the goal was set.
    for_roots: Bytes,
    for_roots_in_goal: Bytes,
    /// Holes that pins have brought into the old generation since it was last swept.
    stranded: Bytes,
    /// What had been allocated by then.
    allocated: Bytes,
    /// Looks in a row that found the live data much as before.
    fruitless: usize,
    /// As of the last collection.
    has_types: bool,
    /// An image has been taken for live since the last sweep.
    has_adopted: bool,
}

impl Room {
    fn baseline(&self) -> Bytes {
        self.live + self.charged
    }

    pub fn size(&self) -> Bytes {
        self.goal - self.baseline()
    }

    /// What has been added since the last sweep, outside the young generation.
    pub fn growth(&self, facts: &Facts) -> Bytes {
        facts.pressure() - facts.young - self.baseline()
    }

    /// The goal, less what is set aside for `survivors` and what pins have made useless.
    pub fn usable_goal(&self, survivors: Bytes) -> Bytes {
        self.goal - survivors.min(self.size() / 8) - self.stranded
    }

    /// Whether a quarter of the room would be left after a minor collection that nothing survived,
    /// and an allocation of `size`. With less, the next would follow too soon.
    pub fn minor_would_leave_enough(&self, facts: &Facts, survivors: Bytes, size: Bytes) -> bool {
        self.usable_goal(survivors) - facts.old() - facts.charged >= self.size() / 4 + size
    }

    pub fn is_overdue(&self, facts: &Facts) -> bool {
        let at_stake = facts.old().max(self.goal - self.needed);
        at_stake >= WORTH_A_LOOK
            && facts.allocated - self.allocated
                >= (facts.old() + self.size() / 2) * LOOKS[self.fruitless]
    }

    /// Whether promotion will fill this many bytes of holes before long.
    pub fn will_fill(&self, holes: Bytes) -> bool {
        holes < (self.needed - self.baseline()).max(self.most_earned) * Share(1.5)
    }

    /// The holes that promoting sparse pinned blocks may still add to the old generation: an eighth
    /// of the live data and a little, but at most a sixteenth of a limit.
    pub fn hole_allowance(&self, facts: &Facts) -> Bytes {
        (mib(2) + self.live / 8).min(facts.limit / 16) - (facts.blocks - facts.in_use)
    }

    /// The goal counts objects. The blocks for them take more, by their holes and by the copies
    /// that a collection makes.
    pub fn worth_keeping(&self, facts: &Facts) -> Bytes {
        let spare = (facts.blocks - facts.in_use).max(self.goal / 8) + self.size() / 4;
        (self.goal + spare).min(facts.limit)
    }

    pub fn observe(&mut self, facts: &Facts, outcome: &Outcome) {
        self.strand(outcome.stranded);
        self.for_roots = (outcome.roots - USUAL_ROOTS) * PER_ROOT
            + PER_BUFFER * outcome.buffers
            + PER_ENTRY * (outcome.finalizers + outcome.links);
        // Roots that have grown much make minor collections dear, which cannot wait for a major.
        if std::mem::replace(&mut self.has_types, facts.has_types) != facts.has_types
            || self.for_roots > self.for_roots_in_goal * Share(1.5) + kib(256)
        {
            self.reconsider(facts);
        }
    }

    /// Of the tagged objects, the next collection of old ones is likely to pass over `spared`. Of
    /// all that is left, up to `floating` came while the rest was being marked.
    pub fn observe_sweep(&mut self, facts: &Facts, leaves: Share, spared: Bytes, floating: Bytes) {
        let was_a_look = facts.allocated - self.allocated >= self.goal;
        let has_changed =
            !(self.live * Share(0.75)..=self.live * Share(1.125)).contains(&facts.in_use);
        let (tagged, spared) = (facts.old_tagged - spared, spared.min(facts.old_tagged));
        let traced = tagged * leaves.rest() * PER_TAGGED + facts.old_words * PER_WORDS;
        let untraced =
            tagged * leaves * PER_TAGGED_LEAF + (facts.old_leaves + spared) * PER_UNTRACED;
        let most = if facts.has_types { FOR_A_NURSERY } else { SMALL_HEAP_BONUS };
        self.bonus = ((traced - TRIFLE) * 2).min(most);
        self.earned = traced + untraced + self.bonus;
        self.most_earned = self.earned;
        // What floats has had no chance to be found dead. If it earned room, or counted in full, a
        // slow marking would make for a larger heap and so for a slower one.
        let floating = floating.min(facts.in_use / 4);
        let certain = self.earned * floating.share_of(facts.in_use + Bytes(1)).rest();
        self.earned = (certain - floating).max(certain / 2);
        (self.live, self.charged) = (facts.in_use, facts.charged);
        (self.stranded, self.allocated) = (Bytes::ZERO, facts.allocated);
        self.has_adopted = false;
        let before = std::mem::take(&mut self.goal);
        self.reconsider(facts);
        // After a spike that has passed, the memory goes back at once.
        let remembered = (before * DECAY.rest()).min(self.needed * 2);
        self.goal = self.goal.max(remembered).min(self.ceiling(facts));
        self.fruitless = match () {
            () if has_changed || self.goal > self.needed * Share(1.25) => 0,
            () => (self.fruitless + usize::from(was_a_look)).min(LOOKS.len() - 1),
        };
    }

    /// An image holds only what its root reaches, so tracing it would free nothing. It counts as live,
    /// with the least room. Only one does between sweeps, since the program may drop it (BOUNDED).
    pub fn observe_adoption(&mut self, facts: &Facts, bytes: Bytes) {
        if bytes > self.size() / 4 && !std::mem::replace(&mut self.has_adopted, true) {
            (self.live, self.earned) = (self.live + bytes, self.earned + bytes * PER_UNTRACED);
            self.allocated += bytes;
            self.reconsider(facts);
        }
    }

    /// These holes in the old generation will be of no use before it is swept again.
    pub fn strand(&mut self, holes: Bytes) {
        self.stranded += holes;
    }

    pub fn forget_past(&mut self, facts: &Facts) {
        self.goal = Bytes::ZERO;
        self.reconsider(facts);
    }

    /// Applies the wishes, the limit and the roots as they are now.
    pub fn reconsider(&mut self, facts: &Facts) {
        // Finalizers release charged memory after the collection that counted it as live. Left in
        // the goal, it would raise that with each collection.
        let released = self.charged - facts.charged;
        self.charged = self.charged - released;
        self.goal = self.goal - released - released * PER_UNTRACED;
        self.for_roots_in_goal = self.for_roots;
        let least = if facts.has_types { LEAST + (FOR_A_NURSERY - self.bonus) } else { LEAST };
        let room = least + self.earned + self.for_roots + self.charged * PER_UNTRACED;
        self.needed = (self.baseline() + room * facts.wishes.growth).max(facts.wishes.least_heap);
        self.goal = self.goal.max(self.needed).min(self.ceiling(facts));
    }

    fn ceiling(&self, facts: &Facts) -> Bytes {
        let margin = facts.limit * MARGIN;
        (facts.limit - margin).max(self.live + margin) + self.charged + self.charged * PER_UNTRACED
    }
}
