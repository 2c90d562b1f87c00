//! Early reclamation by type, after Harris.
//!
//! Declared fields make a graph of the types, and its strongly connected components partition the
//! old generation. A set of partitions that nothing outside it can reach is marked and swept by
//! itself, without tracing the rest. Partition 0 has the types that can reach any other, so it is
//! in every such set; edges between the others lead from higher numbers to lower ones.
//!
//! A partition is condemned when it has grown, unless its earlier growth proved to be alive.

use super::sizing::{LEAST_HEADROOM, Sizing};
use crate::collect::record::{Kind, Record};
use crate::heap::bitmap::ones;
use crate::heap::block::{Scan, State};
use crate::heap::bump::{MIXED, PARTITIONS};
use crate::heap::{Heap, Load};
use crate::os::meta::List;
use crate::os::sync::Relaxed;

/// Garbage in partitions that do not grow waits for a major collection, so one comes this often.
const LONGEST_STREAK: usize = 16;

pub struct Partitions {
    /// The declarations and the count of types that the partitions were made from.
    made_from: (usize, usize),
    /// For each partition, those with an edge to it.
    predecessors: [u64; PARTITIONS],
    /// The bytes in each when it was last collected.
    live: [usize; PARTITIONS],
    /// The partitions in which nearly all that had been added was then still alive.
    stable: u64,
    /// The bytes in each when the running collection was planned.
    before: [usize; PARTITIONS],
    untyped_live: usize,
    condemned: u64,
    streak: usize,
}

impl Default for Partitions {
    fn default() -> Partitions {
        let (predecessors, live) = ([0; PARTITIONS], [0; PARTITIONS]);
        Partitions {
            made_from: (0, 0),
            predecessors,
            live,
            stable: 0,
            before: live,
            untyped_live: 0,
            condemned: 0,
            streak: 0,
        }
    }
}

/// Numbers the strongly connected components so that no edge leads to a higher one (Tarjan).
fn components(edges: &[List<usize>]) -> List<usize> {
    const UNSEEN: usize = usize::MAX;
    let unseen = || edges.iter().map(|_| UNSEEN).collect::<List<_>>();
    let (mut order, mut low, mut component) = (unseen(), unseen(), unseen());
    let (mut open, mut path, mut visited, mut found) = (List::default(), List::default(), 0, 0);
    for root in 0..edges.len() {
        path.extend((order[root] == UNSEEN).then_some((root, 0)));
        while let Some((node, edge)) = path.pop() {
            if edge == 0 {
                (order[node], low[node], visited) = (visited, visited, visited + 1);
                open.push(node);
            } else if component[edges[node][edge - 1]] == UNSEEN {
                low[node] = low[node].min(low[edges[node][edge - 1]]);
            }
            if let Some(&next) = edges[node].get(edge) {
                path.push((node, edge + 1));
                path.extend((order[next] == UNSEEN).then_some((next, 0)));
            } else if low[node] == order[node] {
                while component[node] == UNSEEN
                    && let Some(member) = open.pop()
                {
                    component[member] = found;
                }
                found += 1;
            }
        }
    }
    component
}

/// The bytes of tagged objects in each partition, and those of untyped ones.
fn sizes(heap: &Heap) -> ([usize; PARTITIONS], usize) {
    let (mut sizes, mut untyped) = ([0; PARTITIONS], 0);
    for block in heap.old_blocks().map(|id| heap.tables.block(id)) {
        let partition = Some(block.partition.get()).filter(|&partition| partition != MIXED);
        sizes[usize::from(partition.unwrap_or(0))] += block.used.get() as usize;
    }
    for head in heap.spans_with(State::SPAN) {
        let partition = || heap.types.of(heap.large_object(head).header()).partition.get();
        let tagged = heap.tables.shape(head).scan() == Scan::Tagged;
        *(if tagged { &mut sizes[usize::from(partition())] } else { &mut untyped }) +=
            heap.tables.block(head).used.get() as usize;
    }
    (sizes, untyped)
}

impl Partitions {
    /// Brings the partitions up to date, and says whether there are any. The world is stopped.
    pub fn refresh(&mut self, heap: &Heap) -> bool {
        let now = (heap.declarations.version(), heap.types.len());
        if now.0 > 0 && std::mem::replace(&mut self.made_from, now) != now {
            self.assign(heap);
        }
        now.0 > 0
    }

