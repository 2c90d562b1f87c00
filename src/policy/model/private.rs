//! How large a private nursery is, and when a thread is better off without one.
//!
//! It grows while its collections find much to do. A thread that publishes much, or most of whose
//! objects survive, would copy them once more for nothing; it is *exiled* to the shared nursery for
//! a while, and for twice as long each time that its own fails again.

use super::cost;
use crate::policy::facts::BLOCK;
use crate::policy::units::{Bytes, Nanos, Rate, Share, kib, mib};

/// It starts within a core's cache, and gains nothing beyond the second size.
const FIRST: Bytes = kib(512);
const LARGEST: Bytes = mib(4);
/// What a thread allocates in exile: the first time, and at most.
const FIRST_EXILE: Bytes = mib(16);
const LONGEST_EXILE: Bytes = mib(1024);
/// Under a limit, all private nurseries together take at most this share of it.
const OF_THE_LIMIT: Share = Share(0.125);
/// No thread can be stopped during its private collection, so that must fit a quarter of a pause
/// goal even if all survives, and is copied at this rate.
const SLOW_COPYING: Rate = Rate(1.0);
/// Publishing a byte costs ten times what allocating it does, in a nursery of any size.
const PUBLISHES_TOO_MUCH: Share = Share(1.0 / 32.0);
/// Of any nursery, and of one that cannot grow.
const SURVIVES_TOO_MUCH: [Share; 2] = [Share(0.5), Share(0.125)];
/// As for the shared nursery: it doubles above the first cost, and below the second the thread is
/// forgiven half of its last exile.
const DEAR: Share = Share(1.0 / 32.0);
const CHEAP: Share = Share(1.0 / 256.0);

/// What one private collection did.
#[derive(Clone, Copy)]
pub struct Collected {
    pub allocated: Bytes,
    /// Published, copied out or left in place.
    pub survived: Bytes,
    pub published: Bytes,
    pub roots: Bytes,
}

/// One thread's terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    pub capacity: Bytes,
    /// What it is to allocate in the shared nursery first, and the last such amount.
    pub exile: Bytes,
    pub last_exile: Bytes,
}

pub fn largest(limit: Bytes, threads: usize, pause_goal: Option<Nanos>) -> Bytes {
    let by_goal = pause_goal.map_or(LARGEST, |goal| SLOW_COPYING.bytes_in(goal / 4));
    (limit * OF_THE_LIMIT / threads.max(1)).min(by_goal).clamp(BLOCK, LARGEST)
}

impl Terms {
    pub fn resumed(self, largest: Bytes) -> Terms {
        Terms { capacity: FIRST.min(largest), ..self }
    }

    pub fn exiled(self) -> Terms {
        let exile = (self.last_exile * 2).clamp(FIRST_EXILE, LONGEST_EXILE);
        Terms { exile, last_exile: exile, ..self }
    }

    pub fn after(mut self, did: Collected, largest: Bytes) -> Terms {
        let too_much = SURVIVES_TOO_MUCH[usize::from(self.capacity >= largest)];
        let is_hopeless = did.published > did.allocated * PUBLISHES_TOO_MUCH
            || did.survived > did.allocated * too_much;
        let cost = did.survived.to_trace() + cost::of_roots(did.roots);
        match cost.share_of(did.allocated.to_trace()) {
            share if share > DEAR => self.capacity = self.capacity * 2,
            share if share < CHEAP => self.last_exile = self.last_exile / 2,
            _ => {}
        }
        self.capacity = self.capacity.min(largest);
        if is_hopeless { self.exiled() } else { self }
    }
}
