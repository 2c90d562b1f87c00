//! What has been measured: the fixed cost of a pause, and how fast the program allocates and the
//! collector copies and marks.

use super::facts::{Facts, Obstacle, Outcome, PauseKind};
use super::units::{Bytes, Nanos, Rate, Share, kib};

/// Until it has been measured, each rate is taken to be that of a slow machine of today.
const FIRST_GUESS: Rate = Rate(1.0);
/// A sample moves a rate this far, so a few collections replace the past and one outlier does not.
const WEIGHT: Share = Share(0.25);
/// Less than this takes too little time to be timed.
const LEAST_SAMPLE: Bytes = kib(128);
/// A cost is fixed only as far as this many pauses in a row have had it. The scheduler's whims
/// seldom last that long.
const PAUSES: usize = 3;

pub struct Rates {
    /// Of the last few pauses, by obstacle.
    fixed: [[Nanos; 4]; PAUSES],
    /// What survives a nursery, over the part of its pause that is not fixed.
    pub copying: Rate,
    /// The live heap, over a major pause.
    pub marking: Rate,
    /// Over the time between pauses.
    pub allocating: Rate,
    /// When the last pause ended, how long it was, and what had been allocated by then.
    pub resumed: Nanos,
    pub last_pause: Nanos,
    allocated: Bytes,
}

impl Default for Rates {
    fn default() -> Rates {
        Rates {
            fixed: Default::default(),
            copying: FIRST_GUESS,
            marking: FIRST_GUESS,
            allocating: FIRST_GUESS,
            resumed: Nanos::ZERO,
            last_pause: Nanos::ZERO,
            allocated: Bytes::ZERO,
        }
    }
}

impl Outcome {
    /// The part of the pause that a smaller nursery would have shortened.
    pub fn variable(&self) -> Nanos {
        self.pause - self.fixed.into_iter().sum()
    }

    pub fn survived(&self) -> Bytes {
        self.copied + self.kept
    }
}

impl Rates {
    pub fn observe(&mut self, facts: &Facts, outcome: &Outcome) {
        self.fixed.rotate_right(1);
        self.fixed[0] = outcome.fixed;
        let sample = |rate: &mut Rate, bytes: Bytes, time: Nanos| {
            if bytes >= LEAST_SAMPLE && time > Nanos::ZERO {
                rate.blend(Rate::of(bytes, time), WEIGHT);
            }
        };
        match outcome.kind {
            PauseKind::Minor => sample(&mut self.copying, outcome.survived(), outcome.variable()),
            PauseKind::Major => sample(&mut self.marking, facts.in_use, outcome.variable()),
            _ => {}
        }
        let running = facts.now - self.resumed - outcome.pause;
        if self.resumed > Nanos::ZERO {
            sample(&mut self.allocating, facts.allocated - self.allocated, running);
        }
        (self.resumed, self.last_pause, self.allocated) =
            (facts.now, outcome.pause, facts.allocated);
    }

    /// What every pause spends on `obstacle`.
    pub fn cost_of(&self, obstacle: Obstacle) -> Nanos {
        self.fixed.iter().map(|pause| pause[obstacle as usize]).min().unwrap_or_default()
    }

    /// What every pause costs.
    pub fn fixed(&self) -> Nanos {
        Obstacle::ALL.into_iter().map(|obstacle| self.cost_of(obstacle)).sum()
    }

    /// Whether the program has run for as long as the last pause took. Many short pauses in a row
    /// are one long one.
    pub fn has_rested(&self, now: Nanos) -> bool {
        now - self.resumed >= self.last_pause
    }
}
