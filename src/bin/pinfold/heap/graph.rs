//! Reads a `.heapsnapshot` file, and checks that every index in it leads somewhere.

use super::pool;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use std::collections::HashMap;
use std::ops::Range;

/// The text of an array of numbers is parsed in pieces of about this size.
const PIECE: usize = 1 << 20;
/// Marks a missing node, or edge.
pub const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub struct Node {
    /// An index into the strings.
    pub name: u32,
    pub id: u32,
    pub size: u64,
    /// Its key in [`Graph::calls`], or zero.
    pub site: u32,
    /// It is the root, or stands for some roots.
    pub is_root: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Label {
    Name(u32),
    Index(u32),
    Weak,
}

#[derive(Clone, Copy)]
pub struct Edge {
    pub to: u32,
    pub label: Label,
}

/// One frame of an allocation site.
pub struct Call {
    pub function: u32,
    pub caller: u32,
}

/// The first node is the root.
#[derive(Default)]
pub struct Graph {
    pub nodes: Vec<Node>,
    /// Where each node's edges begin, and then where the last one's end.
    pub starts: Vec<u32>,
    pub edges: Vec<Edge>,
    pub strings: Vec<String>,
    pub calls: HashMap<u32, Call>,
}

type Members<'a> = HashMap<String, &'a RawValue>;

impl Graph {
    pub fn edge_range(&self, node: u32) -> Range<usize> {
        self.starts[node as usize] as usize..self.starts[node as usize + 1] as usize
    }

    /// The index and the target of each edge that is not weak.
    pub fn strong(&self, node: u32) -> impl Iterator<Item = (u32, u32)> {
        self.strong_from(node, self.starts[node as usize])
    }

    /// The same from the edge `first` on.
    pub fn strong_from(&self, node: u32, first: u32) -> impl Iterator<Item = (u32, u32)> {
        let edges = first as usize..self.edge_range(node).end;
        let strong = edges.filter(|&edge| self.edges[edge].label != Label::Weak);
        strong.map(|edge| (edge as u32, self.edges[edge].to))
    }

    /// On failure, what to say after the file's name.
    pub fn read(bytes: &[u8]) -> Result<Graph, String> {
        const REFUSAL: &str = "is not a heap snapshot";
        const ADVICE: &str = "gc_snapshot and `pinfold snapshot` write one";
        let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes).trim_ascii();
        if bytes.is_empty() {
            return Err(format!("{REFUSAL}: it is empty"));
        }
        match serde_json::from_slice::<Members>(bytes) {
            Ok(members) if members.contains_key("snapshot") => {
                Graph::from(&members).map_err(|part| format!("{REFUSAL}: its {part} are damaged"))
            }
            Err(error) if bytes.starts_with(br#"{"snapshot""#) => match error.is_eof() {
                true => Err(format!("{REFUSAL}: it is cut short")),
                false => Err(format!("{REFUSAL}: {error}")),
            },
            _ => Err(format!("{REFUSAL}; {ADVICE}")),
        }
    }

    fn from(members: &Members) -> Result<Graph, &'static str> {
        let header: Value = member(members, "snapshot").ok_or("headings")?;
        let strings = member(members, "strings").ok_or("strings")?;
        let (mut graph, meta) = (Graph { strings, ..Graph::default() }, &header["meta"]);
        let width = graph.read_nodes(members, meta).ok_or("nodes")?;
        graph.read_edges(members, meta, width).ok_or("edges")?;
        // The rest is of use without them.
        graph.read_sites(members, meta);
        Ok(graph)
    }

    fn string(&self, index: u64) -> Option<u32> {
        (index < self.strings.len() as u64).then_some(index as u32)
    }

    /// Gives how many numbers a node has.
    fn read_nodes(&mut self, members: &Members, meta: &Value) -> Option<usize> {
        let (fields, kinds) = (&meta["node_fields"], &meta["node_types"][0]);
        let [kind, name, id, size, count] =
            ["type", "name", "id", "self_size", "edge_count"].map(|it| position(fields, it));
        let (kind, name, id, size, count) = (kind?, name?, id?, size?, count?);
        let (site, synthetic) = (position(fields, "trace_node_id"), position(kinds, "synthetic"));
        let width = fields.as_array()?.len();
        let rows = rows(members.get("nodes")?, width, |row| {
            let name = self.string(row[name])?;
            let is_root = Some(row[kind] as usize) == synthetic
                || self.strings[name as usize] == "(GC roots)";
            let (id, site) = (row[id] as u32, site.map_or(0, |site| row[site] as u32));
            let node = Node { name, id, size: row[size], site, is_root };
            Some((node, u32::try_from(row[count]).ok()?))
        })?;
        let (mut edges, mut bytes) = (0u32, 0u64);
        self.starts.push(0);
        for (node, count) in rows.into_iter().flatten() {
            (edges, bytes) = (edges.checked_add(count)?, bytes.checked_add(node.size)?);
            self.nodes.push(node);
            self.starts.push(edges);
        }
        (self.nodes.len() < NONE as usize).then_some(())?;
        self.nodes.first_mut()?.is_root = true;
        Some(width)
    }

    fn read_edges(&mut self, members: &Members, meta: &Value, node_width: usize) -> Option<()> {
        let (fields, kinds) = (&meta["edge_fields"], &meta["edge_types"][0]);
        let [kind, name, to] = ["type", "name_or_index", "to_node"].map(|it| position(fields, it));
        let (kind, name, to) = (kind?, name?, to?);
        let [weak, element, hidden] = ["weak", "element", "hidden"].map(|it| position(kinds, it));
        let rows = rows(members.get("edges")?, fields.as_array()?.len(), |row| {
            let label = match Some(row[kind] as usize) {
                kind if kind == weak => Label::Weak,
                kind if kind == element || kind == hidden => Label::Index(row[name] as u32),
                _ => Label::Name(self.string(row[name])?),
            };
            let (node, rest) = (row[to] as usize / node_width, row[to] as usize % node_width);
            (rest == 0 && node < self.nodes.len()).then_some(Edge { to: node as u32, label })
        })?;
        self.edges = rows.into_iter().flatten().collect();
        (self.edges.len() == *self.starts.last()? as usize).then_some(())
    }

    /// A branch is its id, its function, two totals, and a list of branches.
    fn read_sites(&mut self, members: &Members, meta: &Value) -> Option<()> {
        let fields = &meta["trace_function_info_fields"];
        let (name, width) = (position(fields, "name")?, fields.as_array()?.len());
        let names = rows(members.get("trace_function_infos")?, width, |it| self.string(it[name]))?;
        let names = names.concat();
        // Each level is parsed by itself, since a stack may be deeper than serde_json would go.
        let mut lists = vec![(*members.get("trace_tree")?, 0)];
        while let Some((list, caller)) = lists.pop() {
            for branch in serde_json::from_str::<Vec<&RawValue>>(list.get()).ok()?.chunks_exact(5) {
                let id = branch[0].get().parse().ok()?;
                let function = *names.get(branch[1].get().parse::<usize>().ok()?)?;
                self.calls.insert(id, Call { function, caller });
                lists.push((branch[4], id));
            }
        }
        Some(())
    }
}

