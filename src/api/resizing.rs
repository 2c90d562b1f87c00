//! What the reallocating functions share: an object stays where it is if it can, and one that grows
//! in small steps gets room to spare, so that appending takes linear time.

use crate::heap::block::Scan;
use crate::heap::classes::LARGEST;
use crate::heap::spans::Cell;
use crate::heap::{BLOCK, Heap};
use crate::mutator::thread::Me;
use crate::policy::Collector;

/// What to allocate for an object of `old` bytes that is to have `size`. Below the largest class,
/// the steps between classes are room enough.
fn ample(heap: &Heap, old: usize, size: usize) -> usize {
    let ample = (old + old / 4).next_multiple_of(BLOCK);
    let affordable = || heap.pool.used() + 4 * ample <= heap.pool.limit();
    if size > LARGEST.max(old) && size < ample && affordable() { ample } else { size }
}

/// The same for an object that must move, into the thread's region.
pub fn ample_to_move(me: Me, old: usize, size: usize) -> usize {
    let ample = ample(&me.world.heap, old, size);
    if ample == size || ample <= me.enter().room_in_region() { ample } else { size }
}

/// Gives the untyped object of `cell` at least `size` bytes, more than it has, without moving it.
pub fn extend(collector: &Collector, me: Me, cell: Cell, size: usize) -> Option<Cell> {
    (cell.shape.is_large() && collector.could_hold(size)).then_some(())?;
    let (heap, critical) = (collector.heap(), me.enter());
    // What a thread asks for counts towards its own region's limit.
    critical.may_reuse(cell).then_some(())?;
    let ample = ample(heap, cell.words.bytes(), size);
    heap.extend_large(cell, ample).or_else(|| heap.extend_large(cell, size))
}

/// Resizes an object that has room already, unless that would waste over half of it. The program
/// asks for `size` bytes, and the object needs `padded`.
#[inline]
pub fn fits(heap: &Heap, cell: Cell, size: usize, padded: usize) -> bool {
    let bytes = cell.words.bytes();
    let fits = (bytes / 2..=bytes).contains(&padded);
    if fits {
        if size < bytes - heap.room(cell) {
            wipe_beyond(cell, size, bytes);
        }
        heap.set_room(cell, bytes - size);
    }
    fits
}

/// The same for one that has no room, if it can be extended. A collection may follow.
pub fn grows(
    collector: &'static Collector,
    me: Me,
    cell: Cell,
    size: usize,
    padded: usize,
) -> bool {
    let grown = (padded > cell.words.bytes()).then(|| extend(collector, me, cell, padded));
    let Some(grown) = grown.flatten() else { return false };
    collector.heap().set_room(grown, grown.words.bytes() - size);
    if collector.heap().sample_every != 0 {
        // The profile counts it as a new object, as it would if it had moved.
        let (object, mut critical) = (grown.words.start(), me.enter());
        critical.world.samples.forget(object);
        critical.count_large(object, grown.words.bytes());
        drop(critical);
        super::profile::note(me, object);
    }
    collector.poll(me, 0);
    true
}

/// Ends the move of an object of `old` bytes into `cell`, of which the program asked for `size`.
pub fn moved(heap: &Heap, cell: Cell, old: usize, size: usize) {
    wipe_beyond(cell, size, old.min(cell.words.bytes()));
    heap.set_room(cell, cell.words.bytes() - size);
}

/// What lies past the size must keep nothing alive, and must be zero if the object grows again.
fn wipe_beyond(cell: Cell, size: usize, end: usize) {
    if cell.shape.scan() != Scan::Nothing && size < end {
        // SAFETY: the callers' `end` lies within the object.
        unsafe { (cell.words.start() + size).ptr::<u8>().write_bytes(0, end - size) };
    }
}
