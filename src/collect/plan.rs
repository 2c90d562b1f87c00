//! What the policy asks of a pause, and what that means for its phases.
//!
//! [`Plan::scope`] is the one place that tells the kinds of collection apart. The phases read only
//! the [`Scope`].

use super::order::Traversal;
use super::roots::Breadth;
use super::tracer::Rules;
use crate::heap::block::{BlockId, State};
use crate::heap::regions::RegionId;
use crate::os::meta::List;
use std::time::Duration;

/// Every plan collects the young generation too.
pub enum Plan {
    Minor,
    /// Collects the old objects of a watched region too. No cycle is marking or sweeping.
    Region(RegionId),
    /// Collects everything, and empties the old blocks in `evacuate`. If that is `for_locality`, the
    /// order of the copies matters more than the time that they take. If it is `in_place`, they
    /// become young instead, and the nursery fills their holes.
    Major {
        evacuate: List<BlockId>,
        for_locality: bool,
        in_place: bool,
    },
    /// The same for the `condemned` partitions, a bit each.
    Partition {
        condemned: u64,
        evacuate: List<BlockId>,
    },
    /// Begins a concurrent marking. Each of the `candidates` is to be emptied after it, in the step
    /// with that number.
    MarkStart {
        candidates: List<(BlockId, u16)>,
    },
    /// Ends the marking, unless that takes longer than `patience`.
    MarkEnd {
        patience: Duration,
    },
    /// Empties the candidates of the next step.
    Step,
}

/// How a plan of any kind is carried out.
#[derive(Clone, Copy)]
pub struct Manner {
    /// Every survivor is promoted, because ageing would only copy it twice.
    pub tenure: bool,
    /// Nothing is to move, where the plan allows that. Then nothing has to be pinned either.
    pub in_place: bool,
    /// In that case: a young block that is far from full stays young, however long it has been.
    pub keeps_holes: bool,
    /// Every block that keeps a survivor becomes old, however sparse.
    pub strands_all: bool,
    /// The bytes of holes that promoting sparse pinned blocks may add to the old generation.
    pub hole_allowance: usize,
    /// Bytes that are traced in a short pause before helpers are woken, at least.
    pub alone_for: usize,
    pub pages: PageWatch,
}

/// Whether the kernel is to report the pages of untyped memory that are written from now on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageWatch {
    /// Yes, and the pause protects them, so that the next one can skip those left unwritten.
    ForMinors,
    /// Yes, and the marker protects them, outside the pause.
    ForMarking,
    AsItIs,
    Off,
}

/// A plan's name, in logs and counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PauseKind {
    #[default]
    Minor,
    Major,
    Partition,
    Step,
    MarkStart,
    MarkEnd,
}

impl PauseKind {
    pub fn name(self) -> &'static str {
        ["minor", "major", "partition", "step", "mark-start", "mark-end"][self as usize]
    }
}

/// What a pause does with the old generation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Old {
    /// All of it is taken to be alive, but for the scope's region.
    Spared,
    /// What is reached is handed to a concurrent marking, which may be one that `begins` now.
    Shaded { begins: bool },
    /// These partitions are marked and swept.
    Partitions(u64),
    /// All of it is.
    Condemned,
}

pub(super) struct Scope<'p> {
    pub roots: Breadth,
    pub old: Old,
    pub region: Option<RegionId>,
    /// A concurrent cycle cannot go on after this pause.
    pub ends_cycle: bool,
    /// Old blocks to empty: these, and perhaps those of the cycle's next step.
    pub evacuate: &'p [BlockId],
    pub takes_step: bool,
    pub candidates: &'p [(BlockId, u16)],
    /// How long to try to end the marking.
    pub ends_marking: Option<Duration>,
    for_locality: bool,
}

impl Plan {
    pub fn kind(&self) -> PauseKind {
        match self {
            Plan::Minor | Plan::Region(_) => PauseKind::Minor,
            Plan::Major { .. } => PauseKind::Major,
            Plan::Partition { .. } => PauseKind::Partition,
            Plan::MarkStart { .. } => PauseKind::MarkStart,
            Plan::MarkEnd { .. } => PauseKind::MarkEnd,
            Plan::Step => PauseKind::Step,
        }
    }

    pub(super) fn scope(&self, is_marking: bool) -> Scope<'_> {
        let minor = Scope {
            roots: Breadth::Recent,
            old: if is_marking { Old::Shaded { begins: false } } else { Old::Spared },
            region: None,
            ends_cycle: false,
            evacuate: &[],
            takes_step: false,
            candidates: &[],
            ends_marking: None,
            for_locality: false,
        };
        let whole = Scope { roots: Breadth::All, ends_cycle: true, ..minor };
        match *self {
            Plan::Minor => minor,
            Plan::Region(region) => Scope { region: Some(region), ..minor },
            Plan::Major { ref evacuate, for_locality, .. } => {
                Scope { old: Old::Condemned, evacuate, for_locality, ..whole }
            }
            Plan::Partition { condemned, ref evacuate } => {
                Scope { old: Old::Partitions(condemned), evacuate, ..whole }
            }
            Plan::MarkStart { ref candidates } => {
                let old = Old::Shaded { begins: true };
                Scope { roots: Breadth::Unowned, old, candidates, ..whole }
            }
            Plan::MarkEnd { patience } => Scope { ends_marking: Some(patience), ..minor },
            Plan::Step => Scope { roots: Breadth::All, takes_step: true, ..minor },
        }
    }
}

impl Scope<'_> {
    /// Whether it reads every root and every entry of the tables, and not only the recent ones.
    pub fn reads_all(&self) -> bool {
        self.roots != Breadth::Recent
    }

    /// Whether nothing can move or die but what is young or fresh, now or in a marking that is under
    /// way.
    pub fn is_only_young(&self) -> bool {
        self.old == Old::Spared && !self.reads_all()
    }

    /// Whether old objects are marked and swept within the pause.
    pub fn marks_old(&self) -> bool {
        matches!(self.old, Old::Partitions(_) | Old::Condemned)
    }

    pub fn shades(&self) -> bool {
        matches!(self.old, Old::Shaded { .. })
    }

    /// Whether the young objects could be marked where they are.
    pub fn allows_in_place(&self) -> bool {
        matches!(self.old, Old::Spared | Old::Condemned) && !self.takes_step && !self.for_locality
    }

    pub fn rules(&self, manner: &Manner, anything_moves: bool) -> Rules {
        let young = if manner.in_place { State::YOUNG } else { State::FREE };
        Rules {
            moves: State::MOVING,
            promotes: if manner.tenure { State::MOVING } else { State::AGED },
            marks: match self.old {
                Old::Spared => State::FRESH | young,
                _ => State::BUMP | State::SPAN,
            },
            in_place: manner.in_place,
            alone_for: if self.marks_old() { 0 } else { manner.alone_for / crate::os::WORD },
            only_shades: self.shades(),
            remembers: State::YOUNG | State::CANDIDATE,
            order: match self.for_locality {
                true => Traversal::Layers,
                false if self.marks_old() || !anything_moves => Traversal::Lookahead,
                false => Traversal::Clusters,
            },
            ..Rules::default()
        }
    }
}
