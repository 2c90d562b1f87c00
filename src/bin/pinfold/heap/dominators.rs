//! Which object alone keeps each other one alive, by Lengauer and Tarjan's algorithm, and the
//! shortest paths. A list may be millions long, so nothing here recurses.

use super::graph::{Graph, NONE};

/// Some nodes, each after its parent.
pub struct Tree {
    pub order: Vec<u32>,
    /// By node. [`NONE`] for the root, and for what it does not reach.
    pub parents: Vec<u32>,
}

/// The tree of shortest paths, and the edge by which each node is reached. Stacks come last, since
/// they often point into what something else holds for good.
pub fn shortest_paths(graph: &Graph) -> (Tree, Vec<u32>) {
    let (mut parents, mut by) = (vec![NONE; graph.nodes.len()], vec![NONE; graph.nodes.len()]);
    let (mut order, mut stacks, mut next) = (vec![0], Vec::new(), 0);
    while let Some(&node) = order.get(next) {
        for (edge, to) in graph.strong(node) {
            if to != 0 && parents[to as usize] == NONE {
                (parents[to as usize], by[to as usize]) = (node, edge);
                let target = graph.nodes[to as usize];
                match target.is_root && graph.strings[target.name as usize].starts_with("stack of")
                {
                    true => stacks.push(to),
                    false => order.push(to),
                }
            }
        }
        next += 1;
        if next == order.len() {
            order.append(&mut stacks);
        }
    }
    (Tree { order, parents }, by)
}

/// The nodes in the order of a depth-first search, each node's number in it, and by number the
/// parents.
fn search(graph: &Graph) -> (Vec<u32>, Vec<u32>, Vec<u32>) {
    let (mut order, mut numbers, mut parents) = (vec![0], vec![NONE; graph.nodes.len()], vec![0]);
    let mut stack = vec![(0, graph.starts[0])];
    numbers[0] = 0;
    while let Some((node, edge)) = stack.pop() {
        let rest = graph.strong_from(node, edge).find(|&(_, to)| numbers[to as usize] == NONE);
        if let Some((edge, to)) = rest {
            numbers[to as usize] = order.len() as u32;
            order.push(to);
            parents.push(numbers[node as usize]);
            stack.extend([(node, edge + 1), (to, graph.starts[to as usize])]);
        }
    }
    (order, numbers, parents)
}

/// The part of the search's tree that has been dealt with, with its paths compressed.
struct Forest {
    ancestors: Vec<u32>,
    /// The node with the least semidominator on the way to the ancestor.
    best: Vec<u32>,
    semi: Vec<u32>,
    path: Vec<usize>,
}

impl Forest {
    fn least(&mut self, node: usize) -> usize {
        let Forest { ancestors, best, semi, path } = self;
        let mut at = node;
        while ancestors[at] != NONE && ancestors[ancestors[at] as usize] != NONE {
            path.push(at);
            at = ancestors[at] as usize;
        }
        while let Some(at) = path.pop() {
            let above = ancestors[at] as usize;
            if semi[best[above] as usize] < semi[best[at] as usize] {
                best[at] = best[above];
            }
            ancestors[at] = ancestors[above];
        }
        best[node] as usize
    }
}

pub fn dominators(graph: &Graph) -> Tree {
    let (order, numbers, parents) = search(graph);
    let count = order.len();
    let each_edge = |visit: &mut dyn FnMut(u32, usize)| {
        for (from, &node) in (0..).zip(&order) {
            graph.strong(node).for_each(|(_, to)| visit(from, numbers[to as usize] as usize));
        }
    };
    // The sources of the edges to each node. Filling the list turns the ends into the starts.
    let mut starts = vec![0u32; count + 1];
    each_edge(&mut |_, to| starts[to] += 1);
    (0..count).for_each(|index| starts[index + 1] += starts[index]);
    let mut sources = vec![0; starts[count] as usize];
    each_edge(&mut |from, to| {
        starts[to] -= 1;
        sources[starts[to] as usize] = from;
    });

    let own = || (0..count as u32).collect();
    let mut forest =
        Forest { ancestors: vec![NONE; count], best: own(), semi: own(), path: vec![] };
    // Linked lists of the nodes that each is the semidominator of.
    let (mut first, mut next, mut found) = (vec![NONE; count], vec![NONE; count], vec![0; count]);
    for node in (1..count).rev() {
        for &source in &sources[starts[node] as usize..starts[node + 1] as usize] {
            let least = forest.least(source as usize);
            forest.semi[node] = forest.semi[node].min(forest.semi[least]);
        }
        next[node] = std::mem::replace(&mut first[forest.semi[node] as usize], node as u32);
        forest.ancestors[node] = parents[node];
        let mut waiting = std::mem::replace(&mut first[parents[node] as usize], NONE);
        while waiting != NONE {
            let (at, least) = (waiting as usize, forest.least(waiting as usize));
            let is_lower = forest.semi[least] < forest.semi[at];
            found[at] = if is_lower { least as u32 } else { parents[node] };
            waiting = next[at];
        }
    }
    let mut parents = vec![NONE; graph.nodes.len()];
    for node in 1..count {
        if found[node] != forest.semi[node] {
            found[node] = found[found[node] as usize];
        }
        parents[order[node] as usize] = order[found[node] as usize];
    }
    Tree { order, parents }
}

#[cfg(test)]
mod tests {
    use super::super::graph::{Edge, Label, Node};
    use super::*;

    fn reached_without(graph: &Graph, removed: u32) -> Vec<bool> {
        let (mut seen, mut stack) = (vec![false; graph.nodes.len()], vec![0]);
        while let Some(node) = stack.pop() {
            if node != removed && !std::mem::replace(&mut seen[node as usize], true) {
                stack.extend(graph.strong(node).map(|edge| edge.1));
            }
        }
        seen
    }

    #[test]
    fn a_node_dominates_just_what_is_lost_without_it() {
        let mut state = 1u64;
        let mut below = |limit: u32| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 33) as u32 % limit
        };
        for _ in 0..300 {
            let (count, mut graph) = (2 + below(24), Graph { starts: vec![0], ..Graph::default() });
            for _ in 0..count {
                graph.nodes.push(Node { name: 0, id: 0, size: 0, site: 0, is_root: false });
                for _ in 0..1 + below(3) {
                    let label = if below(8) == 0 { Label::Weak } else { Label::Index(0) };
                    graph.edges.push(Edge { to: below(count), label });
                }
                graph.starts.push(graph.edges.len() as u32);
            }
            let (tree, all) = (dominators(&graph), reached_without(&graph, NONE));
            for removed in 0..count {
                let left = reached_without(&graph, removed);
                for node in (0..count).filter(|&node| all[node as usize]) {
                    let up = |&at: &u32| Some(tree.parents[at as usize]).filter(|&it| it != NONE);
                    let dominates = std::iter::successors(Some(node), up).any(|at| at == removed);
                    assert_eq!(dominates, !left[node as usize]);
                }
            }
        }
    }
}
