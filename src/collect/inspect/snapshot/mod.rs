//! The heap in V8's `.heapsnapshot` format. docs/command.md says what the file holds.
//!
//! One pause does all that needs the heap:
//! 1. It names the roots ([`holders`]).
//! 2. It finds what they reach, in a bitmap that also numbers the objects ([`reach`]).
//! 3. It goes through those objects once, and writes their nodes, edges and strings to three files.
//!    So the graph is never in memory, and a node's count of edges is right even if a thread that
//!    is not stopped writes to the object.
//!
//! Once the world runs again, [`Unfinished::finish`] joins the files.

mod edges;
mod holders;
pub mod json;
mod reach;
mod strings;

use super::Label;
use crate::collect::cycle::Pause;
use crate::heap::find::Found;
use crate::os::Addr;
use crate::os::meta::List;
use crate::os::print::Text;
use edges::{Scanner, Sort};
use holders::Holders;
use json::{Names, Sink};
use reach::{Reached, Search};
use std::fs::File;
use std::io::{self, ErrorKind};
use strings::{ELEMENT, INTERNAL, Strings};

const HEADER: &str = concat!(
    r#"{"snapshot":{"meta":{"#,
    r#""node_fields":["type","name","id","self_size","edge_count","trace_node_id"],"#,
    r#""node_types":[["hidden","array","string","object","code","closure","regexp","number","#,
    r#""native","synthetic","concatenated string","sliced string","symbol","bigint"],"#,
    r#""string","number","number","number","number"],"#,
    r#""edge_fields":["type","name_or_index","to_node"],"#,
    r#""edge_types":[["context","element","property","internal","hidden","shortcut","weak"],"#,
    r#""string_or_number","node"],"trace_function_info_fields":"#,
    r#"["function_id","name","script_name","script_id","line","column"],"#,
    r#""trace_node_fields":["id","function_info_index","count","size","children"],"#,
    r#""sample_fields":["timestamp_us","last_assigned_id"],"#,
    r#""location_fields":["object_index","script_id","line","column"]},"#,
);
/// The room after the header for the counts, which are known last.
const COUNTS: usize = 128;
const NODE_FIELDS: usize = 6;
/// The nodes' types, as the header lists them.
const OBJECT: usize = 3;
const SYNTHETIC: usize = 9;
/// The nodes before the holders, and the strings before their names: the root, and "(GC roots)".
const FIXED: usize = 2;

/// What is left to do when the world runs again. It is dropped in a critical section.
pub struct Unfinished<'f> {
    nodes: Sink<'f>,
    edges: Sink<'f>,
    strings: Strings<'f>,
    names: Names,
    node_count: usize,
    edge_count: usize,
    /// The edges of the nodes that have been written.
    edges_counted: usize,
}

/// Where the sampled objects were allocated, as the format wants it.
pub trait Sites {
    /// Writes the contents of `trace_function_infos`, and gives how many there are. The strings
    /// that they need begin at the index `strings`.
    fn write_functions(&self, out: &mut Sink, strings: usize) -> usize;
    /// Writes the contents of `trace_tree`.
    fn write_tree(&self, out: &mut Sink);
    fn write_strings(&self, out: &mut Sink);
}

/// Begins the snapshot in the first of the `files`, and uses the others as scratch. `trace_node` is
/// called once for each object, in the order of their addresses, with its size. It gives the id of
/// its site in the tree, or zero.
pub fn take<'f>(
    pause: &mut Pause,
    files: [&'f File; 3],
    trace_node: &mut dyn FnMut(Addr, usize) -> usize,
) -> io::Result<Unfinished<'f>> {
    try_take(pause, files, trace_node).ok_or(ErrorKind::OutOfMemory.into())
}

