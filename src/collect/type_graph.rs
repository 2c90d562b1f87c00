//! Partitions of the types, after Harris.
//!
//! Declared fields make a graph of the types, and its strongly connected components partition the
//! old generation. A set of partitions that nothing outside it can reach is marked and swept by
//! itself, without tracing the rest. Partition 0 has the types that can reach any other, so it is
//! in every such set; edges between the others lead from higher numbers to lower ones.
//!
//! Making the partitions takes time in proportion to all the types, so it waits until that has been
//! earned. Meanwhile a new type is in partition 0, which is always safe. Only a new target for a
//! type of another partition is not, and no partition is then collected alone.

use crate::heap::Heap;
use crate::heap::bump::{MIXED, PARTITIONS};
use crate::os::meta::{List, Promise, Sorting};
use crate::os::sync::Relaxed;

/// Allocating this many bytes takes about as long as placing one type or declaration.
const BYTES_PER_ENTRY: usize = 1024;
/// The most that the lists for making them take. If the kernel refuses that, they wait (RESERVE).
const LISTS_PER_ENTRY: usize = 512;

pub struct TypeGraph {
    /// The count of types and declarations that the partitions were made from.
    entries: usize,
    /// What had been allocated by then.
    allocated: usize,
    /// For each partition, those with an edge to it, a bit each.
    pub predecessors: [u64; PARTITIONS],
    /// Changes whenever a type changes its partition.
    pub edition: usize,
}

impl Default for TypeGraph {
    fn default() -> TypeGraph {
        TypeGraph { entries: 0, allocated: 0, predecessors: [0; PARTITIONS], edition: 0 }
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

impl TypeGraph {
    /// Whether the old generation is kept apart by partition.
    pub fn has_partitions(&self) -> bool {
        self.entries > 0
    }

    /// Whether a set of partitions with all its predecessors can be collected alone.
    pub fn is_sound(&self, heap: &Heap) -> bool {
        self.has_partitions() && !heap.declarations.outgrown.get()
    }

    /// Makes the partitions anew, if new entries or allocation have paid for that. The world is
    /// stopped.
    pub fn refresh(&mut self, heap: &Heap) {
        let (declared, allocated) = (heap.declarations.version(), heap.usage.allocated.get());
        let entries = declared + heap.types.len();
        let earned =
            entries - self.entries + allocated.saturating_sub(self.allocated) / BYTES_PER_ENTRY;
        if declared > 0
            && entries > self.entries
            && earned >= self.entries
            && let Some(_room) = Promise::of(entries * LISTS_PER_ENTRY)
        {
            (self.entries, self.allocated) = (entries, allocated);
            heap.declarations.outgrown.set(false);
            self.assign(heap);
        }
    }

    fn assign(&mut self, heap: &Heap) {
        let successors: List<_> =
            heap.types.iter().map(|of| heap.declarations.successors(of)).collect();
        let edges: List<_> =
            successors.iter().map(|known| known.clone().unwrap_or_default()).collect();
        let component = components(&edges);
        let mut by_component: List<usize> = (0..edges.len()).collect();
        by_component.sort_plainly(|&index| component[index]);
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
            self.edition += 1;
        }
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
