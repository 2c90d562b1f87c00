//! The call stacks of the objects that the profiler has sampled, as a snapshot's trace tree.

use crate::api::profile::names::{Frame, Names};
use crate::collect::inspect::snapshot::{Sites, json::Sink};
use crate::mutator::World;
use crate::mutator::samples::Row;
use crate::os::meta::{List, Map};
use crate::os::{Addr, symbols};
use std::collections::BTreeMap;
use std::ffi::CString;
use std::fmt::Write;

/// The tree's root has the id 1. The innermost frames of the sites come next.
const FIRST_SITE: usize = 2;

/// It is made in a pause, and dropped in a critical section.
#[derive(Default)]
pub struct Sampled {
    /// Each with the index of its row, the highest address first.
    objects: List<(Addr, usize)>,
    rows: List<Row>,
    /// For each row, its objects in the snapshot, and their bytes.
    totals: List<(usize, usize)>,
    names: Names,
}

impl Sampled {
    pub fn new(world: &World) -> Sampled {
        let (mut all, mut rows) = (Sampled::default(), Map::<u32, usize>::default());
        world.samples.each(|object, number, site| {
            let row = *rows.entry(number).or_insert_with(|| {
                let (allocated, in_use) = Default::default();
                all.rows.push(Row { site, allocated, in_use });
                all.totals.push((0, 0));
                all.rows.len() - 1
            });
            // The sample's address may lie behind a header.
            all.objects.extend(world.heap.find(object).map(|found| (found.addr(), row)));
        });
        all.objects.sort_unstable_by(|a, b| b.cmp(a));
        all
    }

    /// The id of an object's site, or zero. The objects come in the order of their addresses.
    pub fn count(&mut self, object: Addr, size: usize) -> usize {
        while let Some(&(sampled, row)) = self.objects.last().filter(|it| it.0 <= object) {
            self.objects.pop();
            if sampled == object {
                self.totals[row] = (self.totals[row].0 + 1, self.totals[row].1 + size);
                return FIRST_SITE + row;
            }
        }
        0
    }

    /// The caller holds the collector's lock, and the world is running.
    pub fn find_names(&mut self) {
        self.names = Names::of(&self.rows);
    }

    /// Calls `malloc`.
    pub fn tree(&self) -> Tree<'_> {
        let (mut tree, mut indexes) = (Tree::default(), BTreeMap::new());
        let named = |function| Frame { function, ..Frame::default() };
        for (index, (row, &totals)) in self.rows.iter().zip(self.totals.iter()).enumerate() {
            if totals.0 == 0 {
                continue;
            }
            let mut frames: Vec<_> = self.names.frames(row.site).collect();
            frames.extend(frames.is_empty().then(|| named(b"(unknown)")));
            if tree.functions.is_empty() {
                tree.functions.push((b"(root)", b"", 0));
            }
            let functions = frames.iter().rev().map(|frame| {
                let module = frame.module.map(|it| self.names.path(&self.names.modules[it]));
                let function = (frame.function, module.unwrap_or(frame.file), frame.line);
                *indexes.entry(function).or_insert_with(|| {
                    tree.functions.push(function);
                    tree.functions.len() - 1
                })
            });
            let functions = functions.collect();
            tree.stacks.push(Stack { id: FIRST_SITE + index, functions, totals });
        }
        tree
    }
}

struct Stack {
    id: usize,
    /// Outermost first.
    functions: Vec<usize>,
    totals: (usize, usize),
}

/// Each site is a branch of its own, and readers merge them by function.
#[derive(Default)]
pub struct Tree<'s> {
    /// Names, files and lines.
    functions: Vec<(&'s [u8], &'s [u8], u32)>,
    stacks: Vec<Stack>,
}

impl Sites for Tree<'_> {
    fn write_functions(&self, out: &mut Sink, strings: usize) -> usize {
        for (index, &(_, _, line)) in self.functions.iter().enumerate() {
            let name = strings + 2 * index;
            out.row(index == 0, [index, name, name + 1, 0, line as usize, 0]);
        }
        self.functions.len()
    }

    fn write_tree(&self, out: &mut Sink) {
        let Some(mut last_id) = self.stacks.last().map(|stack| stack.id) else { return };
        out.put("1,0,0,0,[");
        for (index, Stack { id, functions, totals: (count, size) }) in
            self.stacks.iter().enumerate()
        {
            out.put(if index == 0 { "" } else { ",\n" });
            for (depth, function) in (1..).zip(functions) {
                last_id += 1;
                let _ = match depth == functions.len() {
                    true => write!(out, "{id},{function},{count},{size},["),
                    false => write!(out, "{last_id},{function},0,0,["),
                };
            }
            functions.iter().for_each(|_| out.put("]"));
        }
        out.put("]");
    }

    fn write_strings(&self, out: &mut Sink) {
        for &(name, file, _) in &self.functions {
            out.string(|out| match CString::new(name) {
                Ok(symbol) if name.starts_with(b"_Z") => {
                    symbols::demangled(&symbol, |name| write!(out, "{name}"))
                }
                _ => out.bytes(name),
            });
            out.string(|out| out.bytes(file));
        }
    }
}