fn try_take<'f>(
    pause: &mut Pause,
    files: [&'f File; 3],
    trace_node: &mut dyn FnMut(Addr, usize) -> usize,
) -> Option<Unfinished<'f>> {
    let roots = pause.all_roots();
    let scanner = Scanner::new(pause, &roots)?;
    let mut holders = Holders::new(pause, &roots, &scanner)?;
    drop(roots);
    let mut search = Search::new(&scanner)?;
    for holder in 0..holders.count() {
        holders.each(pause, &scanner, holder, &mut |found, _, _| search.add(found));
    }
    let (reached, first) = (search.finish()?, FIXED + holders.count());

    let mut out = Unfinished {
        nodes: Sink::new(files[0])?,
        edges: Sink::new(files[1])?,
        strings: Strings::new(Sink::new(files[2])?, first),
        names: std::mem::take(&mut holders.names),
        node_count: 0,
        edge_count: 0,
        edges_counted: 0,
    };
    out.nodes.put(HEADER);
    (0..COUNTS).for_each(|_| out.nodes.put(" "));
    out.nodes.put("},\n\"nodes\":[");
    out.edge(ELEMENT, 1, 1);
    out.node([SYNTHETIC, 0, 1, 0], 0);
    (FIXED..first).for_each(|holder| out.edge(ELEMENT, holder - 1, holder));
    // DevTools measures distances only from those of the root's children that are not synthetic.
    out.node([OBJECT, 1, 2, 0], 0);
    for holder in 0..holders.count() {
        holders.each(pause, &scanner, holder, &mut |to, sort, offset| {
            out.pointer(&reached, first, to, sort, offset)
        });
        // Objects have the odd ids.
        out.node([SYNTHETIC, FIXED + holder, 2 * (FIXED + holder), 0], 0);
    }

    let (heap, mut objects) = (pause.heap(), List::new());
    let mut ids = pause.runtime.identities.for_snapshot(reached.count);
    for block in reached.blocks() {
        objects.clear();
        objects.extend(reached.objects(block));
        ids.assign(heap.tables, block, &objects, |addr, id| {
            let found = heap.find(addr).expect("an object went away in a pause");
            scanner.each(found, &mut |to, sort, at| out.pointer(&reached, first, to, sort, at));
            if let Some(text) = out.strings.text(heap, found) {
                out.edge(INTERNAL, text, out.node_count);
            }
            let (name, size) = (out.strings.object(Label::of(heap, found)), found.size());
            out.node([OBJECT, name, 2 * id as usize + 1, size], trace_node(addr, size));
        });
        if [&out.nodes, &out.edges, &out.strings.sink].into_iter().any(Sink::has_failed) {
            break;
        }
    }
    Some(out)
}

impl Unfinished<'_> {
    /// Comes after the node's edges.
    fn node(&mut self, [kind, name, id, size]: [usize; 4], trace_node: usize) {
        let edges = self.edge_count - std::mem::replace(&mut self.edges_counted, self.edge_count);
        self.nodes.row(self.node_count == 0, [kind, name, id, size, edges, trace_node]);
        self.node_count += 1;
    }

    fn edge(&mut self, kind: usize, name: usize, to: usize) {
        self.edges.row(self.edge_count == 0, [kind, name, to * NODE_FIELDS]);
        self.edge_count += 1;
    }

    /// `first` is the node of the first object. What only weak edges lead to is left out.
    fn pointer(
        &mut self,
        reached: &Reached,
        first: usize,
        to: Found,
        sort: Sort,
        at: Option<usize>,
    ) {
        if let Some(number) = reached.number(to) {
            let (kind, name) = self.strings.edge(sort, at);
            self.edge(kind, name, first + number);
        }
    }

    /// May call `malloc`, and takes none of the collector's own memory.
    pub fn finish(&mut self, sites: &dyn Sites) -> io::Result<()> {
        let out = &mut self.nodes;
        self.strings.sink.finish()?;
        out.put("],\n\"edges\":[");
        out.append(&mut self.edges)?;
        out.put("],\n\"trace_function_infos\":[");
        let functions = sites.write_functions(out, self.strings.count);
        out.put("],\n\"trace_tree\":[");
        sites.write_tree(out);
        out.put("],\n\"samples\":[],\n\"locations\":[],\n\"strings\":[\"\",\n\"(GC roots)\"");
        self.names.write_to(out);
        out.append(&mut self.strings.sink)?;
        sites.write_strings(out);
        out.put("]}\n");
        let (nodes, edges) = (self.node_count, self.edge_count);
        let counts = Text::<COUNTS>::new(format_args!(
            r#""node_count":{nodes},"edge_count":{edges},"trace_function_count":{functions}"#
        ));
        out.patch(HEADER.len(), counts.as_str())
    }
}
