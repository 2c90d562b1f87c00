//! How large the nursery is.
//!
//! A minor collection costs a fixed part, and a part that grows with what survives. A larger nursery
//! spreads the first and gives objects more time to die; a smaller one stays in the cache, and under
//! a pause goal shortens the second part, but never the first.

use crate::policy::facts::{BLOCK, Facts, Limits, Obstacle, Outcome, PageReports, PauseKind};
use crate::policy::rates::Rates;
use crate::policy::units::{Bytes, Nanos, Rate, Share, Work, mib, micros};

/// About a core's cache. It starts there, and goes lower only for a limit or a pause goal.
const USUAL: Bytes = mib(1);
const SMALLEST: Bytes = Bytes(4 * BLOCK.0);
/// Beyond this it gains nothing.
const LARGEST: Bytes = mib(256);
/// It doubles while collecting it costs more than tracing this share of it, and shrinks by a
/// quarter while that costs less than the second. The gap keeps it from swinging.
const DEAR: Share = Share(1.0 / 32.0);
const CHEAP: Share = Share(1.0 / 256.0);
/// A smaller fixed cost is left to the counts, which do not differ from run to run.
const WORTH_TIMING: Nanos = micros(200);
/// The program runs at least this many times as long as the fixed cost between pauses, room
/// allowing.
const FIXED_COST_SPREAD: usize = 16;
/// Where more than this survives, ageing would only copy it twice.
const MOSTLY: Share = Share(0.25);
/// Where even more does, a larger nursery gains little and needs as much again for the copies.
const NEARLY_ALL: Share = Share(0.75);
/// With this much of each nursery promoted, holes in the old generation fill by themselves.
const PROMOTING: Share = Share(1.0 / 16.0);
/// What one entry of a remembered set takes in a pause, its cache misses included.
const PER_REMEMBERED: Nanos = Nanos(80);
/// With no goal, a thread may remember this many slots, or as many as the nursery has words.
const USUAL_REMEMBERED: usize = 1 << 18;
/// A thread takes a sixteenth of the nursery at once, and at most this.
const LARGEST_BATCH: Bytes = Bytes(16 * BLOCK.0);

/// How a pause goal is spent.
#[derive(Clone, Copy, Debug)]
pub struct PauseBudget {
    /// What a pause aims to spend beyond its fixed cost.
    pub variable: Nanos,
    /// The most of the fixed cost, if that leaves no room for the goal to be met.
    pub obstacle: Option<Obstacle>,
}

impl PauseBudget {
    /// A pause aims at a third of what the goal leaves. The next may then be three times as long,
    /// and two in one short stretch still leave most of it to the program. If the fixed cost leaves
    /// nothing, shortening the rest would only multiply the pauses.
    pub fn new(goal: Nanos, rates: &Rates) -> PauseBudget {
        let fixed = rates.fixed();
        match fixed <= goal * Share(0.75) {
            true => PauseBudget { variable: (goal - fixed) / 3, obstacle: None },
            false => {
                let obstacle = Obstacle::ALL.into_iter().max_by_key(|&it| rates.cost_of(it));
                PauseBudget { variable: fixed * 2, obstacle }
            }
        }
    }
}

pub struct Nursery {
    /// The size that throughput alone asks for.
    wanted: Bytes,
    /// The size when the last collection ended.
    last: Bytes,
    /// Of the last nursery, what survived and what was promoted.
    survival: Share,
    promotion: Share,
    /// The nursery that the variable part of a pause gets through.
    collecting: Option<Rate>,
    /// What the last collection left in the young generation, and the holes around that.
    pub survivors: Bytes,
    pub holes: Bytes,
    /// The pressure once those are full.
    pub filled: Bytes,
}

impl Default for Nursery {
    fn default() -> Nursery {
        let (survivors, holes, none) = (Bytes::ZERO, Bytes::ZERO, Share(0.0));
        let (wanted, last, collecting) = (USUAL, USUAL, None);
        Nursery {
            wanted,
            last,
            survival: none,
            promotion: none,
            collecting,
            survivors,
            holes,
            filled: Bytes::ZERO,
        }
    }
}

