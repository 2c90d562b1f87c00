//! The paths from the roots to the objects of one type.
//!
//! There may be millions, so they are grouped by *routes*: the root, and the types on the way.
//! A route that comes back to a type is the route that first came to it, so a list is one route.

use super::Heap;
use super::graph::{Label, NONE};
use crate::units::{Count, Size};
use std::cmp::Reverse;
use std::collections::HashMap;
use std::fmt::Write;

const GROUPS: usize = 3;
/// How many steps are shown from the start of a long path, and from its end.
const FIRST_STEPS: usize = 16;
const LAST_STEPS: usize = 3;

/// By node, the index of its route.
fn routes(heap: &Heap) -> Vec<u32> {
    // Each route is an earlier one and a name.
    let (mut all, mut known) = (vec![(NONE, NONE)], HashMap::new());
    let mut routes = vec![0; heap.graph.nodes.len()];
    for &node in &heap.paths.order[1..] {
        let before = routes[heap.paths.parents[node as usize] as usize];
        let name = heap.graph.nodes[node as usize].name;
        routes[node as usize] = *known.entry((before, name)).or_insert_with(|| {
            let up = |&route: &u32| Some(all[route as usize].0).filter(|&it| it != NONE);
            let mut earlier = std::iter::successors(Some(before), up).take(FIRST_STEPS);
            let same = earlier.find(|&route| all[route as usize].1 == name);
            same.unwrap_or_else(|| {
                all.push((before, name));
                all.len() as u32 - 1
            })
        });
    }
    routes
}

/// `None` if there are no such objects. The name is as the file has it, or as the tables show it.
pub fn render(heap: &Heap, name: &str) -> Option<String> {
    let (graph, routes) = (&heap.graph, routes(heap));
    let (mut groups, mut matches) = (HashMap::<u32, Vec<u32>>::new(), HashMap::new());
    for &node in heap.paths.order.iter().filter(|&&node| heap.counted[node as usize]) {
        let own = graph.nodes[node as usize].name;
        let is_wanted = || graph.strings[own as usize] == name || heap.string(own) == name;
        if *matches.entry(own).or_insert_with(is_wanted) {
            groups.entry(routes[node as usize]).or_default().push(node);
        }
    }
    let bytes = |nodes: &[u32]| nodes.iter().map(|&it| graph.nodes[it as usize].size).sum::<u64>();
    let mut groups: Vec<_> = groups.into_values().map(|it| (Reverse(bytes(&it)), it)).collect();
    groups.sort();
    let mut out = String::new();
    for (Reverse(bytes), nodes) in groups.iter().take(GROUPS) {
        let (count, gap) = (Count(nodes.len() as u64), if out.is_empty() { "" } else { "\n" });
        let _ = writeln!(out, "{gap}{} in {count} objects, held like this one:", Size(*bytes));
        // The nearest may be an exception, and the middle one is not.
        write_path(heap, nodes[nodes.len() / 2], &mut out);
        let sampled = nodes.iter().map(|&node| graph.nodes[node as usize].site);
        let sites: Vec<_> = sampled.filter(|&site| site != 0).collect();
        if let Some(site) = sites.get(sites.len() / 2).and_then(|&site| heap.site(site)) {
            let _ = writeln!(out, "  one of them was allocated in {site}");
        }
    }
    if let Some(rest @ [_, ..]) = groups.get(GROUPS..) {
        let (size, count) = (Size(rest.iter().map(|it| it.0.0).sum()), Count(rest.len() as u64));
        let _ = writeln!(out, "\n{size} more, held in {count} other ways");
    }
    (!groups.is_empty()).then_some(out)
}

fn write_path(heap: &Heap, target: u32, out: &mut String) {
    let up = |&node: &u32| {
        (!heap.graph.nodes[node as usize].is_root).then(|| heap.paths.parents[node as usize])
    };
    let mut path: Vec<_> = std::iter::successors(Some(target), up).collect();
    path.reverse();
    let _ = writeln!(out, "  {}", heap.object(path[0]));
    let hidden = FIRST_STEPS..path.len().saturating_sub(LAST_STEPS);
    for (index, &node) in path.iter().enumerate().skip(1) {
        if index == hidden.start && !hidden.is_empty() {
            let _ = writeln!(out, "    ... {} more", Count(hidden.len() as u64));
        }
        if !hidden.contains(&index) {
            let edge = match heap.graph.edges[heap.reached_by[node as usize] as usize].label {
                Label::Name(name) => heap.string(name),
                Label::Index(index) => format!("[{index}]"),
                Label::Weak => unreachable!("no path has a weak edge"),
            };
            let _ = writeln!(out, "    {edge} -> {}", heap.object(node));
        }
    }
}