    fn assign(&mut self, heap: &Heap) {
        let successors: List<_> =
            heap.types.iter().map(|of| heap.declarations.successors(of)).collect();
        let edges: List<_> =
            successors.iter().map(|known| known.clone().unwrap_or_default()).collect();
        let component = components(&edges);
        let mut by_component: List<usize> = (0..edges.len()).collect();
        by_component.sort_unstable_by_key(|&index| component[index]);
        // A component is wild if it has an undeclared field, or leads to one that is.
        let mut wild: List<bool> = edges.iter().map(|_| false).collect();
        for &index in by_component.iter() {
            let leads_to_wild = edges[index].iter().any(|&next| wild[component[next]]);
            wild[component[index]] |= successors[index].is_none() || leads_to_wild;
        }
        let count = component.iter().max().map_or(0, |last| last + 1);
        let tame: List<usize> = (0..count).filter(|&number| !wild[number]).collect();
        // Where there are too many, neighbours in the order share a partition.
        let spread = |rank: usize| 1 + rank * (PARTITIONS - 1).min(tame.len()) / tame.len();
        let partition = |index: usize| tame.binary_search(&component[index]).map_or(0, spread);
        let mut changed = false;
        self.predecessors = [0; PARTITIONS];
        for (index, of) in heap.types.iter().enumerate() {
            changed |= usize::from(of.partition.get()) != partition(index);
            of.partition.set(partition(index) as u8);
            edges[index]
                .iter()
                .for_each(|&next| self.predecessors[partition(next)] |= 1 << partition(index));
        }
        if changed {
            heap.old_blocks().for_each(|block| heap.tables.block(block).partition.set(MIXED));
            (self.live, self.stable) = ([0; PARTITIONS], 0);
        }
    }

    /// The partitions to condemn in place of everything, if that saves most of the work.
    pub fn choose(&mut self, heap: &Heap, sizing: &Sizing) -> Option<u64> {
        if self.made_from.0 == 0 {
            return None;
        }
        let (sizes, untyped) = sizes(heap);
        self.before = sizes;
        let grown = |partition: usize| sizes[partition].saturating_sub(self.live[partition]);
        let is_due = |partition: usize| {
            let (live, stable) = (self.live[partition], self.stable & 1 << partition != 0);
            // What has been added to a stable one is taken to be alive, up to the room it earns.
            let allowed =
                if stable { LEAST_HEADROOM + live + live / 4 } else { 0 } + sizing.headroom() / 32;
            grown(partition) > allowed
        };
        let mut condemned = 1;
        for partition in 1..PARTITIONS {
            if condemned & 1 << partition != 0 || is_due(partition) {
                condemned |= 1 << partition | self.predecessors[partition];
            }
        }
        self.condemned = condemned;
        let spared: usize = ones(!condemned).map(|partition| sizes[partition]).sum();
        // Untyped objects are all roots then, and none that is old is freed.
        let untyped_is_minor = untyped.saturating_sub(self.untyped_live) < sizing.headroom() / 4
            && heap.usage.old(Load::Words) < spared;
        let gains = ones(condemned).map(grown).sum::<usize>() > sizing.headroom() / 32;
        (gains && spared > sizing.live / 2 && untyped_is_minor && self.streak < LONGEST_STREAK)
            .then_some(condemned)
    }

    /// In the same pause as the collection.
    pub fn observe(&mut self, heap: &Heap, record: &Record) {
        if self.made_from.0 == 0 || !matches!(record.kind, Kind::Major | Kind::Partition) {
            return;
        }
        let ((sizes, untyped), whole) = (sizes(heap), record.kind == Kind::Major);
        let before = std::mem::replace(&mut self.before, [0; PARTITIONS]);
        for partition in ones(if whole { u64::MAX } else { self.condemned }) {
            let added = before[partition].saturating_sub(self.live[partition]);
            let freed = before[partition].saturating_sub(sizes[partition]);
            if freed > added / 8 {
                self.stable &= !(1 << partition);
            } else if added > 0 {
                self.stable |= 1 << partition;
            }
            self.live[partition] = sizes[partition];
        }
        (self.untyped_live, self.streak) =
            if whole { (untyped, 0) } else { (self.untyped_live, self.streak + 1) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::meta::mix;

    #[test]
    fn components_agree_with_reachability() {
        for seed in 0..300 {
            let size = 1 + mix(seed) as usize % 12;
            let has_edge = |from: usize, to: usize| {
                mix(seed << 16 | (from << 8 | to) as u64).is_multiple_of(6)
            };
            let edges: List<List<usize>> = (0..size)
                .map(|from| (0..size).filter(|&to| has_edge(from, to)).collect())
                .collect();
            let mut reach: Vec<u64> = (0..size).map(|node| 1 << node).collect();
            for (from, _) in (0..size).cycle().zip(0..size * size) {
                reach[from] = edges[from].iter().fold(reach[from], |all, &to| all | reach[to]);
            }
            let component = components(&edges);
            for (a, b) in (0..size).flat_map(|a| (0..size).map(move |b| (a, b))) {
                let (forth, back) = (reach[a] & 1 << b != 0, reach[b] & 1 << a != 0);
                assert_eq!(component[a] == component[b], forth && back, "seed {seed}");
                assert!(!forth || component[a] >= component[b], "seed {seed}");
            }
        }
    }
}
