//! What a collection leaves for the next to know of the fibers.
//!
//! A suspended stack does not change, so it is read once. If some of its words point at young
//! objects, those alone are roots of the minor collections that follow.

use super::cycle::Pause;
use super::roots::Snapshot;
use crate::mutator::log::Log;
use crate::os::Addr;

impl Pause<'_, '_> {
    /// `log` lists the fibers that were recent. The moving blocks have been settled.
    pub(super) fn age_fibers(&self, snapshot: &Snapshot, log: &mut Log) {
        let (heap, fibers) = (self.heap(), &self.runtime.world.fibers);
        let mask = heap.values.ambiguous_mask();
        let is_young = |addr| heap.is_recent(addr) && heap.find(addr).is_some();
        let holds_young = |word: Addr| {
            let addr = Addr(word.0 & mask);
            is_young(addr) || is_young(addr - 1)
        };
        log.fiber_words.extend(snapshot.fiber_words().filter(|&(_, word)| holds_young(word)));
        log.fibers.retain(|&index| {
            let mut fiber = fibers.at(index).lock();
            let words = fiber.frames().slots().map(|slot| Addr(slot.load()));
            fiber.recent = !fiber.is_still_root()
                && words.chain(fiber.extras()).chain([fiber.owner]).any(holds_young);
            fiber.recent
        });
    }
}