fn member<'a, T: Deserialize<'a>>(members: &Members<'a>, name: &str) -> Option<T> {
    serde_json::from_str(members.get(name)?.get()).ok()
}

fn position(names: &Value, name: &str) -> Option<usize> {
    names.as_array()?.iter().position(|it| it == name)
}

/// What `convert` makes of each `width` numbers of an array, in pieces. The array is valid JSON, so
/// if it holds only numbers, they are what lies between its commas.
fn rows<T: Send>(
    array: &RawValue,
    width: usize,
    convert: impl Fn(&[u64]) -> Option<T> + Sync,
) -> Option<Vec<Vec<T>>> {
    let text = array.get().strip_prefix('[')?.strip_suffix(']')?.trim_ascii().as_bytes();
    let commas = pool::map(text.chunks(PIECE), |it| it.iter().filter(|&&it| it == b',').count());
    // A piece has the rows that begin after its commas. The first has the first row too.
    let mut before = 0;
    let pieces = commas.into_iter().enumerate().map(|(index, commas)| {
        let first = if index == 0 { 0 } else { before + 1 };
        before += commas;
        (index, first..before + 1)
    });
    let parsed = pool::map(pieces, |(index, numbers)| {
        let skipped =
            usize::from(index > 0) + numbers.start.next_multiple_of(width) - numbers.start;
        let mut words = text[index * PIECE..].split(|&byte| byte == b',').skip(skipped);
        let mut row = vec![0; width];
        let rows = (numbers.start.div_ceil(width)..numbers.end.div_ceil(width)).map(|_| {
            for number in &mut row {
                *number = str::from_utf8(words.next()?.trim_ascii()).ok()?.parse().ok()?;
            }
            convert(&row)
        });
        rows.collect()
    });
    parsed.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_that_lie_across_pieces_are_read_once() {
        let numbers: Vec<u64> = (0..420_000).map(|it| it * 7919 % 1_000_003).collect();
        let array = serde_json::value::to_raw_value(&numbers).unwrap();
        let pieces = rows(&array, 7, |row| Some(row.to_vec())).unwrap();
        assert!(pieces.len() > 2);
        assert!(pieces.concat().concat() == numbers);
        assert!(rows(&array, 11, |_| Some(())).is_none());
    }
}
