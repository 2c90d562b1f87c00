//! The tables of what retains the most. An object *retains* what would be freed with it.

use super::Heap;
use super::graph::NONE;
use crate::units::{Count, Size};
use std::cmp::Reverse;
use std::collections::HashMap;
use std::fmt::Write;

const TYPES: usize = 15;
const SITES: usize = 8;
/// The tree has at most this many lines, and leaves out what retains under this part of the heap.
const LINES: usize = 40;
const LEAST_PART: u64 = 50;
const DEEPEST: usize = 16;

#[derive(Clone, Copy, Default)]
struct Total {
    objects: u64,
    bytes: u64,
}

impl Total {
    fn add(&mut self, more: Total) {
        self.objects += more.objects;
        self.bytes += more.bytes;
    }
}

/// The tree of dominators, from the top down.
struct Retention<'h> {
    heap: &'h Heap,
    retained: Vec<Total>,
    first_child: Vec<u32>,
    next_sibling: Vec<u32>,
}

pub fn render(heap: &Heap, adjective: &str) -> String {
    let tree = Retention::new(heap);
    let Total { objects, bytes } = tree.retained[0];
    let mut out = format!("{} in {} {adjective}objects\n", Size(bytes), Count(objects));
    if objects > 0 {
        tree.write_largest(&mut out);
        tree.write_types(&mut out);
        write_sites(heap, &mut out);
    }
    out
}

fn own(heap: &Heap, node: u32) -> Total {
    let objects = u64::from(heap.counted[node as usize]);
    Total { objects, bytes: objects * heap.graph.nodes[node as usize].size }
}

