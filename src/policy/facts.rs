//! What the policy is told, and what it answers. All of it is plain data.

use super::units::{Bytes, Nanos, Share, Work};
pub use crate::collect::phase::Cycle;
pub use crate::collect::plan::PauseKind;
use crate::heap::block::BlockId;
use crate::heap::bump::PARTITIONS;
use crate::heap::regions::RegionId;

pub const BLOCK: Bytes = Bytes(crate::heap::BLOCK);

/// How things stand. All of it is cheap to find out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Facts {
    pub now: Nanos,
    /// All objects, dead or alive, and of those:
    pub in_use: Bytes,
    /// in the nursery,
    pub young: Bytes,
    /// untyped or large, and allocated since the last collection,
    pub fresh: Bytes,
    /// old and tagged,
    pub old_tagged: Bytes,
    /// old, untyped and scanned,
    pub old_words: Bytes,
    /// and old, in spans, and never scanned.
    pub old_leaves: Bytes,
    /// What the program says that its objects hold outside the heap.
    pub charged: Bytes,
    /// Entries made since the last collection in tables that a collection weeds.
    pub entries: Bytes,
    /// Objects given a finalizer since the last collection.
    pub new_finalizers: usize,
    /// Ever.
    pub allocated: Bytes,
    /// In blocks that are not free, and the most that may be.
    pub blocks: Bytes,
    pub limit: Bytes,
    pub threads: usize,
    pub has_types: bool,
    /// Some region is short-lived, and has old objects.
    pub watches_regions: bool,
    pub pages: PageReports,
    pub cycle: Cycle,
    /// Some thread marks while the program runs.
    pub has_markers: bool,
    pub wishes: Wishes,
}

/// What the program has asked for.
#[derive(Clone, Copy, Debug)]
pub struct Wishes {
    /// Scales the room between major collections.
    pub growth: Share,
    /// No major collection is due until this much is in use.
    pub least_heap: Bytes,
    pub pause_goal: Option<Nanos>,
    /// Finalizable objects bring collections closer.
    pub counts_finalizers: bool,
}

impl Default for Wishes {
    fn default() -> Wishes {
        Wishes {
            growth: Share::ALL,
            least_heap: Bytes::ZERO,
            pause_goal: None,
            counts_finalizers: true,
        }
    }
}

/// Whether the kernel reports the pages of untyped memory that are written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PageReports {
    #[default]
    Unwatched,
    Watched,
    Refused,
}

impl Facts {
    /// All that counts towards a collection.
    pub fn pressure(&self) -> Bytes {
        self.in_use + self.charged + self.entries
    }

    pub fn old(&self) -> Bytes {
        self.old_tagged + self.old_words + self.old_leaves
    }

    /// The blocks that the limit still allows.
    pub fn free(&self) -> Bytes {
        self.limit - self.blocks
    }
}

/// What takes a walk over the old blocks to find out. Each is asked only when a plan needs it.
/// Samples are taken only in a pause.
pub trait Survey {
    /// Each old block of small tagged objects.
    fn occupancy(&self) -> impl Iterator<Item = Occupancy>;
    /// In a sample, the share of pointers between old objects whose target is near.
    fn locality(&self) -> Option<Share>;
    /// In a sample, the share of the old tagged bytes that marking need not read.
    fn tagged_leaves(&self) -> Option<Share>;
    /// `None` unless the program has declared fields.
    fn partitions(&self) -> Option<PartitionSizes>;
    /// Only copying keeps partitions apart, and private objects from shared ones.
    fn must_copy(&self) -> bool;
    /// The regions that have tagged objects, at most. Each has a block that it cannot fill.
    fn regions(&self) -> usize {
        0
    }
    /// Whether the region can be collected without the rest of the heap.
    fn is_watched(&self, _: RegionId) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub struct Occupancy {
    pub block: BlockId,
    pub used: Bytes,
    /// `None` if it holds objects of several.
    pub partition: Option<usize>,
}

/// Sets of partitions have a bit for each.
#[derive(Clone, Copy)]
pub struct PartitionSizes {
    pub tagged: [Bytes; PARTITIONS],
    pub untyped: Bytes,
    /// For each partition, those with an edge to it.
    pub predecessors: [u64; PARTITIONS],
    /// Changes whenever a type changes its partition.
    pub edition: usize,
}

/// What a pause spends whatever the size of the nursery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Threads,
    Roots,
    /// Old objects that are scanned whole, as those with a trace callback are.
    WholeObjects,
    /// Untyped memory whose writes the kernel does not report.
    Untyped,
}

impl Obstacle {
    pub const ALL: [Obstacle; 4] =
        [Obstacle::Threads, Obstacle::Roots, Obstacle::WholeObjects, Obstacle::Untyped];
}

