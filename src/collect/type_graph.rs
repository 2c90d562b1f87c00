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
use crate::os::meta::{List, Promise};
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

/// The edges of all the nodes, one node after another.
#[derive(Default)]
struct Edges {
    /// Where each node's targets end.
    ends: List<usize>,
    targets: List<usize>,
}

impl Edges {
    fn of(&self, node: usize) -> &[usize] {
        let start = node.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.targets[start..self.ends[node]]
    }
}

/// The strongly connected components, numbered so that no edge leads to a higher one.
struct Components {
    /// Each node's.
    number: List<usize>,
    /// The nodes in the order of their numbers.
    nodes: List<usize>,
    count: usize,
}

/// After Tarjan.
fn components(edges: &Edges) -> Components {
    const UNSEEN: usize = usize::MAX;
    let unseen = || edges.ends.iter().map(|_| UNSEEN).collect::<List<_>>();
    let (mut order, mut low, mut number) = (unseen(), unseen(), unseen());
    let (mut open, mut path, mut nodes) = (List::default(), List::default(), List::default());
    let (mut visited, mut count) = (0, 0);
    for root in 0..edges.ends.len() {
        if order[root] == UNSEEN {
            path.push((root, 0));
        }
        while let Some((node, edge)) = path.pop() {
            let targets = edges.of(node);
            if edge == 0 {
                (order[node], low[node], visited) = (visited, visited, visited + 1);
                open.push(node);
            } else if number[targets[edge - 1]] == UNSEEN {
                low[node] = low[node].min(low[targets[edge - 1]]);
            }
            if let Some(&next) = targets.get(edge) {
                path.push((node, edge + 1));
                if order[next] == UNSEEN {
                    path.push((next, 0));
                }
            } else if low[node] == order[node] {
                while number[node] == UNSEEN
                    && let Some(member) = open.pop()
                {
                    number[member] = count;
                    nodes.push(member);
                }
                count += 1;
            }
        }
    }
    Components { number, nodes, count }
}

/// Each type's partition, and the edges between the types.
fn place(heap: &Heap) -> (List<u8>, Edges) {
    let (mut edges, mut undeclared) = (Edges::default(), List::default());
    for of in heap.types.iter() {
        undeclared.push(!heap.declarations.add_successors(of, &mut edges.targets));
        edges.ends.push(edges.targets.len());
    }
    let Components { number, nodes, count } = components(&edges);
    // A component is wild if it has an undeclared field, or leads to one that is.
    let mut wild: List<bool> = (0..count).map(|_| false).collect();
    for &node in nodes.iter() {
        let leads_to_wild = edges.of(node).iter().any(|&next| wild[number[next]]);
        wild[number[node]] |= undeclared[node] || leads_to_wild;
    }
    // Where there are too many, neighbours in the order share a partition.
    let (tame, mut rank) = (wild.iter().filter(|&&wild| !wild).count(), 0);
    let mut next_tame = || {
        rank += 1;
        1 + (rank - 1) * (PARTITIONS - 1).min(tame) / tame
    };
    let partitions: List<u8> =
        wild.iter().map(|&wild| if wild { 0 } else { next_tame() as u8 }).collect();
    (number.iter().map(|&component| partitions[component]).collect(), edges)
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
        let (partitions, edges) = place(heap);
        let mut changed = false;
        self.predecessors = [0; PARTITIONS];
        for (index, of) in heap.types.iter().enumerate() {
            changed |= of.partition.get() != partitions[index];
            of.partition.set(partitions[index]);
            for &next in edges.of(index) {
                self.predecessors[usize::from(partitions[next])] |= 1 << partitions[index];
            }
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
            let mut edges = Edges::default();
            for from in 0..size {
                edges.targets.extend((0..size).filter(|&to| has_edge(from, to)));
                edges.ends.push(edges.targets.len());
            }
            let mut reach: Vec<u64> = (0..size).map(|node| 1 << node).collect();
            for (from, _) in (0..size).cycle().zip(0..size * size) {
                reach[from] = edges.of(from).iter().fold(reach[from], |all, &to| all | reach[to]);
            }
            let Components { number: component, nodes, count } = components(&edges);
            assert!(nodes.len() == size && nodes.is_sorted_by_key(|&node| component[node]));
            assert_eq!(component[nodes[size - 1]] + 1, count);
            for (a, b) in (0..size).flat_map(|a| (0..size).map(move |b| (a, b))) {
                let (forth, back) = (reach[a] & 1 << b != 0, reach[b] & 1 << a != 0);
                assert_eq!(component[a] == component[b], forth && back, "seed {seed}");
                assert!(!forth || component[a] >= component[b], "seed {seed}");
            }
        }
    }
}
