//! A tracer's copiers: a pair for each region that it meets, and one for each partition.

use crate::heap::Heap;
use crate::heap::bump::MIXED;
use crate::heap::copier::{Copier, Destination};
use crate::heap::object::Header;
use crate::heap::regions::RegionId;
use crate::os::meta::{List, Map, Table};
use crate::os::sync::Relaxed;

pub struct Copiers {
    /// Those of the region that was met last: into the young generation, and into the old.
    pair: [Copier; 2],
    /// Old objects of the default region are kept apart by the partition of their type.
    partitioned: bool,
    /// From partition 1 on.
    partitions: List<Copier>,
    other_pairs: Map<RegionId, [Copier; 2]>,
}

fn pair_for(region: RegionId) -> [Copier; 2] {
    let old = Destination::Old(if region.is_default() { 0 } else { MIXED });
    [Destination::Young, old].map(|destination| Copier::new(destination, region))
}

impl Copiers {
    pub fn new(partitioned: bool) -> Copiers {
        let (partitions, other_pairs) = Default::default();
        Copiers { pair: pair_for(RegionId::DEFAULT), partitioned, partitions, other_pairs }
    }

    /// Goes on with the `young` copier of an earlier collection, for objects of its region alone.
    pub fn begin_with(&mut self, young: &mut Copier) {
        self.pair = pair_for(young.region);
        std::mem::swap(&mut self.pair[0], young);
    }

    pub fn take_young(&mut self) -> Copier {
        std::mem::take(&mut self.pair[0])
    }

    /// Where there are neither regions nor partitions.
    #[inline(always)]
    pub fn only(&mut self, old: bool) -> &mut Copier {
        &mut self.pair[usize::from(old)]
    }

    #[inline(always)]
    fn partition(&self, heap: &Heap, header: Header, old: bool) -> usize {
        match self.partitioned && old && self.pair[0].region.is_default() {
            true => heap.types.of(header).partition.get().into(),
            false => 0,
        }
    }

    /// The one for an object, if it is at hand.
    #[inline(always)]
    pub fn at_hand(
        &mut self,
        heap: &Heap,
        region: RegionId,
        header: Header,
        old: bool,
    ) -> Option<&mut Copier> {
        (region == self.pair[0].region).then_some(())?;
        match self.partition(heap, header, old) {
            0 => Some(self.only(old)),
            partition => self.partitions.get_mut(partition - 1),
        }
    }

    /// The same, unless there is no memory for another (RESERVE).
    #[inline(always)]
    pub fn get(
        &mut self,
        heap: &Heap,
        region: RegionId,
        header: Header,
        old: bool,
    ) -> Option<&mut Copier> {
        if region != self.pair[0].region {
            self.turn_to(region)?;
        }
        while self.partitions.len() < self.partition(heap, header, old) {
            let next = Destination::Old(self.partitions.len() as u8 + 1);
            self.partitions.push(Copier::new(next, region));
        }
        self.at_hand(heap, region, header, old)
    }

    #[inline(never)]
    fn turn_to(&mut self, region: RegionId) -> Option<()> {
        self.other_pairs.make_room().then_some(())?;
        let next = self.other_pairs.remove(&region).unwrap_or_else(|| pair_for(region));
        let last = std::mem::replace(&mut self.pair, next);
        self.other_pairs.insert(last[0].region, last);
        Some(())
    }

    /// Gives up their blocks. Returns the bytes copied into the young generation, and into the old.
    pub fn finish(self, heap: &Heap) -> [usize; 2] {
        let mut bytes = [0, self.partitions.into_iter().map(|it| it.finish(heap)).sum()];
        for [young, old] in self.other_pairs.into_values().chain([self.pair]) {
            bytes = [bytes[0] + young.finish(heap), bytes[1] + old.finish(heap)];
        }
        bytes
    }
}
