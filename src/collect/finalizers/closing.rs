//! The finalizers of regions that are being closed, which the closing thread runs itself.
//!
//! One that is set after the closing has begun is left to its usual queue, or a finalizer that sets
//! itself again would keep the region open for ever.

use super::{Finalizer, Finalizers};
use crate::heap::Heap;
use crate::heap::regions::RegionId;
use crate::os::Addr;
use crate::os::meta::{List, Pile, Table};

type Waiting = Pile<(Addr, Finalizer)>;

#[derive(Default)]
pub(super) struct Closing {
    due: List<(RegionId, Waiting)>,
    /// The threads that are running a finalizer from the usual queues, with its object's region.
    in_hand: List<(u32, RegionId)>,
}

impl Closing {
    fn queue_of(&mut self, region: RegionId) -> Option<&mut Waiting> {
        self.due.iter_mut().find(|(closing, _)| *closing == region).map(|(_, waiting)| waiting)
    }

    /// The queue of the live `object`, if its region is being closed.
    #[inline]
    pub(super) fn queue_for(&mut self, heap: &Heap, object: Addr) -> Option<&mut Waiting> {
        (!self.due.is_empty()).then(|| self.queue_of(heap.region_at(object)))?
    }

    pub(super) fn entries(&mut self) -> impl Iterator<Item = &mut (Addr, Finalizer)> {
        self.due.iter_mut().flat_map(|(_, waiting)| waiting.iter_mut())
    }
}

impl Finalizers {
    /// Gives `region` a queue of its own, and moves there those that are due already, as far as
    /// there is memory for that.
    pub fn begin_closing(&mut self, heap: &Heap, region: RegionId) {
        let (mut own, is_own) = (Waiting::default(), |object| heap.region_at(object) == region);
        for waiting in self.due.iter_mut().map(|due| &mut due.entries) {
            let mut kept = 0;
            for index in 0..waiting.len() {
                let entry = waiting[index];
                if is_own(entry.0) && own.make_room() {
                    own.push(entry);
                } else {
                    waiting[kept] = entry;
                    kept += 1;
                }
            }
            (kept..waiting.len()).for_each(|_| _ = waiting.pop());
        }
        self.closing.due.push((region, own));
    }

    /// As [`Finalizers::next_due`].
    pub fn next_due_in(&mut self, region: RegionId) -> Option<(Addr, Finalizer)> {
        self.closing.queue_of(region)?.pop_first().inspect(|_| self.begun += 1)
    }

    /// Drops the queue of `region`, unless that still has entries.
    pub fn end_closing(&mut self, region: RegionId) -> bool {
        let is_empty = self.closing.queue_of(region).is_none_or(|waiting| waiting.len() == 0);
        self.closing.due.retain(|(closing, _)| !is_empty || *closing != region);
        is_empty
    }

    /// `thread` has taken a finalizer of `region` from one of the usual queues, after any other.
    pub fn take_in_hand(&mut self, thread: u32, region: RegionId) {
        self.put_down(|other| other == thread);
        self.closing.in_hand.extend((!region.is_default()).then_some((thread, region)));
    }

    /// Those threads that `has_finished` picks have none in hand any more.
    pub fn put_down(&mut self, has_finished: impl Fn(u32) -> bool) {
        self.closing.in_hand.retain(|&(thread, _)| !has_finished(thread));
    }

    /// Whether any thread but `asker` is running one for `region`.
    pub fn is_in_hand(&self, region: RegionId, asker: u32) -> bool {
        self.closing.in_hand.iter().any(|&(thread, of)| of == region && thread != asker)
    }
}
