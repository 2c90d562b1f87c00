//! `pinfold heap`: what a snapshot says, for a reader with no browser.

mod dominators;
mod graph;
mod paths;
mod pool;
mod retainers;

use dominators::Tree;
use graph::{Graph, Label, NONE};
use std::fmt::Write;
use std::sync::OnceLock;

/// A name is cut after this many characters.
const LONGEST_NAME: usize = 200;
/// The frames that are shown of an allocation site.
const FRAMES: usize = 6;

pub struct Heap {
    graph: Graph,
    /// By node: whether it is an object that the tables count.
    counted: Vec<bool>,
    dominators: Tree,
    paths: Tree,
    /// By node: the last edge of its shortest path.
    reached_by: Vec<u32>,
}

/// The ids of a snapshot's objects, in order. On failure, what to say after the file's name.
pub fn ids(bytes: &[u8]) -> Result<Vec<u32>, String> {
    let objects = Graph::read(bytes)?.nodes.into_iter().filter(|node| !node.is_root);
    let mut ids: Vec<_> = objects.map(|node| node.id).collect();
    ids.sort_unstable();
    Ok(ids)
}

/// What retains the most, or the paths to the objects of one type. The objects with `old` ids are
/// not counted. On failure, what to say after the file's name.
pub fn render(bytes: &[u8], of_type: Option<&str>, old: Option<&[u32]>) -> Result<String, String> {
    let graph = Graph::read(bytes)?;
    let (dominators, paths) = (OnceLock::new(), OnceLock::new());
    pool::map([true, false], |is_first| match is_first {
        true => _ = dominators.set(dominators::dominators(&graph)),
        false => _ = paths.set(dominators::shortest_paths(&graph)),
    });
    let (dominators, (paths, reached_by)) =
        dominators.into_inner().zip(paths.into_inner()).expect("the pool does every task");
    let is_new = |id| old.is_none_or(|old| old.binary_search(&id).is_err());
    let nodes = graph.nodes.iter().zip(&paths.parents);
    let counted =
        nodes.map(|(it, &parent)| !it.is_root && parent != NONE && is_new(it.id)).collect();
    let heap = Heap { graph, counted, dominators, paths, reached_by };
    let adjective = if old.is_some() { "new " } else { "" };
    match of_type {
        None => Ok(retainers::render(&heap, adjective)),
        Some(name) => paths::render(&heap, name)
            .ok_or_else(|| format!("has no {adjective}objects of the type {name:?}")),
    }
}

impl Heap {
    /// Control characters are escaped, so that a line stays a line.
    fn string(&self, index: u32) -> String {
        let mut shown = String::new();
        for (count, letter) in self.graph.strings[index as usize].chars().enumerate() {
            match letter {
                _ if count == LONGEST_NAME => return shown + "...",
                _ if letter.is_control() => shown.extend(letter.escape_default()),
                _ => shown.push(letter),
            }
        }
        shown
    }

    /// The text that an object holds is the name of an edge to itself.
    fn own_text(&self, node: u32) -> Option<String> {
        let edge = self.graph.edges[self.graph.edge_range(node)].last()?;
        let Label::Name(name) = edge.label else { return None };
        let is_text = edge.to == node && self.graph.strings[name as usize].starts_with('"');
        is_text.then(|| self.string(name))
    }

    /// Text in the object or near it, such as the name of a symbol or of a hash table's entry.
    fn text(&self, node: u32) -> Option<String> {
        const STEPS: usize = 3;
        const FIELDS: usize = 4;
        let mut level = vec![node];
        for _ in 0..=STEPS {
            if let Some(text) = level.iter().find_map(|&node| self.own_text(node)) {
                return Some(text);
            }
            let targets = |&node| self.graph.strong(node).take(FIELDS).map(|edge| edge.1);
            level = level.iter().flat_map(targets).collect();
        }
        None
    }

    /// With its id as DevTools shows it.
    fn object(&self, node: u32) -> String {
        let found = self.graph.nodes[node as usize];
        let mut shown = self.string(found.name);
        if !found.is_root {
            let _ = write!(shown, " @{}", found.id);
            let near = if self.own_text(node).is_some() { "" } else { "near " };
            self.text(node).inspect(|text| _ = write!(shown, " {near}{text}"));
        }
        shown
    }

    /// The functions of an allocation site, innermost first.
    fn site(&self, site: u32) -> Option<String> {
        let calls = &self.graph.calls;
        let stack = std::iter::successors(calls.get(&site), |call| calls.get(&call.caller));
        let named = stack.take(FRAMES).filter(|call| call.caller != 0);
        let names: Vec<_> = named.map(|call| self.string(call.function)).collect();
        (!names.is_empty()).then(|| names.join(" < "))
    }
}