impl Retention<'_> {
    fn new(heap: &Heap) -> Retention<'_> {
        let count = heap.graph.nodes.len();
        let mut retained: Vec<_> = (0..count as u32).map(|node| own(heap, node)).collect();
        let (mut first_child, mut next_sibling) = (vec![NONE; count], vec![NONE; count]);
        for &node in heap.dominators.order[1..].iter().rev() {
            let (parent, total) = (heap.dominators.parents[node as usize], retained[node as usize]);
            retained[parent as usize].add(total);
            next_sibling[node as usize] =
                std::mem::replace(&mut first_child[parent as usize], node);
        }
        Retention { heap, retained, first_child, next_sibling }
    }

    fn children(&self, node: u32) -> impl Iterator<Item = u32> {
        let some = |node: u32| Some(node).filter(|&node| node != NONE);
        let next = move |&node: &u32| some(self.next_sibling[node as usize]);
        std::iter::successors(some(self.first_child[node as usize]), next)
    }

    /// The smallest first.
    fn large_children(&self, node: u32) -> Vec<u32> {
        let bytes = |node: u32| self.retained[node as usize].bytes;
        let least = (bytes(0) / LEAST_PART).max(1);
        let mut large: Vec<_> = self.children(node).filter(|&it| bytes(it) >= least).collect();
        large.sort_by_key(|&node| bytes(node));
        large
    }

    /// How many objects follow in a row, each the only large thing that the one before retains, and
    /// what is large below the last.
    fn row(&self, node: u32) -> (Vec<u32>, Vec<u32>) {
        let (mut row, mut below) = (Vec::new(), self.large_children(node));
        while let [only] = below[..] {
            row.push(only);
            below = self.large_children(only);
        }
        (row, below)
    }

    fn write_largest(&self, out: &mut String) {
        /// A longer row is taken for a list, and only its first few objects are shown.
        const LONGEST_ROW: usize = 8;
        let heap = self.heap;
        let _ = writeln!(out, "\n{:>10} {:>11}  what retains the most", "retained", "objects");
        let (mut top, mut lines) = (self.large_children(0), 0);
        if let [roots] = top[..]
            && heap.graph.strings[heap.graph.nodes[roots as usize].name as usize] == "(GC roots)"
        {
            top = self.large_children(roots);
        }
        let mut waiting: Vec<_> = top.into_iter().map(|node| (node, 0)).collect();
        while let Some((node, mut depth)) = waiting.pop().filter(|_| lines < LINES) {
            let indent = |depth: usize| " ".repeat(2 * depth.min(DEEPEST));
            let (row, below) = self.row(node);
            let shown = if row.len() > LONGEST_ROW { LONGEST_ROW - 2 } else { row.len() };
            for &node in [node].iter().chain(&row[..shown]) {
                let Total { objects, bytes } = self.retained[node as usize];
                let (bytes, objects) = (Size(bytes).to_string(), Count(objects).to_string());
                let _ = write!(
                    out,
                    "{bytes:>10} {objects:>11}  {}{}",
                    indent(depth),
                    heap.object(node)
                );
                if depth == 0 && !heap.graph.nodes[node as usize].is_root {
                    let _ = write!(out, ", held by {} and others", self.root_of(node));
                }
                out.push('\n');
                (depth, lines) = (depth + 1, lines + 1);
            }
            if shown < row.len() {
                let more = Count((row.len() - shown) as u64);
                let _ = writeln!(out, "{:24}{}... {more} more in a row", "", indent(depth));
            }
            waiting.extend(below.into_iter().map(|node| (node, depth)));
        }
        if lines == 0 {
            let _ = writeln!(out, "{:24}nothing retains {}% alone", "", 100 / LEAST_PART);
        }
    }

    /// Where the shortest path to it begins.
    fn root_of(&self, mut node: u32) -> String {
        while !self.heap.graph.nodes[node as usize].is_root {
            node = self.heap.paths.parents[node as usize];
        }
        self.heap.object(node)
    }

    /// What an object retains counts for its type, unless another of the type retains that object.
    fn write_types(&self, out: &mut String) {
        let heap = self.heap;
        // By name: the objects, what they retain, and how many of them the walk is inside.
        let mut types = vec![(Total::default(), 0, 0u32); heap.graph.strings.len()];
        let mut stack = vec![(0, true)];
        while let Some((node, enters)) = stack.pop() {
            let is_counted = heap.counted[node as usize];
            let (total, retained, inside) =
                &mut types[heap.graph.nodes[node as usize].name as usize];
            if !enters {
                *inside -= 1;
                continue;
            }
            if is_counted {
                total.add(own(heap, node));
                *retained += if *inside == 0 { self.retained[node as usize].bytes } else { 0 };
                *inside += 1;
                stack.push((node, false));
            }
            stack.extend(self.children(node).map(|child| (child, true)));
        }
        let mut rows: Vec<_> = (0..).zip(types).filter(|(_, it)| it.0.objects > 0).collect();
        rows.sort_by_key(|(_, (total, ..))| Reverse(total.bytes));
        let _ = writeln!(out, "\n{:>10} {:>11} {:>10}  type", "size", "objects", "retained");
        for &(name, (total, retained, _)) in rows.iter().take(TYPES) {
            let [size, retained] = [total.bytes, retained].map(|bytes| Size(bytes).to_string());
            let objects = Count(total.objects).to_string();
            let _ = writeln!(out, "{size:>10} {objects:>11} {retained:>10}  {}", heap.string(name));
        }
        if rows.len() > TYPES {
            let _ = writeln!(out, "{:35}... {} more", "", Count((rows.len() - TYPES) as u64));
        }
    }
}

fn write_sites(heap: &Heap, out: &mut String) {
    let (mut by_id, mut by_name) = (HashMap::<_, u64>::new(), HashMap::<_, u64>::new());
    for (node, _) in heap.graph.nodes.iter().zip(&heap.counted).filter(|it| *it.1 && it.0.site != 0)
    {
        *by_id.entry(node.site).or_default() += 1;
    }
    for (site, count) in by_id.into_iter().filter_map(|it| Some((heap.site(it.0)?, it.1))) {
        *by_name.entry(site).or_default() += count;
    }
    let mut rows: Vec<_> =
        by_name.into_iter().map(|(site, count)| (Reverse(count), site)).collect();
    rows.sort();
    if !rows.is_empty() {
        let _ = writeln!(out, "\n{:>10}  allocated in", "samples");
    }
    for (Reverse(count), site) in rows.into_iter().take(SITES) {
        let _ = writeln!(out, "{:>10}  {site}", Count(count).to_string());
    }
}
