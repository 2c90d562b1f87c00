//! Names for the frames of sites. Each file's symbols are read once, however many frames lie in it.

use crate::mutator::samples::{Row, Site, Weight, hash_text};
use crate::os::meta::{List, Map, Sorting};
use crate::os::print::Text;
use crate::os::symbols::Place;
use crate::os::{Addr, loader};
use std::cmp::Reverse;
use std::ops::Range;

/// How the names of the library's own functions begin, where it is linked statically.
const OWN_PREFIX: &[u8] = b"_ZN7pinfold";
/// A summary tells sites apart by this many frames.
pub const SUMMARY_FRAMES: usize = 4;

/// A loaded file.
pub struct Module {
    pub range: Range<Addr>,
    path: Range<usize>,
}

#[derive(Clone, Default)]
struct Named {
    name: Range<usize>,
    module: Option<usize>,
}

#[derive(Default)]
pub struct Names {
    /// Those of the calls, sorted.
    addresses: List<usize>,
    named: List<Named>,
    pub modules: List<Module>,
    text: List<u8>,
}

/// A native frame or a runtime's. C++ names are as the linker has them.
#[derive(Clone, Copy, Default)]
pub struct Frame<'a> {
    pub function: &'a [u8],
    pub file: &'a [u8],
    pub line: u32,
    /// Zero for a runtime's.
    pub address: usize,
    /// An index into [`Names::modules`].
    pub module: Option<usize>,
}

/// The sites that have one type and begin with the same functions.
pub struct Summary<'a> {
    pub label: &'a [u8],
    pub functions: [&'a [u8]; SUMMARY_FRAMES],
    pub allocated: Weight,
    pub in_use: Weight,
}

impl Names {
    /// The caller holds the collector's lock, and the world is running.
    pub fn of(rows: &[Row]) -> Names {
        // The call itself, which may be the last instruction of its function.
        let calls = rows.iter().flat_map(|row| row.site.native).map(|address| address - 1);
        let mut names = Names { addresses: calls.collect(), ..Names::default() };
        names.addresses.sort_unstable();
        names.addresses.dedup();
        names.named.resize(names.addresses.len(), Named::default());
        let mut next = 0;
        while let Some(&address) = names.addresses.get(next) {
            next = names.name_module(next).unwrap_or_else(|| {
                let name = Text::<32>::new(format_args!("{address:#x}"));
                names.named[next].name = names.keep(name.as_bytes());
                next + 1
            });
        }
        names
    }

    fn keep(&mut self, text: &[u8]) -> Range<usize> {
        self.text.extend_from_slice(text);
        self.text.len() - text.len()..self.text.len()
    }

    /// Names the address at `first` and the others in its file. Gives the index of the next.
    fn name_module(&mut self, first: usize) -> Option<usize> {
        let address = self.addresses[first];
        let range = loader::with_module_at(Addr(address), |module| module.range())?;
        let (place, module) = (Place::of(address)?, Some(self.modules.len()));
        let (bias, end) =
            (address - place.offset, self.addresses.partition_point(|&it| it < range.end.0));
        let path = self.keep(place.path());
        self.modules.push(Module { range, path });
        for (name, start, size) in place.symbols() {
            let (start, within) = (bias.wrapping_add(start), &self.addresses[first..end]);
            let from = first + within.partition_point(|&it| it < start);
            let count =
                self.addresses[from..end].iter().take_while(|&it| it - start < size).count();
            if count > 0 && self.named[from].name.is_empty() {
                let name = self.keep(name.to_bytes());
                self.named[from..from + count].fill(Named { name, module });
            }
        }
        for index in first..end {
            if self.named[index].name.is_empty() {
                let (file, offset) = (place.file_name(), self.addresses[index] - bias);
                let name =
                    self.keep(Text::<300>::new(format_args!("{file}+{offset:#x}")).as_bytes());
                self.named[index] = Named { name, module };
            }
        }
        Some(end)
    }

    pub fn path(&self, module: &Module) -> &[u8] {
        &self.text[module.path.clone()]
    }

    /// Innermost first, and a runtime's before the native ones. `site` is one of the rows'.
    pub fn frames<'a>(&'a self, site: Site<'a>) -> impl Iterator<Item = Frame<'a>> {
        let script = site.script.iter().map(|frame| Frame {
            function: if frame.function.is_empty() { b"(anonymous)" } else { frame.function },
            file: frame.file,
            line: frame.line,
            ..Frame::default()
        });
        let native = site.native.iter().filter_map(|address| {
            let address = address - 1;
            let Named { name, module } =
                &self.named[self.addresses.binary_search(&address).ok()?];
            let function = &self.text[name.clone()];
            Some(Frame { function, address, module: *module, ..Frame::default() })
        });
        script.chain(native.skip_while(|frame| frame.function.starts_with(OWN_PREFIX)))
    }

    /// The `count` that allocated most, and of the others the `count` that have most in use.
    pub fn largest<'a>(&'a self, rows: &[Row], count: usize) -> List<Summary<'a>> {
        let mut merged = Map::<u64, Summary>::default();
        for row in rows {
            let (label, mut functions) = (row.site.label, [&[][..]; SUMMARY_FRAMES]);
            (functions.iter_mut().zip(self.frames(row.site)))
                .for_each(|(to, it)| *to = it.function);
            let key = functions.iter().fold(hash_text(1, label), |hash, it| hash_text(hash, it));
            let (allocated, in_use) = Default::default();
            let summary =
                merged.entry(key).or_insert(Summary { label, functions, allocated, in_use });
            summary.allocated.add(row.allocated);
            summary.in_use.add(row.in_use);
        }
        let mut all: List<_> = merged.into_values().collect();
        all.sort_plainly(|it| Reverse(it.allocated.bytes));
        let first = count.min(all.len());
        all[first..].sort_plainly(|it| Reverse(it.in_use.bytes));
        let holders = all[first..].iter().take(count).filter(|it| it.in_use.bytes > 0).count();
        all.truncate(first + holders);
        all
    }
}