/// What one pause did. No time that was spent on checking is in it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    pub kind: PauseKind,
    pub pause: Nanos,
    /// The part of it that each [`Obstacle`] took.
    pub fixed: [Nanos; 4],
    /// In use before, and the young generation that was condemned.
    pub before: Bytes,
    pub young: Bytes,
    /// Of the condemned blocks, what was left in place and what was copied; of the copies, what
    /// went to the old generation.
    pub kept: Bytes,
    pub copied: Bytes,
    pub promoted: Bytes,
    /// The bulky objects with no pointers that were copied, and their bytes.
    pub bulky: usize,
    pub bulky_bytes: Bytes,
    /// Objects that ambiguous words pointed at.
    pub pins: usize,
    /// Untyped objects that were searched for those, though they may have been dead.
    pub searched: Bytes,
    /// Nothing moved.
    pub in_place: bool,
    /// Holes that pins brought into the old generation, and those that they left in the nursery.
    pub stranded: Bytes,
    pub young_holes: Bytes,
    /// Threads that keep a block of the nursery.
    pub buffers: usize,
    pub traced: Work,
    pub roots: Bytes,
    /// Entries of tables that were read as roots.
    pub entries: usize,
    /// Write faults that watching pages has cost the program since the pause before.
    pub faults: usize,
    /// Objects that still have a finalizer, and those whose finalizer has just become due.
    pub finalizers: usize,
    pub newly_due: usize,
    /// Disappearing links that are still registered.
    pub links: usize,
}

/// Why the policy is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger {
    /// An allocation of this size has found a limit passed.
    Allocation(Bytes),
    /// The pool has refused an allocation.
    Refusal,
    /// The program has asked, or a remembered set is full.
    Minor,
    /// The program has asked.
    Full,
    /// The region is being closed, or has reached its limit.
    Region(RegionId),
    /// The program offers the time until then.
    IdleUntil(Nanos),
    /// The allocation that was refused has succeeded, and only tidying up is left.
    Relieved,
}

/// How hard a major collection tries to compact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    Routine,
    /// The program has asked, or the heap is full.
    Asked,
    /// The heap has just been marked, so the blocks' counts are exact.
    Compact,
    /// The objects have proved too large for the holes. Those that are left in young blocks become
    /// old where they lie. Or they would compete for a squeeze's room, and no block would be emptied.
    Settle,
    /// Follows that. Only free blocks count as room, and a few are borrowed beyond the limit.
    Squeeze,
}

/// A pause to be made. Its plan follows inside it, when nothing can change any more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Minor,
    /// A minor collection, and of the region too if that is watched.
    Region(RegionId),
    Major(Effort),
    /// The start of a concurrent cycle, unless a partition fits the pause.
    Cycle,
    MarkEnd {
        patience: Nanos,
    },
    Step,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Pause(Request),
    /// Asks the kernel to report written pages.
    WatchPages,
    /// Marks for about this long. If it must `insist`, it waits for grey objects that a marker holds.
    Mark {
        time: Nanos,
        insist: bool,
    },
    Sweep(Nanos),
    EndSweep,
    /// Gives up the steps that are left.
    EndCycle,
}

/// What has been done since the trigger.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub began: Nanos,
    pub last: Option<Action>,
    pub pauses: usize,
    /// Major collections, by [`Effort`].
    pub majors: [usize; 5],
    /// The last slice of marking found nothing to do.
    pub starved: bool,
}

impl Progress {
    pub fn new(began: Nanos) -> Progress {
        Progress { began, ..Progress::default() }
    }

    pub fn add(&mut self, action: Action) {
        self.last = Some(action);
        if let Action::Pause(request) = action {
            self.pauses += 1;
            if let Request::Major(effort) = request {
                self.majors[effort as usize] += 1;
            }
        }
    }

    pub fn count(&self, effort: Effort) -> usize {
        self.majors[effort as usize]
    }
}

/// When the policy wants to be asked again, and how threads allocate until then.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// For [`Facts::young`], [`Facts::pressure`] and [`Facts::new_finalizers`].
    pub young: Bytes,
    pub pressure: Bytes,
    pub new_finalizers: usize,
    /// For the entries in one thread's remembered set.
    pub remembered: usize,
    /// While more finalizers than this are due, a thread that sets another waits for some to run.
    pub due_finalizers: usize,
    /// The most that a thread takes from the pool at once.
    pub batch: Bytes,
    /// From this size on, a tagged object with pointers is born old.
    pub born_old: Bytes,
    /// Bulky tagged objects with no pointers are born in spans.
    pub slots_bulky: bool,
}