impl Nursery {
    pub fn observe(
        &mut self,
        facts: &Facts,
        did: &Outcome,
        cost: Work,
        rates: &Rates,
        room: Bytes,
    ) {
        (self.survivors, self.holes) = (facts.young, did.young_holes);
        self.filled = facts.pressure() + self.holes;
        let is_of_old = matches!(did.kind, PauseKind::Major | PauseKind::Partition);
        // One that was far from full says little.
        if !is_of_old && did.young >= self.last / 4 {
            self.survival = did.survived().share_of(did.young);
            self.promotion = did.promoted.share_of(did.young);
            self.wanted = match cost.share_of(self.last.to_trace()) {
                share if share > DEAR => self.last * 2,
                share if share < CHEAP => self.last * Share(0.75),
                _ => self.last,
            }
            .clamp(USUAL, LARGEST);
            if did.kind == PauseKind::Minor {
                // A slow pause counts at once, and a quick one little by little.
                let sample = Rate::of(did.young, did.variable());
                let rate = self.collecting.get_or_insert(sample);
                rate.blend(sample, Share(if sample < *rate { 0.5 } else { 0.125 }));
            }
        }
        self.last = self.size(facts, rates, room);
    }

    pub fn size(&self, facts: &Facts, rates: &Rates, room: Bytes) -> Bytes {
        let fixed = Some(rates.fixed()).filter(|&fixed| fixed >= WORTH_TIMING).unwrap_or_default();
        let mut spreading = rates.allocating.bytes_in(fixed * FIXED_COST_SPREAD);
        if facts.pages == PageReports::Refused {
            // Every pause reads all the untyped memory, at a quarter of the cost of tracing it.
            spreading = spreading.max(facts.old_words / 4);
        }
        let mut size = self.wanted.max(spreading);
        if let Some(goal) = facts.wishes.pause_goal {
            let allowed = PauseBudget::new(goal, rates).variable;
            // Even if it all survives, the pause should meet the goal.
            let safe = rates.copying.bytes_in(allowed * 2);
            let usual = self.collecting.map_or(safe, |rate| rate.bytes_in(allowed));
            size = size.min(safe.max(spreading)).min(usual);
        }
        // It leaves itself a copy reserve as long as it can.
        let of_room = if self.survival > NEARLY_ALL { room / 4 } else { room / 2 };
        size.min(of_room).min(facts.free() / 2).clamp(SMALLEST, LARGEST)
    }

    /// Those that follow from the nursery. The others are left wide open.
    pub fn limits(&self, facts: &Facts, rates: &Rates, room: Bytes) -> Limits {
        // The free blocks fall as it fills, which must not shrink it.
        let unfilled = Facts { blocks: facts.blocks - (facts.young - self.survivors), ..*facts };
        let size = self.size(&unfilled, rates, room);
        let allowed = facts.wishes.pause_goal.map(|goal| PauseBudget::new(goal, rates).variable);
        let usual_remembered = (size.0 / crate::os::WORD).max(USUAL_REMEMBERED);
        Limits {
            young: self.survivors + size,
            pressure: Bytes::UNLIMITED,
            new_finalizers: usize::MAX,
            remembered: allowed.map_or(usual_remembered, |time| {
                (time.share_of(PER_REMEMBERED).0 as usize).clamp(1024, usual_remembered)
            }),
            due_finalizers: usize::MAX,
            batch: (size / 16).clamp(BLOCK, LARGEST_BATCH),
            // A young one is scanned whole, and a pause has time for about ten.
            born_old: allowed.map_or(Bytes::UNLIMITED, |time| rates.copying.bytes_in(time / 10)),
            slots_bulky: false,
        }
    }

    pub fn expected_survivors(&self) -> Bytes {
        self.last * self.survival
    }

    pub fn mostly_survives(&self) -> bool {
        self.survival > MOSTLY
    }

    pub fn is_promoting(&self) -> bool {
        self.promotion >= PROMOTING
    }

    /// For idle time: a quarter of it is full.
    pub fn is_worth_emptying(&self, facts: &Facts) -> bool {
        facts.young > self.survivors + self.last / 4
    }

    /// Large and untyped objects die young too.
    pub fn spans_are_full(&self, facts: &Facts) -> bool {
        facts.has_types && facts.fresh > self.last
    }
}
