//! How long a region is watched, and how hard its limit makes the collector try.
//!
//! A watched region is collected without the rest of the heap, which some stores pay for meanwhile.
//! That is worth it only while a full collection would be out of proportion to the region's life.

use crate::policy::facts::Facts;
use crate::policy::units::Bytes;

/// A region is short-lived until the program has allocated this many times the rest of the heap,
const LIFETIMES: usize = 2;
/// where a store that the watch has slowed counts as this much,
const STORE: Bytes = Bytes(64);
/// and while the rest is this many times as large.
const TIMES_AS_LARGE: usize = 4;
/// A cheap collection must win back this part of the room that the last full one left.
const OF_ROOM: usize = 4;

/// For a region that has `bytes`. Since it was empty, or met its limit, the program has `allocated`
/// so much, and has made so many slow `stores`.
pub fn is_short_lived(facts: &Facts, bytes: Bytes, allocated: Bytes, stores: usize) -> bool {
    let rest = facts.in_use - bytes;
    allocated + STORE * stores <= rest * LIFETIMES && bytes * TIMES_AS_LARGE <= rest
}

/// Whether a collection of less than the whole heap, which has left `bytes`, has made enough room
/// under a region's `limit`. Otherwise dead old objects would bring them ever closer together.
pub fn has_enough_room(limit: Bytes, live: Bytes, bytes: Bytes) -> bool {
    limit - bytes >= (limit - live) / OF_ROOM
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::units::mib;

    #[test]
    fn only_a_region_that_is_small_and_young_beside_the_heap_is_watched() {
        let heap = |rest: usize, own: usize| Facts { in_use: mib(rest + own), ..Facts::default() };
        assert!(is_short_lived(&heap(500, 10), mib(10), mib(200), 0));
        assert!(!is_short_lived(&heap(500, 10), mib(10), mib(2000), 0));
        assert!(!is_short_lived(&heap(500, 400), mib(400), mib(400), 0));
        assert!(!is_short_lived(&heap(500, 10), mib(10), mib(200), 100_000_000));
        assert!(!is_short_lived(&heap(0, 1), mib(1), mib(1), 0));
    }

    #[test]
    fn a_region_that_is_nearly_full_of_live_objects_needs_no_full_collection_each_time() {
        assert!(has_enough_room(mib(100), mib(96), mib(97)));
        assert!(!has_enough_room(mib(100), mib(10), mib(97)));
    }
}
