//! Writing the objects that a walk has placed, and then the tables that this has filled.

use super::super::format::{
    Group, Head, Label, PAGE, PAGE_WORDS, Reference, bytes_of, is_constant, slot_word,
};
use super::super::layouts::{Catalogue, Role, description};
use super::edges::{Edges, Target, measure};
use super::output::Output;
use super::places::{Places, known_hash};
use super::walk::Stop;
use super::{Error, push};
use crate::heap::find::Found;
use crate::heap::object::Object;
use crate::heap::types::{FieldKind, Type, Weakness, small_size};
use crate::os::draft::write_at;
use crate::os::meta::List;
use crate::os::print::{Escaped, say};
use crate::os::{Addr, WORD};
use std::fs::File;

/// Numbers the types, or the names, in the order in which the image first uses them.
#[derive(Default)]
struct Numbering {
    /// By index, one more than the number.
    numbers: List<usize>,
    indexes: List<usize>,
}

impl Numbering {
    fn number(&mut self, index: usize) -> Result<usize, Error> {
        while self.numbers.len() <= index {
            push(&mut self.numbers, 0)?;
        }
        if self.numbers[index] == 0 {
            push(&mut self.indexes, index)?;
            self.numbers[index] = self.indexes.len();
        }
        Ok(self.numbers[index] - 1)
    }
}

struct Writer<'w> {
    edges: Edges<'w>,
    places: &'w Places,
    out: Output<'w>,
    types: Numbering,
    names: Numbering,
    has_values: bool,
    groups: List<u64>,
    hashes: List<u64>,
    traced: List<u64>,
    starts: List<u64>,
    reported: List<(usize, FieldKind)>,
    /// Under `PINFOLD_CHECK`, the types that have been warned of.
    warned: Option<List<usize>>,
}

fn extend(list: &mut List<u64>, words: impl IntoIterator<Item = u64>) -> Result<(), Error> {
    words.into_iter().try_for_each(|word| push(list, word))
}

pub fn write(
    edges: Edges,
    mut places: Places,
    root: usize,
    file: &File,
    checking: bool,
) -> Result<(), Error> {
    places.loose.sort_unstable();
    let (types, names, groups, hashes, traced, starts, reported) = Default::default();
    let mut writer = Writer {
        edges,
        places: &places,
        out: Output::new(file, Head::BYTES)?,
        types,
        names,
        has_values: false,
        groups,
        hashes,
        traced,
        starts,
        reported,
        warned: checking.then(List::default),
    };
    places.small.iter().try_for_each(|&object| writer.small(object))?;
    let groups = places.loose.chunk_by(|a, b| a.0 / PAGE == b.0 / PAGE);
    groups.into_iter().try_for_each(|group| writer.group(group))?;
    let ((object_bytes, objects_sum), page_bytes) = (writer.out.end_part()?, places.page_bytes);
    writer.tables(root)?;
    let (table_bytes, tables_sum) = writer.out.end_part()?;
    let loose_bytes = object_bytes - page_bytes;
    let head = Head { page_bytes, loose_bytes, table_bytes, objects_sum, tables_sum };
    write_at(file, 0, bytes_of(&head.to_words())).map_err(Error::Io)
}

impl Writer<'_> {
    fn small(&mut self, object: Object) -> Result<(), Error> {
        let (heap, header) = (self.edges.heap, object.header());
        let found = match header.size() {
            0 => heap.find(object.addr()).expect("the walk has found it"),
            _ => Found::Small(object),
        };
        let ((of, payload), hash) = (measure(heap, object), known_hash(heap, found));
        let start = self.places.offset_of_small(heap, found) - WORD;
        while self.starts.len() < (start / PAGE + 1) * PAGE_WORDS {
            push(&mut self.starts, 0)?;
        }
        self.starts[start / WORD / 64] |= 1 << (start / WORD % 64);
        let label = Label {
            number: self.types.number(header.index())?,
            is_hashed: hash.is_some(),
            values: if of.weakness.is_some() { header.extra() } else { 0 },
            length: object.length(header),
        };
        self.out.pad_to(start)?;
        self.out.word(label.to_word() as usize)?;
        self.contents(object)?;
        self.out.pad_to(start + small_size(payload))?;
        hash.map_or(Ok(()), |hash| self.out.word(hash))
    }

    fn group(&mut self, members: &[(usize, Addr)]) -> Result<(), Error> {
        let heap = self.edges.heap;
        for (index, &(offset, addr)) in members.iter().enumerate() {
            let found = heap.find(addr).expect("the walk has found it");
            let hash = known_hash(heap, found).map(|hash| [offset as u64, hash as u64]);
            extend(&mut self.hashes, hash.into_iter().flatten())?;
            let group = match found {
                Found::Untyped(cell) => {
                    let (size, alignment) = (cell.words.bytes(), heap.alignment_of(cell));
                    // SAFETY: they are the object's.
                    unsafe { self.out.memory(addr, size) }?;
                    Group::Atomic { size, alignment, count: members.len() }
                }
                Found::Small(object) | Found::Large(object, _) => {
                    let header = object.header();
                    let number = self.types.number(header.index())?;
                    self.contents(object)?;
                    self.out.pad_to(self.out.position().next_multiple_of(WORD))?;
                    Group::Tagged { number, length: object.length(header) }
                }
            };
            if index == 0 {
                extend(&mut self.groups, group.to_words())?;
            }
        }
        Ok(())
    }

    fn contents(&mut self, object: Object) -> Result<(), Error> {
        let (edges, (of, payload)) = (self.edges, measure(self.edges.heap, object));
        let (mut reported, mut done) = (std::mem::take(&mut self.reported), 0);
        // A dead key takes its value along.
        let is_void = of.weakness == Some(Weakness::Ephemeron) && self.key_is_dead(object);
        let outcome = edges.each(object, &mut reported, |offset, role, word| {
            self.plain_bytes(object, done, offset)?;
            let word = if is_void { 0 } else { self.encode(word, role)? };
            self.has_values |= role.field() == FieldKind::Value;
            done = offset + WORD;
            Ok(self.out.word(word)?)
        });
        outcome
            .map_err(|stop| if let Stop::Failed(error) = stop { error } else { Error::Unsteady })?;
        if of.trace.is_some() {
            push(&mut self.traced, reported.len() as u64)?;
            extend(&mut self.traced, reported.iter().map(|&(at, field)| slot_word(at, field)))?;
        }
        self.reported = reported;
        self.plain_bytes(object, done, payload)
    }

    fn key_is_dead(&self, ephemeron: Object) -> bool {
        let role = Role::Weak(ephemeron.header().built_in_field(0), 0);
        match self.edges.target(ephemeron.field(0).load(), role) {
            Ok(Target::Object(key, _)) => !self.places.has(self.edges.heap, key),
            target => matches!(target, Ok(Target::Freed)),
        }
    }

    /// Copies what lies between two fields.
    #[inline]
    fn plain_bytes(&mut self, object: Object, from: usize, to: usize) -> Result<(), Error> {
        if self.warned.is_some() {
            self.look_for_named_addresses(object, from, to)?;
        }
        // SAFETY: they are the object's.
        unsafe { self.out.memory(object.addr() + from, to - from) }
    }

    /// Such an address would mean nothing in another process.
    #[cold]
    fn look_for_named_addresses(
        &mut self,
        object: Object,
        from: usize,
        to: usize,
    ) -> Result<(), Error> {
        let (edges, of) = (self.edges, self.edges.heap.types.of(object.header()));
        let Some(warned) = self.warned.as_mut().filter(|_| !edges.names.is_empty()) else {
            return Ok(());
        };
        let words = edges.heap.tables.words(object.addr() + from, (to - from) / WORD * WORD);
        let named = words.slots().find_map(|slot| Some((slot, edges.name_of(Addr(slot.load()))?)));
        let Some((slot, name)) = named.filter(|_| !warned.contains(&of.word.index())) else {
            return Ok(());
        };
        say!(
            "check: warning: offset {} of a \"{of}\" holds the address that is named \"{}\", but is \
             not declared as a field, so the image has it as a number",
            slot.addr() - object.addr(),
            Escaped(edges.names[name].1)
        );
        push(warned, of.word.index())
    }

    /// The word of a field as the image has it.
    fn encode(&mut self, word: usize, role: Role) -> Result<usize, Error> {
        let (heap, format) = (self.edges.heap, self.edges.format);
        let reference = match self.edges.target(word, role).map_err(|_| Error::Unsteady)? {
            Target::Constant => return Ok(word),
            Target::Named(index) => Some(Reference::Named(self.names.number(index)?)),
            Target::Object(found, inside) => self.places.reference(heap, found, inside),
            Target::Freed if !matches!(role, Role::Weak(..)) => return Ok(0),
            Target::Freed | Target::Cleared => None,
        };
        let (word, reference) = match (reference, role) {
            (Some(reference), _) => (word, reference),
            (None, Role::Weak(field, cleared)) if is_constant(format.decode(cleared, field).0) => {
                return Ok(cleared);
            }
            (None, Role::Weak(_, cleared)) => (cleared, Reference::Cleared),
            (None, _) => return Err(Error::Unsteady),
        };
        Ok(word ^ format.decode(word, role.field()).0 | reference.to_word())
    }

    fn tables(&mut self, root: usize) -> Result<(), Error> {
        let (heap, format, role) =
            (self.edges.heap, self.edges.format, self.edges.role_of_root(root));
        let root = self.encode(root, role)?;
        self.out.list(&[slot_word(0, role.field()), root as u64])?;

        let mut words = List::default();
        if self.has_values || role.field() == FieldKind::Value {
            extend(&mut words, format.tags().map(|tag| tag as u64))?;
            words.sort_unstable();
            words.dedup();
            push(&mut words, format.mask() as u64)?;
            words.rotate_right(1);
        }
        self.out.list(&words)?;

        let mut all = List::<&Type>::default();
        heap.types.iter().try_for_each(|of| push(&mut all, of))?;
        let catalogue = Catalogue::new(&mut all, format);
        self.out.word(self.types.indexes.len())?;
        for of in self.types.indexes.iter().filter_map(|&index| heap.types.by_index(index)) {
            words.clear();
            extend(&mut words, description(of, format))?;
            self.out.text(of.name())?;
            self.out.word(catalogue.rank(of))?;
            self.out.list(&words)?;
        }

        self.out.word(self.names.indexes.len())?;
        self.names
            .indexes
            .iter()
            .try_for_each(|&index| self.out.text(self.edges.names[index].1))?;
        let lists = [&self.groups, &self.hashes, &self.traced, &self.starts];
        lists.into_iter().try_for_each(|list| self.out.list(list))
    }
}
